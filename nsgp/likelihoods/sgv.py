"""The sparse general Vecchia likelihood (Katzfuss and Guinness 2021)."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from nsgp._ext import core
from nsgp._ext.vecchia import elimination, sparse
from nsgp.common.arguments import Array
from nsgp.fields import Fields, gradient_of
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.likelihoods.gaussian import Factor
from nsgp.likelihoods.vecchia import VecchiaBound, VecchiaLikelihood, bind_vecchia
from nsgp.spatial.neighborhoods import sparse_general_neighborhoods


class SGV(VecchiaLikelihood):
    """`p(y, z) = prod_i p(y_i | y_qy(i), z_qz(i)) p(z_i | y_i)` with the process y integrated out.

    The k nearest earlier sites are split into latent ones, qy(i), and observed ones, qz(i), so that
    the integral needs no fill. It gains on NNGP when k is small and the nugget large, and equals
    NNGP when the nugget is zero. O(n k^3). It is `Model`'s default beyond 400 rows if the
    smoothness is fixed at 1.5 or less. Its predictor is `AdaptiveKriging`.

    With y integrated out the density has no local terms, so its `information` is that of the
    responses on the same conditioning sets, with every neighbour observed.

    Args:
        neighbors: k. From n - 1 on, the likelihood is exact.
        ordering: "maxmin", in which each site is the furthest from all those before it, or "given"
            for the order of the rows.
        pool_repeats: Whether rows with equal coordinates count as one site, as in `NNGP`.
    """

    def bind(self, coords: ArrayLike, smoothness: float = 0.5) -> BoundLikelihood:
        return bind_vecchia(_BoundSGV, self, coords, smoothness)


class _BoundSGV(VecchiaBound):
    def __init__(self, coords: Array, smoothness: float, neighbors: int, ordering: str) -> None:
        super().__init__(coords, smoothness)
        self.plan, self._tree = sparse_general_neighborhoods(coords, neighbors, ordering)

    def factorize(self, columns: Array, fields: Fields) -> Factor:
        plan, tree, matern = self.plan, self._tree, self.matern
        scalars, vectors, weights = core.condition(plan, fields, matern, columns, tree.first, False)
        log_det, gram, cross = elimination.factorize(tree, scalars, vectors, weights)

        kept = [(scalars, vectors, weights, cross)]

        def adjoints(transform: Array) -> tuple[Array, Array, Array]:
            # Popped, so that the factor is freed before the sweep that sets the peak memory.
            scalars, terms, weights, cross = kept.pop()
            terms = terms.reshape(-1, len(transform)).dot(transform).reshape(len(terms), 3, -1)
            return elimination.adjoint(tree, scalars, terms, weights, cross)

        def gradient(transform: Array) -> Fields:
            bars, data = adjoints(transform), columns.dot(transform)
            found = core.condition_adjoint(plan, fields, matern, data, tree.first, *bars)
            return gradient_of(fields, found)

        return Factor(log_det, gram, gradient)

    @functools.cached_property
    def _observed_pattern(self) -> tuple[Array, Array, Array, Array]:
        """Which weights are latent, and the observed ones grouped by the node that they read."""
        plan = self.plan
        rows = plan.neighbor_rows()
        latent = np.arange(plan.k) < self._tree.latent[:, None]
        entries = np.flatnonzero(~latent & (rows >= 0))
        read = np.argsort(plan.targets)[rows.ravel()[entries]]
        entries = entries[np.argsort(read, kind="stable")]
        first = np.append(0, np.bincount(read, minlength=plan.count).cumsum()).astype(np.int64)
        return latent, first, (entries // plan.k).astype(np.intc), entries

    def precision_products(self, columns: Array, fields: Fields) -> tuple[Array, Array]:
        plan, tree = self.plan, self._tree
        latent, first_user, users, entries = self._observed_pattern
        scalars, vectors, weights = plan.regress(fields, self.matern, columns)
        packed = np.append(weights[latent], 0)
        log_det, _, cross = elimination.factorize(tree, scalars, vectors, packed)
        if not np.isfinite(log_det):
            return np.full(columns.shape, np.nan), np.full(plan.count, np.nan)
        own, offsets = np.empty((2, *columns.shape))
        for c in range(columns.shape[1]):  # the adjoint gives one column's own data at a time
            terms = np.ascontiguousarray(vectors[:, :, c : c + 1])
            bars = elimination.adjoint(tree, scalars, terms, packed, cross)
            own[plan.targets, c], offsets[:, c] = bars[0][:, 2], bars[1][:, 0]
        diagonal = np.empty(plan.count)
        diagonal[plan.targets] = sparse.precision_diagonal(
            tree, scalars, packed, cross, first_user, users, weights.ravel()[entries]
        )
        return -own - plan.scatter(weights * ~latent, offsets), diagonal
