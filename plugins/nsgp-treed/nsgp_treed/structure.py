"""The tree as an `nsgp.Structure`: its tables, and one sweep of its sampler."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

import nsgp
from nsgp_treed import tables
from nsgp_treed.leaves import FURTHEST, Leaf, LeafModel, LeafPrior, Normal, Shape, Statistics
from nsgp_treed.moves import Moves
from nsgp_treed.tables import AXIS, LEAF, MEAN, SD, Array
from nsgp_treed.trees import Node, Rule, TreePrior

MOVES = ("grow", "prune", "change", "swap")
_CHANCES = (0.25, 0.25, 0.35, 0.15)  # the first two must be equal, as each undoes the other
# The first splits are chosen well: once others lie beneath them, they are hard to undo.
_GREEDY_SWEEPS = 25
_SUMMARY_SITES = 200
_ROUNDING = 1e-6  # in prior SDs


class Tree(nsgp.Structure):
    """`coords` are for the covariance, and the prior's `points` for the splits."""

    columns = tables.COLUMNS

    def __init__(self, splits: TreePrior, leaves: LeafPrior, coords: Array, moves: int) -> None:
        self.splits, self.leaves, self.coords, self.moves = splits, leaves, coords, moves
        self.whole = splits.cell(np.arange(len(coords)))
        self.watched = splits.points[:: -(-len(coords) // _SUMMARY_SITES)]

    def __repr__(self) -> str:
        s, p = self.splits, self.leaves
        parts = [f"mean ~ {nsgp.Normal(*p.mean)}"] if p.mean.sd else []
        parts += [f"{key} ~ {nsgp.LogNormal(*getattr(p, key))}" for key in self.columns[SD:]]
        rule = f"splits with probability {s.a:g} (1 + depth)^-{s.b:g}"
        return "\n      ".join([f"{rule}; each leaf has {s.min_rows} rows or more, and", *parts])

    def _table(self, tree: Node, mean: Callable[[Leaf], float]) -> Array:
        def row(node: Node) -> list[float]:
            if node.children:
                return [*node.rule, 0, 0, 0, 0]
            (log_range, log_ratio), log_sd = node.leaf.shape, node.leaf.log_sd
            return [
                LEAF,
                0,
                mean(node.leaf),
                *map(math.exp, (log_sd, log_sd + log_ratio, log_range)),
            ]

        return np.array([row(node) for _, node in tree.walk()], float)

    def _tree(self, value: Array) -> Node | None:
        def read(rows: Iterator[list[float]]) -> Node:
            axis, threshold, _, sd, nugget, length = next(rows)
            if axis != LEAF:
                return Node(self.whole, Rule(int(axis), threshold), (read(rows), read(rows)))
            shape = Shape(math.log(length), math.log(nugget / sd))
            return Node(self.whole, Leaf(shape, math.log(sd)))

        return self.splits.placed(read(iter(value.tolist())), self.whole)

    def initial(self) -> Array:
        p = self.leaves
        leaf = Leaf(Shape(p.range.mean, p.ratio.mean), p.sd.mean)
        return self._table(Node(self.whole, leaf), lambda _: p.mean.mean)

    def draw(self, rng: np.random.Generator) -> Array:
        tree = self.splits.draw(self.whole, lambda: self.leaves.draw(rng), rng)
        return self._table(tree, lambda _: rng.normal(*self.leaves.mean))

    def check(self, value: Array) -> None:
        if not np.isin(value[:, AXIS], range(LEAF, self.coords.shape[1])).all():
            raise ValueError(f"an axis is neither {LEAF}, for a leaf, nor a coordinate's place")
        tables.depths(value)
        for key, x in zip(self.columns[SD:], value[value[:, AXIS] == LEAF, SD:].T, strict=True):
            centre, spread = getattr(self.leaves, key)
            if x.min() <= 0 or np.abs(np.log(x) - centre).max() > (FURTHEST + _ROUNDING) * spread:
                raise ValueError(f"a leaf's {key} is not within {FURTHEST:g} SDs of its prior")
        if (tree := self._tree(value)) is None:
            raise ValueError(f"a leaf has fewer than {self.splits.min_rows} rows")
        if self.splits.log_density(tree, 0) == -math.inf:
            raise ValueError("it has a split, but a is 0")

    def summary(self, value: Array) -> Mapping[str, float]:
        """The leaves' parameters are averaged over sites: geometrically, but for the mean."""
        at_sites = value[tables.leaf_of(value, self.watched)]
        found = {"leaves": (len(value) + 1) / 2, "depth": max(tables.depths(value))}
        if self.leaves.mean.sd:
            found["mean"] = at_sites[:, MEAN].mean()
        scales = np.exp(np.log(at_sites[:, SD:]).mean(axis=0))
        return found | dict(zip(self.columns[SD:], scales, strict=True))

    def step(
        self,
        target: nsgp.StructureTarget,
        value: Array,
        state: dict[str, Any],
        rng: np.random.Generator,
    ) -> Array:
        z = target.z if self.leaves.mean.sd else target.z - target.fields.mean
        model = LeafModel(self.leaves, self.coords, z, ~target.outliers, target.smoothness)
        moves, tree = Moves(self.splits, model, rng), self._fitted(value, model, state)
        accepted = dict.fromkeys(MOVES, 0)
        greedy = target.iteration < min(_GREEDY_SWEEPS, target.warmup // 2)
        for name in (MOVES[i] for i in rng.choice(len(MOVES), self.moves, p=_CHANCES)):
            propose = moves.best_growth if greedy and name == "grow" else getattr(moves, name)
            last, tree = tree, moves.decide(tree, propose(tree))
            accepted[name] += tree is not last
        tree = tree.with_leaves(moves.update_leaf)
        value = self._table(tree, lambda leaf: model.draw_mean(leaf, rng))
        leaves = [node.leaf for _, node in tree.walk() if not node.children]
        known, total = [leaf.statistics for leaf in leaves if leaf.statistics], 0.0
        if len(known) < len(leaves):  # another update has left one all but singular
            state.update(stats=accepted | {"log_likelihood": target.log_likelihood(value)}, key="")
            return value
        for s, leaf, mean in zip(known, leaves, value[value[:, AXIS] == LEAF, MEAN], strict=True):
            total += model.log_likelihood(s, leaf.log_sd, Normal(float(mean), 0.0))
        state.update(stats=accepted | {"log_likelihood": total})
        state.update(key=_key(value, model), known=np.array(known))
        return value

    def _fitted(self, value: Array, model: LeafModel, state: Mapping[str, Any]) -> Node:
        """The last sweep's factors still hold unless another update has changed z or nu."""
        tree, kept = self._tree(value), state.get("key") == _key(value, model)
        known = iter(state["known"].tolist() if kept else ())
        assert tree is not None

        def fit(node: Node) -> Leaf:
            rows, leaf = node.cell.rows, node.leaf
            found = Statistics(*next(known)) if kept else model.statistics(rows, leaf.shape)
            return model.weighed(leaf, found)

        return tree.with_leaves(fit)


def _key(value: Array, model: LeafModel) -> str:
    parts = value, model.residual, model.used, np.float64(model.smoothness)
    return hashlib.blake2b(b"".join(part.tobytes() for part in parts), digest_size=16).hexdigest()
