"""The density that the search maximises, and its curvature. Hard bounds become a penalty."""

import math
from collections.abc import Callable

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.curvature import positive_root
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.lanczos import low_rank_estimate
from nsgp.laplace.normal import Conditional, DenseConditional
from nsgp.laplace.quadratic import conditional_of
from nsgp.laplace.quasi_newton import Optimum, Solve, maximize
from nsgp.laplace.surrogate import Surrogate
from nsgp.laplace.volume import LogVolume
from nsgp.posterior.density import Posterior
from nsgp.posterior.information import information
from nsgp.posterior.information_matrix import Information
from nsgp.samplers.base import Relaxed

# The penalty starts this far inside the bounds, in logs, and is a normal's of this width.
MARGIN, _SOFTNESS = 0.15, 0.05
# A sample of the likelihood's terms gives its information: so many, and so many more for each
# parameter. A weight that starts early may be a group's, which few terms touch, so it gets more.
_TERMS, _TERMS_EACH, _TERMS_EACH_EARLY = 1500, 3, 20
_FINAL_WORK = 1e9  # the last information has this many terms over the parameters squared, if more
_DIFFERENCE, _PROBE = 1e-4, 1e-3  # in a parameter's scale, and in posterior SDs
_LONGEST_CHANGE = 2.0  # of a product, in reference scales: what alters a field noticeably
_ITERATIONS = 200  # of the optimiser: about ten are usual, and a hundred along a bound


