"""Vecchia's approximation to what a sum's inducing values leave of its covariance.

If processes run over different axes, a row's neighbours in one are strangers in the other. No few
of them then show each process's broad variation, which a plain approximation would count again in
every row, and so be far too sure of the mean and the ranges. Here `z = V w + e`, where w is
standard normal and is integrated out, and only e is approximated by its neighbours.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.fields import Fields, SumFields, added, gradient_of
from nsgp.likelihoods.gaussian import Factor, GaussianBound
from nsgp.likelihoods.response import BoundOnGraph
from nsgp.machine.threads import serial_blas
from nsgp.spatial.dense import SINGULAR
from nsgp.spatial.greedy import Graph
from nsgp.spatial.inducing import Basis


class _Regression:
    """Each target's regression on its neighbours, for data columns Z and the basis V.

    Attributes:
        errors: Of the targets, in Z and then in V, (n, columns + rank).
        root: R, where R R' is the covariance of w given z.
        fitted: The mean of w given each column of Z, (rank, columns).
    """

    def __init__(self, bound: "BoundFullScale", columns: Array, fields: Fields) -> None:
        assert isinstance(fields, SumFields)
        self.plan, self.basis = plan, basis = bound.plan, Basis(fields, bound.inducing)
        self.data, count = np.hstack([columns, basis.columns]), columns.shape[1]
        self.rank = basis.columns.shape[1]
        scalars, vectors, self.weights = plan.regress(
            fields, bound.matern, self.data, rank=self.rank
        )
        self.errors, self.variance = vectors[:, 1] - vectors[:, 0], scalars[:, 0] + scalars[:, 1]
        del vectors
        if not np.all(self.variance > SINGULAR * fields.sd[plan.targets] ** 2):
            raise np.linalg.LinAlgError
        white = self.errors / np.sqrt(self.variance)[:, None]
        gram = white.T @ white
        upper = linalg.cholesky(gram[count:, count:] + np.eye(self.rank), check_finite=False)
        self.root = linalg.solve_triangular(upper, np.eye(self.rank), check_finite=False)
        self.fitted = self.root @ (explained := self.root.T @ gram[count:, :count])
        self.log_det = float(np.log(self.variance).sum() + 2 * np.log(upper.diagonal()).sum())
        self.gram = gram[:count, :count] - explained.T @ explained

    def spread(
        self, values: Array, weights: Array | None = None, own: Array | float = 1.0
    ) -> Array:
        """The adjoint of taking errors: each target's `values` go to it and to its neighbours."""
        found = self.plan.scatter(-self.weights if weights is None else weights, values)
        found[self.plan.targets] += own * values
        return found


class BoundFullScale(BoundOnGraph):
    """Its information is that of the neighbours alone, which overstates it for broad effects."""

    def __init__(self, graph: Graph, inducing: Array) -> None:
        super().__init__(graph)
        self.inducing = inducing

    def differentiate(self, residual: Array, fields: Fields) -> tuple[float, Fields | None]:
        return GaussianBound.differentiate(self, residual, fields)

    @np.errstate(all="ignore")
    def factorize(self, columns: Array, fields: Fields) -> Factor:
        try:
            with serial_blas:
                found = _Regression(self, columns, fields)
        except np.linalg.LinAlgError:
            return Factor.failed(columns, fields)
        return Factor(found.log_det, found.gram, lambda t: self._gradient(found, t, fields))

    @np.errstate(all="ignore")
    def _gradient(self, found: _Regression, transform: Array, fields: Fields) -> Fields:
        """That given w, averaged over w's distribution given the data."""
        plan, count, rank = self.plan, len(transform), found.rank
        whole = linalg.block_diag(transform, found.root)
        whole[count:, : transform.shape[1]] = -found.fitted @ transform
        with serial_blas:
            scores = found.errors @ whole / found.variance[:, None]
            variance_bar = (np.einsum("ij,ij->i", scores, scores) - 1 / found.variance) / 2
            mean, offset_bar = found.spread(scores[:, :1])[:, 0], scores @ whole.T
            del scores
            bars = np.column_stack([variance_bar, variance_bar, 0 * variance_bar])
            first, p = plan.k * np.arange(plan.count + 1), np.zeros(plan.count * plan.k + 1)
            arguments = found.data, first, bars, offset_bar, p, rank
            direct = gradient_of(
                fields, core.condition_adjoint(plan, fields, self.matern, *arguments)
            )
            # A neighbourhood's covariance has the adjoint (a p' + p a') / 2, and loses V V'.
            basis, p = found.basis.columns, p[:-1].reshape(plan.count, plan.k)
            along_p = plan.gather(p, basis) + variance_bar[:, None] * basis[plan.targets]
            slope = -found.spread(offset_bar[:, count:] + along_p)
            slope -= found.spread(found.errors[:, count:], p, variance_bar[:, None])
            return replace(added(direct, found.basis.pull_back(slope)), mean=mean)

    def precision_products(self, columns: Array, fields: Fields) -> tuple[Array, Array]:
        count = columns.shape[1]
        with serial_blas:
            try:
                found = _Regression(self, columns, fields)
            except np.linalg.LinAlgError:
                return np.full(columns.shape, np.nan), np.full(len(columns), np.nan)
            precision = 1 / found.variance[:, None]
            products = found.spread(precision * found.errors)
            diagonal = found.spread(precision, found.weights**2)[:, 0]
            leverage = np.sum((products[:, count:] @ found.root) ** 2, axis=1)
            return products[:, :count] - products[:, count:] @ found.fitted, diagonal - leverage

    def draw_residual(self, fields: Fields, rng: np.random.Generator) -> Array:
        assert isinstance(fields, SumFields)
        basis = Basis(fields, self.inducing).columns
        broad = basis @ rng.standard_normal(basis.shape[1])
        return broad + self.plan.simulate(fields, self.matern, rng, basis)
