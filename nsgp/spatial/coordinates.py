"""Small tools for an array of coordinates, (n, d)."""

import math

import numpy as np

from nsgp.common.arguments import Array


def box_diagonal(coords: Array) -> float:
    """The length of the diagonal of the bounding box. It is zero for a single place."""
    return math.hypot(*np.ptp(coords, axis=0))
