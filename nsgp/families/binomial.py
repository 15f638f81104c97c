"""Presence and absence, or successes in trials."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from nsgp._ext.densities import tilted
from nsgp.common.arguments import Array
from nsgp.families.base import RESPONSE, Family, Fault, column_name
from nsgp.processes.base import Values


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

    discrete = True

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


def _log_choose(successes: Array, failures: Array) -> Array:
    with np.errstate(all="ignore"):
        found = -special.betaln(successes + 1, failures + 1) - np.log1p(successes + failures)
    return np.where((successes < 0) | (failures < 0), -np.inf, found)
