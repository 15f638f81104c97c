"""The Laplace approximation with its corrections for skewness: candidates and their density."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.normal import Conditional
from nsgp.laplace.skewness import Density, Skew

# A parameter is weakly identified if its posterior SD is above this share of its scale. Within
# less, a likelihood is close to quadratic. Where it is costly, the second share applies.
_WEAK, _WEAK_IF_COSTLY = 0.1, 0.3
# Beyond so many sites a likelihood is costly, and beyond so many weights a factorisation is.
MANY_SITES, MANY_WEIGHTS = 1000, 300
# In log density. Far from the mode neither the surrogate nor the weights' log volume holds, so a
# profile that rises higher than this is not followed.
_LARGEST_RISE = 2.0
_FEATURES = 12  # gradients of the integrated mean's conditional, or one for each coefficient


class Hyperparameters(NamedTuple):
    """One value of them, within x and within the centred vector y, and the normal given it."""

    x: Array
    y: Array
    given: Conditional
    log_density: float


class Proposal:
    """Two maps from standard normal vectors: to the hyperparameters, and to the inner parameters.

    The first is corrected by the surrogate's marginal, and the second by the true density at the
    hyperparameters' mode.
    """

    def __init__(self, laplace: Laplace) -> None:
        self.laplace, self.posterior, self.hierarchy = laplace, laplace.posterior, laplace.hierarchy
        self.many_sites = len(self.posterior.problem.z) > MANY_SITES
        self._basis_skew, self._inner_skew = self._skew_of_basis(), self._skew_of_inner()

    def _skew_of_basis(self) -> Skew:
        laplace, places = self.laplace, self.hierarchy.basis_parameters

        def point(white: Array) -> Array:
            y = laplace.point.copy()
            y[places] += laplace.basis_root @ white
            return y

        def value(white: Array) -> float:
            given = laplace.surrogate.conditional(point(white))
            return -math.inf if given is None else given.log_evidence

        def value_and_grad(white: Array) -> tuple[float, Array]:
            marginal, gradient = laplace.surrogate.marginal(point(white))
            return marginal, gradient @ laplace.basis_root

        costly = len(self.hierarchy.latent) > MANY_WEIGHTS
        weak = np.linalg.norm(laplace.basis_root, axis=1) > _WEAK * self.posterior.scales[places]
        density = Density(value, value_and_grad, self.many_sites, costly, _LARGEST_RISE)
        return Skew(density, laplace.basis_root[weak])

    def _skew_of_inner(self) -> Skew:
        """From the true density, which has no margin inside the bounds as the search's has."""
        h, objective, given = self.hierarchy, self.laplace.objective, self.laplace.given
        centre = h.inner_of(self.laplace.point)

        def point(white: Array) -> Array | None:
            y = h.with_inner(self.laplace.point, centre + given.deviation(white))
            return y if self.posterior.excess(h.at_reference(y)) < 0 else None

        def value(white: Array) -> float:
            return -math.inf if (y := point(white)) is None else objective.value(y, margin=0)

        def value_and_grad(white: Array) -> tuple[float, Array]:
            if (y := point(white)) is None:
                return -math.inf, np.zeros(len(white))
            found, gradient = objective(y, margin=0)
            return found, given.pull_back(gradient)

        rows = np.pad(linalg.inv(given.marginal_factor(len(h.rest))), [(0, 0), (len(h.latent), 0)])
        # With weights, ridges are kept straight. One that bends would find weights with more power
        # to fit the noise, since their log volume is known only near the mode.
        integrated = len(h.hyper) > 0
        share = _WEAK_IF_COSTLY if integrated and self.many_sites else _WEAK
        weak = np.linalg.norm(rows, axis=1) > share * self.posterior.scales[h.rest]
        rise = _LARGEST_RISE if integrated else math.inf
        return Skew(Density(value, value_and_grad, self.many_sites, integrated, rise), rows[weak])

    def hyperparameters(self, normal: Array) -> Hyperparameters | None:
        """From standard normal scores, in the order of `Hierarchy.hyper`; None if absurd."""
        h, laplace, x = self.hierarchy, self.laplace, self.laplace.point.copy()
        if not len(normal):
            return Hyperparameters(x, x, laplace.given, 0.0)
        of_basis, of_scales = np.split(normal, [len(h.basis_parameters)])
        (white,), (first,) = self._basis_skew(of_basis[None])
        x[h.basis_parameters] += laplace.basis_root @ white
        x[h.scales.entries], second = laplace.scales_at(of_scales)
        given = laplace.surrogate.conditional(y := h.centred(x))
        return None if given is None else Hyperparameters(x, y, given, first + second)

    def candidates(self, hyper: Hyperparameters, normal: Array) -> tuple[Array, Array]:
        """Vectors x from standard normal rows, and their log densities less a constant.

        A vector that is out of bounds has NaN.
        """
        h, laplace = self.hierarchy, self.laplace
        white, log_density = self._inner_skew(normal)
        x = np.tile(hyper.x, (len(normal), 1))
        # The surrogate's own mode is one more Newton step away, and that step was not tried.
        centre = hyper.given.mean + h.inner_of(laplace.point) - laplace.given.mean
        x[:, h.inner] = centre + hyper.given.deviation(white)
        log_density += hyper.log_density - hyper.given.log_volume()
        if self.posterior.problem.bounds:
            log_density[[not self.posterior.excess(row) < 0 for row in x]] = np.nan
        return x, log_density

    @functools.cached_property
    def _mean_gradients(self) -> Array:
        x = self.hierarchy.at_reference(self.laplace.point)
        coefficients = self.posterior.problem.layout.size - self.posterior.size
        return self.posterior.mean_gradients(x, max(coefficients, _FEATURES))

    def features(self, hyper: Hyperparameters, x: Array) -> Array:
        """For each row of x, a few numbers that nearly fix the integrated mean's conditional."""
        h = self.hierarchy
        if not len(h.latent):
            return x
        # Weights are too many to serve as features, so the conditional's first-order change does.
        change = self.laplace.surrogate.first_order(self._mean_gradients, hyper.y, x[:, h.inner])
        return np.hstack([change, x[:, h.rest]])
