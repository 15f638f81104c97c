"""How a block's vector maps to the whole state. Each map is a change of variables, so exact."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.mcmc.reflection import Oriented
from nsgp.mcmc.transport import Transport
from nsgp.samplers.base import Relaxed, Target


class Chart(NamedTuple):
    """The block's vector at the current state, its density, and the state at any other vector."""

    point: Array
    target: Target
    move: Callable[[Array], Array]


class Path:
    """Only the block moves."""

    def __init__(self, density: Oriented, laplace: Laplace, block: Array) -> None:
        self.density, self.laplace, self.block = density, laplace, block
        layout = laplace.posterior.layout
        self.wanted = frozenset(
            name for name in layout.slices if np.isin(layout.indices([name]), block).any()
        )

    def covariance(self) -> Array:
        return _inverse(self.laplace.precision[np.ix_(self.block, self.block)])

    def at(self, x: Array, rng: np.random.Generator) -> Chart:
        return self._linear(x[self.block], lambda y: self._replace(x, y), lambda g: g[self.block])

    def _replace(self, x: Array, y: Array) -> Array:
        moved = x.copy()
        moved[self.block] = y
        return moved

    def _linear(
        self, point: Array, move: Callable[[Array], Array], pull: Callable[[Array], Array]
    ) -> Chart:
        def relaxed(y: Array) -> Relaxed:
            value, gradient, violation, normal = self.density.relaxed(move(y), self.wanted)
            return Relaxed(
                value, pull(gradient), violation, None if normal is None else pull(normal)
            )

        def wall(y: Array) -> Array | None:
            normal = self.density.wall(move(y), self.wanted)
            return None if normal is None else pull(normal)

        target = Target(lambda y: self.density.log_density(move(y)), relaxed, wall)
        return Chart(point, target, move)


class Sheared(Path):
    """The other parameters follow their regression on the block, so correlation costs nothing."""

    def __init__(self, density: Oriented, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        columns = _inverse(laplace.precision)[:, block]
        self.marginal, self.wanted = columns[block], frozenset(laplace.posterior.layout.slices)
        self.shear = np.linalg.solve(self.marginal, columns.T).T

    def covariance(self) -> Array:
        return self.marginal

    def at(self, x: Array, rng: np.random.Generator) -> Chart:
        def move(y: Array) -> Array:
            return self._replace(x + self.shear @ (y - x[self.block]), y)

        return self._linear(x[self.block], move, lambda g: g @ self.shear)


class Transported(Path):
    """Hyperparameters move, and their weights with them; see `Transport`."""

    def __init__(self, density: Oriented, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        self.transport = Transport(laplace.surrogate, block)

    def covariance(self) -> Array:
        rows = [list(self.laplace.hierarchy.hyper).index(i) for i in self.block]
        return self.laplace.hyper_root[rows] @ self.laplace.hyper_root[rows].T

    def at(self, x: Array, rng: np.random.Generator) -> Chart:
        carry = self.transport.through(x, rng)

        def log_density(y: Array) -> float:
            moved, correction = carry(y)
            return correction + self.density.log_density(moved) if moved is not None else -math.inf

        def move(y: Array) -> Array:
            moved = carry(y)[0]
            return x if moved is None else moved

        return Chart(x[self.block], Target(log_density), move)


class Conditioned(Path):
    """Paths that use the surrogate's conditional, given the current hyperparameters."""

    def _conditional(self, x: Array) -> tuple[Array, Array]:
        """The mean and the precision, with the hyperparameters' places left at zero."""
        surrogate, inner = self.laplace.surrogate, self.laplace.hierarchy.inner
        given = surrogate.conditional(x) or surrogate.conditional(self.laplace.mode)
        assert given is not None
        mean, precision = np.zeros(len(x)), np.zeros((len(x), len(x)))
        mean[inner], precision[np.ix_(inner, inner)] = given.mean, given.upper.T @ given.upper
        return mean, precision


class Whitened(Conditioned):
    """The block is standardised, so one step size suits every value of the hyperparameters."""

    def covariance(self) -> Array:
        return np.eye(len(self.block))

    def at(self, x: Array, rng: np.random.Generator) -> Chart:
        mean, precision = self._conditional(x)
        upper = linalg.cholesky(precision[np.ix_(self.block, self.block)])
        root, point = linalg.lapack.dtrtri(upper)[0], upper @ (x - mean)[self.block]

        def move(y: Array) -> Array:
            return self._replace(x, x[self.block] + root @ (y - point))

        return self._linear(point, move, lambda g: g[self.block] @ root)


class Followed(Conditioned):
    """The latent weights follow their regression on the block."""

    def at(self, x: Array, rng: np.random.Generator) -> Chart:
        latent = self.laplace.hierarchy.latent
        rows = self._conditional(x)[1][latent]
        shear = np.zeros((len(x), len(self.block)))
        shear[latent] = -np.linalg.solve(rows[:, latent], rows[:, self.block])

        def move(y: Array) -> Array:
            return self._replace(x + shear @ (y - x[self.block]), y)

        return Chart(x[self.block], Target(lambda y: self.density.log_density(move(y))), move)


PATHS = {
    "plain": Path,
    "sheared": Sheared,
    "transported": Transported,
    "whitened": Whitened,
    "followed": Followed,
}


def _inverse(precision: Array) -> Array:
    inverse = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))
    return (inverse + inverse.T) / 2
