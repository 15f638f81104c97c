"""Conditioning sets whose predictions fade into each other, so that a map has no seams.

Near a block's edge, a site's moments are a weighted mean of several blocks'. To krige it from all
of them in every draw would double the time. So the draws take turns: a block with a third of the
weight serves the site in a third of the draws.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.spatial.blocks import blocks_at
from nsgp.spatial.conditioning import Blocks, ConditioningSets, Rule, rule_for
from nsgp.spatial.observations import LOSSLESS, ObservationTree

# Few rows are quick to predict from, so they get larger and better chosen sets. That effort falls
# from full to none between these numbers of rows.
_FEW_ROWS, _MANY_ROWS = 2_500, 10_000
# At full effort, the `Rule` has these settings, and pooling may blur this share of the usual.
_FEWEST_MEMBERS, _SHARE, _PATIENCE, _BLUR = 128, 0.01, 300.0, 0.1
# A block's weight fades out this far beyond its edge, in its sides: with no effort, and with full.
_OVERLAPS = 0.15, 0.3
# A block's members are chosen for a larger box, with a margin that reaches beyond the overlap.
_GROWTH, _MARGIN, _MOST_NEAR = 0.15, 0.15, 64


def _towards(usual: float, thorough: float, rows: int) -> float:
    """A setting that goes from `thorough` with few `rows` to `usual` with many."""
    effort = math.log(_MANY_ROWS / rows) / math.log(_MANY_ROWS / _FEW_ROWS)
    return usual * (thorough / usual) ** min(max(effort, 0), 1)


def tree_and_rule(
    coords: Array, fields: Fields, smoothness: float, tolerance: float
) -> tuple[ObservationTree, Rule]:
    """The tree and the rule for `BlendedSets`. With many rows, they are the usual ones."""
    n, d = coords.shape
    tree = ObservationTree(coords, fields, smoothness, LOSSLESS * _towards(1, _BLUR, n))
    rule = rule_for(tolerance, smoothness, n, d)
    return tree, replace(
        rule,
        fewest_members=round(_towards(rule.fewest_members, _FEWEST_MEMBERS, n)),
        share=_towards(rule.share, _SHARE, n),
        patience=_towards(rule.patience, _PATIENCE, n),
    )


class BlendedSets(ConditioningSets):
    """Overlapping blocks, which share each new site among `turns` draws in succession."""

    def __init__(self, tree: ObservationTree, points: Array, rule: Rule, turns: int) -> None:
        overlap = _towards(*_OVERLAPS, int(tree.size[0]))
        # A block must be halved if data crowd any part that it serves.
        margin = max(rule.margin, overlap)
        volume = ((1 + 2 * margin) / (1 + 2 * rule.margin)) ** points.shape[1]
        wider = replace(rule, margin=margin, most_near=round(volume * rule.most_near))
        blocks = blocks_at(tree, points, wider, overlap)
        low, high = np.hsplit(blocks.boxes, 2)
        grown = np.hstack([low - _GROWTH * (high - low), high + _GROWTH * (high - low)])
        rule = replace(rule, margin=_MARGIN, most_near=_MOST_NEAR)
        super().__init__(tree, blocks._replace(boxes=grown), rule)
        self.turns, self.taken = turns, 0
        self.starts, self.stops = turns * _spans(blocks.rows, _weights(points, blocks, overlap))

    def next_turn(self) -> tuple[ConditioningSets, Array, Array]:
        """One draw's part of the work: its sets, the rows of their new sites, and their weights.

        A row recurs if it passes from one block to the next in this turn. Its weights sum to one.
        """
        turn, self.taken = self.taken % self.turns, self.taken + 1
        entries = np.flatnonzero((self.starts < turn + 1) & (self.stops > turn))
        weights = np.minimum(self.stops[entries], turn + 1) - np.maximum(self.starts[entries], turn)
        first_new, sizes = entries.searchsorted(self.first_new), np.diff(self.first_member)
        # A block that has no site in this turn is not worth its factor.
        busy = np.diff(first_new) > 0
        part = copy.copy(self)
        part.new_rows = np.arange(len(entries), dtype=np.intc)
        part.first_new = np.append(0, first_new[1:][busy]).astype(np.intc)
        part.members = self.members[busy.repeat(sizes)]
        part.first_member = np.append(0, sizes[busy].cumsum())
        return part, self.new_rows[entries], weights


def _weights(points: Array, blocks: Blocks, overlap: float) -> Array:
    """Each entry's weight, which falls steadily across its block's edge, to zero at `overlap`."""
    weights, counts = np.ones(len(blocks.rows)), np.diff(blocks.first)
    lows, highs = np.vsplit(blocks.boxes.T, 2)
    for x, low, high in zip(points.T, lows, highs, strict=True):
        x, low, high = x[blocks.rows], low.repeat(counts), high.repeat(counts)
        inside = np.minimum(x - low, high - x) / (high - low)
        weights *= np.clip(0.5 + inside / (2 * overlap), 0, 1)
    return weights


def _spans(rows: Array, weights: Array) -> Array:
    """Where each entry starts and stops, (2, entry), when those of a row fill [0, 1] in order."""
    order = np.argsort(rows, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(rows)) - rows[order].searchsorted(rows[order])
    starts, totals = np.empty(len(rows)), np.zeros(rows.max() + 1)
    # One running sum over all rows would be rounded differently for each set of new sites.
    for rank in range(ranks.max() + 1):
        entries = np.flatnonzero(ranks == rank)
        starts[entries] = totals[rows[entries]]
        totals[rows[entries]] += weights[entries]
    return np.array([starts, starts + weights]) / totals[rows]
