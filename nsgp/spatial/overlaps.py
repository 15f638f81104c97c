"""Blocks that reach into their neighbours, and the share that each has in a new site."""

import numpy as np

from nsgp._ext.kriging import partition
from nsgp.common.arguments import Array
from nsgp.spatial.conditioning import HALVINGS, Blocks, Rule, crowding, first_sides
from nsgp.spatial.observations import ObservationTree

_NARROWEST = 1e-12  # of its coordinates: in a narrower box, rounding would decide the weights


def overlapping_blocks(
    tree: ObservationTree, points: Array, rule: Rule, overlap: float
) -> tuple[Blocks, Array]:
    """The blocks within `overlap` of their own sides from each of the whitened `points`.

    They are the boxes of `disjoint_blocks`, in an order that no other point affects. Also returns
    each entry's weight, which falls steadily across its block's edge and is zero at that reach.
    """
    d = points.shape[1]
    rows, owners, boxes = _first_boxes(tree, points, overlap)
    found, count = [], 0
    for depth in range(HALVINGS * d + 1):
        crowded = _crowded(tree, boxes, rule) & (depth < HALVINGS * d)
        done = ~crowded[owners]
        found.append((rows[done], count + (~crowded).cumsum()[owners[done]] - 1, boxes[~crowded]))
        count += int(np.count_nonzero(~crowded))
        rows, owners, boxes = _halve(points, rows[~done], owners[~done], boxes, depth % d, overlap)
        # Halves reach less far than their box, so they may reach none of its points.
        if not len(rows):
            break
    rows, owners, boxes = map(np.concatenate, zip(*found, strict=True))
    first = np.searchsorted(owners, np.arange(count + 1))
    weights = np.ones(len(rows))
    for axis in range(d):
        x, low, high = points[rows, axis], boxes[owners, axis], boxes[owners, d + axis]
        inside = np.minimum(x - low, high - x) / (high - low)
        weights *= np.clip(0.5 + inside / (2 * overlap), 0, 1)
    return Blocks(rows.astype(np.intc), first.astype(np.intc), boxes), weights


def _first_boxes(
    tree: ObservationTree, points: Array, overlap: float
) -> tuple[Array, Array, Array]:
    """Pairs of a point's row and a cube that reaches it, sorted by cube, and the cubes."""
    sides, rows = first_sides(tree, points), np.arange(len(points))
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
    """Whether each box must be halved: it must if its own corner's block is a smaller one."""
    d, stops = boxes.shape[1] // 2, np.arange(1, len(boxes) + 1, dtype=np.intc)
    blocks = partition.blocks(tree, boxes[:, :d], boxes, stops, *crowding(rule, d), 1)[2]
    low, high = np.hsplit(boxes, 2)
    return (blocks != boxes).any(axis=1) & (high - low > _NARROWEST * np.abs(low)).all(axis=1)


def _halve(
    points: Array, rows: Array, owners: Array, boxes: Array, axis: int, overlap: float
) -> tuple[Array, Array, Array]:
    """As `_first_boxes`, for the halves of `boxes` that reach any of their points."""
    d = points.shape[1]
    lower, upper = boxes.copy(), boxes.copy()
    lower[:, d + axis] = upper[:, axis] = (boxes[:, axis] + boxes[:, d + axis]) / 2
    halves, x = np.vstack([lower, upper]), points[:, axis][rows]
    low, high = halves[:, axis], halves[:, d + axis]
    low, high = low - overlap * (high - low), high + overlap * (high - low)
    sides = owners, owners + len(boxes)
    reached = [(low[side] <= x) & (x <= high[side]) for side in sides]
    rows = np.concatenate([rows[kept] for kept in reached])
    owners = np.concatenate([side[kept] for side, kept in zip(sides, reached, strict=True)])
    new = np.diff(owners, prepend=-1) > 0
    return rows, new.cumsum() - 1, halves[owners[new]]
