"""Draws from the corrected approximation, and a measure of how far they are from the posterior.

*Trials* are draws at which the true density is computed. Every later draw takes its
hyperparameters from a trial, and so needs no new factorisation. The trials also settle whether the
draws are corrected one by one, and whether the integrated mean can be emulated. They do not depend
on how many draws are wanted, so asking for more only adds rows.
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
from nsgp.laplace.proposal import MANY_WEIGHTS, Hyperparameters, Proposal
from nsgp.observation.rows import MeanGiven

# So many trials are made; fewer with many sites, and fewer still with many weights too.
_TRIALS, _TRIALS_OF_MANY_SITES, _TRIALS_OF_MANY_WEIGHTS = 128, 64, 24
# With many sites and no hyperparameters, so many will do if their divergence is this low.
_FEWEST_TRIALS, _PLAINLY_NORMAL = 16, 0.15
_MOST_ENTRIES = 50_000_000  # of the trials' factors, which are kept
# One weight could decide their mean, so they are winsorised: at each end one, and one in so many.
_TRIALS_AN_EXTREME = 128
# An emulator's divergence for each coefficient may be this share of that which the draws are
# allowed: in a small model, a shift by a tenth of an SD. After the fewest trials it is a fiftieth.
_EMULATOR_SHARE, _EARLY_ERROR = 0.0125, 0.0002
# Rejection costs two or three likelihoods a draw. It is used above this share of the tolerable
# divergence, or a lower one where fewer than so many sites make likelihoods cheap.
_WORTH_REJECTING, _CHEAP_SITES = 0.75, 300
_MOST_PARAMETERS = 60  # with more, the importance weights vary too much for it to help
# It levels the importance weights up to this quantile, as long as it keeps this share of draws.
_LEVELLED, _LEAST_KEPT = 0.99, 1 / 3
_LEAST_FOLLOWED = 16  # trials. Refusing one costs nothing, so fewer than that share will do.
_PATIENCE = 200  # refusals in a row, after which a draw falls back towards the mode
_BATCH = 8  # draws in turn that share a trial. It is fixed, since it affects their rounding.
# With few sites, a draw's covariance parameters have this correlation with its trial's. The mean's
# coefficients are normal given those, so they are drawn afresh.
_MEMORY = 0.98


def tolerable_divergence(size: int, scaled: bool = False) -> float:
    """Above this, some 95% limits are off by an SD in benchmarks/laplace_accuracy.py.

    A divergence adds up over parameters, so each is allowed that of a shift by a seventh of an SD.
    Weights that are `scaled` are not read singly, so each is allowed a third of an SD.
    """
    return 2 + 0.05 * size if scaled else 0.35 + 0.01 * size


class _Trial(NamedTuple):
    hyper: Hyperparameters
    normal: Array
    x: Array
    log_weight: float
    mean: MeanGiven


class ApproximatePosterior:
    """The distribution that `Model.approximate` draws from. Call it for draws.

    In a model with hyperparameters, each trial is followed with the chance `weight / ceiling`, for
    its importance weight, and the draws come in antithetic pairs. Where that is not enough and
    likelihoods are cheap, each draw is instead kept with its own such chance (rejection control;
    Liu, Chen and Wong 1998).

    Attributes:
        divergence: An estimate of the draws' Kullback-Leibler divergence from the posterior.
    """

    def __init__(self, laplace: Laplace, rng: np.random.Generator) -> None:
        self.laplace, self.posterior, self.hierarchy = laplace, laplace.posterior, laplace.hierarchy
        self.proposal, h, failures = Proposal(laplace), laplace.hierarchy, self.posterior.failures
        self.emulator: Emulator | None = None
        self.ceiling, self._freedom, self._paired = -math.inf, math.inf, False
        count = _TRIALS_OF_MANY_SITES if self.proposal.many_sites else _TRIALS
        if self.proposal.many_sites and len(h.latent) > MANY_WEIGHTS:
            count = _TRIALS_OF_MANY_WEIGHTS
        count = min(
            count,
            max(_FEWEST_TRIALS, _MOST_ENTRIES // max(len(h.inner) * len(laplace.given.upper), 1)),
        )
        self.trials: list[_Trial] = []
        tolerable = tolerable_divergence(self.posterior.size, len(h.scales) > 0)
        if not len(h.hyper) and self.proposal.many_sites:
            self._try(_FEWEST_TRIALS, rng)
            if self.divergence < _PLAINLY_NORMAL and self._emulate(_EARLY_ERROR, failures):
                return
        self._try(count, rng)
        if not math.isfinite(self.divergence):
            return
        if len(h.hyper):
            self._follow_trials(rng)
        if self.divergence > self._worth_rejecting() * tolerable:
            self._prepare_rejection(rng)
        else:
            self._emulate(_EMULATOR_SHARE * max(tolerable, self.divergence), failures)

    def _log_weights(self) -> Array:
        return np.array([trial.log_weight for trial in self.trials])

    def _log_weight(self, x: Array, log_density: float) -> float:
        return -math.inf if math.isnan(log_density) else self.posterior.log_density(x) - log_density

    def _try(self, count: int, rng: np.random.Generator) -> None:
        """Add trials until there are `count`, or hardly any draw proves possible."""
        refusals, self.divergence = 0, math.inf
        for scores in stratified(len(self.hierarchy.hyper), count, rng):
            if len(self.trials) == count or (refusals := refusals + 1) > _PATIENCE:
                break
            if (hyper := self.proposal.hyperparameters(scores)) is not None:
                normal, correction = self._standard(1, rng)
                (x,), log_density = self.proposal.candidates(hyper, normal)
                if (log_weight := self._log_weight(x, (log_density + correction)[0])) > -math.inf:
                    refusals, mean = 0, self.posterior.mean_given(x)
                    assert mean is not None
                    self.trials.append(_Trial(hyper, normal[0], x, log_weight, mean))
        self._chances = np.ones(len(self.trials))
        if len(self.trials) == count:
            self.divergence = estimate_divergence(self._log_weights(), -math.inf)

    def _standard(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows for the inner parameters, and the log of their density over the standard normal."""
        size, freedom = len(self.hierarchy.inner), self._freedom
        normal = rng.standard_normal((count, size))
        if freedom == math.inf:
            return normal, np.zeros(count)
        normal /= np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
        squares = (normal**2).sum(axis=1)
        return normal, (squares - (freedom + size) * np.log1p(squares / freedom)) / 2

    def _worth_rejecting(self) -> float:
        """The share of the tolerable divergence above which rejection repays its cost."""
        posterior, sites = self.posterior, len(self.posterior.problem.z)
        if self.proposal.many_sites or posterior.size > _MOST_PARAMETERS:
            return math.inf
        # Each new smoothness costs a table of Bessel functions, and a family several sweeps.
        estimated = posterior.problem.covariance.smoothness_names
        cheap = not (posterior.observation.has_latent or estimated)
        return _WORTH_REJECTING * (min(sites / _CHEAP_SITES, 1) ** 3 if cheap else 1)

    def _prepare_rejection(self, rng: np.random.Generator) -> None:
        """Rejection can cut tails but not add them, so its draws start from Student's t."""
        self.trials, self._paired, self._freedom = [], False, 2.0 + self.posterior.size
        self._try(2 * _TRIALS, rng)
        if math.isfinite(self.divergence):
            self.ceiling = rejection_ceiling(self._log_weights())
            self.divergence = estimate_divergence(self._log_weights(), self.ceiling)

    def _follow_trials(self, rng: np.random.Generator) -> None:
        """Favour the trials that rejection would keep. With scales, measure the divergence anew.

        The surrogate cannot see a plateau, or what large scales do to the kernel. The trials do.
        """
        self._paired, log_weights = True, self._log_weights()
        ceiling = rejection_ceiling(log_weights, _LEAST_FOLLOWED / len(log_weights))
        self._chances = np.exp(np.minimum(log_weights - ceiling, 0))
        if not len(self.hierarchy.scales):
            return  # a few checks are too rough for the tolerance, and the trials' figure is safe
        checks = itertools.islice(self._batches(rng), max(len(self.trials) // 4, 12))
        log_weights = np.array([self._log_weight(x[0], density[0]) for _, x, _, density in checks])
        if len(possible := log_weights[log_weights > -math.inf]) > len(log_weights) / 3:
            self.divergence = estimate_divergence(possible, -math.inf)

    def _emulate(self, tolerance: float, failures: int) -> bool:
        """Fit the emulator, and keep it if it is good enough. If any trial failed, none is."""
        if self.posterior.failures == failures:
            trials = sorted(self.trials, key=lambda trial: -trial.log_weight)
            trials = trials[: len(trials) * 3 // 4] if self._paired else trials
            features = np.vstack([self._features(t.hyper, t.x[None]) for t in trials])
            emulator = Emulator(features, [trial.mean for trial in trials])
            self.emulator = emulator if emulator.error < tolerance else None
        return self.emulator is not None

    def _features(self, hyper: Hyperparameters, x: Array) -> Array:
        return self.proposal.features(hyper, x) if self.posterior.integrated else x[:, :1]

    def _batches(
        self, rng: np.random.Generator
    ) -> Iterator[tuple[Hyperparameters, Array, Array, Array]]:
        """Yield a trial's hyperparameters, and vectors x, their normal rows and log densities.

        Trials are chosen by systematic resampling, which keeps them stratified.
        """
        h, ends = self.hierarchy, self._chances.cumsum() / self._chances.sum()
        remembered = np.isin(h.inner, np.setdiff1d(h.rest, h.in_mean))
        memory = _MEMORY * remembered * (not self.proposal.many_sites)
        places = (p for _ in itertools.count() for p in rng.permutation(len(ends)) + rng.random())
        for turn, place in enumerate(places, 1):
            trial = self.trials[ends[:-1].searchsorted(place / len(ends))]
            # Batches grow turn by turn, so that a few draws still have varied hyperparameters.
            normal, correction = self._standard(min(2 * turn, _BATCH), rng)
            if self._paired:
                normal[1::2] = -normal[::2]
                normal = np.sqrt(1 - memory**2) * normal + memory * trial.normal
            x, log_density = self.proposal.candidates(trial.hyper, normal)
            yield trial.hyper, x, normal, log_density + correction

    def __call__(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return whole vectors u, (count, size), and their depths, (count,).

        A depth is the normal's probability nearer to the mode, or 0 for a draw that fell back.
        """
        u, depths = np.empty((count, self.posterior.problem.layout.size)), np.empty(count)
        for i, (x, mean, square) in zip(range(count), self._accepted(rng), strict=False):
            u[i], depths[i] = self.posterior.complete(x, rng, mean), square
        return u, special.chdtr(len(self.hierarchy.inner), depths)

    def _accepted(
        self, rng: np.random.Generator
    ) -> Iterator[tuple[Array, MeanGiven | None, float]]:
        refusals = 0
        for hyper, rows, normal, densities in self._batches(rng) if self.trials else ():
            means: list[MeanGiven] | list[None] = [None] * len(rows)
            if self.emulator is not None:
                means = self.emulator(self._features(hyper, rows))
            # A few trials give few values of each scale, so every draw gets its own.
            scales = self.hierarchy.scales
            moved = scales.redrawn(rows, self.laplace.limits, rng) if len(scales) else rows
            for x, final, white, log_density, mean in zip(
                rows, moved, normal, densities, means, strict=True
            ):
                if mean is None:
                    good = (
                        self._log_weight(x, log_density) + rng.standard_exponential() > self.ceiling
                    )
                else:
                    good = not math.isnan(log_density)
                refusals = 0 if good else refusals + 1
                if good:
                    yield final, mean or self.posterior.mean_given(x), white @ white
                elif refusals > _PATIENCE:
                    yield self._fallback(rng), None, 0.0
        while True:
            yield self._fallback(rng), None, 0.0

    def _fallback(self, rng: np.random.Generator) -> Array:
        x = self.laplace.draw(rng)
        for _ in range(_PATIENCE):
            if self.posterior.log_density(x) > -math.inf:
                return x
            x = (x + self.laplace.mode) / 2
        return self.hierarchy.at_reference(self.laplace.point)


def stratified(size: int, strata: int, rng: np.random.Generator) -> Iterator[Array]:
    """Standard normal vectors, one Latin hypercube of so many `strata` after another."""
    while True:
        ranks = rng.permuted(np.tile(np.arange(strata), (size, 1)), axis=1).T
        yield from special.ndtri((ranks + rng.uniform(size=ranks.shape)) / strata)


def rejection_ceiling(log_weights: Array, share: float = _LEAST_KEPT) -> float:
    """The log weight from which a draw is always kept, if this `share` of draws is enough."""
    ceilings = np.quantile(log_weights, np.linspace(0, _LEVELLED, 20))
    kept = np.exp(np.minimum(log_weights - ceilings[:, None], 0)).mean(axis=1)
    return ceilings[kept >= min(share, _LEAST_KEPT)].max()


def estimate_divergence(log_weights: Array, ceiling: float) -> float:
    """`log E(w) - E(log w)`, for the importance weights w that rejection below `ceiling` leaves."""
    extreme = 1 + len(log_weights) // _TRIALS_AN_EXTREME
    log_weights = np.clip(log_weights, *np.sort(log_weights)[[extreme, -1 - extreme]])
    left = np.maximum(log_weights, ceiling)
    shares = special.softmax(log_weights - left)
    return max(0.0, float(special.logsumexp(left, b=shares) - shares @ left))
