"""Counts with a log link and an exposure."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from nsgp._ext.densities import outcome, tilted
from nsgp.common.arguments import Array
from nsgp.families.base import NEGLIGIBLE_NUGGET, Family, Fault, column_name
from nsgp.families.integrated import MergedLaw
from nsgp.laws.base import LARGEST_LOG, Latent, Law, mixture_moments
from nsgp.laws.normal import LinkedNormals
from nsgp.priors import LogNormal, Prior, number_or_prior
from nsgp.processes.base import Parameter, Values
from nsgp.processes.constant import Fixed

# Two SDs either way run from nearly Poisson to a coefficient of variation near 2.
_DISPERSION = LogNormal(math.log(0.3), 1.25)
_LARGEST_RATE = 1e15  # NumPy draws no counts much beyond it, where their noise is lost anyway
_STIRLING = 1e4  # from this count, the series is more exact than a difference of logarithms


class _Counts(Family):
    discrete, size_key, latent_name = True, "exposure", "log rate"

    def __init__(self, exposure: Any = None) -> None:
        self.exposure = column_name(exposure, f"{type(self).__name__}'s exposure")

    def columns(self) -> Mapping[str, Any]:
        return {} if self.exposure is None else {"exposure": self.exposure}

    def faults(self, y: Array, values: Values) -> Iterable[Fault]:
        if "exposure" in values:
            advice = "give the exposure itself rather than its logarithm, and leave out any zeros"
            yield "exposure", values["exposure"] <= 0, f"must be positive: {advice}"
        yield from super().faults(y, values)

    def scale(self, y: Array, values: Values) -> tuple[float, float]:
        exposure = np.broadcast_to(values.get("exposure", 1.0), y.shape)
        # Zeros count as half the overall rate would, so that rare events keep their level.
        rate = (y.sum() + 0.5) / exposure.sum()
        floor = np.minimum(0.5, 0.5 * rate * exposure)
        logs = np.log((y + floor) / exposure)
        return float(logs.mean()), max(float(logs.std()), 1.0)


def _log_rate(z: Array, values: Values) -> Array:
    return z + np.log(values.get("exposure", 1.0))


def _poisson(rate: Array, rng: np.random.Generator) -> Array:
    return np.where(rate > _LARGEST_RATE, rate, rng.poisson(np.fmin(rate, _LARGEST_RATE)))


def _log_peak(y: Array) -> Array:
    """The log probability of a count at a rate that equals it."""
    large = np.maximum(y, _STIRLING)
    series = -0.5 * np.log(2 * math.pi * large) - 1 / (12 * large)
    return np.where(y < _STIRLING, special.xlogy(y, y) - y - special.gammaln(y + 1), series)


def _log_beta(a: Array, b: Array) -> Array:
    """SciPy's loses digits when one argument is large, which spoils differences in the other."""
    small, large = np.minimum(a, b), np.maximum(np.maximum(a, b), _STIRLING)
    series = (0.5 - large) * np.log1p(small / large) + small * (1 - np.log(large + small))
    series += special.gammaln(small) + small / (12 * large * (large + small))
    return np.where(large > _STIRLING, series, special.betaln(a, b))


