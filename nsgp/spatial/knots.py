"""A stationary Matern basis on knots: P(range) V(range)^(-1/2)."""

import contextlib
import contextvars
import functools
import math
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.machine.threads import serial_blas
from nsgp.spatial.coordinates import box_diagonal
from nsgp.spatial.matern import matern, series

# Added to V's diagonal at every range, so the basis is smooth where V is nearly singular.
REGULARIZATION = 1e-8
_NODES = np.cos(np.pi * np.arange(9) / 8)
_ORDERS = np.arange(len(_NODES))
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_DERIVATIVE = chebyshev.chebder(np.eye(len(_NODES)))
_PIECE = 0.125  # in log range
_VALUE_AND_SLOPE = np.array(
    [np.eye(len(_NODES)), np.pad(2 / _PIECE * _DERIVATIVE.T, [(0, 0), (0, 1)])]
)
_CACHE_BYTES = 2**27
# Matrices for this many ranges are kept, unless P has more entries than fit in a cache.
_KEPT, _LARGEST_KEPT = 8, 2**17
_TILE = 200  # sites whose correlations are made at once, so that they stay in cache
_BASES: "weakref.WeakValueDictionary[Any, KnotBasis]" = weakref.WeakValueDictionary()
_once = contextvars.ContextVar("once", default=False)


@contextlib.contextmanager
def evaluated_once() -> Iterator[None]:
    """A context in which no range comes again and no derivative follows, so P is not kept."""
    token = _once.set(True)
    try:
        yield
    finally:
        _once.reset(token)


class KnotBasis:
    """P holds the correlations of sites with knots, and V those among the knots.

    V^(-1/2) depends on one number, so it is interpolated in the log range, piece by piece as
    needed. That replaces an eigendecomposition per step with a product, and gives a derivative.
    """

    def __init__(self, knots: Array, smoothness: float) -> None:
        self.knots, self.smoothness = np.ascontiguousarray(knots), smoothness
        self.unit = box_diagonal(knots) or 1.0
        pieces = max(2, _CACHE_BYTES // (8 * len(_NODES) * len(knots) ** 2))
        self._piece = functools.lru_cache(pieces)(self._interpolate)
        self._root = functools.lru_cache(_KEPT)(self._root_at)
        self._recent: list[tuple[Array, float, Array]] = []
        self._products: list[tuple[Array, tuple[float, bytes], Array]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return knot_basis, (self.knots, self.smoothness)

    def _interpolate(self, piece: int) -> Array:
        roots = []
        with serial_blas:
            for node in _NODES:
                scale = self.unit * math.exp(_PIECE * (piece + (node + 1) / 2))
                among = core.knot_matrix(self.knots, self.knots, scale, matern(self.smoothness))
                values, vectors = np.linalg.eigh(among[0])
                roots.append(vectors / np.sqrt(np.abs(values) + REGULARIZATION) @ vectors.T)
            return _TO_CHEBYSHEV @ np.reshape(roots, (len(roots), -1))

    def _series(self, scale: float) -> tuple[Array, float]:
        """V^(-1/2) as a Chebyshev series: its flattened terms, and its variable."""
        piece, within = divmod(math.log(scale / self.unit) / _PIECE, 1)
        return self._piece(int(piece)), 2 * within - 1

    def _root_at(self, scale: float) -> Array:
        """V^(-1/2) and its derivative in the log range, (2, K, K)."""
        terms, variable = self._series(scale)
        both = _VALUE_AND_SLOPE @ np.cos(_ORDERS * math.acos(variable))
        return (both @ terms).reshape(2, len(self.knots), -1)

    def compiled(self, coords: Array) -> "core.KnotMatrices | None":
        """Its matrices at these sites, for one chain's use; None if they are too large to keep."""
        if len(coords) * len(self.knots) > _LARGEST_KEPT:
            return None

        def terms(scale: float) -> tuple[Array, float, float] | None:
            return (*self._series(scale), 2 / _PIECE) if self.usable(scale) else None

        return core.KnotMatrices(coords, self.knots, matern(self.smoothness), terms)

    def _correlations(self, coords: Array, scale: float) -> Array | None:
        """P' and its derivative in the log range, (2, K, n), if they are small enough to keep."""
        if len(coords) * len(self.knots) > _LARGEST_KEPT or _once.get():
            return None
        recent = self._recent
        for kept_coords, kept_scale, matrices in recent:
            if kept_scale == scale and kept_coords is coords:
                return matrices
        matrices = core.knot_matrix(coords, self.knots, scale, matern(self.smoothness))
        self._recent = [(coords, scale, matrices), *recent[: _KEPT - 1]]
        return matrices

    def usable(self, scale: float) -> bool:
        return 1e-12 < scale / self.unit < 1e12

    def matrix(self, coords: Array, scale: float, sd: float = 1.0) -> Array:
        root = sd * self._root(scale)[0]
        if (kept := self._correlations(coords, scale)) is not None:
            return kept[0].T @ root
        out = np.empty((len(coords), len(root)))
        for first in range(0, len(coords), _TILE):
            rows = slice(first, first + _TILE)
            tile = core.knot_matrix(coords[rows], self.knots, scale, matern(self.smoothness))
            np.matmul(tile[0].T, root, out=out[rows])
        return out

    def apply(self, coords: Array, scale: float, weights: Array) -> Array:
        """`matrix @ weights`. The result may be shared, and must not be changed."""
        if not weights.any():
            return np.zeros(len(coords))
        if (kept := self._correlations(coords, scale)) is not None:
            return self._root(scale)[0] @ weights @ kept[0]
        # A change of the GP's mean or SD alone asks for a recent product again.
        key, recent = (scale, weights.tobytes()), self._products
        for kept_coords, kept_key, product in recent:
            if kept_key == key and kept_coords is coords:
                return product
        solved = self._root(scale)[0] @ weights
        forms = matern(self.smoothness), series(self.smoothness)
        product = core.knot_product(coords, self.knots, solved, scale, *forms)
        self._products = [(coords, key, product), *recent[: _KEPT - 1]]
        return product

    def adjoint(
        self, coords: Array, scale: float, weights: Array, cotangent: Array
    ) -> tuple[Array, float]:
        """The derivatives of `cotangent @ apply(...)` in the weights and in the log range."""
        root = self._root(scale)
        solved, change = root @ weights
        if (kept := self._correlations(coords, scale)) is not None:
            solved_bar, slope = kept @ cotangent
            scale_bar = slope @ solved
        else:
            solved_bar, scale_bar = core.knot_product_adjoint(
                coords, self.knots, solved, scale, matern(self.smoothness), cotangent
            )
        return root[0] @ solved_bar, scale_bar + change @ solved_bar


def knot_basis(knots: Array, smoothness: float) -> KnotBasis:
    """A basis, shared with the other processes on these knots: they often share a range too."""
    key = (knots.shape, knots.tobytes(), smoothness)
    return _BASES.setdefault(key, KnotBasis(knots.copy(), smoothness))
