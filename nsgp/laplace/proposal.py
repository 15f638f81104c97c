"""The Laplace approximation with its corrections for skewness: candidates and their density."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from nsgp.common.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.objective import Objective
from nsgp.laplace.skewness import Density, Skew

# A parameter is weakly identified if its posterior SD is above this share of its scale. Within
# less, a likelihood is close to quadratic.
WEAK = 0.1
# New hyperparameters cost a factorisation, cubic in the weights, so a few candidates in turn share
# them. More do where many sites leave the fields little to learn from them, or weights are many.
_REPEATS, _MORE_REPEATS, _MANY_SITES, _MANY_WEIGHTS = 4, 16, 5000, 300
_STRATA = 64  # to make up for that, so many hyperparameters in turn are a Latin hypercube
# Candidates made at once. It is fixed, since it affects their rounding.
_BATCH, _TRIAL_BATCH = 32, 4
_LEAST_INSIDE = 0.15  # the share of candidates that must be within the bounds
_MOST_COEFFICIENTS = 12  # of a mean whose gradients, about their square in number, are worthwhile


class Candidate(NamedTuple):
    x: Array
    log_density: float  # less a constant; NaN if x is out of bounds or absurd
    features: Array  # a few numbers that nearly determine the integrated mean's conditional


class Proposal:
    """A map from standard normal coordinates: the hyperparameters' first, then the inner ones'.

    The first are corrected by the surrogate's marginal, and the second by the true density at the
    hyperparameters' mode.
    """

    def __init__(self, laplace: Laplace) -> None:
        self.laplace, self.posterior, self.hierarchy = laplace, laplace.posterior, laplace.hierarchy
        self.many_sites = len(self.posterior.problem.z) > _MANY_SITES
        self.costly, self.freedom = len(self.hierarchy.latent) > _MANY_WEIGHTS, math.inf
        self.inner_skew, self.hyper_skew = self._inner_skew(False), self._hyper_skew()
        # Weights are too many to serve as features, so the mean's first-order change does.
        self.slopes: Array | None = None
        coefficients = self.posterior.problem.layout.size - self.posterior.size
        if self.hierarchy.leaves and 0 < coefficients <= _MOST_COEFFICIENTS:
            self.slopes = self.posterior.mean_gradients(laplace.mode) @ laplace.surrogate.reduced
        if self.posterior.problem.bounds:
            # Several profiles that each go up to a bound can together pass it.
            batch = next(self.batches(np.random.default_rng(0)))
            if np.mean([not math.isnan(each.log_density) for each in batch]) < _LEAST_INSIDE:
                self.inner_skew = self._inner_skew(True)
        self.skewed = bool(self.hyper_skew.profiles or self.inner_skew.profiles)

    def widen(self) -> None:
        """Start from Student's t instead, since rejection can cut tails but not add them."""
        self.freedom = 2.0 + self.posterior.size

    def _weak(self, rows: Array, entries: Array) -> Array:
        return rows[np.linalg.norm(rows, axis=1) > WEAK * self.posterior.scales[entries]]

    def _hyper_skew(self) -> Skew:
        surrogate, root = self.laplace.surrogate, self.laplace.hyper_root

        def point(white: Array) -> Array:
            x = self.laplace.mode.copy()
            x[self.hierarchy.hyper] += root @ white
            return x

        def value(white: Array) -> float:
            given = surrogate.conditional(point(white))
            return -math.inf if given is None else given.marginal

        def value_and_grad(white: Array) -> tuple[float, Array]:
            marginal, gradient = surrogate.marginal(point(white))
            return marginal, gradient @ root

        density = Density(value, value_and_grad, self.many_sites, self.costly)
        return Skew(density, self._weak(root, self.hierarchy.hyper))

    def _inner_skew(self, held_back: bool) -> Skew:
        """From the true density; if `held_back`, from the search's, which keeps off the bounds."""
        h, centre = self.hierarchy, self.laplace.surrogate.conditional(self.laplace.mode)
        assert centre is not None
        posterior, objective = self.posterior, Objective(self.posterior, h)
        root = (centre.color(np.eye(len(h.inner))) - centre.mean).T

        def point(white: Array) -> Array:
            x = self.laplace.mode.copy()
            x[h.inner] = centre.mean + root @ white
            return x

        def value(white: Array) -> float:
            return (objective.value if held_back else posterior.log_density)(point(white))

        def value_and_grad(white: Array) -> tuple[float, Array]:
            x = point(white)
            if not held_back and not posterior.excess(x) < 0:
                return -math.inf, np.zeros(len(white))
            found = objective(x) if held_back else posterior.relaxed(x, objective.wanted)
            return found[0], found[1][h.inner] @ root

        density = Density(value, value_and_grad, self.many_sites)
        return Skew(density, self._weak(root[len(h.latent) :], h.rest))

    def batches(self, rng: np.random.Generator, trials: bool = False) -> Iterator[list[Candidate]]:
        """Without end. Candidates for `trials` are independent; others share hyperparameters."""
        size, split = self.posterior.size, len(self.hierarchy.hyper)
        most = _MORE_REPEATS if self.costly or self.many_sites else _REPEATS
        most, repeats, hypers = 1 if trials or not split else most, 1, stratified(split, rng)
        while True:
            # Sharing grows batch by batch, so that a few draws still have varied hyperparameters.
            repeats = min(2 * repeats, most)
            first = np.arange(_TRIAL_BATCH if trials else _BATCH) // repeats * repeats
            normal, correction = rng.standard_normal((len(first), size)), np.zeros(len(first))
            if repeats > 1:
                rows = list(itertools.islice(hypers, len(first) // repeats))
                normal[:, :split] = np.repeat(rows, repeats, axis=0)
            if (freedom := self.freedom) < math.inf:
                normal /= np.sqrt(rng.chisquare(freedom, (len(first), 1)) / freedom)[first]
                squares = (normal**2).sum(axis=1)
                correction = (squares - (freedom + size) * np.log1p(squares / freedom)) / 2
            x, log_density, features = self._map(normal)
            if self.posterior.problem.bounds:
                log_density[[not self.posterior.excess(row) < 0 for row in x]] = np.nan
            yield list(map(Candidate, x, log_density + correction, features))

    def _map(self, normal: Array) -> tuple[Array, Array, Array]:
        h, surrogate = self.hierarchy, self.laplace.surrogate
        hyper, first = self.hyper_skew(normal[:, : len(h.hyper)])
        inner, second = self.inner_skew(normal[:, len(h.hyper) :])
        x, log_density = np.tile(self.laplace.mode, (len(normal), 1)), first + second
        coordinates = np.zeros((len(x), len(surrogate.slope)))
        starts = 1 + np.flatnonzero(np.diff(normal[:, : len(h.hyper)], axis=0).any(axis=1))
        for rows in np.split(np.arange(len(x)), starts):
            x[np.ix_(rows, h.hyper)] += self.laplace.hyper_root @ hyper[rows[0]]
            if (given := surrogate.conditional(x[rows[0]])) is None:
                log_density[rows] = np.nan
                continue
            x[np.ix_(rows, h.inner)] = given.color(inner[rows])
            log_density[rows] -= given.log_volume()
            coordinates[rows] = surrogate.coordinates(x[rows])
        if self.slopes is None:
            return x, log_density, normal
        return x, log_density, np.hstack([coordinates @ self.slopes.T, normal[:, len(h.own) :]])


def stratified(size: int, rng: np.random.Generator) -> Iterator[Array]:
    """Standard normal vectors, one Latin hypercube after another."""
    while True:
        strata = rng.permuted(np.tile(np.arange(_STRATA), (size, 1)), axis=1).T
        yield from special.ndtri((strata + rng.uniform(size=strata.shape)) / _STRATA)
