"""Each observation's distribution given all the others, for one draw at a time."""

import math
from collections.abc import Iterator

import numpy as np

from nsgp.arguments import Array
from nsgp.data.sites import take
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values
from nsgp.results.forecaster import Forecaster
from nsgp.results.warped import Warped


def conditionals(problem: Problem, values: list[Values]) -> Iterator[Array]:
    """For each draw, the mean and the variance on z's scale, (2, site)."""
    response, evaluator = problem.response, Evaluator(problem.roots, problem.sites, 1)
    if response.outliers is not None:
        # The precision would give their variance as a small difference of two huge ones.
        predictor = problem.likelihood.predictor(len(problem.z), False)
        forecaster = Forecaster(problem, values, predictor, "response", False, [0])
        kriged = forecaster.components(take(problem.sites, np.flatnonzero(response.outliers)), 0)
    for draw in values:
        z, fields = response.z(draw), response.muted(evaluator.fields(draw))
        score, precision = problem.bound_at(draw).precision(z, problem.space.scale_fields(fields))
        found = np.array([z - score / precision, 1 / precision])
        if response.outliers is not None:
            found[:, response.outliers] = next(kriged)
        yield found


def normal_log_density(z: Array, mean: Array, variance: Array) -> Array:
    return -0.5 * ((z - mean) ** 2 / variance + np.log(2 * math.pi * variance))


def log_density(problem: Problem, draw: Values, mean: Array, variance: Array) -> Array:
    """That of the response in its own units, (site,), under one draw's conditionals."""
    if (warp := problem.response.warp) is None:
        return normal_log_density(problem.y, mean, variance)
    return Warped(warp, [draw]).log_densities(mean[:, None], variance[:, None], problem.y)[:, 0]
