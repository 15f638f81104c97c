"""Conformance of a likelihood's `information`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import overrides
from nsgp.fields import SLOTS, Fields
from nsgp.likelihoods.base import BoundLikelihood, InformationRoot, Likelihood
from nsgp.spatial.matern import LARGEST_SMOOTHNESS
from nsgp.testing.common import LIMIT, require, require_close

# How far off it may be. At two sites little is left to approximate, and a lost factor of 2 must
# show. At more, SGV's with one to three neighbours is five times too small in nu.
_PAIR_FACTOR, _FACTOR = 1.3, 10.0
_QUADRATURE_ERROR = 1e-3
_DRAWS = 30
_STEP = 1e-2

# A change in some of the fields, or in "smoothness".
_Direction = dict[str, Any]


def check_information(
    likelihood: Likelihood, coords: Array, fields: Fields, nu: float, rng: np.random.Generator
) -> None:
    """Check the blocks' layout, and their mean over z against the variance of the score."""
    bound, (n, d) = likelihood.bind(coords, nu), coords.shape
    z = fields.mean + rng.standard_normal(n)
    blocks = list(bound.information(z, fields, smoothness=nu * (1 + _STEP) <= LARGEST_SMOOTHNESS))
    require(blocks, "information yields no block")
    for block in [*blocks, *bound.information(z, fields, terms=n // 2)]:
        _check_block(block, n, d)
    for row in np.eye(n)[:3]:
        noisy = replace(fields, nugget=fields.nugget + 1e4 * row)
        found = _along(bound.information(z, noisy), [{"mean": row}])
        require(found[0] < 1e-3, "the information's rows are not the caller's")

    smoothness = all(block.smoothness is not None for block in blocks)
    _check_mean(likelihood, coords[:2], fields.take(slice(2)), nu, smoothness, rng)
    if overrides(bound, BoundLikelihood, "simulate"):
        _check_mean(likelihood, coords, fields, nu, smoothness, rng)


def _check_mean(
    likelihood: Likelihood,
    coords: Array,
    fields: Fields,
    nu: float,
    smoothness: bool,
    rng: np.random.Generator,
) -> None:
    """Average over z by quadrature at two sites, and by simulation at more."""
    bound, pair = likelihood.bind(coords, nu), len(coords) == 2
    if pair:
        grid = np.linspace(-5.5, 5.5, 15)
        data = [fields.mean + np.array([a, b]) for a in grid for b in grid]
    else:
        data = [bound.simulate(fields, rng) for _ in range(_DRAWS)]
    centre = np.array([bound.log_density(z, fields) for z in data])
    weights, factor = (np.exp(centre), _PAIR_FACTOR) if pair else (None, _FACTOR)
    directions = _directions(fields, nu if smoothness else None, rng)
    roots = (bound.information(z, fields, smoothness=smoothness) for z in data)
    information = np.transpose([_along(blocks, directions.values()) for blocks in roots])
    for (name, direction), values in zip(directions.items(), information, strict=True):
        # The mean curvature equals the score's variance, and is the less noisy of the two.
        bend = 2 * centre
        for step in (_STEP, -_STEP):
            shift = step * direction.get("smoothness", 0)
            other = likelihood.bind(coords, nu + shift) if shift else bound
            moved = Fields(*(getattr(fields, s) + step * direction.get(s, 0) for s in SLOTS))
            bend = bend - [other.log_density(z, moved) for z in data]
        bend /= _STEP**2
        found, expected = (np.average(x, weights=weights) for x in (values, bend))
        noise = _QUADRATURE_ERROR if pair else LIMIT * np.std(bend) / np.sqrt(_DRAWS)
        require(
            (expected - noise) / factor <= found <= (expected + noise) * factor,
            f"at {len(coords)} sites the information in {name} averages {found:.3g}, "
            f"but the variance of the score is {expected:.3g}",
        )


def _check_block(block: InformationRoot, n: int, d: int) -> None:
    require(isinstance(block, InformationRoot), "information must yield InformationRoot blocks")
    rows = np.asarray(block.rows)
    require(
        rows.ndim == 2 and rows.dtype.kind in "iu" and ((rows >= 0) & (rows < n)).all(),
        "the information's rows must be integers from 0 to n - 1, of shape (T, m)",
    )
    parts = [
        (s, getattr(block.fields, s), rows.shape + (d, d) * (s == "anisotropy")) for s in SLOTS
    ]
    if block.smoothness is not None:
        parts.append(("smoothness", block.smoothness, rows.shape[:1]))
    for name, values, shape in parts:
        what = f"the information's {name}"
        require(np.shape(values) == shape, f"{what} has shape {np.shape(values)}, not {shape}")
        require(np.isfinite(values).all(), f"{what} is not finite")
    matrices = block.fields.anisotropy
    require_close(
        matrices, matrices.swapaxes(2, 3), "the information's anisotropy is not symmetric"
    )


def _directions(
    fields: Fields, nu: float | None, rng: np.random.Generator
) -> dict[str, _Direction]:
    """Each field alone, then all but the mean. Those all roughen z, so a wrong sign would show."""
    sizes = rng.uniform(0.5, 1.5, (4, len(fields.mean)))
    changes = {
        "sd": sizes[1] * fields.sd,
        "nugget": sizes[2] * fields.nugget,
        "anisotropy": -sizes[3, :, None, None] * fields.anisotropy,
    }
    if nu is not None:
        changes["smoothness"] = -nu
    alone = {f"the {name}": {name: x} for name, x in ({"mean": sizes[0]} | changes).items()}
    return alone | {"several fields at once": changes}


def _along(blocks: Iterable[InformationRoot], directions: Iterable[_Direction]) -> Array:
    """The sum of (g . direction)^2 over all vectors g, for each direction."""

    def product(block: InformationRoot, name: str, change: Any) -> Array:
        if name == "smoothness":
            return block.smoothness * change
        terms = getattr(block.fields, name) * change[block.rows]
        return terms.sum(axis=tuple(range(1, terms.ndim)))

    def square(block: InformationRoot, direction: _Direction) -> float:
        return np.square(sum(product(block, *item) for item in direction.items())).sum()

    return np.sum([[square(block, x) for x in directions] for block in blocks], axis=0)
