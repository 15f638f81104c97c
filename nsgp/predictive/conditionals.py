"""Each observation's distribution given all the others, for one draw at a time."""

import math
from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import take
from nsgp.posterior.gaussian_data import GaussianData
from nsgp.posterior.problem import Problem
from nsgp.posterior.propagation import cavities
from nsgp.posterior.tree import Evaluator
from nsgp.predictive import censoring
from nsgp.predictive.forecaster import Forecaster
from nsgp.predictive.warped import Warped
from nsgp.processes.base import Values


def conditionals(problem: Problem, values: list[Values]) -> Iterator[Array]:
    """For each draw, the mean and the variance on z's scale, (2, site).

    For `StudentT`, they are the process's, and the nugget comes third.
    """
    if problem.observations is not None:
        yield from _cavities(problem, values, problem.observations.heavy_tailed)
        return
    response, evaluator = problem.response, Evaluator(problem.roots, problem.sites, 1)
    if response.outliers is not None:
        # The precision would give their variance as a small difference of two huge ones.
        predictor = problem.likelihood.predictor(len(problem.z), False)
        forecaster = Forecaster(problem, values, predictor, "response", False, [0])
        kriged = forecaster.components(take(problem.sites, np.flatnonzero(response.outliers)), 0)
    for draw in values:
        z, fields = response.z(draw), response.muted(evaluator.fields(draw))
        score, precision = problem.bound_at(draw).precision(z, problem.metric.fields(fields))
        found = np.array([z - score / precision, 1 / precision])
        if response.outliers is not None:
            found[:, response.outliers] = next(kriged)
        yield found


def _cavities(problem: Problem, values: list[Values], apart: bool) -> Iterator[Array]:
    data, evaluator = GaussianData(problem, values), Evaluator(problem.roots, problem.sites, 1)
    for draw in values:
        z, seen = data.at(draw, fields := evaluator.fields(draw))
        mean, variance = cavities(problem.bound_at(draw), z, problem.metric.fields(seen))
        nugget = fields.nugget
        yield np.array([mean, variance, nugget] if apart else [mean, variance + nugget**2])


def normal_log_density(z: Array, mean: Array, variance: Array) -> Array:
    return -0.5 * ((z - mean) ** 2 / variance + np.log(2 * math.pi * variance))


def log_density(
    problem: Problem, draw: Values, mean: Array, variance: Array, *nugget: Array
) -> Array:
    """That of the response in its own units, (site,), under one draw's conditionals."""
    rows, warp, y = problem.observations, problem.response.warp, problem.y
    if rows is not None and warp is None:
        return rows.tilted(mean, variance, draw, nugget[0] if nugget else np.zeros(()))[0]
    if warp is None:
        return normal_log_density(y, mean, variance)
    parts = mean[:, None], variance[:, None]
    found = Warped(warp, [draw]).log_densities(*parts, y)[:, 0]
    if rows is None or rows.side is None:
        return found
    return np.where(rows.side, censoring.law_of(warp, *parts).log_tails(y, rows.side)[:, 0], found)
