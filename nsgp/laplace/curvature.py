"""Factors of a curvature that rounding, or distance from the mode, may have left indefinite."""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from nsgp.common.arguments import Array


def positive_root(matrix: Array) -> Array:
    """R with R'R = the symmetric part of `matrix`, its eigenvalues made positive."""
    scale = np.sqrt(np.abs(matrix.diagonal()) + 1)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))
    return np.sqrt(np.abs(values))[:, None] * vectors.T * scale


def precision_factor(curvature: Array) -> Array:
    """An upper triangular U with U'U = I + the `curvature`, which is made positive if need be."""
    upper, failed = lapack.dpotrf(curvature + np.eye(len(curvature)))
    if not failed:
        return upper
    root = np.vstack([positive_root(curvature), np.eye(len(curvature))])
    return linalg.qr(root, mode="r", check_finite=False)[0][: len(curvature)]
