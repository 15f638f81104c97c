"""How a block's vector maps to the whole state. Each map is a change of variables, so exact."""

import math

import numpy as np
from scipy import linalg

from nsgp.checks import Array
from nsgp.inference.laplace import Laplace
from nsgp.samplers.base import Relaxed, Target


class Path:
    """Only the block moves."""

    def __init__(self, laplace: Laplace, block: Array) -> None:
        self.laplace, self.posterior, self.block = laplace, laplace.posterior, block
        layout = self.posterior.layout
        self.wanted = frozenset(
            name for name in layout.slices if np.isin(layout.indices([name]), block).any()
        )

    def covariance(self) -> Array:
        return _inverse(self.laplace.precision[np.ix_(self.block, self.block)])

    def point(self, x: Array) -> Array:
        return x[self.block]

    def move(self, x: Array, y: Array) -> Array:
        """The state whose block is y, on the path through x."""
        moved = x.copy()
        moved[self.block] = y
        return moved

    def target(self, x: Array) -> Target:
        def relaxed(y: Array) -> Relaxed:
            value, gradient, violation, normal = self.posterior.relaxed(
                self.move(x, y), self.wanted
            )
            normal = None if normal is None else normal[self.block]
            return Relaxed(value, gradient[self.block], violation, normal)

        return Target(lambda y: self.posterior.log_density(self.move(x, y)), relaxed)


class Sheared(Path):
    """The other parameters follow their regression on the block, so correlation costs nothing."""

    def __init__(self, laplace: Laplace, block: Array) -> None:
        super().__init__(laplace, block)
        columns = _inverse(laplace.precision)[:, block]
        self.marginal = columns[block]
        self.shear = np.linalg.solve(self.marginal, columns.T).T

    def covariance(self) -> Array:
        return self.marginal

    def move(self, x: Array, y: Array) -> Array:
        return super().move(x + self.shear @ (y - x[self.block]), y)

    def target(self, x: Array) -> Target:
        return Target(lambda y: self.posterior.log_density(self.move(x, y)))


class Transported(Path):
    """Hyperparameters move while the rest keep their place in the surrogate's conditional.

    This is a centred update where the data inform the weights and a non-centred one where they
    do not. Were the surrogate exact, it would sample the hyperparameters' marginal.
    """

    def covariance(self) -> Array:
        return self.laplace.hyper_root @ self.laplace.hyper_root.T

    def _transport(self, x: Array, y: Array, white: Array) -> tuple[Array, float]:
        moved = super().move(x, y)
        there = self.laplace.surrogate.conditional(moved)
        if there is None:
            return x, -math.inf
        if not np.array_equal(y, x[self.block]):
            moved[self.laplace.hierarchy.inner] = there.color(white)
        return moved, there.log_volume()

    def _white(self, x: Array) -> Array | None:
        here = self.laplace.surrogate.conditional(x)
        return here and here.whiten(x[self.laplace.hierarchy.inner])

    def move(self, x: Array, y: Array) -> Array:
        white = self._white(x)
        return x if white is None else self._transport(x, y, white)[0]

    def target(self, x: Array) -> Target:
        white = self._white(x)

        def log_density(y: Array) -> float:
            if white is None:
                return -math.inf
            moved, log_volume = self._transport(x, y, white)
            return log_volume + self.posterior.log_density(moved)

        return Target(log_density)


class Whitened(Path):
    """The inner parameters, standardised by the surrogate's conditional."""

    def covariance(self) -> Array:
        return np.eye(len(self.block))

    def point(self, x: Array) -> Array:
        return self.laplace.surrogate.conditional(x).whiten(x[self.block])

    def move(self, x: Array, y: Array) -> Array:
        return super().move(x, self.laplace.surrogate.conditional(x).color(y))

    def target(self, x: Array) -> Target:
        upper = self.laplace.surrogate.conditional(x).upper

        def pull(g: Array) -> Array:
            return linalg.solve_triangular(upper, g[self.block], trans="T", check_finite=False)

        def relaxed(y: Array) -> Relaxed:
            value, gradient, violation, normal = self.posterior.relaxed(
                self.move(x, y), self.wanted
            )
            return Relaxed(
                value, pull(gradient), violation, None if normal is None else pull(normal)
            )

        return Target(lambda y: self.posterior.log_density(self.move(x, y)), relaxed)


PATHS = {"plain": Path, "sheared": Sheared, "transported": Transported, "whitened": Whitened}


def _inverse(precision: Array) -> Array:
    inverse = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))
    return (inverse + inverse.T) / 2
