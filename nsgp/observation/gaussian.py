"""A response that is Gaussian, perhaps after a transform, and whose outliers are muted."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.laws.base import Law
from nsgp.laws.warped import Curves, Warped
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.observation.base import Columns, LawMaker, ObservationModel
from nsgp.observation.rows import GaussianDensity, GaussianView, RowDensity, RowModel
from nsgp.processes.base import Values
from nsgp.transforms.choices import check_transform
from nsgp.transforms.warp import Warp

# In SDs of z. An outlier keeps a millionth of a row's weight, and a factor keeps ten digits.
_OUTLIER_NUGGET = 1e3


class GaussianResponse(ObservationModel, RowModel):
    """Outliers keep their rows, but with a central z and a huge nugget they tell nothing.

    It needs no approximation, and so is its own row model.
    """

    def __init__(
        self,
        name: Any,
        y: Array,
        transform: Any,
        outliers: Array | None,
        memory: dict[str, Any],
        censored: Array | None = None,
    ) -> None:
        """The rows that are `censored` have a probability, which no transform changes."""
        super().__init__(name, y)
        self.outliers, self._transform, self._censored = outliers, transform, censored
        self._kept = z = y if outliers is None else y[~outliers]
        self.warp = None if transform is None else Warp(check_transform(transform), z, memory)
        self.parameters = {} if self.warp is None else self.warp.parameters
        if self.warp is not None:
            z = self.warp.curve(self.warp.start).forward(z)
        self.centre, self.spread = float(z.mean()), float(z.std()) or abs(float(z[0])) or 1.0
        self.start = self._all_rows(z, self.centre)
        self._latest: _Transformed | None = None

    def at_rows(self, rows: Array, memory: dict[str, Any]) -> "GaussianResponse":
        outliers = None if self.outliers is None else self.outliers[rows]
        return GaussianResponse(self.name, self.y[rows], self._transform, outliers, memory)

    def _all_rows(self, kept: Array, fill: float) -> Array:
        if self.outliers is None:
            return kept
        out = np.full(len(self.y), fill)
        out[~self.outliers] = kept
        return out

    def _at(self, values: Values) -> "_Transformed":
        assert self.warp is not None
        own = {name: values[name] for name in self.parameters}
        # Read once, since chains in threads share this object.
        if (latest := self._latest) is None or latest.values != own:
            self._latest = latest = _Transformed(self.warp, own, self._kept, self._censored)
        return latest

    def z(self, values: Values, rows: Array | None = None) -> Array:
        """The Gaussian model's data for one draw's values, at all rows or at some."""
        if self.warp is None or not self.parameters:
            return self.start if rows is None else self.start[rows]
        if rows is None:
            return self._all_rows(self._at(values).z, self.centre)
        z = self.warp.curve(values).forward(self.y[rows])
        return z if self.outliers is None else np.where(self.outliers[rows], self.centre, z)

    def gaussian_data(
        self, draw: Values, fields: Fields, rows: Array | None = None
    ) -> tuple[Array, Fields]:
        if self.outliers is not None:
            mask = self.outliers if rows is None else self.outliers[rows]
            nugget = np.where(mask, _OUTLIER_NUGGET * self.spread, fields.nugget)
            fields = replace(fields, nugget=nugget)
        return self.z(draw, rows), fields

    def row_model(self, precise: bool = False) -> RowModel:
        return self

    def density(
        self, gaussian: GaussianDensity, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        return gaussian.density(*self.gaussian_data(values, fields), gradient)

    def view(self, gaussian: GaussianDensity, values: Values, fields: Fields) -> GaussianView:
        return GaussianView(
            *self.gaussian_data(values, fields), self.without_outliers(fields.nugget)
        )

    def log_jacobian(self, values: Values) -> float:
        each = math.log(math.sqrt(2 * math.pi) * _OUTLIER_NUGGET * self.spread)
        muted = each * (len(self.y) - len(self._kept))
        return muted if self.warp is None else muted + self._at(values).log_jacobian

    def transform_derivatives(self, values: Values) -> dict[str, tuple[Array, float]]:
        found = self._at(values).derivatives if self.parameters else {}
        return {name: (self._all_rows(z, 0.0), total) for name, (z, total) in found.items()}

    def left_out(self, bound: BoundLikelihood, z: Array, seen: Fields, nugget: Array) -> Array:
        score, precision = bound.precision(z, seen)
        return np.array([z - score / precision, 1 / precision])

    def likelihood_terms(self, draw: Values, parts: Array, log_densities: Array) -> Array:
        terms = self.without_outliers(log_densities)
        if self.warp is None:
            return terms
        # The likelihood takes a response at the transform's limit as its z, but a score does not.
        floored = self.y == (curve := self.warp.curve(draw)).limit
        for mask in (x for x in (self.outliers, self._censored) if x is not None):
            floored &= ~mask
        if floored.any():
            terms, y, (mean, variance) = terms.copy(), self.y[floored], parts[:, floored]
            squares = (curve.forward(y) - mean) ** 2 / variance + np.log(2 * math.pi * variance)
            terms[floored] = self.warp.log_slopes(curve, y) - squares / 2
        return terms

    def simulate(
        self, bound: BoundLikelihood, values: Values, fields: Fields, rng: np.random.Generator
    ) -> dict[Any, Array]:
        z = bound.simulate(fields, rng)
        return {self.name: z if self.warp is None else self.warp.curve(values).inverse(z)}

    def is_normal(self, target: str) -> bool:
        return self.warp is None or target == "process"

    def laws(self, target: str, draws: Sequence[Values]) -> LawMaker:
        if self.warp is None or target == "process":
            return super().laws(target, draws)
        curves = Curves(self.warp, draws)

        def law(parts: Sequence[Array], columns: Columns, weights: Array | None = None) -> Law:
            mean, variance, *nugget = parts
            return Warped(curves, mean, variance, nugget[0] if nugget else None, weights)

        return law

    def sample(
        self,
        target: str,
        draw: Values,
        process: Array,
        nugget: Array,
        columns: Columns,
        rng: np.random.Generator,
    ) -> Array:
        z = super().sample(target, draw, process, nugget, columns, rng)
        if self.warp is None or target == "process":
            return z
        if target == "response":
            return self.warp.curve(draw).inverse(z)
        return Curves(self.warp, [draw]).expected(process[:, None], nugget[:, None])[:, 0]


class _Transformed:
    """What one set of the transform's values gives, each part computed when first needed."""

    def __init__(self, warp: Warp, values: Values, y: Array, censored: Array | None) -> None:
        self.warp, self.values, self.y, self.curve = warp, values, y, warp.curve(values)
        self.z, self.censored = self.curve.forward(y), censored

    @functools.cached_property
    def log_jacobian(self) -> float:
        if not np.isfinite(self.z).all():
            return math.nan
        y = self.y if self.censored is None else self.y[~self.censored]
        return float(self.warp.log_slopes(self.curve, y).sum())

    @functools.cached_property
    def derivatives(self) -> dict[str, tuple[Array, float]]:
        return self.warp.derivatives(self.curve, self.y, self.z)
