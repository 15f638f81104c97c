"""Weights and their scales at once, with the weights standardised given the scales.

Under a quadratic likelihood, the inner parameters given the scales are N(m, (U'U)^-1), where
`U'U = I + D C D` and the diagonal D holds each weight's scale. The sampler sees the scales and
`w = U (inner - m)`, which are then independent: no funnel is left, whether the data pin a group's
weights or not. The density of w is the true one over det U, so the quadratic affects speed alone.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from nsgp.common.arguments import Array
from nsgp.laplace.normal import Conditional
from nsgp.laplace.quadratic import Quadratic
from nsgp.mcmc.reflection import ReflectedPosterior
from nsgp.mcmc.ridge import Ridge


class Standardization:
    """Vectors y have w in the places of the inner entries of x, but for those outside the `block`.

    Those keep their values in x, and the others are standardised given them too.
    """

    def __init__(
        self, whole: Quadratic, ridge: Ridge, density: ReflectedPosterior, block: Array, x: Array
    ) -> None:
        self.hierarchy, self.ridge, self.posterior = whole.hierarchy, ridge, density
        inner, self.wanted = self.hierarchy.inner, self.hierarchy.layout.names_at(block)
        free = np.isin(inner, block)
        slope = (whole.slope - whole.curvature.times(x[inner] * ~free)) * free
        curvature = whole.curvature.transformed(lambda rows: rows * free)
        self.quadratic = Quadratic(self.hierarchy, slope, curvature)

    def _given(self, y: Array) -> Conditional | None:
        return self.quadratic.conditional(self.hierarchy.centred(y))

    def _with_inner(self, y: Array, inner: Array) -> Array:
        v = y.copy()
        v[self.hierarchy.inner] = inner
        return v

    def from_state(self, x: Array) -> Array:
        if (given := self._given(x)) is None:
            return x
        return self._with_inner(x, given.whiten(self.ridge.straighten(x)[self.hierarchy.inner]))

    def to_state(self, y: Array) -> Array:
        if (given := self._given(y)) is None:
            return y
        return self.ridge.bend(self._with_inner(y, given.color(y[self.hierarchy.inner])))

    def log_density(self, y: Array) -> float:
        if (given := self._given(y)) is None:
            return -math.inf
        return self.posterior.log_density(self.to_state(y)) + given.log_volume()

    def value_and_grad(self, y: Array) -> tuple[float, Array]:
        h = self.hierarchy
        if (given := self._given(y)) is None:
            return -math.inf, np.zeros(len(y))
        white, root = y[h.inner], lapack.dtrtri(given.upper)[0]
        v = self._with_inner(y, given.mean + root @ white)
        value, gradient, *_ = self.posterior.relaxed(self.ridge.bend(v), self.wanted)
        gradient = self.ridge.pull_back(v, gradient)
        gradient[h.inner] = slope = gradient[h.inner] @ root
        # Back through m = P^-1 D b, the Cholesky factor of P (Murray 2016) and its determinant.
        middle = np.triu(np.outer(slope, white))
        middle += np.triu(middle, 1).T
        middle.flat[:: len(middle) + 1] += 1
        left = blas.dtrmm(1.0, root, middle)
        through_factor = np.einsum("ij,ij->i", left, root - given.upper.T)
        through_mean = given.mean * (2 * (root @ slope) - slope @ given.upper)
        in_logs = np.bincount(h.scales.group, (through_factor + through_mean)[: len(h.latent)])
        gradient[h.hyper] += in_logs * h.scales.log_slopes(y[h.hyper])
        return value + given.log_volume(), gradient
