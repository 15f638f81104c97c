"""Draws from the corrected approximation, and a measure of how far they are from the posterior.

Trial draws, at which the true density is known, settle whether the draws are brought nearer by
rejection, and whether the integrated mean can be emulated. The trials do not depend on how many
draws are wanted, so asking for more only adds rows.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from nsgp.common.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.emulator import Emulator
from nsgp.laplace.proposal import Candidate, Proposal
from nsgp.posterior.mean import MeanGiven

_TRIALS = (8, 16, 32, 64, 128, 256)  # they grow through these numbers as more are needed
# So many are enough, and so many where a warning is near; fewer with many sites. Fewer still will
# do if there is no skew and the divergence is this low.
_ENOUGH, _ENOUGH_OF_MANY_SITES = (32, 128), (16, 64)
_PLAINLY_NORMAL = 0.15
# One weight could decide their mean, so they are winsorised: at each end one, and one in so many.
_TRIALS_AN_EXTREME = 128
# The Kullback-Leibler divergence that an emulator may have for each coefficient is that of a shift
# by a tenth of an SD; on fewer trials than usual, by a fiftieth.
_EMULATOR_ERROR, _EARLY_ERROR = 0.005, 0.0002
# Rejection costs two or three likelihoods a draw. It is used above this divergence, or a lower one
# where fewer than so many sites make likelihoods cheap.
_WORTH_REJECTING, _CHEAP_SITES = 0.3, 300
# With more sites it is too slow, and with more parameters the weights vary too much for it to help.
_MOST_SITES, _MOST_PARAMETERS = 1000, 60
# It levels the importance weights up to this quantile, as long as it keeps this share of draws.
_LEVELLED, _LEAST_KEPT = 0.99, 1 / 3
_PATIENCE = 200  # refusals in a row, after which a draw falls back towards the mode


def tolerable_divergence(size: int, shrunk: bool = False) -> float:
    """Above this, some 95% limits are off by an SD in benchmarks/laplace_accuracy.py.

    A divergence adds up over parameters, so each is allowed that of a shift by a seventh of an SD.
    Weights that are `shrunk` by scales are not read singly, so each is allowed a third of an SD.
    """
    return 2 + 0.05 * size if shrunk else 0.35 + 0.01 * size


class _Trial(NamedTuple):
    features: Array
    log_weight: float
    mean: MeanGiven


class ApproximatePosterior:
    """The distribution that `Model.approximate` draws from. Call it for draws.

    Attributes:
        divergence: An estimate of the draws' Kullback-Leibler divergence from the posterior.
    """

    def __init__(self, laplace: Laplace, rng: np.random.Generator) -> None:
        self.laplace, self.posterior, self.proposal = laplace, laplace.posterior, Proposal(laplace)
        self.emulator: Emulator | None = None
        self.ceiling, self.divergence = -math.inf, math.inf
        posterior, source, trials = self.posterior, self._trials(rng), list[_Trial]()
        failures = posterior.failures
        usual, careful = _ENOUGH_OF_MANY_SITES if self.proposal.many_sites else _ENOUGH
        for count in _TRIALS:
            trials += itertools.islice(source, count - len(trials))
            if len(trials) < count:
                self.divergence = math.inf
                return
            self.divergence = estimate_divergence(
                np.array([x.log_weight for x in trials]), -math.inf
            )
            if count < usual and (self.proposal.skewed or self.divergence > _PLAINLY_NORMAL):
                continue
            if count < careful and self.divergence > tolerable_divergence(posterior.size) / 2:
                continue
            if self.divergence > self._worth_rejecting():
                self._prepare_rejection(rng)
                return
            if posterior.failures > failures:  # then every draw must be tried
                return
            emulator = Emulator(np.array([x.features for x in trials]), [x.mean for x in trials])
            if emulator.error < (_EARLY_ERROR if count < usual else _EMULATOR_ERROR):
                self.emulator = emulator
                return

    def _worth_rejecting(self) -> float:
        sites = len(self.posterior.problem.z)
        if sites > _MOST_SITES or self.posterior.size > _MOST_PARAMETERS:
            return math.inf
        # Each new smoothness costs a table of Bessel functions, and a family several sweeps.
        plain = (
            not self.posterior.observation.has_latent
            and "smoothness" not in self.posterior.layout.slices
        )
        cheap = plain and sites < _CHEAP_SITES
        return _WORTH_REJECTING * (sites / _CHEAP_SITES) ** 3 if cheap else _WORTH_REJECTING

    def _log_weight(self, candidate: Candidate) -> float:
        if math.isnan(candidate.log_density):
            return -math.inf
        return self.posterior.log_density(candidate.x) - candidate.log_density

    def _trials(self, rng: np.random.Generator) -> Iterator[_Trial]:
        """They run out if hardly any draw is possible."""
        refusals = 0
        for candidate in itertools.chain.from_iterable(self.proposal.batches(rng, trials=True)):
            if (log_weight := self._log_weight(candidate)) > -math.inf:
                refusals, given = 0, self.posterior.mean_given(candidate.x)
                assert given is not None
                yield _Trial(candidate.features, log_weight, given)
            elif (refusals := refusals + 1) > _PATIENCE:
                return

    def _prepare_rejection(self, rng: np.random.Generator) -> None:
        """Rejection control (Liu, Chen and Wong 1998): keep with probability weight / ceiling."""
        self.proposal.widen()
        trials = list(itertools.islice(self._trials(rng), _TRIALS[-1]))
        if len(trials) < _TRIALS[-1]:
            self.ceiling, self.divergence = -math.inf, math.inf
            return
        log_weights = np.array([trial.log_weight for trial in trials])
        self.ceiling = rejection_ceiling(log_weights)
        self.divergence = estimate_divergence(log_weights, self.ceiling)

    def __call__(self, count: int, rng: np.random.Generator) -> Array:
        """Return whole vectors u, (count, size)."""
        rows = itertools.islice(self._accepted(rng), count)
        return np.array([self.posterior.complete(x, rng, given) for x, given in rows])

    def _accepted(self, rng: np.random.Generator) -> Iterator[tuple[Array, MeanGiven | None]]:
        refusals = 0
        for batch in self.proposal.batches(rng):
            means: list[MeanGiven] | list[None] = [None] * len(batch)
            if self.emulator is not None:
                means = self.emulator(np.array([candidate.features for candidate in batch]))
            for candidate, given in zip(batch, means, strict=True):
                if given is None:
                    good = self._log_weight(candidate) + rng.standard_exponential() > self.ceiling
                else:
                    good = not math.isnan(candidate.log_density)
                refusals = 0 if good else refusals + 1
                if good:
                    yield candidate.x, given
                elif refusals > _PATIENCE:
                    yield self._fallback(rng), None

    def _fallback(self, rng: np.random.Generator) -> Array:
        x = self.laplace.draw(rng)
        while self.posterior.log_density(x) == -math.inf:
            x = (x + self.laplace.mode) / 2
        return x


def rejection_ceiling(log_weights: Array) -> float:
    """The log weight from which a draw is always kept."""
    ceilings = np.quantile(log_weights, np.linspace(0, _LEVELLED, 20))
    kept = np.exp(np.minimum(log_weights - ceilings[:, None], 0)).mean(axis=1)
    return ceilings[kept >= _LEAST_KEPT].max()


def estimate_divergence(log_weights: Array, ceiling: float) -> float:
    """`log E(w) - E(log w)`, for the importance weights w that rejection below `ceiling` leaves."""
    ends = np.sort(log_weights)[
        [extreme := 1 + len(log_weights) // _TRIALS_AN_EXTREME, -1 - extreme]
    ]
    log_weights = np.clip(log_weights, *ends)
    left = np.maximum(log_weights, ceiling)
    shares = special.softmax(log_weights - left)
    return max(0.0, float(special.logsumexp(left, b=shares) - shares @ left))
