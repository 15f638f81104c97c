"""A stationary Matern basis on knots: P(range) V(range)^(-1/2)."""

import functools
import math
import weakref
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.machine.threads import serial_blas
from nsgp.spatial.coordinates import box_diagonal
from nsgp.spatial.matern import matern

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
_KEPT_ROOTS = 8  # ranges for which V^(-1/2) is remembered
_LARGEST_KEPT = 2**17  # entries of a P that still fits in cache
_TILE = 200  # sites whose correlations are made at once, so that they stay in cache
_BASES: "weakref.WeakValueDictionary[Any, KnotBasis]" = weakref.WeakValueDictionary()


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
        self._root = functools.lru_cache(_KEPT_ROOTS)(self._root_at)

    def __reduce__(self) -> tuple[Any, ...]:
        return knot_basis, (self.knots, self.smoothness)

    def _interpolate(self, piece: int) -> Array:
        roots = []
        with serial_blas:
            for node in _NODES:
                scale = self.unit * math.exp(_PIECE * (piece + (node + 1) / 2))
                among = core.knot_matrix(self.knots, self.knots, scale, matern(self.smoothness))
                values, vectors = np.linalg.eigh(among)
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

    def usable(self, scale: float) -> bool:
        return 1e-12 < scale / self.unit < 1e12

    def matrix(self, coords: Array, scale: float, sd: float = 1.0) -> Array:
        root = sd * self._root(scale)[0]
        out = np.empty((len(coords), len(root)))
        for first in range(0, len(coords), _TILE):
            rows = slice(first, first + _TILE)
            tile = core.knot_matrix(coords[rows], self.knots, scale, matern(self.smoothness))
            np.matmul(tile.T, root, out=out[rows])
        return out

    def apply(self, coords: Array, scale: float, weights: Array) -> Array:
        """`matrix @ weights`, without forming the matrix."""
        if not weights.any():
            return np.zeros(len(coords))
        solved = self._root(scale)[0] @ weights
        return core.knot_product(coords, self.knots, solved, scale, matern(self.smoothness))

    def adjoint(
        self, coords: Array, scale: float, weights: Array, cotangent: Array
    ) -> tuple[Array, float]:
        """The derivatives of `cotangent @ apply(...)` in the weights and in the log range."""
        root = self._root(scale)
        solved, change = root @ weights
        solved_bar, scale_bar = core.knot_product_adjoint(
            coords, self.knots, solved, scale, matern(self.smoothness), cotangent
        )
        return root[0] @ solved_bar, scale_bar + change @ solved_bar


def knot_basis(knots: Array, smoothness: float) -> KnotBasis:
    """A basis, shared with the other processes on these knots: they often share a range too."""
    key = (knots.shape, knots.tobytes(), smoothness)
    return _BASES.setdefault(key, KnotBasis(knots.copy(), smoothness))
