"""Each observation's distribution given all the others, for one draw at a time."""

from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import take
from nsgp.fields import Fields
from nsgp.posterior.gaussian_data import GaussianData
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.predictive import blocks, scoring
from nsgp.predictive.forecaster import Forecaster
from nsgp.predictive.own_effects import OwnEffects, groupings
from nsgp.processes.base import Values


def conditionals(problem: Problem, values: list[Values], held_out: bool = True) -> Iterator[Array]:
    """For each draw, the parts of the response's law on z's scale, (part, site).

    A row that is `held_out` does not see the draw's effect of its own group, which it informed.
    """
    data, evaluator = GaussianData(problem, values), Evaluator(problem.roots, problem.data.sites, 1)
    if (outliers := problem.observation.outliers) is not None:
        # The precision would give their variance as a small difference of two huge ones.
        predictor = problem.likelihood.predictor(len(problem.z), False)
        forecaster = Forecaster(problem, values, "response", False, [0], predictor=predictor)
        kriged = forecaster.components(take(problem.data.sites, np.flatnonzero(outliers)), 0)

    def gaussian(draw: Values) -> tuple[Array, Fields, Array]:
        z, seen = data.at(draw, fields := evaluator.fields(draw))
        return z, problem.metric.fields(seen), fields.nugget

    effects = None
    if held_out and (nodes := groupings(problem.roots["mean"])):
        z, seen, _ = gaussian(data.typical)
        effects = OwnEffects(problem, nodes, data.typical, z, seen)
    for draw in values:
        bound = problem.bound_at(draw)
        given = bound if effects is None else effects.integrated(bound, draw)
        found = problem.observation.left_out(given, *gaussian(draw))
        if outliers is not None:
            found[:, outliers] = next(kriged)
        yield found


def log_density(problem: Problem, draw: Values, parts: Array) -> Array:
    """That of the response in its own units, (site,), under one draw's conditionals."""
    observation = problem.observation
    law = observation.laws("response", [draw])(list(parts[..., None]), observation.columns, None)
    return scoring.log_density(law, observation.y, observation.side)


def ask(
    problem: Problem,
    values: list[Values],
    components: Array,
    question: blocks.Question,
    *arrays: Array,
    weights: Array | None = None,
) -> Array:
    """As `blocks.answer`, for the draws' conditionals and any `weights`, (site, draw)."""
    law, columns = problem.observation.laws("response", values), problem.observation.columns
    sites = len(problem.y)
    return blocks.answer(question, law, [components], sites, columns, *arrays, weights=weights)
