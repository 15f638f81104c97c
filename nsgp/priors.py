"""Prior distributions.

Each is a smooth map from a standard normal u to its value, x = F^-1(Phi(u)). Samplers work on
u, where every prior is N(0, 1) and no unit of the data remains.
"""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from nsgp.common.arguments import Array, float_array
from nsgp.common.component import Component, brief


def _normal_density(u: Array) -> Array:
    return np.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)


def _argument(value: ArrayLike, name: str, positive: bool = False) -> Any:
    array = float_array(value, name)
    if not np.all(np.isfinite(array) & ((array > 0) | (not positive))):
        raise ValueError(f"a prior's {name} must be finite{' and positive' * positive}: {value!r}")
    return float(array) if array.ndim == 0 else array.copy()


class Prior(Component, ABC):
    """The base of the six priors below, for use in `isinstance` and in annotations.

    A prior is stated on its parameter's natural scale. Each argument is a number, or an array that
    broadcasts to the parameter's shape; the entries are independent. Samplers see a standard normal
    u for each entry, whose value is `x = F^-1(Phi(u))` for the prior's distribution function F.

    A prior that reaches outside its parameter's range, as `Normal` would for an SD, is a
    ValueError.
    """

    _support: tuple[Any, Any] = (0.0, math.inf)

    @abstractmethod
    def _constrain(self, u: Array) -> Array: ...

    @abstractmethod
    def _unconstrain(self, x: Array) -> Array: ...

    @abstractmethod
    def _pull_back(self, u: Array, x: Array, cotangent: Array) -> Array:
        """Turn a derivative in x into one in u."""


class Normal(Prior):
    """`x ~ N(mean, sd^2)`, on the whole line.

    Args:
        mean: In the parameter's units.
        sd: The standard deviation, not the variance; positive, in the same units.
    """

    _support = (-math.inf, math.inf)

    def __init__(self, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0) -> None:
        self.mean, self.sd = _argument(mean, "mean"), _argument(sd, "sd", True)

    def _constrain(self, u: Array) -> Array:
        return self.mean + self.sd * u

    def _unconstrain(self, x: Array) -> Array:
        return (x - self.mean) / self.sd

    def _pull_back(self, u: Array, x: Array, cotangent: Array) -> Array:
        return cotangent * self.sd


class CorrelatedNormal(Normal):
    """x = mean + factor @ u: the default for coefficients, independent once standardised."""

    def __init__(self, mean: Array, factor: Array, description: str) -> None:
        self.mean, self.factor, self.description = mean, factor, description

    def _constrain(self, u: Array) -> Array:
        return self.mean + np.einsum("ij,...j->...i", self.factor, u)

    def _unconstrain(self, x: Array) -> Array:
        return np.linalg.solve(self.factor, (x - self.mean)[..., None])[..., 0]

    def _pull_back(self, u: Array, x: Array, cotangent: Array) -> Array:
        return cotangent @ self.factor

    def __repr__(self) -> str:
        return self.description


class LogNormal(Prior):
    """`log x ~ N(log_mean, log_sd^2)`, for x > 0.

    Args:
        log_mean: The natural logarithm of the median, with x in the parameter's units.
        log_sd: Positive, with no unit. 95% of the mass is within a factor of `exp(1.96 log_sd)` of
            the median.
    """

    def __init__(self, log_mean: ArrayLike = 0.0, log_sd: ArrayLike = 1.0) -> None:
        self.log_mean = _argument(log_mean, "log_mean")
        self.log_sd = _argument(log_sd, "log_sd", True)

    def _constrain(self, u: Array) -> Array:
        return np.exp(self.log_mean + self.log_sd * u)

    def _unconstrain(self, x: Array) -> Array:
        return (np.log(x) - self.log_mean) / self.log_sd

    def _pull_back(self, u: Array, x: Array, cotangent: Array) -> Array:
        return cotangent * x * self.log_sd


class Uniform(Prior):
    """The density `1 / (upper - lower)` between two limits.

    A fit warns if its draws press against one that is not the end of the parameter's own range.

    Args:
        lower: Finite, in the parameter's units.
        upper: Likewise, and above `lower`.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = _argument(lower, "lower"), _argument(upper, "upper")
        if not np.all(self.lower < self.upper):
            raise ValueError(f"Uniform needs lower < upper, not {brief(lower)}, {brief(upper)}")
        self._support = (self.lower, self.upper)

    def _constrain(self, u: Array) -> Array:
        return self.lower + (self.upper - self.lower) * special.ndtr(u)

    def _unconstrain(self, x: Array) -> Array:
        return special.ndtri((x - self.lower) / (self.upper - self.lower))

    def _pull_back(self, u: Array, x: Array, cotangent: Array) -> Array:
        return cotangent * (self.upper - self.lower) * _normal_density(u)


class HalfNormal(Prior):
    """`x = |e|` for `e ~ N(0, sd^2)`. Its mean is `sd sqrt(2 / pi)`.

    Args:
        sd: That of the normal before it is folded; positive, in the parameter's units.
    """

    def __init__(self, sd: ArrayLike = 1.0) -> None:
        self.sd = _argument(sd, "sd", True)

    def _constrain(self, u: Array) -> Array:
        tail = special.ndtr(-abs(u))
        if isinstance(u, float):  # a sampler's usual case, in which one branch will do
            return self.sd * math.sqrt(2) * (special.erfinv if u < 0 else special.erfcinv)(tail)
        return self.sd * math.sqrt(2) * np.where(u < 0, special.erfinv(tail), special.erfcinv(tail))

    def _unconstrain(self, x: Array) -> Array:
        t = x / (self.sd * math.sqrt(2))
        return np.where(t < 1, special.ndtri(special.erf(t)), -special.ndtri(special.erfc(t)))

    def _pull_back(self, u: Array, x: Array, cotangent: Array) -> Array:
        return cotangent * 0.5 * self.sd * np.exp(0.5 * ((x / self.sd) ** 2 - u * u))


class Saturating(Prior):
    """`x = limit tanh(h / limit)` for a half-normal h: the default for a bounded field's scales."""

    def __init__(self, sd: float, limit: float) -> None:
        self.inner, self.limit, self._support = HalfNormal(sd), limit, (0.0, limit)

    def _constrain(self, u: Array) -> Array:
        return self.limit * np.tanh(self.inner._constrain(u) / self.limit)

    def _unconstrain(self, x: Array) -> Array:
        return self.inner._unconstrain(self.limit * np.arctanh(x / self.limit))

    def _pull_back(self, u: Array, x: Array, cotangent: Array) -> Array:
        h = self.inner._constrain(u)
        return self.inner._pull_back(u, h, cotangent / np.cosh(h / self.limit) ** 2)

    def __repr__(self) -> str:
        return f"{self.inner!r}, bent to stay below {self.limit:.4g}"


