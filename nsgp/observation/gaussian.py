"""A response that is Gaussian, perhaps after a transform, and whose outliers are muted."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.observation.base import ObservationModel
from nsgp.observation.rows import GaussianDensity, GaussianView, HasPrecision, RowDensity, RowModel
from nsgp.processes.base import Values
from nsgp.transforms.choices import check_transform
from nsgp.transforms.curves import Curve
from nsgp.transforms.warp import Warp

# In SDs of z. An outlier keeps a millionth of a row's weight, and a factor keeps ten digits.
_OUTLIER_NUGGET = 1e3


class _Transformed(NamedTuple):
    """The rows that are not outliers, under one set of the transform's `values`."""

    values: Values
    curve: Curve
    z: Array
    log_jacobian: float


class GaussianResponse(ObservationModel, RowModel):
    """Outliers keep their rows, but with a central z and a huge nugget they tell nothing.

    It needs no approximation, and so is its own row model.
    """

    def __init__(
        self, name: Any, y: Array, transform: Any, outliers: Array | None, memory: dict[str, Any]
    ) -> None:
        super().__init__(name, y)
        self.outliers, self._transform = outliers, transform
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

    def _at(self, values: Values) -> _Transformed:
        """The latest is kept, since a density asks for it three times."""
        assert self.warp is not None
        own = {name: values[name] for name in self.parameters}
        # Read once, since chains in threads share this object.
        if (latest := self._latest) is None or latest.values != own:
            curve = self.warp.curve(own)
            z = curve.forward(self._kept)
            logs = self.warp.log_slopes(curve, self._kept) if np.isfinite(z).all() else math.nan
            self._latest = latest = _Transformed(own, curve, z, float(np.sum(logs)))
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
        if self.warp is None or not self.parameters:
            return {}
        at = self._at(values)
        found = self.warp.derivatives(at.curve, self._kept, at.z)
        return {name: (self._all_rows(z, 0.0), total) for name, (z, total) in found.items()}

    def left_out(self, bound: HasPrecision, z: Array, seen: Fields, nugget: Array) -> Array:
        score, precision = bound.precision(z, seen)
        return np.array([z - score / precision, 1 / precision])
