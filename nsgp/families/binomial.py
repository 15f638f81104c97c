"""Presence and absence, or successes in trials."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from nsgp._ext.densities import outcome, tilted
from nsgp.common.arguments import Array
from nsgp.families.base import NEGLIGIBLE_NUGGET, RESPONSE, Family, Fault, column_name
from nsgp.families.integrated import MergedLaw
from nsgp.laws.base import Latent, Law, mixture_moments
from nsgp.laws.empirical import Bernoulli
from nsgp.laws.normal import LinkedNormals
from nsgp.processes.base import Values
from nsgp.processes.constant import Fixed


class Binomial(Family):
    """`y ~ Binomial(trials, p)` with `p = 1 / (1 + exp(-z))`; the fields are in log odds.

    The prediction target "mean" is p, such as a prevalence, and "response" the number of successes.
    The default priors are centred on the pooled log odds, with the SD of the rows' own log odds, or
    1 if that is more, as their scale; see `Constant`.

    Args:
        trials: The name of the column with each row's number of trials. Without it the response is
            binary: booleans, 0 and 1, or two categories. Of those, the success is the one whose
            name says so ("yes", "present", or "infected" beside "uninfected"), or else the second,
            in a Categorical's order or in the alphabet.
    """

    discrete, size_key, mean_is_probability, latent_name = True, "trials", True, "log odds"

    def __init__(self, trials: Any = None) -> None:
        self.trials = column_name(trials, "Binomial's trials")
        self.flags = (RESPONSE,) if trials is None else ()

    def columns(self) -> Mapping[str, Any]:
        return {} if self.trials is None else {"trials": self.trials}

    def log_density(self, y: Array, z: Array, values: Values) -> Array:
        failures = values.get("trials", 1.0) - y
        kernel = y * special.log_expit(z) + failures * special.log_expit(-z)
        return kernel + _log_choose(y, failures)

    def sample(self, z: Array, values: Values, rng: np.random.Generator) -> Array:
        trials = np.asarray(values.get("trials", 1)).astype(np.int64)
        return np.asarray(rng.binomial(trials, special.expit(z)), float)

    def mean(self, z: Array, values: Values) -> Array:
        return values.get("trials", 1.0) * special.expit(z)

    def variance(self, z: Array, values: Values) -> Array:
        return values.get("trials", 1.0) * special.expit(z) * special.expit(-z)

    def cdf(self, y: Array, z: Array, values: Values) -> Array:
        trials, count = values.get("trials", 1.0), np.floor(y)
        inside = special.betainc(trials - count, count + 1, special.expit(-z))
        return np.where(count < 0, 0.0, np.where(count >= trials, 1.0, inside))

    def response_range(self, values: Values) -> tuple[Any, Any]:
        return 0.0, values.get("trials", 1.0)

    def faults(self, y: Array, values: Values) -> Iterable[Fault]:
        advice = ". For proportions, give the successes, and their number of trials with trials="
        if self.trials is None:
            yield RESPONSE, (y * (1 - y) < 0) | (y % 1 > 0), f"must be 0 or 1{advice}"
            return
        trials = values["trials"]
        yield "trials", (trials < 1) | (trials % 1 > 0), "must hold whole numbers of at least 1"
        yield RESPONSE, y < 0, "has a negative count"
        yield RESPONSE, y % 1 > 0, "must count the successes, rather than give their proportion"
        yield RESPONSE, y > trials, f"has more successes than {self.trials!r} has trials"

    def scale(self, y: Array, values: Values) -> tuple[float, float]:
        failures = values.get("trials", 1.0) - y
        odds = (y.sum() + 0.5) / (failures.sum() + 0.5)
        spread = np.log((y + 0.5) / (failures + 0.5)).std() if self.trials is not None else 0
        return float(np.log(odds)), max(float(spread), 1.0)

    def tilted(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        failures = values.get("trials", 1.0) - y
        found = tilted.logistic(y, failures, mean, variance)
        found[0] += 0 if self.trials is None else _log_choose(y, failures)
        return found

    def predictive_law(self, latent: Latent, target: str) -> Law:
        if target == "mean":
            return Prevalence(latent)
        if "trials" in latent.values:
            return Successes(self, latent)
        p, q, _ = _logistic_moments(*latent[:3]).mean(axis=2)
        return Bernoulli(p, q)

    def auto_options(self, y: Array, values: Values) -> Mapping[str, Any]:
        # Single trials cannot show a nugget.
        return {"nugget": Fixed(NEGLIGIBLE_NUGGET)} if np.all(values.get("trials", 1) == 1) else {}


def _log_choose(successes: Array, failures: Array) -> Array:
    with np.errstate(all="ignore"):
        found = -special.betaln(successes + 1, failures + 1) - np.log1p(successes + failures)
    return np.where((successes < 0) | (failures < 0), -np.inf, found)


def _logistic_moments(mean: Array, variance: Array, nugget: Array) -> Array:
    """The means of p and of 1 - p, and the variance of E(p | process), for any shape."""
    mean, variance, nugget = np.broadcast_arrays(mean, variance, nugget)
    return outcome.probability(mean.ravel(), variance.ravel(), nugget.ravel()).reshape(
        3, *mean.shape
    )


class Successes(MergedLaw):
    """The law of the successes in the trials that are among the values."""

    discrete, lowest = True, 0.0

    def __init__(self, family: Family, latent: Latent) -> None:
        super().__init__(family, latent)
        self.highest = latent.values["trials"][:, 0]

    def moments(self) -> Array:
        trials, (p, q, variance) = self.latent.values["trials"], _logistic_moments(*self.latent[:3])
        return mixture_moments(trials * p, trials * (p * q + (trials - 1) * variance))

    def guide(self) -> tuple[Array, Array]:
        odds = self.latent.mean.mean(axis=1)
        successes, failures = self.highest * special.expit([odds, -odds]) + 1
        return np.log(successes / failures), self.spread(1 / successes + 1 / failures)

    def cdf_at(self, y: Array, sites: Array) -> Array:
        (mean, variance, *_), weights = self.few
        failures = np.repeat((self.highest[sites] - y)[:, None], len(weights), 1)
        return outcome.count_cdf(y, failures, mean[sites], np.sqrt(variance[sites]), weights)

    def link(self, y: Array, sites: Array) -> Array:
        return np.log((y + 1) / (self.highest[sites] - y))

    def unlink(self, t: Array, sites: Array) -> Array:
        return (self.highest[sites] + 1) * special.expit(t) - 1


class Prevalence(LinkedNormals):
    """The law of the probability of a success given the process.

    Each nugget has a link of its own. They differ little but for a shift and a stretch, so each
    draw is moved to that of the site's average nugget, exactly at one SD either side of its mean.
    """

    lowest, highest = 0.0, 1.0

    def __init__(self, latent: Latent) -> None:
        super().__init__(*latent[:2])
        self.latent, self.nugget = latent, np.sqrt((latent.nugget**2).mean(axis=1))

    @cached_property
    def normals(self) -> tuple[Array, Array]:
        mean, variance, nugget, _ = self.latent
        if not np.ptp(nugget, axis=1).any():
            return mean, variance
        ends = mean + np.multiply.outer([-1, 1], np.sqrt(variance))
        p, q, _ = _logistic_moments(ends, np.zeros(()), nugget)
        shared = np.broadcast_to(self.nugget[:, None], ends.shape).ravel()
        low, high = outcome.process_at(np.log(p / q).ravel(), shared)[0].reshape(ends.shape)
        return (low + high) / 2, (high - low) ** 2 / 4

    def moments(self) -> Array:
        p, _, variance = _logistic_moments(*self.latent[:3])
        return mixture_moments(p, variance)

    def link(self, y: Array, sites: Array) -> Array:
        return outcome.process_at(special.logit(y), self.nugget[sites])[0]

    def unlink(self, t: Array, sites: Array) -> Array:
        return _logistic_moments(t, np.zeros(()), self.nugget[sites])[0]

    def log_slope(self, y: Array) -> Array:
        return np.log(outcome.process_at(special.logit(y), self.nugget)[1] / (y * (1 - y)))