class Poisson(_Counts):
    """`y ~ Poisson(exposure * exp(z))`; the fields are those of the log rate.

    The nugget is a lognormal effect of each row's own, which takes up overdispersion. `nugget=0`
    leaves it out. The default priors follow the mean and the SD (at least 1) of the rows' log
    rates, with up to half a count added to each; see `Constant`.

    Args:
        exposure: The name of the column with each row's time, area or effort: positive, and not its
            logarithm. The rate is for one unit of it. By default 1.
    """

    def log_density(self, y: Array, z: Array, values: Values) -> Array:
        gap = _log_rate(z, values) - np.log(np.maximum(y, 1))
        return np.where(y > 0, y * (gap - np.expm1(gap)), -np.exp(gap)) + _log_peak(y)

    def sample(self, z: Array, values: Values, rng: np.random.Generator) -> Array:
        return _poisson(self.mean(z, values), rng)

    def mean(self, z: Array, values: Values) -> Array:
        return np.exp(_log_rate(z, values))

    def variance(self, z: Array, values: Values) -> Array:
        return self.mean(z, values)

    def cdf(self, y: Array, z: Array, values: Values) -> Array:
        return np.where(y < 0, 0.0, special.gammaincc(np.floor(y) + 1, self.mean(z, values)))

    def tilted(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        found = tilted.poisson(y, shifted := _log_rate(mean, values), variance)
        found[0] += _log_peak(y)
        found[1] -= shifted - mean
        return found

    def predictive_law(self, latent: Latent, target: str) -> Law:
        return Rate(latent) if target == "mean" else Count(self, latent)


class NegativeBinomial(_Counts):
    """Counts with mean `m = exposure * exp(z)` and variance `m + dispersion * m^2`.

    That is `y ~ Poisson(m g)`, for a gamma variable g with mean 1 and variance `dispersion`. The
    fields are those of the log rate, with the default priors of `Poisson`.

    The dispersion and the nugget both describe variation between rows at one site, so the data
    hardly tell them apart. Pass `nugget=0` to read the dispersion; `Model.auto` does much the same.

    Args:
        exposure: The name of the column with each row's time, area or effort: positive, and not its
            logarithm. By default 1.
        dispersion: A positive number, or a prior for `family.dispersion`, with no unit. By default
            `LogNormal(log(0.3), 1.25)`. Its reciprocal is often called the size, or theta.
    """

    def __init__(self, exposure: Any = None, dispersion: Prior | float | None = None) -> None:
        super().__init__(exposure)
        role = "NegativeBinomial's dispersion"
        self.dispersion = number_or_prior(dispersion, role, _DISPERSION, 0)
        if self.dispersion == 0:
            raise ValueError(f"{role} must be positive; at 0, use nsgp.Poisson")

    def parameters(self) -> Mapping[str, Parameter]:
        learnt = isinstance(self.dispersion, Prior)
        return {"dispersion": Parameter(self.dispersion)} if learnt else {}

    def _size(self, values: Values) -> Any:
        return 1 / values.get("dispersion", self.dispersion)

    def _log_odds(self, z: Array, values: Values) -> Array:
        return _log_rate(z, values) - np.log(self._size(values))

    def _log_constant(self, y: Array, values: Values) -> Array:
        return -_log_beta(y + 1, size := self._size(values)) - np.log(y + size)

    def log_density(self, y: Array, z: Array, values: Values) -> Array:
        odds = self._log_odds(z, values)
        kernel = y * special.log_expit(odds) + self._size(values) * special.log_expit(-odds)
        return kernel + self._log_constant(y, values)

    def sample(self, z: Array, values: Values, rng: np.random.Generator) -> Array:
        return _poisson(rng.gamma(self._size(values), np.exp(self._log_odds(z, values))), rng)

    def mean(self, z: Array, values: Values) -> Array:
        return np.exp(_log_rate(z, values))

    def variance(self, z: Array, values: Values) -> Array:
        return (mean := self.mean(z, values)) + mean**2 / self._size(values)

    def cdf(self, y: Array, z: Array, values: Values) -> Array:
        failure = special.expit(-self._log_odds(z, values))
        return np.where(y < 0, 0.0, special.betainc(self._size(values), np.floor(y) + 1, failure))

    def tilted(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        size, shifted = np.broadcast_to(self._size(values), y.shape), self._log_odds(mean, values)
        found = tilted.logistic(y, size, shifted, variance)
        found[0] += self._log_constant(y, values)
        found[1] -= shifted - mean
        return found

    def predictive_law(self, latent: Latent, target: str) -> Law:
        if target == "mean":
            return Rate(latent)
        dispersion = np.broadcast_to(
            latent.values.get("dispersion", self.dispersion), latent.mean.shape
        )
        values = {**latent.values, "dispersion": dispersion}
        return Count(self, latent._replace(values=values))

    def auto_options(self, y: Array, values: Values) -> Mapping[str, Any]:
        # The data cannot tell a nugget from the dispersion.
        return {"nugget": Fixed(NEGLIGIBLE_NUGGET)}


def _lognormal_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The mean and the variance of the exponential of a normal, kept finite."""
    centre = np.exp(np.minimum(mean + variance / 2, LARGEST_LOG))
    return centre, centre**2 * np.expm1(np.minimum(variance, LARGEST_LOG))


class Count(MergedLaw):
    """The law of a new count: negative binomial if the values have a dispersion, or Poisson."""

    discrete, lowest, highest = True, 0.0, np.exp(LARGEST_LOG)

    def _dispersion(self, latent: Latent) -> Array:
        return latent.values.get("dispersion", np.zeros(latent.mean.shape))

    def moments(self) -> Array:
        latent = self.latent
        mean, variance = _lognormal_moments(_log_rate(latent.mean, latent.values), latent.variance)
        return mixture_moments(
            mean, mean + variance + self._dispersion(latent) * (variance + mean**2)
        )

    def guide(self) -> tuple[Array, Array]:
        few = self.few[0]
        centre = np.logaddexp(_log_rate(few.mean, few.values).mean(axis=1), 0)
        return centre, self.spread(np.exp(-centre) + self._dispersion(few).mean(axis=1))

    def cdf_at(self, y: Array, sites: Array) -> Array:
        few = self.few[0].take(sites)
        shifted, size = _log_rate(few.mean, few.values), np.full(few.mean.shape, np.inf)
        if (dispersion := few.values.get("dispersion")) is not None:
            size, shifted = 1 / dispersion, shifted + np.log(dispersion)
        return outcome.count_cdf(y, size, shifted, np.sqrt(few.variance), self.few[1])

    def link(self, y: Array, sites: Array) -> Array:
        return np.log1p(y)

    def unlink(self, t: Array, sites: Array) -> Array:
        return np.expm1(np.minimum(t, LARGEST_LOG))


class Rate(LinkedNormals):
    """The law of the expected count given the process, `exposure * exp(process + nugget^2 / 2)`."""

    lowest = 0.0

    def __init__(self, latent: Latent) -> None:
        super().__init__(
            _log_rate(latent.mean + latent.nugget**2 / 2, latent.values), latent.variance
        )

    def moments(self) -> Array:
        return mixture_moments(*_lognormal_moments(self.mean, self.variance))

    def link(self, y: Array, sites: Array) -> Array:
        return np.log(y)

    def unlink(self, t: Array, sites: Array) -> Array:
        return np.exp(np.minimum(t, LARGEST_LOG))

    def log_slope(self, y: Array) -> Array:
        return -np.log(y)
