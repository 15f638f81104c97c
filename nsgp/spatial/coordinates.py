"""Small tools for an array of coordinates, (n, d)."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from nsgp.common.arguments import Array


def box_diagonal(coords: Array) -> float:
    """The length of the diagonal of the bounding box. It is zero for a single place."""
    return math.hypot(*np.ptp(coords, axis=0))


def cached_for(coords: Array, cache: dict[int, Any], compute: Callable[[], Any]) -> Any:
    """The result of `compute()`, kept in `cache` for as long as the read-only `coords` exist."""
    if (key := id(coords)) not in cache:
        cache[key] = compute()
        weakref.finalize(coords, cache.pop, key, None)
    return cache[key]
