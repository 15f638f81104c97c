"""Sparse Cholesky factors, by the CHOLMOD in CVXOPT."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import cvxopt
import numpy as np
from cvxopt import amd, cholmod
from scipy import sparse
from threadpoolctl import ThreadpoolController

import nsgp
from nsgp_compact.fill import factor_entries
from nsgp_compact.pairs import ADVICE, fits
from nsgp_compact.supernodes import Supernodes
from nsgp_compact.taper import Array

_SINGULAR = 1e-14  # a squared pivot over its diagonal entry, as in nsgp.Exact
# For each nonzero of L, with CHOLMOD's padding. Taking L out of CVXOPT makes several copies.
_DOUBLES_TO_FACTOR, _DOUBLES_TO_EXTRACT = 2.5, 9.0
_SYSTEM, _TRANSPOSED, _PERMUTE, _UNPERMUTE = 0, 5, 7, 8  # what cholmod.solve's `sys` means
_LOCK = threading.Lock()


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """CVXOPT brings its own BLAS, whose rounding would make draws depend on the threads."""
    with _LOCK, _blas().limit(limits=1):
        yield


def _converted(lower: sparse.csc_array) -> Any:
    entries = lower.tocoo()
    parts = entries.data.astype(float), entries.row.astype(int), entries.col.astype(int)
    return cvxopt.spmatrix(*map(cvxopt.matrix, parts), lower.shape)


def require_room(lower: sparse.csc_array, doubles: float = _DOUBLES_TO_FACTOR) -> None:
    """Raise `nsgp.TooLargeError` if the factor of a matrix with this pattern would not fit."""
    if not fits(doubles * (n := lower.shape[0]) * (n + 1) / 2):
        count = factor_entries(lower, np.ravel(amd.order(_converted(lower))))
        what = f"The factor of this support, with {count:,} nonzeros at {n:,} sites,"
        nsgp.require_memory(doubles * count, what, ADVICE)


class Factor:
    """`P K P' = L L'`, from K's lower triangle. Raises `LinAlgError` if K is singular."""

    def __init__(self, lower: sparse.csc_array) -> None:
        self.lower, matrix = lower, _converted(lower)
        self._factor = cholmod.symbolic(matrix)
        singular = np.linalg.LinAlgError(
            "the covariance is numerically singular for these fields; allow a larger nugget"
        )
        try:
            with _one_thread():
                cholmod.numeric(matrix, self._factor)
        except ArithmeticError:
            raise singular from None
        self.order = self._solve(np.arange(lower.shape[0]), _PERMUTE).astype(int)
        pivots = np.ravel(cholmod.diag(self._factor))
        if not np.all(pivots**2 > _SINGULAR * lower.diagonal()[self.order]):
            raise singular
        self.log_det = 2 * float(np.log(pivots).sum())

    def _solve(self, vector: Array, system: int) -> Array:
        out = cvxopt.matrix(np.ascontiguousarray(vector, dtype=float))
        with _one_thread():
            cholmod.solve(self._factor, out, sys=system)
        return np.array(out).ravel()

    def solve(self, vector: Array) -> Array:
        """`K^-1 vector`."""
        return self._solve(vector, _SYSTEM)

    def draw(self, rng: np.random.Generator) -> Array:
        """From N(0, K): it is K times a draw whose precision is K."""
        x = self._solve(self._solve(rng.standard_normal(len(self.order)), _TRANSPOSED), _UNPERMUTE)
        return self.lower @ x + self.lower.T @ x - self.lower.diagonal() * x

    def supernodes(self) -> Supernodes:
        """L itself. CVXOPT gives it up only once, so nothing can be solved afterwards."""
        require_room(self.lower, _DOUBLES_TO_EXTRACT)
        starts, rows, entries = (np.asarray(x).ravel() for x in cholmod.getfactor(self._factor).CCS)
        return Supernodes(starts, rows, entries, self.order)
