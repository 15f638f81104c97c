"""The Cholesky factor of a dense covariance, through LAPACK on one thread."""

import numpy as np
from scipy.linalg import blas, lapack

from nsgp._ext import core
from nsgp.checks import Array
from nsgp.fields import Fields
from nsgp.spatial.matern import Matern

# Rounding can leave a singular matrix a tiny positive pivot.
_SINGULAR = 1e-14


def cholesky(coords: Array, fields: Fields, matern: Matern) -> Array | None:
    """Return upper-triangular U, in Fortran order, with U'U = C + nugget^2; None if singular."""
    matrix = core.covariance(coords, fields, coords, fields, matern, True)
    variance = fields.sd**2 + fields.nugget**2
    matrix.flat[:: len(coords) + 1] = variance
    upper, info = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    if info or not np.all(upper.diagonal() ** 2 > _SINGULAR * variance):
        return None
    return upper


def whiten(upper: Array, columns: Array) -> Array:
    """Return U'^-1 columns."""
    return blas.dtrsm(1.0, upper, columns, trans_a=True)


def invert(upper: Array) -> Array:
    """Return the upper triangle of (U'U)^-1, overwriting U."""
    return lapack.dpotri(upper, overwrite_c=True)[0]


def draw(matrix: Array, rng: np.random.Generator) -> Array:
    """Draw from N(0, matrix), overwriting it. Pivoting allows repeated and noise-free sites."""
    noise, out = rng.standard_normal(len(matrix)), np.empty(len(matrix))
    lower, pivots, rank, _ = lapack.dpstrf(matrix.T, lower=True, overwrite_a=True)
    out[pivots - 1] = np.tril(lower[:, :rank]) @ noise[:rank]
    return out
