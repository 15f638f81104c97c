"""Trees over the training rows, and their prior (Chipman, George and McCulloch 1998)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsgp_treed.leaves import Leaf
from nsgp_treed.tables import Array

Path = tuple[int, ...]  # from the root: 0 is left, and 1 right


class Rule(NamedTuple):
    axis: int
    threshold: float


class Cell(NamedTuple):
    """Some rows, and for each axis that can split them the interval of its thresholds."""

    rows: Array
    intervals: dict[int, tuple[float, float]]

    def draw_rule(self, rng: np.random.Generator) -> Rule:
        axis = list(self.intervals)[rng.integers(len(self.intervals))]
        return Rule(axis, rng.uniform(*self.intervals[axis]))

    def allows(self, rule: Rule) -> bool:
        low, high = self.intervals.get(rule.axis, (0.0, 0.0))
        return low <= rule.threshold < high

    def width(self, axis: int) -> float:
        return self.intervals[axis][1] - self.intervals[axis][0]

    def log_density(self, rule: Rule) -> float:
        return -math.log(len(self.intervals) * self.width(rule.axis))


@dataclass(frozen=True, eq=False)
class Node:
    """A `Leaf`, or a `Rule` with two children. Moves share the nodes that they leave alone.

    In a node that has yet to be `placed`, the cell is still that from before the move.
    """

    cell: Cell
    content: Leaf | Rule
    children: tuple["Node", ...] = ()

    @property
    def leaf(self) -> Leaf:
        assert isinstance(self.content, Leaf)
        return self.content

    @property
    def rule(self) -> Rule:
        assert isinstance(self.content, Rule)
        return self.content

    def walk(self, path: Path = ()) -> Iterator[tuple[Path, "Node"]]:
        yield path, self
        for side, child in enumerate(self.children):
            yield from child.walk((*path, side))

    def with_child(self, side: int, child: "Node") -> "Node":
        children = (*self.children[:side], child, *self.children[side + 1 :])
        return Node(self.cell, self.content, children)

    def with_branch(self, path: Path, branch: "Node") -> "Node":
        if not path:
            return branch
        return self.with_child(path[0], self.children[path[0]].with_branch(path[1:], branch))

    def with_leaves(self, change: Callable[["Node"], Leaf]) -> "Node":
        """The leaves are visited from left to right."""
        if not self.children:
            return Node(self.cell, change(self))
        return Node(self.cell, self.content, tuple(x.with_leaves(change) for x in self.children))


@dataclass(frozen=True, eq=False)
class TreePrior:
    """A node at depth q splits with probability `a (1 + q)^-b`, if any split leaves `min_rows`.

    The axis is uniform among those that can, and the threshold uniform over the values that do.
    """

    points: Array
    a: float
    b: float
    min_rows: int

    def cell(self, rows: Array) -> Cell:
        if len(rows) < 2 * self.min_rows:
            return Cell(rows, {})
        (ordered := self.points.take(rows, axis=0)).sort(axis=0)
        ends = zip(
            ordered[self.min_rows - 1].tolist(), ordered[-self.min_rows].tolist(), strict=True
        )
        return Cell(
            rows, {axis: (low, high) for axis, (low, high) in enumerate(ends) if low < high}
        )

    def halves(self, cell: Cell, rule: Rule) -> tuple[Cell, Cell]:
        left = self.points[cell.rows, rule.axis] <= rule.threshold
        return self.cell(cell.rows[left]), self.cell(cell.rows[~left])

    def _chance(self, cell: Cell, depth: int) -> float:
        return self.a * (1.0 + depth) ** -self.b if cell.intervals else 0.0

    def placed(self, node: Node, cell: Cell) -> Node | None:
        """The branch over these rows, or None if a leaf would have too few.

        A leaf whose rows change loses its statistics.
        """
        if not node.children:
            same = np.array_equal(cell.rows, node.cell.rows)
            return node if same else Node(cell, Leaf(node.leaf.shape, node.leaf.log_sd))
        if not cell.allows(node.rule):
            return None
        left, right = map(self.placed, node.children, self.halves(cell, node.rule))
        return None if left is None or right is None else Node(cell, node.rule, (left, right))

    def log_density(self, node: Node, depth: int) -> float:
        """Of a placed branch's splits."""
        chance = self._chance(node.cell, depth)
        if not node.children:
            return math.log1p(-chance)
        own = math.log(chance) + node.cell.log_density(node.rule) if chance else -math.inf
        return own + sum(self.log_density(child, depth + 1) for child in node.children)

    def draw(
        self, cell: Cell, leaf: Callable[[], Leaf], rng: np.random.Generator, depth: int = 0
    ) -> Node:
        if rng.random() >= self._chance(cell, depth):
            return Node(cell, leaf())
        halves = self.halves(cell, rule := cell.draw_rule(rng))
        return Node(cell, rule, tuple(self.draw(half, leaf, rng, depth + 1) for half in halves))
