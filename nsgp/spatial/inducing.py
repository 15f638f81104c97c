"""Inducing values: single processes at some of the rows, which span a sum's broadest variation."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.fields import ProcessFields, SumFields, alone, gradient_of, zeros_like
from nsgp.spatial.greedy import identities
from nsgp.spatial.neighbors import sort_sites

_JITTER = 1e-8  # of an inducing value's variance: its noise, which keeps a smooth process solvable
_SAMPLED_ROWS = 2500  # among which they are chosen
_TRIED = 4  # rows for each inducing value, of which the best is taken
_EXHAUSTED = 1e-6  # of a process's variance: with less left, it needs no more values


def _rows_of_covariance(fields: SumFields, rows: Array) -> Array:
    nowhere = np.zeros((len(fields.mean), 1))
    return core.covariance(nowhere[: len(rows)], fields.take(rows), nowhere, fields, None, False)


class _Pivoting:
    """One process's Cholesky factor, with pivots drawn in proportion to the variance that is left.

    Unlike the furthest rows, such pivots lie where the data are.
    """

    def __init__(self, process: ProcessFields, most: int) -> None:
        self._fields, self._left = alone(process), process.variance
        self._factor, self._count = np.empty((most, len(self._left))), 0
        self._least, self._rng = _EXHAUSTED * self._left, np.random.default_rng(0)
        self._propose()

    def _propose(self) -> None:
        """Set the next `row`, and the variance that it would remove."""
        self.gain, left = 0.0, np.where(self._left > self._least, self._left, 0)
        if left.any():
            rows, done = self._rng.choice(len(left), _TRIED, p=left / left.sum()), self._count
            columns = _rows_of_covariance(self._fields, rows)
            columns -= self._factor[:done, rows].T @ self._factor[:done]
            columns /= np.sqrt(left[rows, None])
            best = np.argmax(gains := np.einsum("ij,ij->i", columns, columns))
            self.row, self.gain, self._column = rows[best], float(gains[best]), columns[best]

    def take(self) -> None:
        self._factor[self._count], self._count = self._column, self._count + 1
        self._left = self._left - self._column**2
        self._propose()


def choose_inducing(fields: SumFields, most: int) -> Array:
    """A process and a row for each value, (count, 2), taken for the variance that they remove."""
    order = sort_sites(identities(fields))[0]  # so that the order of the rows does not matter
    rows = np.random.default_rng(0).permutation(order)[:_SAMPLED_ROWS]
    each = [_Pivoting(process, most) for process in fields.take(rows).processes]
    found: list[tuple[int, int]] = []
    while len(found) < most and each[best := int(np.argmax([x.gain for x in each]))].gain:
        found.append((best, rows[each[best].row]))
        each[best].take()
    return np.reshape(found, (-1, 2))


def checked_inducing(table: Array, fields: SumFields) -> Array:
    """The result of `choose_inducing`, which may come from a file."""
    limits = len(fields.processes), len(fields.mean)
    if np.shape(table)[1:] != (2,) or not np.all(
        (table >= 0) & (table < limits) & (table % 1 == 0)
    ):
        raise ValueError("the inducing values are not each a process and a row")
    return table.astype(np.intc)


class Basis:
    """`columns` V, (n, rank), such that V V' is the covariance that the inducing values explain.

    With C one process's covariance and L L' that of its values u, its part of V is `C[:, u] L^-T`.
    Zeros fill V up to a multiple of 8 columns. A failed factor raises a LinAlgError.
    """

    def __init__(self, fields: SumFields, table: Array) -> None:
        self.fields, self._table, self._lowers = fields, table, list[Array]()
        self.columns = np.zeros((len(fields.mean), -(-len(table) // 8) * 8))
        for p, rows, own in self._parts():
            cross = _rows_of_covariance(alone(fields.processes[p]), rows)
            inner = cross[:, rows] * (1 + _JITTER * np.eye(len(rows)))
            self._lowers.append(lower := linalg.cholesky(inner, lower=True, check_finite=False))
            options = {"side": True, "lower": True, "trans_a": True, "overwrite_b": True}
            self.columns[:, own] = blas.dtrsm(1.0, lower, cross.T, **options)

    def _parts(self) -> Iterator[tuple[int, Array, slice]]:
        start = 0
        for p in np.unique(self._table[:, 0]):
            rows = self._table[self._table[:, 0] == p, 1]
            yield p, rows, slice(start, start := start + len(rows))

    def pull_back(self, slope: Array) -> SumFields:
        """The gradient in the fields of a function of V V', from its gradient in V."""
        zero = zeros_like(self.fields)
        assert isinstance(zero, SumFields)
        processes = list(zero.processes)
        for (p, rows, own), lower in zip(self._parts(), self._lowers, strict=True):
            inverse = linalg.solve_triangular(lower, np.eye(len(rows)), lower=True)
            weights = inverse.T @ slope[:, own].T
            inner = weights @ self.columns[:, own] @ inverse
            weights[:, rows] -= inner / 2 * (1 + _JITTER * np.eye(len(rows)))
            single = alone(self.fields.processes[p])
            found = gradient_of(single, core.cross_adjoint(single, rows, weights))
            assert isinstance(found, SumFields)
            processes[p] = found.processes[0]
        return SumFields(
            zero.mean, zero.sd, zero.nugget, zero.anisotropy, processes=tuple(processes)
        )
