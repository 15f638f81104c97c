"""A transform at given values of its parameters: z = offset + scale * g(y).

Every attribute is a number, or an array over draws that broadcasts against the values.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nsgp.arguments import Array

# A smaller power gives the logarithm to every digit, so this one stands for it.
_LEAST_POWER = 1e-30
_SERIES_POWER = 1e-6  # below it, the derivative in the power loses more digits than its series


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve(ABC):
    offset: Any = 0.0
    scale: Any = 1.0

    @property
    def limit(self) -> Any:
        """The least response. Any z below the curve's range stands for it."""
        return -math.inf

    @property
    @abstractmethod
    def coefficients(self) -> tuple[Any, Any, Any, Any]:
        """g's exponent, skew, location and width, as the compiled summaries read them."""

    @abstractmethod
    def g(self, y: Array) -> Array: ...

    @abstractmethod
    def g_inverse(self, g: Array) -> Array: ...

    @abstractmethod
    def g_log_slope(self, y: Array) -> Array: ...

    @abstractmethod
    def g_derivatives(self, y: Array) -> dict[str, tuple[Array, Array]]:
        """Those of `g` and of `g_log_slope`, in each parameter."""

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
    def coefficients(self) -> tuple[Any, Any, Any, Any]:
        return np.maximum(self.power, _LEAST_POWER), 0.0, self.limit, self.unit

    def _log(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y + self.shift, 0) / self.unit)

    def g(self, y: Array) -> Array:
        power = np.maximum(self.power, _LEAST_POWER)
        return np.where(y < self.limit, -np.inf, np.expm1(power * self._log(y)) / power)

    def g_inverse(self, g: Array) -> Array:
        power = np.maximum(self.power, _LEAST_POWER)
        with np.errstate(divide="ignore", over="ignore"):
            return self.unit * np.exp(np.log1p(np.maximum(power * g, -1)) / power) - self.shift

    def g_log_slope(self, y: Array) -> Array:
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

    @property
    def coefficients(self) -> tuple[Any, Any, Any, Any]:
        return self.tail, self.skew, self.centre, self.width

    def _angle(self, y: Array) -> Array:
        return np.arcsinh((y - self.centre) / self.width)

    def g(self, y: Array) -> Array:
        return np.sinh(self.tail * self._angle(y) - self.skew)

    def g_inverse(self, g: Array) -> Array:
        return self.centre + self.width * np.sinh((np.arcsinh(g) + self.skew) / self.tail)

    def g_log_slope(self, y: Array) -> Array:
        angle = self._angle(y)
        ratio = np.cosh(self.tail * angle - self.skew) / np.cosh(angle)
        return np.log(ratio * (self.tail / self.width))

    def g_derivatives(self, y: Array) -> dict[str, tuple[Array, Array]]:
        angle = self._angle(y)
        inner = self.tail * angle - self.skew
        cosh, tanh = np.cosh(inner), np.tanh(inner)
        return {"skew": (-cosh, -tanh), "tail": (angle * cosh, 1 / self.tail + angle * tanh)}
