"""The response as the likelihood and the predictors see it: transformed, with outliers muted."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.processes.base import Values
from nsgp.transforms.choices import check_transform
from nsgp.transforms.warp import Warp

# In SDs of z. An outlier keeps a millionth of a row's weight, and a factor keeps ten digits.
_OUTLIER_NUGGET = 1e3


class Response:
    """Outliers keep their rows, but with a central z and a huge nugget they tell nothing.

    Attributes:
        y: The raw response, (n,).
        outliers: A mask (n,), or None if there are none.
        warp: The transform, or None.
        parameters: The transform's parameters.
        start: z at their starting values.
        centre, spread: The mean and the SD of `start`, without the outliers.
    """

    def __init__(
        self,
        y: Array,
        transform: Any,
        outliers: Array | None,
        memory: dict[str, Any],
        censored: Array | None = None,
    ) -> None:
        """The rows that are `censored` have a probability, which no transform changes."""
        self.y, self.outliers, self._censored = y, outliers, censored
        self._kept = z = y if outliers is None else y[~outliers]
        self.warp = None if transform is None else Warp(check_transform(transform), z, memory)
        self.parameters = {} if self.warp is None else self.warp.parameters
        if self.warp is not None:
            z = self.warp.curve(self.warp.start).forward(z)
        self.centre, self.spread = float(z.mean()), float(z.std()) or abs(float(z[0])) or 1.0
        self.start = self._all_rows(z, self.centre)
        self._latest: _Transformed | None = None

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

    def muted(self, fields: Fields, rows: Array | None = None) -> Fields:
        """The fields that go with `z`: the same, but for the outliers' nugget."""
        if self.outliers is None:
            return fields
        mask = self.outliers if rows is None else self.outliers[rows]
        return replace(fields, nugget=np.where(mask, _OUTLIER_NUGGET * self.spread, fields.nugget))

    def without_outliers(self, array: Array, rows: Array | None = None) -> Array:
        """A derivative in or of the nugget, with zeros where `muted` makes that constant."""
        if self.outliers is None:
            return array
        return np.where(self.outliers if rows is None else self.outliers[rows], 0.0, array)

    def log_jacobian(self, values: Values) -> float:
        """What turns the log density of `z` into that of the response, without the outliers."""
        each = math.log(math.sqrt(2 * math.pi) * _OUTLIER_NUGGET * self.spread)
        muted = each * (len(self.y) - len(self._kept))
        return muted if self.warp is None else muted + self._at(values).log_jacobian

    def derivatives(self, values: Values) -> dict[str, tuple[Array, float]]:
        """Those of `z`, (n,), and of `log_jacobian`, in each parameter's natural value."""
        found = self._at(values).derivatives if self.parameters else {}
        return {name: (self._all_rows(z, 0.0), total) for name, (z, total) in found.items()}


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
