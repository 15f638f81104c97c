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
from nsgp.mcmc.ridge import Ridge
from nsgp.mcmc.standardization import Standardization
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
        self.hierarchy, self.wanted = laplace.hierarchy, laplace.posterior.layout.names_at(block)

    def covariance(self) -> Array:
        return _inverse(self.laplace.precision[np.ix_(self.block, self.block)])

    def at(self, x: Array) -> FullConditional:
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


class Whitened(Reparameterization):
    """The block is preconditioned, so one step size suits every value of the hyperparameters."""

    path, note = "whitened", ", whitened given the hyperparameters"

    def covariance(self) -> Array:
        return np.eye(len(self.block))

    def at(self, x: Array) -> FullConditional:
        inner = self.hierarchy.inner
        given = self.laplace.conditional(x) or self.laplace.conditional(self.laplace.mode)
        assert given is not None
        mean, precision = np.zeros(len(x)), np.zeros((len(x), len(x)))
        mean[inner], precision[np.ix_(inner, inner)] = given.mean, given.upper.T @ given.upper
        upper = linalg.cholesky(precision[np.ix_(self.block, self.block)])
        root, point = linalg.lapack.dtrtri(upper)[0], upper @ (x - mean)[self.block]

        def to_state(y: Array) -> Array:
            return self._replace(x, x[self.block] + root @ (y - point))

        return self._linear(point, to_state, lambda g: g[self.block] @ root)


class PartiallyNoncentred(Reparameterization):
    """Hyperparameters move while the whitened inner parameters, `U (inner - m)`, stay fixed.

    Given the hyperparameters, the inner parameters are about N(m, (U'U)^-1). So where the data
    inform a field it is kept, as in a centred update, and elsewhere the weights are, as in a
    non-centred one. The Jacobian is 1 / det U. The weights of other knot GPs do not move.
    """

    path, note = "transported", ", with the weights partially non-centred"

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        self.surrogate = laplace.partial(block)

    def covariance(self) -> Array:
        rows = [list(self.hierarchy.hyper).index(i) for i in self.block]
        return self.laplace.hyper_root[rows] @ self.laplace.hyper_root[rows].T

    def at(self, x: Array) -> FullConditional:
        inner, point, conditional = self.surrogate.entries, x[self.block], self.surrogate.given(x)
        if (here := conditional(x)) is None:  # no move leads here, so none may leave
            return FullConditional(point, Target(lambda y: -math.inf), lambda y: x)
        white = here.whiten(x[inner])
        # The state and its log Jacobian at each point, since a sampler returns one that it tried.
        known = {point.tobytes(): (x, here.log_volume())}

        def moved(y: Array) -> tuple[Array, float]:
            if (key := y.tobytes()) not in known:
                state, known[key] = self._replace(x, y), (x, -math.inf)
                if (there := conditional(state)) is not None:
                    state[inner] = there.color(white)
                    known[key] = state, there.log_volume()
            return known[key]

        def log_density(y: Array) -> float:
            state, log_jacobian = moved(y)
            return log_jacobian + self.density.log_density(state)

        return FullConditional(point, Target(log_density), lambda y: moved(y)[0])


class _AlongRidge(Reparameterization):
    """The base of those that need all weights to act through scales, and that use the `Ridge`."""

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        if self.hierarchy.fields or not len(self.hierarchy.scales):
            raise ValueError(
                "this update needs latent weights that all have a `scaled_by`; otherwise use "
                "path='plain'"
            )
        self.quadratic = laplace.surrogate.quadratic(laplace.point)
        self.ridge = Ridge(laplace.posterior, self.hierarchy.rest, laplace.mode)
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


class Standardized(_AlongRidge):
    """All weights move with their scales; see `Standardization`."""

    path, note = "standardized", ", standardised given the scales"

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        self._require(
            np.append(self.hierarchy.latent, self.hierarchy.hyper), "every weight and scale"
        )

    def covariance(self) -> Array:
        variances = np.ones(len(self.laplace.mode))
        variances[self.hierarchy.hyper] = self.laplace.hyper_root.diagonal() ** 2
        return np.diag(variances[self.block])

    def at(self, x: Array) -> FullConditional:
        standard = Standardization(self.quadratic, self.ridge, self.density, self.block, x)
        whole = functools.partial(self._replace, start := standard.from_state(x))

        def relaxed(y: Array) -> Relaxed:
            value, gradient = standard.value_and_grad(whole(y))
            return Relaxed(value, gradient[self.block])

        target = Target(lambda y: standard.log_density(whole(y)), relaxed)
        return FullConditional(start[self.block], target, lambda y: standard.to_state(whole(y)))


class Straightened(_AlongRidge):
    """The block moves along the `Ridge`. It is seen less its regression on the other parameters."""

    path, note = "straightened", ", along their ridge"

    def __init__(self, density: ReflectedPosterior, laplace: Laplace, block: Array) -> None:
        super().__init__(density, laplace, block)
        if not np.isin(block, self.hierarchy.rest).all():
            raise ValueError(
                "a straightened update cannot include a weight or a scale; use path='plain'"
            )
        places = [list(self.hierarchy.inner).index(i) for i in block]
        rows = self.quadratic.curvature.dense[places]
        self.conditional = _inverse(rows[:, places] + np.eye(len(block)))
        rows[:, places] = 0
        self.regression = -self.conditional @ rows

    def covariance(self) -> Array:
        return self.conditional

    def at(self, x: Array) -> FullConditional:
        v = self.ridge.straighten(x)
        offset = self.regression @ self.hierarchy.centred(x)[self.hierarchy.inner]

        def to_state(y: Array) -> Array:
            return self.ridge.bend(self._replace(v, y + offset))

        target = Target(lambda y: self.density.log_density(to_state(y)))
        return FullConditional(v[self.block] - offset, target, to_state)


BY_PATH: dict[str, type[Reparameterization]] = {
    cls.path: cls
    for cls in (Reparameterization, PartiallyNoncentred, Standardized, Straightened, Whitened)
}
# Released plans and saved runs may have these too. Their samplers saw the block's own entries.
BY_PATH |= dict.fromkeys(["sheared", "followed"], Reparameterization)


def _inverse(precision: Array) -> Array:
    inverse = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))
    return (inverse + inverse.T) / 2