class Objective:
    """The log density of the centred vector y, given its scales. `tick` counts the gradients.

    Attributes:
        volume: What integrating the weights out adds to the density of the rest.
        scales: For each entry of y, a change that matters to the fields.
    """

    def __init__(
        self,
        posterior: Posterior,
        tick: Callable[[], object] = lambda: None,
        volume: type[LogVolume] = LogVolume,
    ) -> None:
        self.posterior, self.tick = posterior, tick
        self.hierarchy = h = Hierarchy(posterior)
        self.volume, self.scales = volume.flat(len(h.rest)), posterior.scales.copy()
        self.scales[h.scales.weights] = _LONGEST_CHANGE
        self._entries = np.append(h.inner, h.basis_parameters)
        self._wanted = posterior.layout.names_at(self._entries)

    def _relaxed(self, x: Array, margin: float = MARGIN, at: Array | None = None) -> Relaxed:
        self.tick()
        return self.posterior.relaxed(x, self._wanted, margin, at)

    def likelihood(self, y: Array, margin: float = MARGIN) -> tuple[float, Array]:
        """The log likelihood less the penalty, and its gradient in y."""
        x = self.hierarchy.at_reference(y)
        if not self.posterior.problem.bounds:
            self.tick()
            value, gradient = self.posterior.quick_gradient(x, self._wanted)
            return value + x @ x / 2, gradient + x
        value, gradient, violation, normal = self._relaxed(x, margin)
        pull = 0 if normal is None else violation / _SOFTNESS**2
        penalty = 0 if normal is None else pull * normal
        return value + x @ x / 2 - pull * violation / 2, gradient + x - penalty

    def _with_prior(self, y: Array, inner: Array, likelihood: float) -> float:
        h = self.hierarchy
        hyper = y[h.basis_parameters]
        return likelihood + self.volume(y[h.rest])[0] - (inner @ inner + hyper @ hyper) / 2

    def __call__(self, y: Array, margin: float = MARGIN) -> tuple[float, Array]:
        """The log density, and its gradient in the inner entries of x."""
        h = self.hierarchy
        (value, gradient), inner = self.likelihood(y, margin), h.inner_of(y)
        gradient[h.rest] += self.volume(y[h.rest])[1]
        return self._with_prior(y, inner, value), h.spreads(y) * gradient[h.inner] - inner

    def value(self, y: Array, margin: float = MARGIN) -> float:
        """Without the gradient, where that saves work."""
        if not self.posterior.excess(x := self.hierarchy.at_reference(y)) < -margin:
            return self(y, margin)[0]
        likelihood = self.posterior.log_density(x) + x @ x / 2
        return self._with_prior(y, self.hierarchy.inner_of(y), likelihood)

    def renew_volume(self, y: Array, given: Conditional) -> None:
        """Estimate `volume` about y, where the inner parameters have the distribution `given`."""
        h = self.hierarchy

        def likelihood(inner: Array) -> tuple[float, Array]:
            value, gradient = self.likelihood(h.with_inner(y, inner))
            return value, gradient[h.inner]

        if len(h.rest):
            self.volume = self.volume.estimate(likelihood, h.inner_of(y), given, len(h.latent))

    def _product(self, x: Array, step: Array) -> Array:
        """The curvature times a small step, with the latent fields linearised at x."""
        h, here = self.hierarchy, self._relaxed(x)
        pull, held = here.violation / _SOFTNESS**2, np.append(h.basis_parameters, h.latent)

        def force(result: Relaxed, y: Array) -> Array:
            return result.gradient + y - (0 if result.normal is None else pull * result.normal)

        for sign in (1, -1):
            at = (y := x + sign * step).copy()
            at[held] = x[held]
            if (there := self._relaxed(y, at=at if h.fields else None)).value > -math.inf:
                return sign * (force(here, x) - force(there, y))
        return np.zeros(len(x))

    def _information(self, x: Array, entries: Array, least_terms: float = 0) -> Information:
        """The likelihood's information in some entries, or else its curvature by differences."""
        scales = self.hierarchy.scales
        early = np.isin(scales.weights[scales.early[scales.group]], entries).sum()
        terms = max(_TERMS + _TERMS_EACH * len(entries) + _TERMS_EACH_EARLY * early, least_terms)
        many = int(np.isin(scales.weights[: scales.many], entries).sum())
        if (matrix := information(self.posterior, x, entries, int(terms), many)) is not None:
            return matrix
        if many:
            raise ValueError(
                f"{many:,} weights are too many without the likelihood's information, which "
                f"{self.posterior.problem.likelihood!r} did not give. Use nsgp.NNGP(), or fewer "
                "groups"
            )
        steps = _DIFFERENCE * self.posterior.scales[entries]
        rows = [self._product(x, step) for step in np.eye(len(x))[entries] * steps[:, None]]
        root = positive_root(np.reshape(rows, (len(rows), len(x)))[:, entries] / steps[:, None])
        return Information(root.T @ root)

    def _add_wall(self, matrix: Information, x: Array, entries: Array, stiff: bool) -> None:
        """Add the bounds' share of the curvature: the penalty's own, if `stiff`."""
        if self.posterior.problem.bounds and (here := self._relaxed(x)).normal is not None:
            # Pressed against a wall, the posterior falls off exponentially at the rate of its pull.
            rate = 1 / _SOFTNESS * (1 if stiff else min(here.violation / _SOFTNESS, 1))
            normal = rate * here.normal[entries[matrix.many :]]
            matrix.dense[:] += np.outer(normal, normal)

    def _correction(self, y: Array, matrix: Information) -> Array:
        """What the rest's marginal precision lacks of the observed one, under this information."""
        h, x, size = self.hierarchy, self.hierarchy.at_reference(y), len(self.hierarchy.inner)
        count, matrix = len(h.rest), matrix.transformed(lambda a: a[..., : size - matrix.many])
        if not count or (given := conditional_of(matrix, h.spreads(y), np.zeros(size))) is None:
            return np.zeros((count, count))
        # Each row is one marginal SD long, with the weights following their regression.
        steps = h.spreads(y) * given.deviation(np.eye(count, size, size - count))

        def error(direction: Array) -> Array:
            step = np.zeros(len(y))
            step[h.inner] = _PROBE * direction @ steps
            return steps @ (self._product(x, step)[h.inner] - matrix.times(step[h.inner])) / _PROBE

        # The precision must stay positive at other hyperparameters, so then none is taken away.
        changes, axes = np.linalg.eigh(low_rank_estimate(error, count))
        changes = changes.clip(0) if len(h.hyper) else changes
        root = axes.T @ given.marginal_factor(count)
        return root.T * changes @ root

    def surrogate(self, y: Array, final: bool = False) -> Surrogate:
        """The expansion about y. A `final` one has more terms, and the observed curvature."""
        h, x, entries = self.hierarchy, self.hierarchy.at_reference(y), self._entries
        gradient = self.likelihood(y)[1]
        gradient[h.rest] += self.volume(y[h.rest])[1]
        matrix = self._information(x, entries, final * _FINAL_WORK / max(len(entries), 1) ** 2)
        rest = slice(len(h.latent) - matrix.many, len(h.inner) - matrix.many)
        if final and self.posterior.problem.has_information:
            matrix.dense[rest, rest] += self._correction(y, matrix)
            if not len(h.hyper):
                matrix = Information((root := positive_root(matrix.dense)).T @ root)
        matrix.dense[rest, rest] += self.volume.curvature()
        self._add_wall(matrix, x, entries, stiff=False)
        return Surrogate(h, y, gradient[entries], matrix)

    def curvature(self, y: Array) -> Conditional:
        """A normal with the precision at y of the inner entries that act on a field."""
        x, spreads = self.hierarchy.at_reference(y), self.hierarchy.spreads(y)
        entries, spreads = self.hierarchy.inner[spreads > 0], spreads[spreads > 0]
        self._add_wall(matrix := self._information(x, entries), x, entries, stiff=True)
        found = conditional_of(matrix, spreads, 0 * spreads)
        # Where rounding leaves no factor, the parameters' own scales still point the way.
        return found or DenseConditional(np.diag(self.scales[entries] ** -2.0), 0 * spreads)

    def maximize(
        self,
        y: Array,
        tolerance: float,
        given: Conditional | None = None,
        iterations: int | None = None,
    ) -> Optimum:
        """The inner parameters' mode at y's hyperparameters, as a centred vector.

        The optimiser is preconditioned by the distribution that is `given`, or else by the
        information along its way. It ends when a step would gain less than `tolerance`.
        """
        h, posterior, spreads = self.hierarchy, self.posterior, self.hierarchy.spreads(y)
        acting = np.flatnonzero(spreads)
        latest: Conditional | None = None

        def padded(part: Array) -> Array:
            inner = np.zeros(len(spreads))
            inner[acting] = part
            return inner

        def whole(part: Array) -> Array:
            return h.with_inner(y, padded(part))

        def function(part: Array) -> tuple[float, Array]:
            value, gradient = self(point := whole(part))
            penalty, slope = self.volume.penalty(point[h.rest], self.scales[h.rest])
            gradient[len(h.latent) :] -= slope
            return value - penalty, gradient[acting]

        def preconditioner(part: Array) -> Solve:
            nonlocal latest
            if given is not None:
                return lambda gradient: given.solve(padded(gradient))[acting]
            # By differences, a curvature costs as much as the whole search, so it is not renewed.
            if latest is None or posterior.problem.has_information:
                latest = self.curvature(whole(part))
            return latest.solve

        def settle(part: Array) -> bool:
            return posterior.settle(h.at_reference(whole(part)))

        start, scales = h.inner_of(y)[acting], self.scales[h.inner][acting] / spreads[acting]
        most = _ITERATIONS if iterations is None else iterations
        found = maximize(function, start, preconditioner, scales, tolerance, most, settle)
        return found._replace(point=whole(found.point))
