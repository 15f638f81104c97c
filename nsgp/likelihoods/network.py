"""The exact likelihood of replicates at one network of sites, each of which may have gaps.

One factor gives the precision Q of the whole network. A replicate that lacks the sites M has the
precision `Q - Q[:, M] Q[M, M]^-1 Q[M, :]`, and its log determinant gains that of `Q[M, M]`.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.fields import Fields, SumFields, gradient_of, independent_sets
from nsgp.likelihoods.base import InformationRoot, SumContext
from nsgp.likelihoods.gaussian import Factor, GaussianBound
from nsgp.likelihoods.replicates import inputs_within, sites_within
from nsgp.likelihoods.response import BoundOnGraph
from nsgp.machine.threads import serial_blas
from nsgp.spatial import dense
from nsgp.spatial.greedy import choose_graph
from nsgp.spatial.kernel import covariance
from nsgp.spatial.matern import Matern
from nsgp.spatial.neighbors import sort_sites
from nsgp.spatial.stations import places

_NEIGHBORS = 15  # for the information, which with full conditioning is quadratic in the sites


def network_of(context: SumContext) -> Array | None:
    """Each site's row in each replicate, or -1; None if separate factors would be cheaper."""
    if not (sets := independent_sets(context.fields)).any():
        return None
    site = sites_within(context, sets)
    # A site's second row in one replicate is a site of its own.
    order, repeat = sort_sites(np.column_stack([site, sets]))
    site[order] = places(np.column_stack([site[order], repeat]))[1]
    size, counts = site.max() + 1.0, np.bincount(sets).astype(float)
    if size**3 + np.sum((size - counts) ** 3) >= np.sum(counts**3):
        return None
    rows = np.full((int(size), len(counts)), -1)
    rows[site, sets] = np.arange(len(site))
    return rows


class _Gaps:
    """Those of some replicates that lack about as many sites, padded to one length."""

    def __init__(self, absent: Array, replicates: Array) -> None:
        own, self.replicates = absent[:, replicates].T, replicates[:, None]
        self.sites = np.argsort(~own, axis=1, kind="stable")[:, : own.sum(axis=1).max()]
        real = np.take_along_axis(own, self.sites, axis=1)
        self.pairs = real[:, :, None] & real[:, None]
        self.entries = self.sites[:, :, None] * len(absent) + self.sites[:, None]

    def invert(self, precision: Array) -> tuple[Array, float]:
        """Each `Q[M, M]^-1`, padded with zeros, and the sum of the `log |Q[M, M]|`."""
        blocks = np.where(self.pairs, precision.take(self.entries), np.eye(self.sites.shape[1]))
        log_det = 2 * np.log(np.einsum("lii->li", np.linalg.cholesky(blocks))).sum()
        return np.linalg.inv(blocks) * self.pairs, float(log_det)


class _Solved:
    """`products` are each replicate's precision times its data, (site, replicate, column)."""

    def __init__(self, fields: SumFields, gaps: list[_Gaps], data: Array, matern: Matern) -> None:
        size, count, _ = data.shape
        if not (factor := dense.Cholesky(np.zeros((size, 1)), fields, matern)).exists:
            raise np.linalg.LinAlgError
        self.log_det = count * factor.log_det()
        lower = np.tril(-factor.outer_less_inverse(np.zeros((size, 1)))[:size, :size])
        self.precision = lower + np.tril(lower, -1).T
        scores, filled, self.inverses = np.tensordot(self.precision, data, 1), data.copy(), []
        for own in gaps:
            inverse, log_det = own.invert(self.precision)
            filled[own.sites, own.replicates] -= inverse @ scores[own.sites, own.replicates]
            self.log_det += log_det
            self.inverses.append(inverse)
        self.products = np.tensordot(self.precision, filled, 1)


