"""What the Laplace fit maximises: the log posterior, with a penalty in place of hard bounds."""

import math
from collections.abc import Callable

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.curvature import precision_factor
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.lanczos import corrected
from nsgp.laplace.quasi_newton import Ascent, maximize
from nsgp.posterior.density import Posterior
from nsgp.posterior.information import information
from nsgp.samplers.base import Relaxed

# The penalty starts this far inside the bounds, in logs, and is a normal's of this width.
MARGIN, _SOFTNESS = 0.15, 0.05
# To precondition, a sample of the likelihood's terms does as well as all: so many, and so many more
# for each parameter.
_TERMS, _TERMS_EACH = 1500, 5
_DIFFERENCE = 1e-4  # in a parameter's scale
_ITERATIONS = 200  # of a climb: about ten are usual, and a hundred along a bound


class Objective:
    """`tick` is called for each gradient."""

    def __init__(
        self,
        posterior: Posterior,
        hierarchy: Hierarchy,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.posterior, self.hierarchy, self.tick = posterior, hierarchy, tick
        self.wanted = frozenset(posterior.layout.slices)

    def _relaxed(self, x: Array, at: Array | None = None) -> Relaxed:
        self.tick()
        return self.posterior.relaxed(x, self.wanted, MARGIN, at)

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient, violation, normal = self._relaxed(x)
        if normal is None:
            return value, gradient
        pull = violation / _SOFTNESS**2
        return value - 0.5 * pull * violation, gradient - pull * normal

    def value(self, x: Array) -> float:
        """Without the gradient, where that saves work."""
        inside = self.posterior.excess(x) < -MARGIN
        return self.posterior.log_density(x) if inside else self(x)[0]

    def curvature(self, x: Array, sampled: bool = False, stiff: bool = False) -> Array:
        """The likelihood's curvature, and the bounds' share: the penalty's own, if `stiff`.

        That is its information, which unless `sampled` is also `corrected`; or else differences.
        """
        here, steps = self._relaxed(x), _DIFFERENCE * self.posterior.scales
        matrix = information(self.posterior, x, _TERMS + _TERMS_EACH * len(x) if sampled else None)
        if matrix is None:
            matrix = np.array([self._product(x, step) for step in np.diag(steps)]) / steps[:, None]
            matrix = (matrix + matrix.T) / 2
        elif not sampled:
            h = self.hierarchy
            matrix = corrected(matrix, h.inner, h.rest, lambda step: self._product(x, step))
        if here.normal is not None:
            # Pressed against a wall, the posterior falls off exponentially at the rate of its pull.
            rate = 1 / _SOFTNESS * (1 if stiff else min(here.violation / _SOFTNESS, 1))
            matrix += rate**2 * np.outer(here.normal, here.normal)
        return matrix

    def _product(self, x: Array, step: Array) -> Array:
        """The curvature times a small step, with the hierarchical processes linearised at x."""
        here, own = self._relaxed(x), self.hierarchy.own
        pull = here.violation / _SOFTNESS**2

        def force(result: Relaxed, y: Array) -> Array:
            return result.gradient + y - (0 if result.normal is None else pull * result.normal)

        for sign in (1, -1):
            y = x + sign * step
            at = y.copy()
            at[own] = x[own]
            if (there := self._relaxed(y, at)).value > -math.inf:
                return sign * (force(here, x) - force(there, y))
        return np.zeros(len(x))

    def preconditioner(self, x: Array) -> Array:
        """U, where U'U is the inner parameters' information plus their prior's precision."""
        inner = self.hierarchy.inner
        matrix = self.curvature(x, sampled=True, stiff=True)[np.ix_(inner, inner)]
        return precision_factor(matrix)

    def climb(self, x: Array, upper: Array | None, tolerance: float, renew: bool = True) -> Ascent:
        """Maximise over the inner parameters. `upper` stands for the first `preconditioner`."""
        inner = self.hierarchy.inner
        # By differences, a curvature costs as much as a whole climb, so it is not renewed.
        start, renew = x[inner], renew and self.posterior.problem.has_information

        def whole(part: Array) -> Array:
            y = x.copy()
            y[inner] = part
            return y

        def function(part: Array) -> tuple[float, Array]:
            value, gradient = self(whole(part))
            return value, gradient[inner]

        def hessian(part: Array) -> Array:
            nonlocal upper
            if upper is None or (renew and part is not start):
                upper = self.preconditioner(whole(part))
            return upper

        def settle(part: Array) -> bool:
            return self.posterior.settle(whole(part))

        scales = self.posterior.scales[inner]
        found = maximize(function, start, hessian, scales, tolerance, _ITERATIONS, settle)
        return found._replace(point=whole(found.point))
