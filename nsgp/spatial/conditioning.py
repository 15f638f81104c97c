"""The observations from which the new sites in each block of space are kriged.

A block and its observations depend on the training data alone, never on the other new sites.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.spatial.observations import ObservationTree

_BLOCKS_AT_ONCE = 4096  # bounds the padded table of members
# Beyond this smoothness, sets are limited by rounding and `most_members` rather than by the rule.
_SMOOTHEST = 3.0


@dataclass(frozen=True)
class Rule:
    """How blocks and their members are chosen; `benchmarks/prediction_accuracy.py` tests it.

    A gain is the share of the kriging variance that an observation removes, averaged over probes.

    Attributes:
        tolerance: Members are added until the other candidates' gains sum to less.
        worth: A node is opened if its gain exceeds this share of the tolerance.
        margin: The band around a block, in its sides, whose observations are always members.
        most_near: The most of those. Fewer would make more blocks, and more would cost each site.
        wide_margin: The band in which data may be no denser than `most_near` allows nearby. So
            blocks shrink towards the edge of a gap, where a few probes could not stand for them.
        angle: The largest radius of a candidate node, over its distance.
        share: Its most observations, over the number that are nearer.
        patience: The number of candidates after which `angle` and `share` have doubled.
        gap: A block is in a gap if a probe is this many diagonals from the data.
        elongation: Above this, the local ranges differ about threefold in the blocks' metric.
        care: Divides the tolerance in such blocks, where far observations matter most.
        deep_care: Does so instead if the block and its margin are empty. A rough process there
            gains a little from each of many observations, and its errors cover a wide area.
        thrift: The number of members at which the tolerance has doubled, as each then costs more.
        unlike: Probes also take the two most unlike anisotropies nearby, if the squared relative
            difference of these exceeds this many times the kriging variance's share of the prior's.
        free_probes: How many probes stay where they are put; the others move among the data.
        fewest_members: A floor, for draws that differ from the one that chose the members.
        most_members: Bounds the time for a site. A multiple of 8, as is `most_candidates`.
    """

    tolerance: float
    margin: float
    patience: float
    deep_care: float
    worth: float = 1 / 16
    most_near: int = 32
    wide_margin: float = 1.0
    angle: float = 0.3
    share: float = 0.06
    gap: float = 0.3
    elongation: float = 1.6
    care: float = 5.0
    thrift: float = 256.0
    unlike: float = 2.0
    free_probes: int = 16
    fewest_members: int = 24
    most_members: int = 384
    most_candidates: int = 1024


class Blocks(NamedTuple):
    """The new sites' rows sorted by block, where each block's start, and the blocks' boxes."""

    rows: Array
    first: Array
    boxes: Array


def rule_for(tolerance: float, smoothness: float, rows: int, d: int) -> Rule:
    """A tolerance of zero makes every observation a member of every block."""
    # A smoother process is screened less, and its observations gain more together than singly.
    order = 2 * min(max(smoothness, 0.5), _SMOOTHEST)
    rule = Rule(
        tolerance=tolerance / order**0.6,
        margin=0.15 if d < 3 else 0.25,
        patience=24 + 16 * order,
        deep_care=80 / order**1.5,
    )
    if tolerance > 0:
        return rule
    size, everywhere = 8 * math.ceil(rows / 8), 1e30
    return replace(
        rule,
        margin=everywhere,
        wide_margin=everywhere,
        most_near=size,
        most_members=size,
        most_candidates=2 * size,
    )


def _probes(d: int) -> Array:
    """Points in the unit box, at four levels an axis: in the plane, the whole 4 x 4 grid."""
    index, rng = np.arange(16 if d < 3 else 32), np.random.default_rng(0)
    levels = [index % 4, index // 4 % 4, *(rng.permutation(index) % 4 for _ in range(d - 2))]
    return np.column_stack(levels[:d]) / 3


class ConditioningSets:
    """The new sites by block, and each block's members; see `_ext/kriging/blocks.pxi`.

    Members are numbered as in the tree, less the observations that none needs: 0 is blank, then
    come the training `rows`, and then the merges of `parts`.
    """

    def __init__(self, tree: ObservationTree, blocks: Blocks, rule: Rule) -> None:
        self.new_rows, self.first_new, boxes = blocks
        probes, chosen, counts = _probes(len(tree.corner)), [], []
        for start in range(0, len(boxes), _BLOCKS_AT_ONCE):
            found, sizes = core.select(tree, boxes[start : start + _BLOCKS_AT_ONCE], probes, rule)
            chosen.append(found[np.arange(found.shape[1]) < sizes[:, None]])
            counts.append(sizes)
        members, sizes = np.concatenate(chosen), np.concatenate(counts)
        self.first_member = np.append(0, sizes.cumsum(dtype=np.int64))
        self.most_members = int(sizes.max())

        first_merge = 1 + tree.size[0]
        used, reached = np.zeros(len(tree.records), dtype=bool), np.append(0, members)
        while len(reached):
            used[reached] = True
            reached = tree.parts[np.unique(reached[reached >= first_merge]) - first_merge].ravel()
        number = used.cumsum(dtype=np.intc) - np.intc(1)
        merges = np.flatnonzero(used[first_merge:])
        self.rows = np.flatnonzero(used[1:first_merge]).astype(np.intc)
        self.members, self.parts = number[members], number[tree.parts[merges]]
        self.terms = tree.terms[merges]
