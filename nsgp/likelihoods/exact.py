"""The exact Gaussian likelihood."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nsgp._ext import core
from nsgp.common.arguments import Array, coordinate_array, require_memory
from nsgp.fields import Fields, gradient_of
from nsgp.likelihoods.base import BoundLikelihood, InformationRoot, Likelihood, SumContext
from nsgp.likelihoods.gaussian import Factor, GaussianBound
from nsgp.likelihoods.information import dense_information
from nsgp.likelihoods.network import BoundNetwork, network_of
from nsgp.likelihoods.replicates import bind_replicates
from nsgp.machine.threads import serial_blas
from nsgp.predictors.base import Predictor
from nsgp.predictors.exact import ExactKriging
from nsgp.spatial import dense
from nsgp.spatial.greedy import identities
from nsgp.spatial.kernel import covariance
from nsgp.spatial.matern import Matern
from nsgp.spatial.neighbors import maxmin

_ROWS_TOGETHER = 64  # small replicates share one matrix, since each call has a fixed cost


class Exact(Likelihood):
    """`z ~ N(mean, C + diag(nugget^2))`, where C, (n, n), is `nsgp.covariance`.

    It takes O(n^3) time and O(n^2) memory for n rows, and is `Model`'s default up to 400. A size
    that cannot fit in memory is a `TooLargeError`. Its predictor is `ExactKriging`. No jitter is
    added: the density is -inf where the matrix cannot be factorised.

    For replicates, n is the number of sites. Those at one network share a single factor, even with
    gaps, and it is the default for up to 400 such sites. Others are factorised apart.
    """

    def bind(self, coords: ArrayLike, smoothness: float = 0.5) -> BoundLikelihood:
        sites = coordinate_array(coords)
        n = len(sites)
        require_memory(n * n, f"Exact on {n:,} sites", "Use likelihood=nsgp.SGV() or nsgp.NNGP().")
        return _BoundExact(sites, smoothness)

    def bind_sum(self, context: SumContext) -> BoundLikelihood:
        def bind(rows: Array, _: int) -> GaussianBound:
            n = len(rows)
            require_memory(n * n, f"Exact on {n:,} sites", "Use likelihood=nsgp.NNGP().")
            return _BoundExact(identities(context.fields.take(rows)), 0.5)

        if (network := network_of(context)) is not None:
            size = len(network)
            require_memory(
                6 * size * size, f"Exact on {size:,} sites", "Use likelihood=nsgp.NNGP()."
            )
            return BoundNetwork(context, network)
        return bind_replicates(context, bind, _ROWS_TOGETHER)

    def predictor(self, sites: int, joint: bool) -> Predictor:
        return ExactKriging()


class _BoundExact(GaussianBound):
    def __init__(self, coords: Array, smoothness: float) -> None:
        super().__init__(coords, smoothness)
        self._coords = coords.copy()

    def factorize(self, columns: Array, fields: Fields) -> Factor:
        def gradient(transform: Array) -> Fields:
            with serial_blas:
                solved = factor.solve(white @ transform, transposed=True)
                weights = factor.outer_less_inverse(solved)
            found = core.covariance_adjoint(self._coords, fields, self.matern, weights)
            return replace(gradient_of(fields, found), mean=solved[:, 0])

        if len(columns) <= dense.LARGEST_IN_CACHE:
            small = core.ExactFactor(self._coords, fields, self.matern, columns, dense.SINGULAR)
            return Factor(
                small.log_det, small.gram, lambda t: gradient_of(fields, small.gradient(t))
            )
        if not np.isfinite(columns).all():
            raise core.InvalidFields
        with serial_blas:
            factor = dense.Cholesky(self._coords, fields, self.matern)
            if not factor.exists:
                return Factor.failed(columns, fields)
            white = factor.solve(columns)
            return Factor(factor.log_det(), white.T @ white, gradient)

    @functools.cached_property
    def _order(self) -> Array:
        """The information's terms depend on an order, which should not be that of the rows."""
        return maxmin(self._coords)

    def information_roots(
        self, residual: Array, fields: Fields, nearby: Sequence[Matern], terms: int | None
    ) -> Iterator[InformationRoot]:
        return dense_information(self._coords, self._order, residual, fields, self.matern, nearby)

    def precision_products(self, columns: Array, fields: Fields) -> tuple[Array, Array]:
        n = len(self._coords)
        if not np.isfinite(columns).all():
            raise core.InvalidFields
        with serial_blas:
            if not (factor := dense.Cholesky(self._coords, fields, self.matern)).exists:
                return np.full(columns.shape, np.nan), np.full(n, np.nan)
            products = factor.solve(factor.solve(columns), transposed=True)
            return products, -factor.outer_less_inverse(np.zeros((n, 1))).diagonal()[:n]

    def draw_residual(self, fields: Fields, rng: np.random.Generator) -> Array:
        with serial_blas:
            process = dense.draw(covariance(self._coords, fields, self.matern.smoothness), rng)
        return process + fields.nugget * rng.standard_normal(len(process))