def _gamma_quantile(shape: Any, u: Array) -> Array:
    tail = special.ndtr(-np.abs(u))
    return np.where(u < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))


def _gamma_score(shape: Any, g: Array) -> Array:
    lower, upper = special.gammainc(shape, g), special.gammaincc(shape, g)
    return np.where(lower < 0.5, special.ndtri(lower), -special.ndtri(upper))


def _gamma_log_slope(shape: Any, u: Array, g: Array) -> Array:
    """d log g / du for a unit-rate gamma variable g."""
    return _normal_density(u) * np.exp(g - shape * np.log(g) + special.gammaln(shape))


class Gamma(Prior):
    """A density proportional to `x^(shape - 1) exp(-rate x)`, for x > 0.

    Its mean is `shape / rate`, and its variance `shape / rate^2`.

    Args:
        shape: Positive, with no unit. 1 gives the exponential.
        rate: Positive, in the reciprocal of the parameter's units. It is not a scale.
    """

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        self.shape, self.rate = _argument(shape, "shape", True), _argument(rate, "rate", True)

    def _constrain(self, u: Array) -> Array:
        return _gamma_quantile(self.shape, u) / self.rate

    def _unconstrain(self, x: Array) -> Array:
        return _gamma_score(self.shape, x * self.rate)

    def _pull_back(self, u: Array, x: Array, cotangent: Array) -> Array:
        return cotangent * x * _gamma_log_slope(self.shape, u, x * self.rate)


class InverseGamma(Prior):
    """A density proportional to `x^(-shape - 1) exp(-scale / x)`, for x > 0.

    So `1 / x` is `Gamma(shape, rate=scale)`. Above a shape of 1, the mean is `scale / (shape - 1)`.

    Args:
        shape: Positive, with no unit.
        scale: Positive, in the parameter's units.
    """

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape, self.scale = _argument(shape, "shape", True), _argument(scale, "scale", True)

    def _constrain(self, u: Array) -> Array:
        return self.scale / _gamma_quantile(self.shape, -u)

    def _unconstrain(self, x: Array) -> Array:
        return -_gamma_score(self.shape, self.scale / x)

    def _pull_back(self, u: Array, x: Array, cotangent: Array) -> Array:
        return cotangent * x * _gamma_log_slope(self.shape, u, self.scale / x)


BY_NAME: dict[str, type[Prior]] = {
    cls.__name__: cls for cls in (Normal, LogNormal, Uniform, HalfNormal, Gamma, InverseGamma)
}


# Users see a prior only as a distribution. The rest of nsgp reaches its map through these.


def constrain(prior: Prior, u: Array) -> Array:
    return prior._constrain(u)


def unconstrain(prior: Prior, x: Array) -> Array:
    return prior._unconstrain(x)


def pull_back(prior: Prior, u: Array, x: Array, cotangent: Array) -> Array:
    return prior._pull_back(u, x, cotangent)


def support(prior: Prior) -> tuple[Any, Any]:
    return prior._support


def check_prior(prior: Any, role: str, lower: float = -math.inf, upper: float = math.inf) -> Prior:
    """Return the prior, if it is one and gives no mass outside (lower, upper)."""
    if not isinstance(prior, Prior):
        raise TypeError(f"{role} needs a prior such as nsgp.Normal or nsgp.Uniform, not {prior!r}")
    if np.any(prior._support[0] < lower) or np.any(prior._support[1] > upper):
        raise ValueError(
            f"{role} lies in ({lower:g}, {upper:g}), but {prior!r} reaches outside that; "
            f"use {'LogNormal, Gamma or ' * (upper == math.inf)}Uniform"
        )
    return prior


def number_or_prior(value: Any, role: str, default: Prior | None, lower: float = -math.inf) -> Any:
    """Return an argument that fixes a value or gives it a prior, checked."""
    if value is None:
        return default
    if isinstance(value, Prior):
        return check_prior(value, role, lower)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{role} must be a prior or a number, not {value!r}")
    if not lower <= float(value) < math.inf or value == -math.inf:
        least = f" and at least {lower:g}" * (lower > -math.inf)
        raise ValueError(f"{role} must be finite{least}, not {value!r}")
    return float(value)
