"""The coordinates in which a sampler sees its block. Each is a change of variables, so exact.

The Laplace approximation shapes them, so its quality affects speed and never the posterior.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.mcmc.reflection import ReflectedPosterior
from nsgp.mcmc.standardization import Standardization, expansion
from nsgp.mcmc.transport import transport_of
from nsgp.samplers.base import Relaxed, Target


class FullConditional(NamedTuple):
    """The block's vector at the current state, its density, and the state at any other vector."""

    point: Array
    target: Target
    to_state: Callable[[Array], Array]


class Reparameterization:
    """The identity: only the block moves.

    Attributes:
        path: What `Update.path` and saved runs call it. These spellings are released.
        note: What a printed plan says of it.
    """

    path, note = "plain", ""

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        self.density, self.laplace, self.block = density, laplace, block
        layout = laplace.posterior.layout
        self.wanted = frozenset(
            name for name in layout.slices if np.isin(layout.indices([name]), block).any()
        )

    def covariance(self) -> Array:
        return _inverse(self.laplace.precision[np.ix_(self.block, self.block)])

    def at(self, x: Array, rng: np.random.Generator) -> FullConditional:
        return self._linear(x[self.block], lambda y: self._replace(x, y), lambda g: g[self.block])

    def _replace(self, x: Array, y: Array) -> Array:
        moved = x.copy()
        moved[self.block] = y
        return moved

    def _linear(
        self, point: Array, to_state: Callable[[Array], Array], pull_back: Callable[[Array], Array]
    ) -> FullConditional:
        def relaxed(y: Array) -> Relaxed:
            value, gradient, violation, normal = self.density.relaxed(to_state(y), self.wanted)
            return Relaxed(
                value, pull_back(gradient), violation, None if normal is None else pull_back(normal)
            )

        def wall(y: Array) -> Array | None:
            normal = self.density.wall(to_state(y), self.wanted)
            return None if normal is None else pull_back(normal)

        target = Target(lambda y: self.density.log_density(to_state(y)), relaxed, wall)
        return FullConditional(point, target, to_state)


class Decorrelated(Reparameterization):
    """The other parameters keep their residuals from a linear regression on the block."""

    path, note = "sheared", ", decorrelated from the other parameters"

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        columns = _inverse(laplace.precision)[:, block]
        self.marginal, self.wanted = columns[block], frozenset(laplace.posterior.layout.slices)
        self.regression = np.linalg.solve(self.marginal, columns.T).T

    def covariance(self) -> Array:
        return self.marginal

    def at(self, x: Array, rng: np.random.Generator) -> FullConditional:
        def to_state(y: Array) -> Array:
            return self._replace(x + self.regression @ (y - x[self.block]), y)

        return self._linear(x[self.block], to_state, lambda g: g @ self.regression)


class PartiallyNoncentred(Reparameterization):
    """Hyperparameters move, and their weights with them; see `Transport`."""

    path, note = "transported", ", with the weights partially non-centred"

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        self.transport = transport_of(laplace.surrogate, block)

    def covariance(self) -> Array:
        rows = [list(self.laplace.hierarchy.hyper).index(i) for i in self.block]
        return self.laplace.hyper_root[rows] @ self.laplace.hyper_root[rows].T

    def at(self, x: Array, rng: np.random.Generator) -> FullConditional:
        transport = self.transport.through(x, rng)

        def log_density(y: Array) -> float:
            moved, correction = transport(y)
            return correction + self.density.log_density(moved) if moved is not None else -math.inf

        def to_state(y: Array) -> Array:
            moved = transport(y)[0]
            return x if moved is None else moved

        return FullConditional(x[self.block], Target(log_density), to_state)


class _Expanded(Reparameterization):
    """Those of a model whose weights act through scales. The block has the ridge's entries."""

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        self.expansion = expansion(laplace)
        self.groups, self.ridge = self.expansion.quadratic.groups, self.expansion.ridge
        if density.reflections or laplace.posterior.problem.bounds:
            raise ValueError(
                f"a {self.path} update does not suit reflections or bounds; use path='plain'"
            )
        self._require(np.flatnonzero(self.ridge.direction), "the SD's and the nugget's constants")

    def _require(self, entries: Array, what: str) -> None:
        if not np.isin(entries, self.block).all():
            raise ValueError(
                f"a {self.path} update must include {what}; otherwise use path='plain'"
            )


