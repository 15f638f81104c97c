"""A tree as nsgp holds it: a row for each node, parents first and left before right."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

COLUMNS = ("axis", "threshold", "mean", "sd", "nugget", "range")
AXIS, THRESHOLD, MEAN, SD, NUGGET, RANGE = range(len(COLUMNS))
LEAF = -1  # in place of an axis


def leaf_of(tree: ArrayLike, points: ArrayLike) -> Array:
    """Return the row of `tree` that is each point's leaf, (n,).

    Args:
        tree: One draw, (nodes, 6), with the `COLUMNS`. Points at or below a threshold go left.
        points: Shape (n, d), as `nsgp.Sites.scaled`: in most models, the table's coordinates.
    """
    sites = np.asarray(points, dtype=float).reshape(np.shape(points)[0], -1)
    found, waiting = np.zeros(len(sites), int), [np.arange(len(sites))]
    for row, (axis, threshold) in enumerate(np.asarray(tree)[:, :MEAN].tolist()):
        if not waiting:  # the rest is padding
            break
        here = waiting.pop()
        if axis == LEAF:
            found[here] = row
        else:
            left = sites[here, int(axis)] <= threshold
            waiting += [here[~left], here[left]]
    return found


def depths(tree: Array) -> list[int]:
    """That of each row. Raises a ValueError unless the rows make one whole tree."""
    found, waiting = [], [0]
    for axis in tree[:, AXIS].tolist():
        if not waiting:
            raise ValueError("it has rows after its last leaf")
        found.append(depth := waiting.pop())
        waiting += [depth + 1] * (2 * (axis != LEAF))
    if waiting:
        raise ValueError("a branch does not end in a leaf")
    return found
