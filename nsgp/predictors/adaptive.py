"""Kriging by blocks of space, each from the observations that tell most about it."""

import functools
import numbers
from dataclasses import dataclass

import numpy as np

from nsgp._ext import core, cpu
from nsgp.common.arguments import Array, require_memory, whole_number
from nsgp.fields import Fields, concatenate, conform, same_isotropy
from nsgp.predictors.base import KrigingProblem, Predictor, TilePreparer
from nsgp.predictors.sums import SumKriging
from nsgp.spatial.blending import BlendedSets, tree_and_rule
from nsgp.spatial.blocks import blocks_at
from nsgp.spatial.conditioning import ConditioningSets, Rule, rule_for
from nsgp.spatial.matern import matern
from nsgp.spatial.observations import LOSSLESS, ObservationTree
from nsgp.spatial.simulation import Simulator, neighbors_for

# So few rows leave the parameters too uncertain for one draw to choose for all, and cost little.
_EXACT_ROWS = 128


@dataclass(eq=False)
class _Geometry:
    """What the draws share. From `prepare` it is empty, until a first draw brings fields."""

    sets: ConditioningSets | None = None
    points: Array | None = None  # the rows that are used and the new sites, whitened
    simulator: Simulator | None = None


class AdaptiveKriging(Predictor):
    """Nearly dense kriging at any size. The default for `NNGP` and `SGV`.

    Space is cut into blocks with up to 32 distinct observations in and around each. In the symbols
    of `ExactKriging`, the new sites of a block have mean `m* + c' K^-1 (t - E t)` and variance
    `C* - c' K^-1 c`, where t holds those observations and others at any distance, chosen one by one
    for the variance that they remove. An entry of t is a row, or the precision-weighted mean of
    repeated or nearby noisy rows. The choice is made once, with a typical draw's fields. Up to 128
    rows, t is all of them.

    With k entries in t, from about 30 to 384, a draw costs O(k^3) a block and O(k^2) a site.

    A joint draw is `kriging(z - z0) + y0`, where y0 is a draw of the process without data and z0
    adds noise to it at the training sites.

    A map has small steps between blocks. So unless it is given a predictor, `Fit.predict` lets the
    blocks overlap and blends their predictions.

    For a sum of processes, each new site has its own t, of 15 to 127 rows as the tolerance needs.
    Where even those fall short of it, kriging is dense if that takes up to a second or so a draw.

    Args:
        tolerance: About the share of the variance that the observations left out could still
            remove, in [0, 1), at a smoothness of 0.5; smoother processes and gaps get a smaller
            one. Lower is slower and more accurate, and 0 is dense kriging.
        neighbors: Each value of y0 is conditioned on at least this many earlier ones, and on 15 to
            31 as the smoothness requires.
    """

    def __init__(self, tolerance: float = 0.04, neighbors: int = 15) -> None:
        real = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool)
        if not real or not 0 <= tolerance < 1:
            raise ValueError(f"tolerance must be a number in [0, 1), not {tolerance!r}")
        self.tolerance = float(tolerance)
        self.neighbors = whole_number(neighbors, "neighbors")

    def for_sums(self) -> Predictor:
        return SumKriging(self.tolerance, self.neighbors)

    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> _Geometry:
        return _Geometry()

    def prepare_tiles(self, coords: Array, fields: Fields, smoothness: float) -> TilePreparer:
        index = self._index(coords, fields, smoothness)
        return functools.partial(self._prepare_tile, coords, *index)

    def _prepare_tile(
        self, coords: Array, tree: ObservationTree, rule: Rule, new_coords: Array, joint: bool
    ) -> tuple[Array, _Geometry]:
        sets = self._choose(tree, tree.whiten(new_coords), rule)
        rows, sets.rows = sets.rows, np.arange(len(sets.rows), dtype=np.intc)
        points = tree.whiten(np.vstack([coords[rows], new_coords])) if joint else None
        return rows, _Geometry(sets, points)

    def _choose(self, tree: ObservationTree, points: Array, rule: Rule) -> ConditioningSets:
        return ConditioningSets(tree, blocks_at(tree, points, rule), rule)

    def _index(
        self, coords: Array, fields: Fields, smoothness: float
    ) -> tuple[ObservationTree, Rule]:
        n, d = coords.shape
        tolerance = self.tolerance if n > _EXACT_ROWS else 0
        lossless = LOSSLESS if tolerance else 0.0
        tree = ObservationTree(coords, conform(fields, n, d), smoothness, lossless)
        rule = rule_for(tolerance, smoothness, int(tree.distinct[0]), d)
        require_memory(
            float(rule.most_members) * rule.most_candidates * cpu.max_threads(),
            f"{self!r} with {n:,} observations",
            "Use a tolerance above zero.",
        )
        return tree, rule

    def _sets(self, problem: KrigingProblem) -> ConditioningSets:
        """The geometry's sets. If `prepare` left it empty, this draw's fields choose them."""
        geometry, coords = problem.geometry, problem.coords
        if geometry.sets is None:
            tree, rule = self._index(coords, problem.fields, problem.smoothness)
            sets = self._choose(tree, tree.whiten(problem.new_coords), rule)
            geometry.points = tree.whiten(np.vstack([coords[sets.rows], problem.new_coords]))
            geometry.sets = sets
        return geometry.sets

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        shift, variance = _krige(problem, self._sets(problem), problem.z - problem.fields.mean)
        return problem.new_fields.mean + shift, variance

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        sets, geometry = self._sets(problem), problem.geometry
        rows, old = sets.rows, problem.fields.take(sets.rows)
        if geometry.simulator is None:
            sites = np.vstack([problem.coords[rows], problem.new_coords])
            neighbors = max(self.neighbors, neighbors_for(problem.smoothness))
            geometry.simulator = Simulator.in_metric(sites, geometry.points, neighbors)
        process = geometry.simulator.draw(
            concatenate(old, problem.new_fields), problem.smoothness, rng
        )
        residual = problem.z - problem.fields.mean
        residual[rows] -= process[: len(rows)] + old.nugget * rng.standard_normal(len(rows))
        return problem.new_fields.mean + process[len(rows) :] + _krige(problem, sets, residual)[0]


