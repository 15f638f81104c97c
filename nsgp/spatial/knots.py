"""A stationary Matern basis on knots: P(range) V(range)^(-1/2)."""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from nsgp._ext import core
from nsgp.checks import Array
from nsgp.fields import Fields
from nsgp.spatial.matern import matern
from nsgp.threads import serial_blas

# Added to V's diagonal at every range, so the basis is smooth where V is nearly singular.
REGULARIZATION = 1e-8
_NODES = np.cos(np.pi * np.arange(9) / 8)
_ORDERS = np.arange(len(_NODES))
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_DERIVATIVE = chebyshev.chebder(np.eye(len(_NODES)))
_PIECE = 0.125  # in log range
_CACHE_BYTES = 2**27


class KnotBasis:
    """P holds the correlations of sites with knots, and V those among the knots.

    V^(-1/2) depends on one number, so it is interpolated in the log range, piece by piece as
    needed. That replaces an eigendecomposition per step with a product, and gives a derivative.
    """

    def __init__(self, knots: Array, smoothness: float) -> None:
        self.knots, self.smoothness = np.ascontiguousarray(knots), smoothness
        self.unit = math.hypot(*np.ptp(knots, axis=0)) or 1.0
        pieces = max(2, _CACHE_BYTES // (8 * len(_NODES) * len(knots) ** 2))
        self._piece = functools.lru_cache(pieces)(self._interpolate)

    def __reduce__(self) -> tuple[type, tuple[Array, float]]:
        return KnotBasis, (self.knots, self.smoothness)

    def correlation(self, coords: Array, scale: float) -> Array:
        def unit_fields(n: int) -> Fields:
            matrices = np.tile(scale**2 * np.eye(coords.shape[1]), (n, 1, 1))
            return Fields(np.zeros(n), np.ones(n), np.zeros(n), matrices, isotropic=True)

        first, second = unit_fields(len(coords)), unit_fields(len(self.knots))
        return core.covariance(coords, first, self.knots, second, matern(self.smoothness), False)

    def _interpolate(self, piece: int) -> Array:
        roots = []
        with serial_blas:
            for node in _NODES:
                scale = self.unit * math.exp(_PIECE * (piece + (node + 1) / 2))
                values, vectors = np.linalg.eigh(self.correlation(self.knots, scale))
                roots.append(vectors / np.sqrt(np.abs(values) + REGULARIZATION) @ vectors.T)
            return np.tensordot(_TO_CHEBYSHEV, roots, 1)

    def _locate(self, scale: float) -> tuple[Array, Array]:
        """The coefficients of this range's piece, and the Chebyshev polynomials there."""
        piece, within = divmod(math.log(scale / self.unit) / _PIECE, 1)
        return self._piece(int(piece)), np.cos(_ORDERS * math.acos(2 * within - 1))

    def usable(self, scale: float) -> bool:
        return 1e-12 < scale / self.unit < 1e12

    def matrix(self, coords: Array, scale: float) -> Array:
        coefficients, polynomials = self._locate(scale)
        return self.correlation(coords, scale) @ np.tensordot(polynomials, coefficients, 1)

    def apply(self, coords: Array, scale: float, weights: Array) -> Array:
        coefficients, polynomials = self._locate(scale)
        solved = polynomials @ (coefficients @ weights)
        return core.knot_product(coords, self.knots, solved, scale, matern(self.smoothness))

    def adjoint(
        self, coords: Array, scale: float, weights: Array, cotangent: Array
    ) -> tuple[Array, float]:
        """The derivatives of `cotangent @ apply(...)` in the weights and in the log range."""
        coefficients, polynomials = self._locate(scale)
        terms = coefficients @ weights
        solved_bar, scale_bar = core.knot_product_adjoint(
            coords, self.knots, polynomials @ terms, scale, matern(self.smoothness), cotangent
        )
        scale_bar += 2 / _PIECE * (polynomials[:-1] @ _DERIVATIVE) @ (terms @ solved_bar)
        return polynomials @ (coefficients @ solved_bar), scale_bar
