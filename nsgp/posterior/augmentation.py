"""The exact posterior of a family's model, over the parameters and one more unknown for each row.

Each row's unknown is a function of the parameters and of `white`, a vector that is nearly standard
normal whatever they are. So the two can be updated in turn. Expectation propagation at the mode
shapes that function, and its Jacobian is counted: the approximation affects speed alone.
"""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from nsgp.arguments import Array
from nsgp.fields import SLOTS, Fields
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.posterior.problem import Problem
from nsgp.posterior.propagation import Propagation, RowDensity
from nsgp.processes.base import Values
from nsgp.spatial.latent_map import LatentGraph, LatentMap
from nsgp.spatial.matern import matern

WhiteDensity = Callable[[Array], tuple[float, Array]]
_NEIGHBORS = 15
_STEP = 1e-6  # of a difference, relative to a parameter
_LATENT_STEP = 1e-3  # of one in z, in its posterior SDs
_SOFTNESS = 0.5  # of a limit, in the SDs of z given everything else
_GRAPHS: "weakref.WeakKeyDictionary[Problem, LatentGraph]" = weakref.WeakKeyDictionary()


class Augmentation(ABC):
    """A `RowModel` at the `white` last given to `use`.

    `reference`, (4, n), holds what it takes from the mode, and is saved with a run.
    """

    def __init__(self, problem: Problem, reference: Array) -> None:
        assert problem.observations is not None
        self.problem, self.observations, self.reference = problem, problem.observations, reference
        self.free = np.ones(len(problem.y), bool)  # the entries of `white` that matter
        self.use(np.zeros(len(problem.y)))

    def use(self, white: Array) -> None:
        self.white = white.copy()
        self.key = self.white.tobytes()

    @abstractmethod
    def density(
        self, bound: BoundLikelihood, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        """The log density of the response and of `white`, given the parameters."""

    @abstractmethod
    def given(self, bound: BoundLikelihood, values: Values, fields: Fields) -> WhiteDensity:
        """The same, and its gradient, as a function of the white noise."""

    @abstractmethod
    def latent(self, values: Values, fields: Fields) -> Array:
        """Each row's unknown, as a fit keeps it."""


class LatentValues(Augmentation):
    """The unknown is z. A censored one is kept beyond its limit by a softplus."""

    def __init__(self, problem: Problem, reference: Array) -> None:
        super().__init__(problem, reference)
        if problem not in _GRAPHS:
            _GRAPHS[problem] = LatentGraph(problem.sites.scaled, _NEIGHBORS)
        self.graph, self._fixed_terms = _GRAPHS[problem], None
        self.centre, self.width, self.cavity_mean, self.cavity_variance = reference
        if (side := self.observations.side) is not None:
            self.free = side[self.graph.rows] != 0
            self.softness = np.where(side, _SOFTNESS * self.width, 1.0)
        if not self.observations.parameters:
            self._fixed_terms = self._terms({})

    def _terms(self, values: Values) -> Array:
        """The pseudo-data's precisions and potentials, which follow the family's parameters."""
        if self._fixed_terms is not None:
            return self._fixed_terms
        mean, variance = self.cavity_mean, self.cavity_variance
        _, found, spread = self.observations.tilted(mean, variance, values, variance)
        with np.errstate(all="ignore"):
            potential = (found - self.centre) / spread - (mean - self.centre) / variance
            return np.array([np.maximum(1 / spread - 1 / variance, 0), potential * (spread > 0)])

    def _map(self, values: Values, fields: Fields) -> LatentMap:
        seen = replace(fields, nugget=self.observations.latent_nugget(fields.nugget))
        precision, potential = self._terms(values)
        kernel, potential = matern(self.problem.smoothness(values)), np.nan_to_num(potential)
        return LatentMap(self.graph, seen, kernel, self.centre, precision, potential)

    def _place(self, shift: Array) -> tuple[Array, Array | None]:
        """z, and for `Censored` how far it was past its limit before the softplus."""
        z, rows = self.centre + shift, self.observations
        if rows.side is None:
            return z, None
        depth = rows.side * (z - rows.y) / self.softness
        return rows.y + rows.side * self.softness * np.logaddexp(0, depth), depth

    def _log_densities(self, z: Array, values: Values) -> Array:
        rows = self.observations
        return rows.family.log_density(rows.y, z, rows.values(values))

    def _own(self, z: Array, depth: Array | None, values: Values) -> float:
        if depth is None:
            return float(self._log_densities(z, values).sum())
        return float(special.log_expit(depth[self.observations.side != 0]).sum())

    def _slope(self, z: Array, depth: Array | None, values: Values, prior: Array) -> Array:
        """The gradient in the shift, given the `prior`'s in z."""
        if depth is None:
            step = _LATENT_STEP * self.width
            change = self._log_densities(z + step, values) - self._log_densities(z - step, values)
            return prior + change / (2 * step)
        side, share = self.observations.side, special.expit(depth)
        assert side is not None
        return np.where(side, share * prior + side * (1 - share) / self.softness, 0.0)

    def density(
        self, bound: BoundLikelihood, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        mapping = self._map(values, fields)
        z, depth = self._place(shift := mapping.shift(self.white))
        if not math.isfinite(own := self._own(z, depth, values) + mapping.factor.log_det):
            return RowDensity(-math.inf)
        if not gradient:
            return RowDensity(own + bound.log_density(z, mapping.fields))
        value, direct = bound.value_and_grad(z, mapping.fields)
        slope = self._slope(z, depth, values, -direct.mean)
        carried, *by_terms = mapping.gradient(self.white, shift, slope)
        total = Fields(*(getattr(direct, slot) + getattr(carried, slot) for slot in SLOTS))
        if depth is None:
            total.nugget *= fields.nugget / mapping.fields.nugget
        natural = _differences(
            lambda at: self._own(z, depth, at) + np.vdot(by_terms, self._terms(at)),
            values,
            self.observations.parameters,
        )
        return RowDensity(own + value, total, natural)

    def given(self, bound: BoundLikelihood, values: Values, fields: Fields) -> WhiteDensity:
        mapping = self._map(values, fields)

        def density(white: Array) -> tuple[float, Array]:
            z, depth = self._place(mapping.shift(white))
            if not math.isfinite(own := self._own(z, depth, values) + mapping.factor.log_det):
                return -math.inf, white
            value, direct = bound.value_and_grad(z, mapping.fields)
            return own + value, mapping.white_gradient(self._slope(z, depth, values, -direct.mean))

        return density

    def latent(self, values: Values, fields: Fields) -> Array:
        return self._place(self._map(values, fields).shift(self.white))[0]


class ErrorScales(Augmentation):
    """For `StudentT`: an error is normal, with its variance divided by a gamma weight.

    Given the error, that weight is gamma too, and `white` is its logarithm standardised.
    """

    def _log_weights(self, values: Values, nugget: Array, white: Array) -> tuple[Array, ...]:
        """With their slope in `white`, their slope in the nugget, and their total log density."""
        rows, (square, spread, *_) = self.observations, self.reference
        half = rows.freedom(values) / 2
        rate = half + (spread + square / nugget**2) / 2
        slope = np.sqrt(special.zeta(2, half + 0.5))  # the root of the trigamma function
        logs = special.digamma(half + 0.5) - np.log(rate) + slope * white
        constant = half * np.log(half) - special.gammaln(half) + np.log(slope)
        total = half * (logs - np.exp(logs)).sum() + len(logs) * constant
        return logs, slope, square / (nugget**3 * rate), total

    def _evaluate(
        self, bound: BoundLikelihood, values: Values, fields: Fields, white: Array
    ) -> tuple[RowDensity, Array]:
        rows, nugget = self.observations, fields.nugget
        logs, slope, by_nugget, own = self._log_weights(values, nugget, white)
        if not math.isfinite(own):
            return RowDensity(-math.inf), white
        scales = np.exp(-logs / 2)
        value, gradient = bound.value_and_grad(rows.y, replace(fields, nugget=nugget * scales))
        pull = -gradient.nugget * nugget * scales / 2
        by_logs = pull - rows.freedom(values) / 2 * np.expm1(logs)
        gradient.nugget = gradient.nugget * scales + by_logs * by_nugget

        def first_order(at: Values) -> float:
            moved, _, _, total = self._log_weights(at, nugget, white)
            return float(total + pull @ moved)

        natural = _differences(first_order, values, rows.parameters)
        return RowDensity(value + own, gradient, natural), slope * by_logs

    def density(
        self, bound: BoundLikelihood, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        if gradient:
            return self._evaluate(bound, values, fields, self.white)[0]
        logs, _, _, own = self._log_weights(values, fields.nugget, self.white)
        if not math.isfinite(own):
            return RowDensity(-math.inf)
        seen = replace(fields, nugget=fields.nugget * np.exp(-logs / 2))
        return RowDensity(own + bound.log_density(self.observations.y, seen))

    def given(self, bound: BoundLikelihood, values: Values, fields: Fields) -> WhiteDensity:
        def density(white: Array) -> tuple[float, Array]:
            found, gradient = self._evaluate(bound, values, fields, white)
            return found.value, gradient

        return density

    def latent(self, values: Values, fields: Fields) -> Array:
        return np.exp(-self._log_weights(values, fields.nugget, self.white)[0] / 2)


def _differences(function: Callable[[Values], float], values: Values, names: Values) -> Values:
    found = {}
    for name in names:
        step = _STEP * (abs(values[name]) or 1.0)
        above, below = (function({**values, name: values[name] + x}) for x in (step, -step))
        found[name] = (above - below) / (2 * step)
    return found


def augmentation(problem: Problem, reference: Array) -> Augmentation:
    assert problem.observations is not None
    return (ErrorScales if problem.observations.heavy_tailed else LatentValues)(problem, reference)


def reference_at(problem: Problem, values: Values, fields: Fields) -> Array:
    """What an `Augmentation` takes from the posterior's mode."""
    rows, bound, nugget = problem.observations, problem.bound_at(values), fields.nugget
    assert rows is not None
    pseudo = Propagation(rows).propagate(bound, values, fields, None)
    cavity = pseudo.variance + (0 if rows.heavy_tailed else nugget**2)
    _, mean, variance = rows.tilted(pseudo.mean, cavity, values, nugget)
    if rows.heavy_tailed:
        return np.array([(rows.y - mean) ** 2, variance / nugget**2, pseudo.mean, cavity])
    if rows.side is not None:
        variance = np.minimum(variance, 1 / bound.precision(mean, fields)[1])
    return np.array([mean, np.sqrt(variance), pseudo.mean, cavity])
