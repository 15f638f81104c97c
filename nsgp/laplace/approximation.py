"""What the search ends in: a distribution of the hyperparameters, and a normal given them."""

import functools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import linalg, special

from nsgp.common.arguments import Array
from nsgp.laplace.normal import Conditional
from nsgp.laplace.objective import Objective
from nsgp.laplace.partial import PartialSurrogate
from nsgp.laplace.surrogate import Surrogate
from nsgp.posterior.density import Posterior
from nsgp.posterior.information_matrix import Information
from nsgp.posterior.linearity import SCALE_GRID

_DIFFERENCE = 0.03  # in a basis parameter's scale
_NEGLIGIBLE = 15.0  # a fall in log density


class Laplace:
    """An approximate posterior, about the point at which the `surrogate` was expanded.

    Each scale has its own marginal, the basis parameters are normal, and the inner parameters are
    normal given both.

    Args:
        limits: The largest ratio of each scale at which the surrogate is trusted.

    Attributes:
        point: The mode, as a centred vector.
        given: The inner parameters' distribution there.
        log_share: This mode's log share of the probability, among those that the search found.
        stats: Figures from the search, for `Fit.stats`.
    """

    def __init__(self, objective: Objective, surrogate: Surrogate, limits: Array) -> None:
        self.objective, self.surrogate, self.limits = objective, surrogate, limits
        self.posterior, self.hierarchy = objective.posterior, objective.hierarchy
        self.point, self.log_share, self.stats = surrogate.point, 0.0, dict[str, float]()
        if (given := surrogate.conditional(self.point)) is None:
            raise np.linalg.LinAlgError("the precision at the mode could not be factorised")
        self.given, self._marginals = given, list(self._scale_marginals())
        self._partial: dict[bytes, PartialSurrogate] = {}

    @classmethod
    def about(cls, posterior: Posterior, mode: Array) -> Self:
        """The approximation about a `mode` that a search has found, which is all that a run keeps.

        The `posterior` may be one that MCMC samples, with a family's latent values in it.
        MCMC needs dense factors, however many weights there are.
        """
        objective = Objective(Posterior(posterior.problem, posterior.integrated))
        with np.errstate(all="ignore"):
            objective.posterior.settle(mode)
            surrogate = objective.surrogate(y := objective.hierarchy.centred(mode), final=True)
            if surrogate.information.many:
                dense = Information(surrogate.information.toarray())
                surrogate = Surrogate(objective.hierarchy, y, surrogate.gradient, dense)
            laplace = cls(objective, surrogate, objective.hierarchy.scales.table[:, -1])
        laplace.posterior, laplace.mode = posterior, mode
        return laplace

    def tempered(self, power: float) -> "Laplace":
        """The approximation about the same mode, for that power of the likelihood."""
        own = self.surrogate
        information = Information(power * own.information.dense)
        surrogate = Surrogate(own.hierarchy, own.point, power * own.gradient, information)
        other = Laplace(self.objective, surrogate, self.limits)
        other.posterior, other.mode = self.posterior, self.mode
        return other

    def shortfall(self) -> float:
        """The log density that one more Newton step would gain: near 0 if the mode was found."""
        h, quadratic = self.hierarchy, self.surrogate.quadratic(self.point)
        slope = quadratic.slope - quadratic.curvature.times(self.point[h.inner])
        gradient = h.spreads(self.point) * slope - h.inner_of(self.point)
        return float(np.square(self.given.pull_back(gradient)).sum()) / 2

    def _scale_marginals(self) -> Iterator[tuple[Array, Array]]:
        """For each scale, a grid of its entry of x, and its distribution function there."""
        scales, quadratic = self.hierarchy.scales, self.surrogate.quadratic(self.point)
        for g, evidence in enumerate(quadratic.scale_evidences(self.point) if len(scales) else ()):
            logs, top = (
                np.log(scales.table[g]),
                np.interp(self.limits[g], scales.table[g], SCALE_GRID),
            )
            ends = SCALE_GRID[0], top
            # The second grid spans only where the density is. A large group's is very narrow.
            for _ in range(2):
                grid = np.linspace(*ends, len(SCALE_GRID) // 2)
                density = evidence(np.exp(np.interp(grid, SCALE_GRID, logs))) - grid**2 / 2
                if not len(kept := np.flatnonzero(density > density.max() - _NEGLIGIBLE)):
                    raise np.linalg.LinAlgError("a scale's marginal density is not finite")
                ends = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, len(grid) - 1)]
            heights = special.softmax(density)
            cumulative = np.append(0, np.cumsum(heights[1:] + heights[:-1]))
            yield grid, cumulative / cumulative[-1]

    def scales_at(self, normal: Array) -> tuple[Array, float]:
        """The scales' entries of x for standard normal scores, and their log density."""
        entries, log_density = np.empty(len(normal)), 0.0
        for g, (level, (grid, table)) in enumerate(
            zip(special.ndtr(normal), self._marginals, strict=True)
        ):
            entries[g] = np.interp(level, table, grid)
            log_density += math.log(np.diff(table)[table[1:].searchsorted(level)])
        return entries, log_density

    @functools.cached_property
    def basis_root(self) -> Array:
        """A square root of the basis parameters' marginal covariance."""
        places = self.hierarchy.basis_parameters
        if not len(places):
            return np.empty((0, 0))
        curvature, here = np.zeros((len(places),) * 2), self.surrogate.marginal(self.point)[1]
        for row, i in zip(curvature, places, strict=True):
            y = self.point.copy()
            y[i] += (step := _DIFFERENCE * self.posterior.scales[i])
            value, there = self.surrogate.marginal(y)
            row[:] = (here - there) / step if value > -math.inf else 0
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        # No direction is taken to be wider than the prior.
        return vectors / np.sqrt(np.maximum(values, 1))

    def conditional(self, x: Array) -> Conditional | None:
        """The inner parameters given x's hyperparameters, or None where those are absurd."""
        return self.surrogate.conditional(self.hierarchy.centred(x))

    def partial(self, hyper: Array) -> PartialSurrogate:
        """The surrogate for moves of these hyperparameters, which all their updates share."""
        if hyper.tobytes() not in self._partial:
            self._partial[hyper.tobytes()] = PartialSurrogate(self.surrogate, hyper)
        return self._partial[hyper.tobytes()]

    @functools.cached_property
    def mode(self) -> Array:
        """A central x. Its scales are at their medians, since their modes may be zero."""
        h, x = self.hierarchy, self.point.copy()
        x[h.scales.entries] = self.scales_at(np.zeros(len(h.scales)))[0]
        x[h.inner] /= np.maximum(h.spreads(h.centred(x)), h.spreads(self.point))
        return x

    @functools.cached_property
    def hyper_root(self) -> Array:
        """A square root of the covariance of the hyperparameters' entries of x."""
        ones = np.ones(len(self.hierarchy.scales))
        widths = (self.scales_at(ones)[0] - self.scales_at(-ones)[0]) / 2
        return linalg.block_diag(self.basis_root, np.diag(widths))

    @functools.cached_property
    def precision(self) -> Array:
        """The curvature in x at `mode`, with every parameter held to be unknown."""
        h, y = self.hierarchy, self.hierarchy.centred(self.mode)
        jacobian, owners = np.eye(len(y)), h.scales.entries[h.scales.group]
        jacobian[h.inner, h.inner] = h.spreads(y)
        slopes = h.scales.log_slopes(self.mode[h.scales.entries])[h.scales.group]
        jacobian[h.scales.weights, owners] = y[h.scales.weights] * slopes
        jacobian = jacobian[np.append(h.inner, h.basis_parameters)]
        return jacobian.T @ self.surrogate.information.dense @ jacobian + np.eye(len(y))

    def draw(self, rng: np.random.Generator, spread: float = 1.0, check: bool = False) -> Array:
        """Return a draw within the bounds; with `check`, one whose density is not absurdly low.

        After many refusals the spread shrinks, so this always ends.
        """
        h, posterior = self.hierarchy, self.posterior
        floor = posterior.log_density(self.mode) - 20 - 4 * posterior.size if check else -math.inf
        for attempt in range(400):
            width = spread * 0.9 ** max(0, attempt - (5 if check else 100))
            x = self.mode.copy()
            x[h.hyper] += width * self.hyper_root @ rng.standard_normal(len(h.hyper))
            if (given := self.conditional(x)) is None:
                continue
            x[h.inner] = given.color(width * rng.standard_normal(len(h.inner)))
            x = self.mode + min(1.0, 3 * width) * (x - self.mode)
            if posterior.excess(x) < 0 and (not check or posterior.log_density(x) > floor):
                return x
        return self.mode.copy()
