"""Laws that need no integral: that of a sample, and that of one trial."""

from functools import cached_property
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laws.base import Law


class Sample(Law):
    """Equally likely `draws`, (site, draw), such as a joint prediction's. They have no density."""

    def __init__(self, draws: Array, discrete: bool = False) -> None:
        self.draws, self.discrete = draws, discrete

    @cached_property
    def ordered(self) -> Array:
        return np.sort(self.draws, axis=1)

    def moments(self) -> Array:
        return np.array([self.draws.mean(axis=1), self.draws.var(axis=1)])

    def cdf_at(self, y: Array, sites: Array) -> Array:
        return (self.draws[sites] <= y[:, None]).mean(axis=1)

    def log_density(self, y: Array) -> Array:
        return np.full(len(y), np.nan)

    def log_tail(self, y: Array, side: Array) -> Array:
        return self.log_density(y)

    def quantile(self, levels: Array) -> Array:
        method: Any = "inverted_cdf" if self.discrete else "linear"
        return np.quantile(self.ordered, levels, axis=1, method=method)

    def censored_crps(self, y: Array, side: Array) -> Array:
        # The CRPS is twice the mean pinball loss of the order statistics.
        error, count = self.ordered - y[:, None], self.draws.shape[1]
        if side.any():
            error[side[:, None] * error > 0] = 0
        return 2 * np.mean(error * ((error > 0) - (np.arange(count) + 0.5) / count), axis=1)


class Bernoulli(Law):
    """Y is 1 with probability `p`, and 0 with `q`. Both are given, to keep a tiny one's digits."""

    discrete, lowest, highest = True, 0.0, 1.0

    def __init__(self, p: Array, q: Array) -> None:
        self.p, self.q = p, q

    def moments(self) -> Array:
        return np.array([self.p, self.p * self.q])

    def cdf_at(self, y: Array, sites: Array) -> Array:
        return self.q[sites]

    def cdf(self, y: Array, upper: bool = False) -> Array:
        choices: list[Any] = [1, self.p, 0] if upper else [0, self.q, 1]
        return np.select([y < 0, y < 1, y >= 1], choices, np.nan)

    def log_density(self, y: Array) -> Array:
        return np.log(y * self.p + (1 - y) * self.q)

    def quantile(self, levels: Array) -> Array:
        return 1.0 * (levels[:, None] > self.q)

    def crps(self, y: Array) -> Array:
        return (y * self.q + (1 - y) * self.p) ** 2
