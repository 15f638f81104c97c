"""A transform at given values of its parameters: z = offset + scale * g(y).

Every attribute is a number, or an array over draws that broadcasts against the values.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nsgp.common.arguments import Array

# A smaller power gives the logarithm to every digit, so this one stands for it.
_LEAST_POWER = 1e-30
_SERIES_POWER = 1e-6  # below it, the derivative in the power loses more digits than its series


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve(ABC):
    """g follows a subclass's formula from `low` to `high`, and its tangents beyond them.

    The two ends are in the response's units. All draws share them, and they may be infinite.
    """

    offset: Any = 0.0
    scale: Any = 1.0
    low: float = -math.inf
    high: float = math.inf

    @property
    @abstractmethod
    def limit(self) -> Any:
        """The least response. Any z below the curve's range stands for it."""

    @property
    @abstractmethod
    def _shape(self) -> tuple[Any, Any, Any, Any]:
        """The formula's exponent, skew, location and width."""

    @abstractmethod
    def _formula(self, y: Array) -> Array: ...

    @abstractmethod
    def _formula_inverse(self, g: Array) -> Array: ...

    @abstractmethod
    def _formula_log_slope(self, y: Array) -> Array: ...

    @abstractmethod
    def g_derivatives(self, y: Array) -> dict[str, tuple[Array, Array]]:
        """Those of `g` and of `g_log_slope`, in each parameter, for y between the ends."""

    @property
    def coefficients(self) -> tuple[Any, ...]:
        """The fields of the compiled summaries' `Curve`, in order."""
        return *self._shape, self.limit, *self._tangent(self.low), *self._tangent(self.high)

    def _tangent(self, end: float) -> tuple[float, Any, Any]:
        """y, g and dg/dy at an end."""
        if math.isinf(end):
            return end, end, 1.0
        y = np.asarray(end)
        return end, self._formula(y), np.exp(self._formula_log_slope(y))

    def g(self, y: Array) -> Array:
        inside = np.clip(y, self.low, self.high)
        slope = np.where(y > inside, self._tangent(self.high)[2], self._tangent(self.low)[2])
        g = self._formula(inside) + slope * _excess(y, inside)
        return np.where(y < self.limit, -np.inf, g)

    def g_inverse(self, g: Array) -> Array:
        _, g_low, low_slope = self._tangent(self.low)
        _, g_high, high_slope = self._tangent(self.high)
        inside = np.clip(g, g_low, g_high)
        slope = np.where(g > inside, high_slope, low_slope)
        return np.maximum(self._formula_inverse(inside) + _excess(g, inside) / slope, self.limit)

    def g_log_slope(self, y: Array) -> Array:
        return self._formula_log_slope(np.clip(y, self.low, self.high))

    def forward(self, y: Array) -> Array:
        """z, which is -inf below the limit."""
        return self.offset + self.scale * self.g(y)

    def inverse(self, z: Array) -> Array:
        return self.g_inverse((z - self.offset) / self.scale)

    def log_slope(self, y: Array) -> Array:
        """log dz/dy."""
        return np.log(self.scale) + self.g_log_slope(y)

    def normalized(self, centre: Array, summary: Array) -> Self:
        """With `centre` as a fixed point, and slopes of geometric mean 1 over `summary`."""
        rows = summary.reshape(-1, *[1] * np.ndim(at_centre := self.g(centre)))
        scale = np.exp(-self.g_log_slope(rows).mean(axis=0))
        return replace(self, offset=centre - scale * at_centre, scale=scale)


def _excess(value: Array, clipped: Array) -> Array:
    """`value - clipped`, but 0 where both are the same infinity."""
    with np.errstate(invalid="ignore"):
        return np.where(value == clipped, 0.0, value - clipped)


@dataclass(frozen=True, eq=False)
class PowerCurve(Curve):
    """g = (x^power - 1) / power, where x = (y + shift) / unit."""

    power: Any
    shift: Any
    unit: Any

    @property
    def limit(self) -> Any:
        return 0.0 - self.shift

    @property
    def _shape(self) -> tuple[Any, Any, Any, Any]:
        return np.maximum(self.power, _LEAST_POWER), 0.0, self.limit, self.unit

    def _log(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y + self.shift, 0) / self.unit)

    def _formula(self, y: Array) -> Array:
        power = np.maximum(self.power, _LEAST_POWER)
        return np.expm1(power * self._log(y)) / power

    def _formula_inverse(self, g: Array) -> Array:
        power = np.maximum(self.power, _LEAST_POWER)
        with np.errstate(divide="ignore", over="ignore"):
            return self.unit * np.exp(np.log1p(np.maximum(power * g, -1)) / power) - self.shift

    def _formula_log_slope(self, y: Array) -> Array:
        # A power of 1 has the same slope at its limit, where the logarithm is infinite.
        return (self.power - 1) * np.where(self.power == 1, 0, self._log(y)) - np.log(self.unit)

    def g_derivatives(self, y: Array) -> dict[str, tuple[Array, Array]]:
        power, log, x = self.power, self._log(y), y + self.shift
        grown = np.expm1(power * log)
        if power < _SERIES_POWER:
            by_power = log**2 * (0.5 + power * log / 3)
        else:
            by_power = (log * (grown + 1) - grown / power) / power
        return {"power": (by_power, log), "shift": ((grown + 1) / x, (power - 1) / x)}


@dataclass(frozen=True, eq=False)
class SinhArcsinhCurve(Curve):
    """g = sinh(tail * asinh((y - centre) / width) - skew)."""

    skew: Any
    tail: Any
    centre: Any
    width: Any
    lower: float = -math.inf

    @property
    def limit(self) -> Any:
        return self.lower

    @property
    def _shape(self) -> tuple[Any, Any, Any, Any]:
        return self.tail, self.skew, self.centre, self.width

    def _angle(self, y: Array) -> Array:
        return np.arcsinh((y - self.centre) / self.width)

    def _formula(self, y: Array) -> Array:
        return np.sinh(self.tail * self._angle(y) - self.skew)

    def _formula_inverse(self, g: Array) -> Array:
        return self.centre + self.width * np.sinh((np.arcsinh(g) + self.skew) / self.tail)

    def _formula_log_slope(self, y: Array) -> Array:
        angle = self._angle(y)
        ratio = np.cosh(self.tail * angle - self.skew) / np.cosh(angle)
        return np.log(ratio * (self.tail / self.width))

    def g_derivatives(self, y: Array) -> dict[str, tuple[Array, Array]]:
        angle = self._angle(y)
        inner = self.tail * angle - self.skew
        cosh, tanh = np.cosh(inner), np.tanh(inner)
        return {"skew": (-cosh, -tanh), "tail": (angle * cosh, 1 / self.tail + angle * tanh)}