class BoundNetwork(GaussianBound):
    """`rows` are from `network_of`. The rows of a site get equal parts of its gradient."""

    def __init__(self, context: SumContext, rows: Array) -> None:
        n, sets = len(context.alike), independent_sets(context.fields)
        super().__init__(np.empty((n, 0)), 0.5)
        self._rows, self._typical, self._some = rows, context.fields, rows.max(axis=1)
        self._inputs = [x.take(self._some) for x in inputs_within(context.fields, sets)]
        sites, replicates = np.nonzero(rows >= 0)
        order = np.argsort(rows[sites, replicates])
        self._cells, self._counts = (sites[order], replicates[order]), np.bincount(sites)
        octave = np.frexp(np.sum(absent := rows < 0, axis=0))[1]
        self._gaps = [_Gaps(absent, np.flatnonzero(octave == i)) for i in np.unique(octave) if i]

    def _at_sites(self, fields: Fields) -> SumFields:
        own = fields.take(self._some)
        assert isinstance(own, SumFields)
        pairs = zip(own.processes, self._inputs, strict=True)
        return replace(own, processes=tuple(replace(x, inputs=inputs) for x, inputs in pairs))

    def _solve(self, columns: Array, own: SumFields) -> _Solved | None:
        if not np.isfinite(columns).all():
            raise core.InvalidFields
        data = np.zeros((*self._rows.shape, columns.shape[1]))
        data[self._cells] = columns
        try:
            with serial_blas:
                return _Solved(own, self._gaps, data, self.matern)
        except np.linalg.LinAlgError:
            return None

    def factorize(self, columns: Array, fields: Fields) -> Factor:
        if (solved := self._solve(columns, own := self._at_sites(fields))) is None:
            return Factor.failed(columns, fields)

        def gradient(transform: Array) -> Fields:
            (size, count), precision = self._rows.shape, solved.precision
            lost = np.zeros(size * size)
            for gaps, inverse in zip(self._gaps, solved.inverses, strict=True):
                lost += np.bincount(gaps.entries.ravel(), inverse.ravel(), len(lost))
            with serial_blas:
                flat = (scores := solved.products @ transform).reshape(size, -1)
                weights = flat @ flat.T + precision @ lost.reshape(size, size) @ precision
            weights -= count * precision
            found = core.covariance_adjoint(np.zeros((size, 1)), own, self.matern, weights)
            site, share = self._cells[0], 1 / self._counts
            spread = [[(x.T * share).T[site] for x in arrays] for arrays in found]
            return replace(gradient_of(fields, spread), mean=scores[..., 0][self._cells])

        return Factor(solved.log_det, columns.T @ solved.products[self._cells], gradient)

    def precision_products(self, columns: Array, fields: Fields) -> tuple[Array, Array]:
        if (solved := self._solve(columns, self._at_sites(fields))) is None:
            return np.full(columns.shape, np.nan), np.full(len(columns), np.nan)
        diagonal = np.tile(solved.precision.diagonal(), (self._rows.shape[1], 1))
        for gaps, inverse in zip(self._gaps, solved.inverses, strict=True):
            for replicate, sites, own in zip(gaps.replicates, gaps.sites, inverse, strict=True):
                cross = solved.precision[sites]
                diagonal[replicate] -= np.sum(cross * (own @ cross), axis=0)
        return solved.products[self._cells], diagonal.T[self._cells]

    @functools.cached_property
    def _by_neighbors(self) -> BoundOnGraph:
        return BoundOnGraph(choose_graph(self._typical, _NEIGHBORS))

    def information_roots(
        self, residual: Array, fields: Fields, nearby: Sequence[Matern], terms: int | None
    ) -> Iterator[InformationRoot]:
        return self._by_neighbors.information_roots(residual, fields, nearby, terms)

    def draw_residual(self, fields: Fields, rng: np.random.Generator) -> Array:
        own = self._at_sites(fields)
        with serial_blas:
            squares, axes = np.linalg.eigh(covariance(np.zeros(len(own.sd)), own))
            process = axes * np.sqrt(squares.clip(0)) @ rng.standard_normal(self._rows.shape)
        return process[self._cells] + fields.nugget * rng.standard_normal(len(fields.nugget))
