"""Reversible-jump moves on a tree, and Metropolis updates of its leaves."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from nsgp_treed.leaves import Leaf, LeafModel, Normal, Shape
from nsgp_treed.screening import log_evidence, screen
from nsgp_treed.trees import Node, Path, Rule, TreePrior

T = TypeVar("T")

# A new leaf is mostly like its sibling, by so much in the logs, and otherwise from the prior.
_SIBLING_SD, _SIBLING_SHARE = 0.5, 0.75
# Steps are drawn between these, evenly in their logs, since leaves and boundaries that many rows
# pin down need short ones. A threshold's are shares of its interval.
_RANGE_STEPS, _RATIO_STEPS, _THRESHOLD_STEPS = (0.5, 2.0), (0.03, 1.5), (0.002, 0.5)
_SLACK = 1.0  # about the error in the screen's log ratio, when rows change leaves
_TRIES = 16  # so that one of them usually falls near a boundary
_NEW_RULE_SHARE = 0.25  # of the changes
_STEEPEST_RIDGE = 2.0  # the smoothness, beyond which the SD no longer follows the range


class Proposal(NamedTuple):
    """A new branch, with the log of the reverse move's density over this move's."""

    path: Path
    old: Node
    new: Node
    log_ratio: float = 0.0


def _leaves(tree: Node) -> list[tuple[Path, Node]]:
    return [(path, node) for path, node in tree.walk() if not node.children]


def _splits(tree: Node) -> list[tuple[Path, Node]]:
    return [(path, node) for path, node in tree.walk() if node.children]


def _prunable(tree: Node) -> list[tuple[Path, Node]]:
    return [(path, x) for path, x in _splits(tree) if not any(c.children for c in x.children)]


def _crossed(tree: Node) -> list[tuple[Path, Node]]:
    """The splits whose children both split along one other axis."""
    full = [(path, x) for path, x in _splits(tree) if all(c.children for c in x.children)]
    axes = ([x.rule.axis for x in (node, *node.children)] for _, node in full)
    return [found for found, (own, a, b) in zip(full, axes, strict=True) if a == b != own]


@dataclass(eq=False)
class Moves:
    """Each leaves the posterior invariant, with the leaves' means integrated out."""

    prior: TreePrior
    model: LeafModel
    rng: np.random.Generator

    def _choice(self, items: Sequence[T]) -> T:
        return items[int(self.rng.integers(len(items)))]

    def _step(self, limits: tuple[float, float]) -> float:
        low, high = limits
        return low * (high / low) ** self.rng.random() * self.rng.standard_normal()

    def _accepts(self, log_ratio: float) -> bool:
        return -self.rng.exponential() < log_ratio

    def _sibling_laws(self, shape: Shape) -> list[tuple[Normal, Normal]]:
        near = Normal(shape.range, _SIBLING_SD), Normal(shape.ratio, _SIBLING_SD)
        return [near, (self.model.prior.range, self.model.prior.ratio)]

    def _log_growth(self, split: Node, kept: int, leaves: int, prunable: int) -> float:
        """The log density of growing `split` from its child `kept`, over that of pruning it."""
        own, other = (split.children[side].leaf.shape for side in (kept, 1 - kept))
        near, far = (sum(map(Normal.log_density, laws, other)) for laws in self._sibling_laws(own))
        shape = np.logaddexp(math.log(_SIBLING_SHARE) + near, math.log1p(-_SIBLING_SHARE) + far)
        return shape + split.cell.log_density(split.rule) + math.log(prunable / leaves)

    def grow(self, tree: Node) -> Proposal | None:
        """Split a leaf. One child keeps its shape."""
        path, old = self._choice(leaves := _leaves(tree))
        if not old.cell.intervals:
            return None
        laws = self._sibling_laws(old.leaf.shape)[int(self.rng.random() >= _SIBLING_SHARE)]
        sibling = Node(old.cell, Leaf(Shape(*(self.rng.normal(*law) for law in laws)), math.nan))
        kept = int(self.rng.integers(2))
        new = Node(old.cell, old.cell.draw_rule(self.rng), (sibling, sibling)).with_child(kept, old)
        prunable = len(_prunable(tree.with_branch(path, new)))
        return Proposal(path, old, new, -self._log_growth(new, kept, len(leaves), prunable))

    def best_growth(self, tree: Node) -> Proposal | None:
        """The most promising of many. It is not reversible, and so is for the warm-up alone."""

        @functools.cache
        def whole(node: Node) -> float:
            return log_evidence(self.model, node.cell.rows, node.leaf.shape)

        def gain(proposal: Proposal) -> float:
            old = proposal.old
            halves = self.prior.halves(old.cell, proposal.new.rule)
            left, right = (log_evidence(self.model, x.rows, old.leaf.shape) for x in halves)
            return np.nan_to_num(left + right - whole(old), nan=-math.inf)

        tried = (self.grow(tree) for _ in range(_TRIES))
        return max((x for x in tried if x is not None), key=gain, default=None)

    def prune(self, tree: Node) -> Proposal | None:
        """Join two leaves, with the shape of one."""
        if not (prunable := _prunable(tree)):
            return None
        (path, old), kept = self._choice(prunable), int(self.rng.integers(2))
        log_ratio = self._log_growth(old, kept, len(_leaves(tree)) - 1, len(prunable))
        return Proposal(path, old, old.children[kept], log_ratio)

    def change(self, tree: Node) -> Proposal | None:
        """Move a threshold, or draw a new rule from the prior."""
        if not (splits := _splits(tree)):
            return None
        path, old = self._choice(splits)
        cell, (axis, threshold) = old.cell, old.rule
        if self.rng.random() < _NEW_RULE_SHARE:
            rule = cell.draw_rule(self.rng)
        else:
            rule = Rule(axis, threshold + cell.width(axis) * self._step(_THRESHOLD_STEPS))
        log_ratio = cell.log_density(old.rule) - cell.log_density(rule)
        return Proposal(path, old, replace(old, content=rule), log_ratio)

    def swap(self, tree: Node) -> Proposal | None:
        """Exchange a split with its parent, or at times both of a parent's splits with it."""
        if self.rng.random() < 0.5:
            return self.swap_both(tree)
        pairs = [(p, x, side) for p, x in _splits(tree) for side in (0, 1)]
        if not (pairs := [(p, x, side) for p, x, side in pairs if x.children[side].children]):
            return None
        path, old, side = self._choice(pairs)
        child = old.children[side]
        if child.rule.axis == old.rule.axis:  # a swap would empty a leaf, so the pair rotates
            new = child.with_child(1 - side, old.with_child(side, child.children[1 - side]))
        else:
            new = replace(old, content=child.rule).with_child(
                side, replace(child, content=old.rule)
            )
        return Proposal(path, old, new)

    def swap_both(self, tree: Node) -> Proposal | None:
        """Thresholds (s; t, t + h) become (t; s, s + w h), where w is a ratio of the axes' widths.

        It lifts a boundary that both children have found above a split that is not needed.
        """
        if not (crossed := _crossed(tree)):
            return None
        path, old = self._choice(crossed)
        (left, right), (axis, threshold) = old.children, old.rule
        w = old.cell.width(axis) / old.cell.width(left.rule.axis)
        shifted = Rule(axis, threshold + w * (right.rule.threshold - left.rule.threshold))
        columns = zip(left.children, right.children, strict=True)
        children = map(Node, [old.cell] * 2, (old.rule, shifted), columns)
        new = Node(old.cell, left.rule, tuple(children))
        return Proposal(
            path, old, new, math.log(w * len(crossed) / len(_crossed(tree.with_branch(path, new))))
        )

    def _refitted(self, node: Node) -> Leaf:
        leaf, model = node.leaf, self.model
        if leaf.statistics is not None:
            return leaf
        return model.proposed(leaf.shape, model.statistics(node.cell.rows, leaf.shape), self.rng)

    def decide(self, tree: Node, proposal: Proposal | None) -> Node:
        """The new tree if the proposal is accepted, and otherwise the same object."""
        if proposal is None:
            return tree
        path, old, branch, log_ratio = proposal
        if (new := self.prior.placed(branch, old.cell)) is None:
            return tree
        log_ratio += self.prior.log_density(new, len(path)) - self.prior.log_density(old, len(path))
        before, after = ([node for _, node in _leaves(branch)] for branch in (old, new))
        gained = [(x.cell.rows, x.leaf.shape) for x in after if x not in before]
        lost = [(x.cell.rows, x.leaf.shape) for x in before if x not in after]
        if not self._accepts(guess := screen(self.model, gained, lost, log_ratio, _SLACK)):
            return tree
        new = new.with_leaves(self._refitted)
        log_ratio += sum(x.leaf.weight for _, x in _leaves(new)) - sum(
            x.leaf.weight for x in before
        )
        return tree.with_branch(path, new) if self._accepts(log_ratio - guess) else tree

    def update_leaf(self, node: Node) -> Leaf:
        """A random walk of the shape along its ridge, then an update of the SD, which is free."""
        leaf, model, prior = node.leaf, self.model, self.model.prior
        longer = self._step(_RANGE_STEPS) * min(prior.range.sd, 1.0)
        # The data fix the nugget and sd / range^nu far better than the range.
        ridge = -min(model.smoothness, _STEEPEST_RIDGE) * longer
        ratio = (ridge + self._step(_RATIO_STEPS)) * min(prior.ratio.sd, 1.0)
        shape = Shape(leaf.shape.range + longer, leaf.shape.ratio + ratio)
        rows = node.cell.rows
        if self._accepts(guess := screen(model, [(rows, shape)], [(rows, leaf.shape)], 0.0, 0.0)):
            new = model.proposed(shape, model.statistics(rows, shape), self.rng)
            leaf = new if self._accepts(new.weight - leaf.weight - guess) else leaf
        new = model.proposed(leaf.shape, leaf.statistics, self.rng)
        return new if self._accepts(new.weight - leaf.weight) else leaf