class BlendedKriging(AdaptiveKriging):
    """What a default `AdaptiveKriging` becomes: its blocks overlap, so that a map has no seams.

    The blend is complete in the mean over `turns` successive draws; see `spatial/blending.py`.
    """

    def __init__(self, tolerance: float, neighbors: int, turns: int) -> None:
        super().__init__(tolerance, neighbors)
        self.turns = turns

    def _index(
        self, coords: Array, fields: Fields, smoothness: float
    ) -> tuple[ObservationTree, Rule]:
        if len(coords) <= _EXACT_ROWS:
            return super()._index(coords, fields, smoothness)
        return tree_and_rule(coords, conform(fields, *coords.shape), smoothness, self.tolerance)

    def _choose(self, tree: ObservationTree, points: Array, rule: Rule) -> ConditioningSets:
        if not rule.tolerance:
            return super()._choose(tree, points, rule)
        return BlendedSets(tree, points, rule, self.turns)


def _krige(problem: KrigingProblem, sets: ConditioningSets, residual: Array) -> tuple[Array, Array]:
    """The kriged residual at the new sites, and its variance."""
    coords, new_coords = map(np.ascontiguousarray, (problem.coords, problem.new_coords))
    old, new = same_isotropy(
        conform(problem.fields, *coords.shape), conform(problem.new_fields, *new_coords.shape)
    )
    kernel = matern(problem.smoothness)
    if not isinstance(sets, BlendedSets):
        return core.krige_blocks(sets, coords, old, residual, new_coords, new, kernel)
    part, rows, weights = sets.next_turn()
    new_coords, new = new_coords.take(rows, 0), new.take(rows)
    shift, variance = core.krige_blocks(part, coords, old, residual, new_coords, new, kernel)
    return np.bincount(rows, weights * shift), np.bincount(rows, weights * variance)
