"""Each row's z, as the centre of its posterior plus a shift that is a map of white noise.

The map holds an integrated mean at its mode. Its uncertainty would be missed, so the white noise
has one more entry for each coefficient, which moves z as that coefficient would. Given z, those
entries have a fixed normal density, which leaves the posterior of everything else unchanged.
"""

import math
import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.fields import Fields, added
from nsgp.likelihoods.gaussian import GaussianBound
from nsgp.observation.family import FamilyResponse
from nsgp.observation.propagation import PseudoData
from nsgp.observation.rows import Augmentation, GaussianDensity, Geometry, RowDensity, WhiteDensity
from nsgp.processes.base import Values
from nsgp.spatial.latent_map import LatentGraph, LatentMap
from nsgp.spatial.matern import matern

_NEIGHBORS = 15
_STEP = 1e-3  # of a difference in z, in its posterior SDs
_GRAPHS: "weakref.WeakKeyDictionary[Geometry, LatentGraph]" = weakref.WeakKeyDictionary()


class _Point(NamedTuple):
    mapped: Array  # the map's part of the shift
    free: Array  # z, before `constrained`
    residual: Array  # of the coefficients' entries, given the shift


class LatentValues(Augmentation):
    """A subclass may restrict z, by redefining `constrained` and the methods that follow it."""

    def __init__(
        self, rows: FamilyResponse, geometry: Geometry, reference: Mapping[str, Array]
    ) -> None:
        super().__init__(len(rows.start) + len(reference.get("coupling", ())))
        if geometry not in _GRAPHS:
            _GRAPHS[geometry] = LatentGraph(geometry.neighborhoods(_NEIGHBORS))
        self.rows, self.geometry, self.graph = rows, geometry, _GRAPHS[geometry]
        self.size, self._fixed_terms = len(rows.start), None
        self.centre, self.width, self.cavity_mean, self.cavity_variance = reference["rows"]
        self.coupling = reference.get("coupling", np.empty((0, 0)))
        self.trend, *rest = reference.get("trend", np.zeros((1, self.size)))
        self.effects, self.regression = np.reshape(rest, (2, len(self.coupling), self.size))
        if not self.rows.parameters:
            self._fixed_terms = self._terms({})

    @classmethod
    def reference(
        cls,
        rows: FamilyResponse,
        geometry: Geometry,
        gaussian: GaussianDensity,
        values: Values,
        fields: Fields,
        pseudo: PseudoData,
    ) -> dict[str, Array]:
        """The arrays for the constructor. "rows" has the means and SDs of z, and the cavities.

        With an integrated mean, "trend" has its field, then each entry's effect on z, then its
        regression on z, against which "coupling" scales the entries.
        """
        cavity = pseudo.variance + fields.nugget**2
        _, centre, variance = rows.tilted(pseudo.mean, cavity, values, fields.nugget)
        seen = replace(fields, nugget=rows.latent_nugget(fields.nugget))
        variance = cls.narrowed(variance, gaussian, centre, seen)
        found = {"rows": np.array([centre, np.sqrt(variance), pseudo.mean, cavity])}
        if (mean := gaussian.mean) is None:
            return found
        assert isinstance(gaussian.bound, GaussianBound)
        given = gaussian.density(pseudo.z, pseudo.fields(fields), False).mean
        products = gaussian.bound.precision_products(mean.columns(centre), seen)[0][:, 1:]
        lower = np.linalg.cholesky(np.eye(len(given.mean)) + mean.design.T @ products)
        trend, plain = mean.field(given), cls(rows, geometry, found)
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
        _, found, spread = self.rows.tilted(mean, variance, values, variance)
        with np.errstate(all="ignore"):
            potential = (found - self.centre) / spread - (mean - self.centre) / variance
            precision = np.maximum(1 / spread - 1 / variance, 0)
        return np.array([precision, np.where(spread > 0, potential, 0)])

    def _map(self, values: Values, fields: Fields) -> LatentMap:
        nugget = self.rows.latent_nugget(fields.nugget)
        seen = replace(fields, mean=fields.mean + self.trend, nugget=nugget)
        kernel = matern(self.geometry.smoothness(values))
        return LatentMap(self.graph, seen, kernel, self.centre, *self._terms(values))

    def _point(self, mapping: LatentMap, white: Array) -> _Point:
        mapped, extra = mapping.shift(white[: self.size]), white[self.size :]
        shift = mapped + extra @ self.effects
        return _Point(mapped, self.centre + shift, self.coupling @ extra - self.regression @ shift)

    def constrained(self, free: Array) -> Array:
        """z, from a value that may be any number."""
        return free

    def own_density(self, free: Array, values: Values) -> float:
        """The log density's part that is neither Gaussian nor the map's: the family's."""
        return float(self.rows.log_densities(free, values).sum())

    def slope(self, free: Array, values: Values, by_mean: Array) -> Array:
        """The log density's gradient in `free`, given that of its Gaussian part in the mean."""
        step = _STEP * self.width
        above, below = (self.rows.log_densities(free + x, values) for x in (step, -step))
        return (above - below) / (2 * step) - by_mean

    def nugget_slope(self, nugget: Array) -> Any:
        """The derivative of `latent_nugget`."""
        return nugget / self.rows.latent_nugget(nugget)

    @staticmethod
    def narrowed(variance: Array, gaussian: GaussianDensity, z: Array, fields: Fields) -> Array:
        """The variances that set each row's `width`, from those of expectation propagation."""
        return variance

    def _evaluate(
        self,
        gaussian: GaussianDensity,
        values: Values,
        mapping: LatentMap,
        point: _Point,
        gradient: bool,
    ) -> tuple[RowDensity, Array]:
        """The density, whose gradient in the fields is for a fixed z, and that in the shift."""
        own = self.own_density(point.free, values) + mapping.factor.log_det
        own -= point.residual @ point.residual / 2
        if not math.isfinite(own):
            return RowDensity(-math.inf), point.free
        fields = replace(mapping.fields, mean=mapping.fields.mean - self.trend)
        found = gaussian.density(self.constrained(point.free), fields, gradient)
        found = found._replace(value=found.value + own)
        if found.gradient is None:
            return found, point.free
        slope = self.slope(point.free, values, found.gradient.mean)
        return found, slope + point.residual @ self.regression

    def density(
        self, gaussian: GaussianDensity, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        point = self._point(mapping := self._map(values, fields), self.white)
        found, slope = self._evaluate(gaussian, values, mapping, point, gradient)
        if found.gradient is None:
            return found
        carried, *by_terms = mapping.gradient(self.white[: self.size], point.mapped, slope)
        total = added(found.gradient, carried)
        total.nugget *= self.nugget_slope(fields.nugget)

        def first_order(at: Values) -> float:
            return self.own_density(point.free, at) + float(np.vdot(by_terms, self._terms(at)))

        natural = self.rows.derivatives(first_order, values)
        return found._replace(gradient=total, natural=natural)

    def given(self, gaussian: GaussianDensity, values: Values, fields: Fields) -> WhiteDensity:
        mapping = self._map(values, fields)

        def density(white: Array) -> tuple[float, Array]:
            point = self._point(mapping, white)
            found, slope = self._evaluate(gaussian, values, mapping, point, True)
            extra = self.effects @ slope - point.residual @ self.coupling
            return found.value, np.append(mapping.white_gradient(slope), extra)

        return density

    def latent(self, values: Values, fields: Fields) -> Array:
        return self.constrained(self._point(self._map(values, fields), self.white).free)
