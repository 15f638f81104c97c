"""Dense factors of covariance matrices."""

import numpy as np
from scipy.linalg import blas, lapack

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.spatial.matern import Matern

# Rounding can leave a singular matrix a tiny positive pivot.
SINGULAR = 1e-14
LARGEST_IN_CACHE = 512


class Cholesky:
    """L L' = C + nugget^2, padded with an identity to a multiple of 8. Check `exists` first."""

    def __init__(self, coords: Array, fields: Fields, matern: Matern) -> None:
        self.n = n = len(coords)
        matrix = core.covariance(coords, fields, coords, fields, matern, True)
        variance = np.ones(len(matrix))
        variance[:n] = fields.sd**2 + fields.nugget**2
        matrix.ravel()[:: len(matrix) + 1] = variance
        if n <= LARGEST_IN_CACHE:
            self.lower, factored = matrix.T, core.cholesky_in_cache(matrix)
        else:
            self.lower, info = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            factored = info == 0
        self.exists = factored and bool((self.lower.diagonal() ** 2 > SINGULAR * variance).all())

    def log_det(self) -> float:
        return 2 * float(np.log(self.lower.diagonal()).sum())

    def _pad(self, columns: Array) -> Array:
        padded = np.zeros((len(self.lower), columns.shape[1]), order="F")
        padded[: self.n] = columns
        return padded

    def solve(self, columns: Array, transposed: bool = False) -> Array:
        """Return L^-1 columns, or L'^-1 columns."""
        options = {"lower": True, "trans_a": transposed, "overwrite_b": True}
        return blas.dtrsm(1.0, self.lower, self._pad(columns), **options)[: self.n]

    def inverse_factor(self) -> Array:
        """Return L^-1 in the lower triangle of a row-major (n, n) array."""
        n = self.n
        if n <= LARGEST_IN_CACHE:
            return np.ascontiguousarray(core.inverse_factor_in_cache(self.lower.T)[:n, :n])
        return lapack.dtrtri(self.lower.T[:n, :n])[0].T

    def outer_less_inverse(self, columns: Array) -> Array:
        """Return `columns @ columns.T - (L L')^-1` in a lower triangle. This may destroy L."""
        if self.n <= LARGEST_IN_CACHE:
            inverse = core.inverse_in_cache(self.lower.T).T
        else:
            inverse = lapack.dpotri(self.lower, lower=True, overwrite_c=True)[0]
            mirror(inverse.T)
        return blas.dsyrk(1.0, self._pad(columns), -1.0, inverse, overwrite_c=True).T


def mirror(matrix: Array) -> None:
    """Copy the upper triangle to the lower, in strips, without a second matrix."""
    for start in range(0, len(matrix), 256):
        stop = start + 256
        tile = matrix[start:stop, start:stop]
        tile[...] = np.triu(tile) + np.triu(tile, 1).T
        matrix[stop:, start:stop] = matrix[start:stop, stop:].T


def draw(matrix: Array, rng: np.random.Generator) -> Array:
    """Draw from N(0, matrix), overwriting it. Pivoting allows repeated and noise-free sites."""
    noise, out = rng.standard_normal(len(matrix)), np.empty(len(matrix))
    lower, pivots, rank, _ = lapack.dpstrf(matrix.T, lower=True, overwrite_a=True)
    out[pivots - 1] = np.tril(lower[:, :rank]) @ noise[:rank]
    return out
