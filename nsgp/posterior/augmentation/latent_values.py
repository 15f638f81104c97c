"""Each row's z, as the centre of its posterior plus a shift that is a map of white noise.

The map holds an integrated mean at its mode. Its uncertainty would be missed, so the white noise
has one more entry for each coefficient, which moves z as that coefficient would. Given z, those
entries have a fixed normal density, which leaves the posterior of everything else unchanged.
"""

import math
import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from nsgp.common.arguments import Array
from nsgp.fields import SLOTS, Fields
from nsgp.likelihoods.gaussian import GaussianBound
from nsgp.posterior.augmentation.base import Augmentation, WhiteDensity
from nsgp.posterior.mean import Gaussian, RowDensity
from nsgp.posterior.problem import Problem
from nsgp.posterior.propagation import PseudoData
from nsgp.processes.base import Values
from nsgp.spatial.latent_map import LatentGraph, LatentMap
from nsgp.spatial.matern import matern

_NEIGHBORS = 15
_STEP = 1e-3  # of a difference in z, in its posterior SDs
_SOFTNESS = 0.5  # of a limit, in the SDs of z given everything else
_GRAPHS: "weakref.WeakKeyDictionary[Problem, LatentGraph]" = weakref.WeakKeyDictionary()


class _Point(NamedTuple):
    mapped: Array  # the map's part of the shift
    z: Array
    depth: Array | None  # how far past its limit a censored z was, before the softplus
    residual: Array  # of the coefficients' entries, given the shift


