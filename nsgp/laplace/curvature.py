"""Factors of a curvature that rounding, or distance from the mode, may have left indefinite."""

import numpy as np

from nsgp.common.arguments import Array


def positive_root(matrix: Array) -> Array:
    """R with R'R = the symmetric part of `matrix`, its eigenvalues made positive."""
    scale = np.sqrt(np.abs(matrix.diagonal()) + 1)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))
    return np.sqrt(np.abs(values))[:, None] * vectors.T * scale
