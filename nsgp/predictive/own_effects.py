"""Integrating a row's own group effect out of its distribution given the other rows.

The effect of a small group follows each of its rows closely. No weighting of the draws could take
such a row's influence out again, so leave-one-out would let it predict itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import overrides
from nsgp.data.sites import Sites
from nsgp.fields import Fields
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.observation.rows import HasPrecision
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Node
from nsgp.processes.base import Values
from nsgp.processes.groups import Groups
from nsgp.processes.term import design_at

# With more levels several share a likelihood, which errs only where their rows are neighbours.
_MOST_LIKELIHOODS = 256


def groupings(node: Node) -> list[Node]:
    """The `Groups` that a field is, or adds up."""
    if isinstance(node.process, Groups) and not overrides(node.process, Groups, "design"):
        return [node]
    return [found for term in node.summands.values() for found in groupings(term)]


class _Grouping:
    """One term. Q is the data's precision, and b a level's column of the design, times `sd`.

    `Q b` is needed at the level's own rows. Each level would cost a likelihood for each draw, so
    `Q b / diag(Q)` is found once, at a typical draw.
    """

    def __init__(self, node: Node, sites: Sites, bound: BoundLikelihood, fields: Fields) -> None:
        assert isinstance(node.process, Groups)
        design = design_at(node.process, sites)  # one entry in each row
        self.node, self.level, self.entries = node, design.indices, design.data
        self.reduced = self.entries.copy()  # which is exact for a level of one row
        shared = np.bincount(self.level)[self.level] > 1
        batches, centred = self.level % _MOST_LIKELIHOODS, replace(fields, mean=0 * fields.mean)
        for batch in np.unique(batches[shared]):
            rows = shared & (batches == batch)
            score, precision = bound.precision(self.entries * rows, centred)
            self.reduced[rows] = (score / precision)[rows]

    def change(self, draw: Values, score: Array, precision: Array) -> tuple[Array, Array]:
        """What each row's conditional mean and variance gain when its effect is integrated out."""
        own = self.node.own(draw)
        b, reduced = own["sd"] * self.entries, own["sd"] * self.reduced

        def total(x: Array) -> Array:
            return np.bincount(self.level, x)[self.level]

        # The precision and the score of the level's weight, from its prior and the other rows.
        information = 1 + np.maximum(total(b * reduced * precision) - reduced**2 * precision, 0)
        pull = total(b * score) - reduced * score - own["weights"][self.level]
        return reduced * pull / information, reduced**2 / information


class OwnEffects:
    """Of a row's effects in the mean, the one that leaves it most uncertain is integrated out.

    `nodes` are the mean's `groupings`. `z` and `fields` are the Gaussian data of a `typical` draw,
    as the likelihood takes them.
    """

    def __init__(
        self, problem: Problem, nodes: list[Node], typical: Values, z: Array, fields: Fields
    ) -> None:
        bound = problem.bound_at(typical)
        self.terms = [_Grouping(node, problem.data.sites, bound, fields) for node in nodes]
        found = bound.precision(z, fields)
        self.chosen = np.argmax([term.change(typical, *found)[1] for term in self.terms], axis=0)

    def integrated(self, bound: BoundLikelihood, draw: Values) -> HasPrecision:
        return _Integrated(self, bound, draw)


@dataclass
class _Integrated:
    effects: OwnEffects
    bound: BoundLikelihood
    draw: Values

    def precision(self, z: Array, fields: Fields) -> tuple[Array, Array]:
        score, precision = self.bound.precision(z, fields)
        changes = np.array([x.change(self.draw, score, precision) for x in self.effects.terms])
        shift, gain = changes[self.effects.chosen, :, np.arange(len(z))].T
        variance = 1 / precision + gain
        return (score / precision - shift) / variance, 1 / variance