class LatentValues(Augmentation):
    """A censored row's z is kept beyond its limit by a softplus, and another's is known."""

    def __init__(self, problem: Problem, reference: Mapping[str, Array]) -> None:
        super().__init__(problem, reference)
        if problem not in _GRAPHS:
            _GRAPHS[problem] = LatentGraph(problem.points, _NEIGHBORS)
        self.graph, self.size, self._fixed_terms = _GRAPHS[problem], len(problem.y), None
        self.centre, self.width, self.cavity_mean, self.cavity_variance = reference["rows"]
        self.coupling = reference.get("coupling", np.empty((0, 0)))
        self.trend, *rest = reference.get("trend", np.zeros((1, self.size)))
        self.effects, self.regression = np.reshape(rest, (2, len(self.coupling), self.size))
        if (side := self.observations.side) is not None:
            self.free[: self.size] = side[self.graph.rows] != 0
            self.softness = np.where(side, _SOFTNESS * self.width, 1.0)
        if not self.observations.parameters:
            self._fixed_terms = self._terms({})

    @classmethod
    def reference(
        cls,
        problem: Problem,
        gaussian: Gaussian,
        values: Values,
        fields: Fields,
        pseudo: PseudoData,
    ) -> dict[str, Array]:
        """The means and SDs of z, and the cavities.

        With an integrated mean, "trend" has its field, then each entry's effect on z, then its
        regression on z, against which "coupling" scales the entries.
        """
        rows = problem.observations
        assert rows is not None
        cavity = pseudo.variance + fields.nugget**2
        _, centre, variance = rows.tilted(pseudo.mean, cavity, values, fields.nugget)
        seen = replace(fields, nugget=rows.latent_nugget(fields.nugget))
        if rows.side is not None:
            variance = np.minimum(variance, 1 / gaussian.bound.precision(centre, seen)[1])
        found = {"rows": np.array([centre, np.sqrt(variance), pseudo.mean, cavity])}
        if (mean := gaussian.mean) is None:
            return found
        assert isinstance(gaussian.bound, GaussianBound)
        given = gaussian.density(pseudo.z, pseudo.fields(fields), False).mean
        products = gaussian.bound.precision_products(mean.columns(centre), seen)[0][:, 1:]
        lower = np.linalg.cholesky(np.eye(len(given.mean)) + mean.design.T @ products)
        trend, plain = mean.field(given), cls(problem, found)
        first, *others = (
            plain._map(values, replace(fields, mean=trend + change)).shift(0 * trend)
            for change in [0 * trend, *(mean.design @ given.root).T]
        )
        regression = linalg.solve_triangular(lower, products.T, lower=True)
        trends = np.vstack([trend, np.array(others) - first, regression])
        return found | {"trend": trends, "coupling": lower.T @ given.root}

    def _terms(self, values: Values) -> Array:
        """The pseudo-data's precisions and potentials, which follow the family's parameters."""
        if self._fixed_terms is not None:
            return self._fixed_terms
        mean, variance = self.cavity_mean, self.cavity_variance
        _, found, spread = self.observations.tilted(mean, variance, values, variance)
        with np.errstate(all="ignore"):
            potential = (found - self.centre) / spread - (mean - self.centre) / variance
            precision = np.maximum(1 / spread - 1 / variance, 0)
        return np.array([precision, np.where(spread > 0, potential, 0)])

    def _map(self, values: Values, fields: Fields) -> LatentMap:
        nugget = self.observations.latent_nugget(fields.nugget)
        seen = replace(fields, mean=fields.mean + self.trend, nugget=nugget)
        kernel = matern(self.problem.smoothness(values))
        return LatentMap(self.graph, seen, kernel, self.centre, *self._terms(values))

    def _point(self, mapping: LatentMap, white: Array) -> _Point:
        mapped, extra, rows = (
            mapping.shift(white[: self.size]),
            white[self.size :],
            self.observations,
        )
        z = self.centre + (shift := mapped + extra @ self.effects)
        residual = self.coupling @ extra - self.regression @ shift
        if rows.side is None:
            return _Point(mapped, z, None, residual)
        depth = rows.side * (z - rows.y) / self.softness
        z = rows.y + rows.side * self.softness * np.logaddexp(0, depth)
        return _Point(mapped, z, depth, residual)

    def _log_densities(self, z: Array, values: Values) -> Array:
        rows = self.observations
        return rows.family.log_density(rows.y, z, rows.values(values))

    def _own(self, point: _Point, values: Values) -> float:
        """The family's log density, or the softplus's log Jacobian."""
        if point.depth is None:
            return float(self._log_densities(point.z, values).sum())
        return float(special.log_expit(point.depth[self.observations.side != 0]).sum())

    def _evaluate(
        self, gaussian: Gaussian, values: Values, mapping: LatentMap, point: _Point, gradient: bool
    ) -> tuple[RowDensity, Array]:
        """With the gradient in the shift. That in the fields is for a fixed z."""
        own = (
            self._own(point, values) + mapping.factor.log_det - point.residual @ point.residual / 2
        )
        if not math.isfinite(own):
            return RowDensity(-math.inf), point.z
        fields = replace(mapping.fields, mean=mapping.fields.mean - self.trend)
        found = gaussian.density(point.z, fields, gradient)
        found = found._replace(value=found.value + own)
        if found.gradient is None:
            return found, point.z
        if point.depth is None:
            step = _STEP * self.width
            above, below = (self._log_densities(point.z + x, values) for x in (step, -step))
            slope = (above - below) / (2 * step) - found.gradient.mean
        else:
            side = self.observations.side
            assert side is not None
            share = special.expit(point.depth)
            slope = side * (1 - share) / self.softness - share * found.gradient.mean
        return found, slope + point.residual @ self.regression

    def density(
        self, gaussian: Gaussian, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        point = self._point(mapping := self._map(values, fields), self.white)
        found, slope = self._evaluate(gaussian, values, mapping, point, gradient)
        if found.gradient is None:
            return found
        carried, *by_terms = mapping.gradient(self.white[: self.size], point.mapped, slope)
        total = Fields(*(getattr(found.gradient, x) + getattr(carried, x) for x in SLOTS))
        if point.depth is None:
            total.nugget *= fields.nugget / mapping.fields.nugget

        def first_order(at: Values) -> float:
            return self._own(point, at) + float(np.vdot(by_terms, self._terms(at)))

        natural = self.observations.derivatives(first_order, values)
        return found._replace(gradient=total, natural=natural)

    def given(self, gaussian: Gaussian, values: Values, fields: Fields) -> WhiteDensity:
        mapping = self._map(values, fields)

        def density(white: Array) -> tuple[float, Array]:
            point = self._point(mapping, white)
            found, slope = self._evaluate(gaussian, values, mapping, point, True)
            extra = self.effects @ slope - point.residual @ self.coupling
            return found.value, np.append(mapping.white_gradient(slope), extra)

        return density

    def latent(self, values: Values, fields: Fields) -> Array:
        return self._point(self._map(values, fields), self.white).z
