"""The laws of a new response under the built-in families."""

import numpy as np
from scipy.special import expit, logsumexp

from nsgp._ext.densities import outcome
from nsgp.common.arguments import Array
from nsgp.families.base import Family, tilted
from nsgp.predictive.law import LARGEST_LOG, CdfLaw, Latent, Law
from nsgp.predictive.merging import merged

# Where the components' densities have a relative variance above this, y is in a tail that a few
# draws decide, so none are merged.
_UNEVEN = 0.5


def logistic_moments(mean: Array, variance: Array, nugget: Array) -> Array:
    """The means of p and of 1 - p, and the variance of E(p | process), for any shape."""
    mean, variance, nugget = np.broadcast_arrays(mean, variance, nugget)
    return outcome.probability(mean.ravel(), variance.ravel(), nugget.ravel()).reshape(
        3, *mean.shape
    )


def rate_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Those of a lognormal, kept finite."""
    centre = np.exp(np.minimum(mean + variance / 2, LARGEST_LOG))
    return centre, centre**2 * np.expm1(np.minimum(variance, LARGEST_LOG))


def log_densities(family: Family, latent: Latent, y: Array) -> Array:
    """Each component's at y, (site, draw). It is NaN where y is."""
    draws, known = latent.mean.shape[1], np.isfinite(y)
    out = np.full((len(y), draws), np.nan)
    out[np.isinf(y)], latent = -np.inf, latent.take(known)
    values = {key: x.ravel() for key, x in latent.values.items()}
    arrays = np.repeat(y[known], draws), latent.mean.ravel(), latent.variance.ravel()
    # Kriging without a nugget may leave no variance at all.
    found = tilted(family, *arrays[:2], np.maximum(arrays[2], 1e-16), values)
    out[known] = found[0].reshape(-1, draws)
    return out


def _spread(latent: Latent, noise: Array) -> Array:
    return np.sqrt(latent.mean.var(axis=1) + latent.variance.mean(axis=1) + noise)


class _Merged(CdfLaw):
    def __init__(self, family: Family, latent: Latent, key: str | None) -> None:
        self.family, self.latent = family, latent
        self.few, self.weights = merged(latent, key)

    def _log_densities(self, latent: Latent, y: Array) -> Array:
        return log_densities(self.family, latent, y)

    def log_density(self, y: Array) -> Array:
        each = self._log_densities(self.few, y)
        with np.errstate(all="ignore"):
            found = logsumexp(each, b=self.weights, axis=1)
            uneven = np.exp(2 * (each - found[:, None])) @ self.weights > 1 + _UNEVEN
        if uneven.any() and self.few is not self.latent:
            each = self._log_densities(self.latent.take(uneven), y[uneven])
            found[uneven] = logsumexp(each, axis=1) - np.log(each.shape[1])
        return found


class Counts(_Merged):
    """Poisson, or negative binomial if the values have a dispersion. They have an exposure."""

    discrete, lowest, highest = True, 0.0, np.exp(LARGEST_LOG)

    def __init__(self, family: Family, latent: Latent) -> None:
        super().__init__(family, latent, "dispersion" if "dispersion" in latent.values else None)
        few, dispersion = self.few, self.few.values.get("dispersion")
        self.shifted, self.sd = few.mean + np.log(few.values["exposure"]), np.sqrt(few.variance)
        self.centre = np.logaddexp(self.shifted.mean(axis=1), 0)
        noise, self.size = np.exp(-self.centre), np.full(few.mean.shape, np.inf)
        if dispersion is not None:
            self.size, self.shifted = 1 / dispersion, self.shifted + np.log(dispersion)
            noise += dispersion.mean(axis=1)
        self.spread = _spread(few, noise)

    @staticmethod
    def moments(family: Family, latent: Latent) -> tuple[Array, Array]:
        values = latent.values
        mean, variance = rate_moments(latent.mean + np.log(values["exposure"]), latent.variance)
        return mean, mean + variance + values.get("dispersion", 0) * (variance + mean**2)

    def cdf(self, y: Array, rows: Array) -> Array:
        arrays = self.size[rows], self.shifted[rows], self.sd[rows]
        return outcome.count_cdf(y, *arrays, self.weights)

    def link(self, y: Array, rows: Array) -> Array:
        return np.log1p(y)

    def unlink(self, t: Array, rows: Array) -> Array:
        return np.expm1(np.minimum(t, LARGEST_LOG))


