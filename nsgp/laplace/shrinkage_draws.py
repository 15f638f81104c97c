"""Draws of the scales from their marginals, and of the other parameters given the scales.

Both come from a quadratic, which cannot see a plateau, or what large scales do to the kernel. So
trial draws are weighed by the true density, and the draws follow those that rejection would keep.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from nsgp.common.arguments import Array
from nsgp.laplace.draws import estimate_divergence, rejection_ceiling
from nsgp.laplace.emulator import Emulator
from nsgp.laplace.proposal import WEAK, Candidate, stratified
from nsgp.laplace.shrinkage import GRID
from nsgp.laplace.shrinkage_search import Mode, Search
from nsgp.laplace.skewness import Density, Skew
from nsgp.laplace.surrogate import Conditional
from nsgp.posterior.mean import MeanGiven

_TRIALS, _TRIALS_OF_MANY_SITES, _CHECKS = 128, 24, 12
_MOST_ENTRIES = 50_000_000  # of the trials' factors, which are kept
_LEAST_LOG = -200.0  # of a chance, so that some is left even if every trial fails
# With few sites, a draw's rest has this correlation with its trial's: near it, but distinct.
_MEMORY = 0.98
_WEAK_OF_MANY_SITES = 0.3  # of its scale: the SD from which a parameter's skew is worth its cost
# In log density. Far from the mode the weights' log volume is unknown, and a ridge that climbs
# higher than this has only found weights with more power to fit the noise.
_LARGEST_RISE = 2.0
_PAIRS = 4  # of draws in turn that follow one trial
# The mean's conditional is regressed on so many of its gradients, in the likeliest trials.
_MEAN_FEATURES, _EMULATED = 6, 96
_PATIENCE = 200  # refusals in a row, after which the mode stands in for a draw


class _Scales(NamedTuple):
    entries: Array
    ratios: Array
    given: Conditional
    log_density: float


class ShrinkageDraws:
    """The distribution that `Model.approximate` draws from. Call it for draws."""

    def __init__(self, search: Search, mode: Mode, rng: np.random.Generator) -> None:
        self.search, self.mode = search, mode
        self.groups, self.posterior = search.groups, search.posterior
        self.many_sites = search.many_sites
        logs = np.array(list(mode.quadratic.marginals(mode.ratios)))
        logs[self.groups.ratios > mode.reach[:, None]] = -np.inf
        heights = special.softmax(logs, axis=1)
        trapezoids = (heights[:, 1:] + heights[:, :-1]) / 2
        cumulative = np.pad(trapezoids.cumsum(axis=1), ((0, 0), (1, 0)))
        self.cumulative = cumulative / cumulative[:, -1:]
        self.skew = self._skew()
        self.slopes = np.zeros((1, len(mode.products)))
        if self.posterior.integrated is not None:
            x = self.groups.at_reference(mode.products)
            self.slopes = self.posterior.mean_gradients(x, _MEAN_FEATURES)[:, self.groups.inner]
        self._try(rng)

    def _skew(self) -> Skew:
        mode, search, groups = self.mode, self.search, self.groups
        spreads, inner, upper = groups.spreads(mode.ratios), mode.inner, mode.given.upper

        def point(white: Array) -> Array:
            return inner + mode.given.color(white) - mode.given.mean

        def value(white: Array) -> float:
            x = point(white)
            return search.value(spreads * x) - x @ x / 2

        def value_and_grad(white: Array) -> tuple[float, Array]:
            found, gradient = search.value_and_grad(spreads * (x := point(white)))
            slope = linalg.solve_triangular(upper, spreads * gradient - x, "T", check_finite=False)
            return found - x @ x / 2, slope

        first = len(groups.weights)
        rows = np.pad(np.linalg.inv(upper[first:, first:]), [(0, 0), (first, 0)])
        share = _WEAK_OF_MANY_SITES if self.many_sites else WEAK
        weak = np.linalg.norm(rows, axis=1) > share * self.posterior.scales[groups.rest]
        return Skew(
            Density(value, value_and_grad, True, self.many_sites, _LARGEST_RISE), rows[weak]
        )

    def _scales(self, normal: Array) -> _Scales:
        entries, log_density = np.empty(len(normal)), 0.0
        for g, (level, table) in enumerate(zip(special.ndtr(normal), self.cumulative, strict=True)):
            entries[g] = np.interp(level, table, GRID)
            log_density += math.log(np.diff(table)[table[1:].searchsorted(level)])
        ratios = self.groups.ratios_at(entries)
        given = self.mode.quadratic.conditional(ratios) or self.mode.given
        return _Scales(entries, ratios, given, log_density)

    def _map(self, scales: _Scales, normal: Array) -> list[Candidate]:
        """From standard normal rows for the inner parameters."""
        groups, mode, given = self.groups, self.mode, scales.given
        white, log_density = self.skew(normal)
        x = np.empty((len(normal), self.posterior.size))
        # The quadratic's own mode is one more Newton step away, and that step was not tried.
        x[:, groups.inner] = given.color(white) + (mode.inner - mode.given.mean)
        x[:, groups.scales] = scales.entries
        features = groups.spreads(scales.ratios) * x[:, groups.inner] @ self.slopes.T
        if not self.many_sites:
            features = np.hstack([features, x[:, groups.rest]])
        log_density += scales.log_density - given.log_volume()
        return list(map(Candidate, x, log_density, features))

    def _log_weight(self, candidate: Candidate) -> float:
        return self.posterior.log_density(candidate.x) - candidate.log_density

    def _try(self, rng: np.random.Generator) -> None:
        """Make the trials, and from them each one's chance of being followed, and the emulator."""
        count = _TRIALS_OF_MANY_SITES if self.many_sites else _TRIALS
        count = min(count, max(_CHECKS, _MOST_ENTRIES // self.skew.size**2))
        normals = itertools.islice(stratified(len(self.groups.scales), rng), count)
        self.trials = [(self._scales(x), rng.standard_normal((self.skew.size,))) for x in normals]
        candidates, means, log_weights = [], [], np.empty(count)
        for i, (scales, normal) in enumerate(self.trials):
            candidates += self._map(scales, normal[None])
            log_weights[i] = self._log_weight(candidates[i])
            means.append(self.posterior.mean_given(candidates[i].x))
        possible = log_weights > -math.inf
        ceiling = rejection_ceiling(log_weights[possible]) if possible.any() else math.inf
        chances = np.exp(np.clip(log_weights - ceiling, _LEAST_LOG, 0))
        self.chances, self.emulator = chances / chances.sum(), None
        if possible.all():  # or else every draw must be tried
            best = np.argsort(-log_weights)[: min(count * 3 // 4, _EMULATED)]
            features = np.array([candidates[i].features for i in best])
            self.emulator = Emulator(features, [means[i] for i in best])

    def _batches(self, rng: np.random.Generator, most: int) -> Iterator[list[Candidate]]:
        """Without end. Each is up to `most` pairs, with one trial's scales and a rest near its.

        The two of a pair are antithetic, so that a prediction needs few draws.
        """
        first, memory = len(self.groups.weights), 0.0 if self.many_sites else _MEMORY
        for turn in itertools.count(1):
            scales, followed = self.trials[rng.choice(len(self.trials), p=self.chances)]
            # Sharing grows turn by turn, so that a few draws still have varied scales.
            normal = rng.standard_normal((min(turn, most), len(followed)))
            normal = np.stack([normal, -normal], axis=1).reshape(-1, len(followed))
            normal[:, first:] *= math.sqrt(1 - memory**2)
            normal[:, first:] += memory * followed[first:]
            yield self._map(scales, normal)

    def divergence(self, rng: np.random.Generator) -> float:
        """An estimate of the draws' Kullback-Leibler divergence from the posterior."""
        batches = itertools.islice(self._batches(rng, 1), _CHECKS)
        log_weights = np.array([self._log_weight(candidate) for candidate, _ in batches])
        possible = log_weights[log_weights > -math.inf]
        return estimate_divergence(possible, -math.inf) if 2 * len(possible) > _CHECKS else math.inf

    def __call__(self, count: int, rng: np.random.Generator) -> Array:
        """Return whole vectors u, (count, size)."""
        return np.array(list(itertools.islice(self._completed(rng), count)))

    def _completed(self, rng: np.random.Generator) -> Iterator[Array]:
        posterior, refusals = self.posterior, 0
        for batch in self._batches(rng, _PAIRS):
            means: Iterable[MeanGiven | None] = (posterior.mean_given(each.x) for each in batch)
            if self.emulator is not None:
                means = self.emulator(np.array([each.features for each in batch]))
            for candidate, given in zip(batch, means, strict=True):
                refusals = refusals + 1 if given is None else 0
                if given is not None:
                    yield posterior.complete(candidate.x, rng, given)
                elif refusals > _PATIENCE:
                    yield posterior.complete(self.groups.at_reference(self.mode.products), rng)
