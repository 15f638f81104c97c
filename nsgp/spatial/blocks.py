"""Blocks of space: cubes that are halved until few observations lie in and around each."""

import numpy as np

from nsgp._ext.kriging import partition
from nsgp.common.arguments import Array
from nsgp.spatial.conditioning import Blocks, Rule
from nsgp.spatial.observations import ObservationTree

# Ends the halving at a site whose many rows differ in the anisotropy, and so stay distinct.
# It is high enough to find the data beside a row whose coordinate is a code, such as 1e30.
_HALVINGS = 128
_NARROWEST = 1e-12  # of its coordinates: in a narrower box, rounding would decide what is inside


def blocks_at(tree: ObservationTree, points: Array, rule: Rule, overlap: float = 0.0) -> Blocks:
    """The blocks that reach each of the whitened `points`, in an order that no other point affects.

    A block reaches `overlap` times its own sides beyond its edges. At 0, each point has one block.
    """
    d = points.shape[1]
    rows, owners, boxes = _first_boxes(tree, points, overlap)
    found, count = [], 0
    for depth in range(_HALVINGS * d + 1):
        crowded = _crowded(tree, boxes, rule) & (depth < _HALVINGS * d)
        done = ~crowded[owners]
        found.append((rows[done], count + (~crowded).cumsum()[owners[done]] - 1, boxes[~crowded]))
        count += int(np.count_nonzero(~crowded))
        rows, owners, boxes = _halve(points, rows[~done], owners[~done], boxes, depth % d, overlap)
        # Halves reach less far than their box, so they may reach none of its points.
        if not len(rows):
            break
    rows, owners, boxes = map(np.concatenate, zip(*found, strict=True))
    first = np.searchsorted(owners, np.arange(count + 1))
    return Blocks(rows.astype(np.intc), first.astype(np.intc), boxes)


def _first_boxes(
    tree: ObservationTree, points: Array, overlap: float
) -> tuple[Array, Array, Array]:
    """Pairs of a point's row and a cube that reaches it, sorted by cube, and the cubes."""
    # Beyond the data's cube, the side doubles with the distance from the data.
    doublings = np.frexp(np.abs(points - tree.corner).max(axis=1) / (4 * tree.side))[1]
    sides, rows = np.ldexp(tree.side, np.maximum(doublings, 0)), np.arange(len(points))
    places = (points - tree.corner) / sides[:, None]
    cells = np.floor(places - overlap)
    for axis in range(points.shape[1]):
        both = places[rows, axis] + overlap > cells[:, axis] + 1
        beyond = cells[both]
        beyond[:, axis] += 1
        rows, cells = np.append(rows, rows[both]), np.vstack([cells, beyond])
    keys = np.column_stack([cells, sides[rows]])
    keys, rows = keys[order := np.lexsort(keys.T)], rows[order]
    new = np.append(True, np.diff(keys, axis=0).any(axis=1))
    cells, sides = keys[new, :-1], keys[new, -1:]
    cubes = np.hstack([tree.corner + sides * cells, tree.corner + sides * (cells + 1)])
    return rows, new.cumsum() - 1, cubes


def _crowded(tree: ObservationTree, boxes: Array, rule: Rule) -> Array:
    """Whether each box must be halved, as the data are too dense in either of its margins."""
    low, high = np.hsplit(boxes, 2)
    volume = ((1 + 2 * rule.wide_margin) / (1 + 2 * rule.margin)) ** low.shape[1]
    crowded = partition.crowded(tree, boxes, rule.margin, rule.most_near)
    crowded[~crowded] = partition.crowded(
        tree, boxes[~crowded], rule.wide_margin, rule.most_near * volume
    )
    return crowded & (high - low > _NARROWEST * np.abs(low)).all(axis=1)


def _halve(
    points: Array, rows: Array, owners: Array, boxes: Array, axis: int, overlap: float
) -> tuple[Array, Array, Array]:
    """As `_first_boxes`, for the halves of `boxes` that reach any of their points."""
    d = points.shape[1]
    lower, upper = boxes.copy(), boxes.copy()
    lower[:, d + axis] = upper[:, axis] = middle = (boxes[:, axis] + boxes[:, d + axis]) / 2
    halves, x = np.vstack([lower, upper]), points[:, axis][rows]
    sides = owners, owners + len(boxes)
    if overlap:
        low, high = halves[:, axis], halves[:, d + axis]
        low, high = low - overlap * (high - low), high + overlap * (high - low)
        reached = [(low[side] <= x) & (x <= high[side]) for side in sides]
    else:  # a point has exactly one half, even if rounding puts it on an edge
        reached = [x <= middle[owners], x > middle[owners]]
    rows = np.concatenate([rows[kept] for kept in reached])
    owners = np.concatenate([side[kept] for side, kept in zip(sides, reached, strict=True)])
    new = np.diff(owners, prepend=-1) > 0
    return rows, new.cumsum() - 1, halves[owners[new]]