class Successes(_Merged):
    """Binomial, with the trials among the values."""

    discrete, lowest = True, 0.0

    def __init__(self, family: Family, latent: Latent) -> None:
        super().__init__(family, latent, None)
        self.highest, self.sd = latent.values["trials"][:, 0], np.sqrt(self.few.variance)
        odds = latent.mean.mean(axis=1)
        successes, failures = self.highest * expit([odds, -odds]) + 1
        self.centre = np.log(successes / failures)
        self.spread = _spread(self.few, 1 / successes + 1 / failures)

    @staticmethod
    def moments(family: Family, latent: Latent) -> tuple[Array, Array]:
        trials, (p, q, variance) = latent.values["trials"], logistic_moments(*latent[:3])
        return trials * p, trials * (p * q + (trials - 1) * variance)

    def cdf(self, y: Array, rows: Array) -> Array:
        failures = np.repeat((self.highest[rows] - y)[:, None], len(self.weights), 1)
        return outcome.count_cdf(y, failures, self.few.mean[rows], self.sd[rows], self.weights)

    def link(self, y: Array, rows: Array) -> Array:
        return np.log((y + 1) / (self.highest[rows] - y))

    def unlink(self, t: Array, rows: Array) -> Array:
        return (self.highest[rows] + 1) * expit(t) - 1


class Binary(Law):
    """One trial, where all follows from the probability."""

    moments = staticmethod(Successes.moments)

    def __init__(self, family: Family, latent: Latent) -> None:
        self.p, self.q, _ = logistic_moments(*latent[:3]).mean(axis=2)

    def tail(self, y: Array, upper: bool = False) -> Array:
        choices = [1, self.p, 0] if upper else [0, self.q, 1]
        return np.select([y < 0, y < 1, y >= 1], choices, np.nan)

    def quantiles(self, levels: Array) -> Array:
        return 1.0 * (levels[:, None] > self.q)

    def crps(self, y: Array) -> Array:
        return (y * self.q + (1 - y) * self.p) ** 2

    def log_density(self, y: Array) -> Array:
        return np.log(y * self.p + (1 - y) * self.q)


class HeavyTailed(_Merged):
    """The process plus a scaled t, with `df` among the values."""

    def __init__(self, family: Family, latent: Latent) -> None:
        super().__init__(family, latent, "df")
        self.centre = latent.mean.mean(axis=1)
        self.spread = _spread(self.few, (self.few.nugget**2).mean(axis=1))

    @staticmethod
    def moments(family: Family, latent: Latent) -> tuple[Array, Array]:
        noise = family.variance(latent.mean, {**latent.values, "nugget": latent.nugget})
        return latent.mean, latent.variance + noise

    def cdf(self, y: Array, rows: Array) -> Array:
        mean, variance, nugget, values = self.few.take(rows)
        return outcome.student_cdf(y, values["df"], nugget, mean, variance, self.weights)

    def _log_densities(self, latent: Latent, y: Array) -> Array:
        # The family's integral takes one df at a time.
        df = latent.values["df"].ravel()
        arrays = [x.ravel() for x in (np.repeat(y, latent.mean.shape[1]), *latent[:3])]
        out, order = np.where(np.isinf(arrays[0]), -np.inf, np.nan), np.argsort(df)
        order = order[np.isfinite(arrays[0][order])]
        for at in np.split(order, np.flatnonzero(np.diff(df[order])) + 1) if len(order) else ():
            observed, mean, variance, nugget = (x[at] for x in arrays)
            values = {"df": df[at[0]], "nugget": nugget}
            out[at] = tilted(self.family, observed, mean, variance, values)[0]
        return out.reshape(latent.mean.shape)
