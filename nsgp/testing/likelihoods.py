"""Conformance of a `Likelihood`."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array
from nsgp.common.component import overrides
from nsgp.fields import SLOTS, Fields
from nsgp.likelihoods.base import BoundLikelihood, Likelihood, has_gradient, has_information
from nsgp.likelihoods.parametric import ParametricLikelihood
from nsgp.predictors.base import Predictor
from nsgp.registry import resolve
from nsgp.testing.common import copies, random_sites, require, require_close, require_mean, slope
from nsgp.testing.information import check_information
from nsgp.testing.parametric import check_unknowns


def check_likelihood(
    likelihood: Likelihood | str,
    *,
    dimensions: int = 2,
    smoothness: float = 1.5,
    columns: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Check that it is a density in the caller's row order, and that its optional methods agree.

    Those are `value_and_grad`, `information`, `precision`, `simulate` and `with_smoothness`. It
    also checks serialisation. A `ParametricLikelihood` is tried at random values of its unknowns,
    with its `with_values`, `field` and `taper`, and any `Structure` gets `check_structure`.

    Args:
        likelihood: The likelihood, or its registered name.
        dimensions: The number of coordinates of the 37 random sites, which lie in the unit cube.
        smoothness: The Matern's nu.
        columns: For a `ParametricLikelihood`: values by name, which are repeated to fill the 37
            rows of its table. By default that has only the coordinates `x0`, `x1` and so on, and
            `z`.
    """
    likelihood, rng = resolve(Likelihood, likelihood, "likelihood"), np.random.default_rng(0)
    coords, fields = random_sites(37, dimensions, rng)
    z, others = fields.mean + rng.standard_normal(37), copies(likelihood)
    if isinstance(likelihood, ParametricLikelihood):
        extra = {name: np.resize(values, len(z)) for name, values in (columns or {}).items()}
        each = [likelihood, *others]
        likelihood, *others = check_unknowns(each, coords, z, fields, smoothness, extra)
    bound = likelihood.bind(coords, smoothness)
    require(isinstance(bound, BoundLikelihood), "bind must return a BoundLikelihood")
    require(isinstance(likelihood.predictor(37, False), Predictor), "predictor must return one")
    before, original = copy.deepcopy(fields), z.copy()
    value = bound.log_density(z, fields)
    require(np.ndim(value) == 0 and np.isfinite(value), f"log_density gave {value!r}")
    require_close(z, original, "log_density changes z", 0)
    for slot in SLOTS:
        require_close(getattr(fields, slot), getattr(before, slot), f"it changes the {slot}", 0)
    require_close(bound.log_density(z, fields), value, "log_density is not repeatable", 0)
    for other in others:
        found = other.bind(coords, smoothness).log_density(z, fields)
        require_close(found, value, "the likelihood changes when rebuilt from its arguments")
    if (other := bound.with_smoothness(0.5)) is not None:
        expected = likelihood.bind(coords, 0.5).log_density(z, fields)
        require_close(other.log_density(z, fields), expected, "with_smoothness differs from bind")
    for row in np.eye(len(z))[:3]:
        noisy = replace(fields, nugget=fields.nugget + 1e4 * row)
        change = bound.log_density(z + row, noisy) - bound.log_density(z, noisy)
        require(abs(change) < 1e-3, "z and the fields are not in the same row order")
    _check_total(likelihood.bind(coords[:2], smoothness), fields.take(slice(2)))
    _check_derivatives(bound, z, fields, rng)
    if overrides(bound, BoundLikelihood, "simulate"):
        _check_simulation(bound, fields, rng)
    if has_information(bound):
        check_information(likelihood, coords, fields, smoothness, rng)


def _check_total(bound: BoundLikelihood, fields: Fields) -> None:
    grid, step = np.linspace(-8, 8, 41, retstep=True)
    logs = [bound.log_density(fields.mean + np.array([a, b]), fields) for a in grid for b in grid]
    require_close(np.exp(logs).sum() * step**2, 1.0, "the density does not integrate to one", 0.01)


def _check_derivatives(
    bound: BoundLikelihood, z: Array, fields: Fields, rng: np.random.Generator
) -> None:
    def along(slot: str, direction: Array) -> float:
        def moved(t: float) -> float:
            return bound.log_density(
                z, replace(fields, **{slot: getattr(fields, slot) + t * direction})
            )

        return slope(moved)

    value = bound.log_density(z, fields)
    if has_gradient(bound):
        found, gradient = bound.value_and_grad(z, fields)
        require_close(found, value, "value_and_grad and log_density give different values")
        matrices = gradient.anisotropy
        require_close(
            matrices, matrices.swapaxes(1, 2), "the anisotropy's gradient is not symmetric"
        )
        for slot in SLOTS:
            direction = 0.1 * rng.standard_normal(getattr(fields, slot).shape)
            direction += direction.swapaxes(1, 2) if slot == "anisotropy" else 0
            found = np.vdot(getattr(gradient, slot), direction)
            require_close(
                found, along(slot, direction), f"the gradient in the {slot} is wrong", 1e-5
            )
    if overrides(bound, BoundLikelihood, "precision"):
        score, diagonal = bound.precision(z, fields)
        for i, row in enumerate(np.eye(len(z))[:4]):
            require_close(
                score[i], along("mean", row), "precision gives the wrong Q (z - mean)", 1e-5
            )
            bend = (
                2 * value - bound.log_density(z + row, fields) - bound.log_density(z - row, fields)
            )
            require_close(diagonal[i], bend, "precision gives the wrong diagonal", 1e-5)


def _check_simulation(bound: BoundLikelihood, fields: Fields, rng: np.random.Generator) -> None:
    def stretch(z: Array) -> float:
        return slope(lambda t: bound.log_density(z + t * (z - fields.mean), fields))

    # Integration by parts: under p, E[(z - mean) . grad log p(z)] = -n.
    samples = np.array([stretch(bound.simulate(fields, rng)) for _ in range(150)])
    require_mean(samples, -len(fields.mean), "simulate does not draw from log_density")