class Standardized(_Expanded):
    """All weights move with their scales; see `Standardization`."""

    path, note = "standardized", ", standardised given the scales"

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        self._require(np.append(self.groups.weights, self.groups.scales), "every weight and scale")

    def covariance(self) -> Array:
        variances, hyper = np.ones(len(self.laplace.mode)), self.laplace.hierarchy.hyper
        scales = np.isin(hyper, self.groups.scales)
        variances[hyper[scales]] = np.square(self.laplace.hyper_root[scales]).sum(axis=1)
        return np.diag(variances[self.block])

    def at(self, x: Array, rng: np.random.Generator) -> FullConditional:
        standard = Standardization(self.expansion, self.density, self.block, x)
        whole = functools.partial(self._replace, start := standard.from_state(x))

        def relaxed(y: Array) -> Relaxed:
            value, gradient = standard.value_and_grad(whole(y))
            return Relaxed(value, gradient[self.block])

        target = Target(lambda y: standard.log_density(whole(y)), relaxed)
        return FullConditional(start[self.block], target, lambda y: standard.to_state(whole(y)))


class Straightened(_Expanded):
    """The block moves along the `Ridge`. It is seen less its regression on the other parameters."""

    path, note = "straightened", ", along their ridge"

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        if not np.isin(block, self.groups.rest).all():
            raise ValueError(
                "a straightened update cannot include a weight or a scale; use path='plain'"
            )
        places = [list(self.groups.inner).index(i) for i in block]
        rows = self.expansion.quadratic.curvature[places]
        self.conditional = _inverse(rows[:, places] + np.eye(len(block)))
        rows[:, places] = 0
        self.regression = -self.conditional @ rows

    def covariance(self) -> Array:
        return self.conditional

    def at(self, x: Array, rng: np.random.Generator) -> FullConditional:
        groups, v = self.groups, self.ridge.straighten(x)
        products = groups.spreads(groups.ratios_at(x[groups.scales])) * x[groups.inner]
        offset = self.regression @ products

        def to_state(y: Array) -> Array:
            return self.ridge.bend(self._replace(v, y + offset))

        target = Target(lambda y: self.density.log_density(to_state(y)))
        return FullConditional(v[self.block] - offset, target, to_state)


class _GivenHyperparameters(Reparameterization):
    """Those that use the surrogate's conditional, given the current hyperparameters."""

    def _conditional(self, x: Array) -> tuple[Array, Array]:
        """The mean and the precision, with the hyperparameters' places left at zero."""
        surrogate, inner = self.laplace.surrogate, self.laplace.hierarchy.inner
        given = surrogate.conditional(x) or surrogate.conditional(self.laplace.mode)
        assert given is not None
        mean, precision = np.zeros(len(x)), np.zeros((len(x), len(x)))
        mean[inner], precision[np.ix_(inner, inner)] = given.mean, given.upper.T @ given.upper
        return mean, precision


class Whitened(_GivenHyperparameters):
    """The block is preconditioned, so one step size suits every value of the hyperparameters."""

    path, note = "whitened", ", whitened given the hyperparameters"

    def covariance(self) -> Array:
        return np.eye(len(self.block))

    def at(self, x: Array, rng: np.random.Generator) -> FullConditional:
        mean, precision = self._conditional(x)
        upper = linalg.cholesky(precision[np.ix_(self.block, self.block)])
        root, point = linalg.lapack.dtrtri(upper)[0], upper @ (x - mean)[self.block]

        def to_state(y: Array) -> Array:
            return self._replace(x, x[self.block] + root @ (y - point))

        return self._linear(point, to_state, lambda g: g[self.block] @ root)


class DecorrelatedFromWeights(_GivenHyperparameters):
    """The latent weights keep their residuals from a linear regression on the block."""

    path, note = "followed", ", decorrelated from the weights"

    def at(self, x: Array, rng: np.random.Generator) -> FullConditional:
        latent = self.laplace.hierarchy.latent
        rows = self._conditional(x)[1][latent]
        regression = np.zeros((len(x), len(self.block)))
        regression[latent] = -np.linalg.solve(rows[:, latent], rows[:, self.block])

        def to_state(y: Array) -> Array:
            return self._replace(x + regression @ (y - x[self.block]), y)

        target = Target(lambda y: self.density.log_density(to_state(y)))
        return FullConditional(x[self.block], target, to_state)


BY_PATH: dict[str, type[Reparameterization]] = {
    cls.path: cls
    for cls in (
        Reparameterization,
        Decorrelated,
        DecorrelatedFromWeights,
        PartiallyNoncentred,
        Standardized,
        Straightened,
        Whitened,
    )
}


def _inverse(precision: Array) -> Array:
    inverse = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))
    return (inverse + inverse.T) / 2
