"""Leave-one-out predictions from the precision matrix (Buerkner, Gabry and Vehtari 2021)."""

import functools

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from nsgp.common.arguments import Array, probability, require_memory, require_rows
from nsgp.machine.threads import serial_blas
from nsgp.posterior.draws import Draws
from nsgp.posterior.observations import Observations
from nsgp.posterior.problem import Problem
from nsgp.predictive import blocks, censoring, mixture, pit
from nsgp.predictive.conditionals import conditionals, log_density, normal_log_density
from nsgp.predictive.outcomes import Outcomes
from nsgp.predictive.warped import Warped
from nsgp.processes.base import Values
from nsgp.validation import importance
from nsgp.validation.scores import Validation, validation_of

# Draws x sites of pointwise densities that are kept unasked: 160 MB.
MOST_DENSITIES = 20_000_000
_DEFAULT_DRAWS = (100, 1000)  # as many as those densities allow, within these limits
_LEAST_DRAWS = 30


def _resample(weights: Array) -> Array:
    """Systematic resampling at every site, (draw, site)."""
    n, count = weights.shape
    copies = np.diff(np.rint(count * weights.cumsum(axis=1)), prepend=0).astype(int)
    return np.repeat(np.tile(np.arange(count), n), copies.ravel()).reshape(n, count).T


def _log_ratios(
    problem: Problem, values: list[Values], components: Array, log_densities: Array
) -> Array:
    """Minus the log of what each row gives the posterior, (site, draw), up to a constant."""
    ratios, response = -log_densities, problem.response
    if (warp := response.warp) is not None and not warp.parameters:
        # The likelihood takes a response at the limit as its z, whatever the score does.
        ratios = -normal_log_density(problem.z[:, None], *components.transpose(1, 2, 0))
        if (rows := problem.observations) is not None and rows.side is not None:
            ratios[rows.side != 0] = -log_densities[rows.side != 0]
    elif warp is not None and (floored := problem.y == warp.lower).any():
        for i, draw in enumerate(values):
            curve, y = warp.curve(draw), problem.y[floored]
            density = normal_log_density(curve.forward(y), *components[i][:, floored])
            ratios[floored, i] = -density - curve.log_slope(y)
    if response.outliers is not None:
        ratios[response.outliers] = 0
    return ratios


def _summaries(
    problem: Problem, values: list[Values], components: Array, weights: Array, levels: Array
) -> Array:
    """Rows of the mean, the variance, the PIT, the CRPS and the quantiles at `levels`."""
    y = problem.y
    if (warp := problem.response.warp) is not None:
        summary = functools.partial(Warped(warp, values).weighted, levels=levels)
        parts = np.concatenate([components, weights.T[:, None]], axis=1)
        return blocks.summarize(summary, [parts], len(y), y)
    components = np.take_along_axis(components, _resample(weights)[:, None], axis=0)
    summary = functools.partial(mixture.scores, levels=levels)
    crps, _, *quantiles = blocks.summarize(summary, [components], len(y), y)
    return np.vstack([mixture.moments(components), mixture.tail(components, y), crps, *quantiles])


def _censored_summaries(
    problem: Problem,
    side: Array,
    values: list[Values],
    components: Array,
    weights: Array,
    levels: Array,
) -> Array:
    found, rows = _summaries(problem, values, components, weights, levels), np.flatnonzero(side)
    found[2] = pit.randomized(found[2], found[2], side, pit.uniforms(len(side)))

    def crps(mean: Array, variance: Array, y: Array, side: Array) -> Array:
        return censoring.law_of(problem.response.warp, mean, variance).crps(y, side)

    if len(rows):
        chosen = np.take_along_axis(components[..., rows], _resample(weights[rows])[:, None], 0)
        found[3, rows] = blocks.summarize(crps, [chosen], len(rows), problem.y[rows], side[rows])
    return found


def _family_summaries(
    rows: Observations, values: list[Values], components: Array, weights: Array, levels: Array
) -> Array:
    outcomes = Outcomes(rows, "response", values, list(rows.columns), resampled=True)
    chosen, columns = _resample(weights)[:, None], rows.columns.values()
    parameters = (x[chosen] for x in outcomes.parameters.values())
    parts = np.concatenate([np.take_along_axis(components, chosen, axis=0), *parameters], axis=1)
    summary = functools.partial(outcomes.left_out, levels=levels)
    short, below, *rest = blocks.summarize(summary, [parts], len(rows.y), *columns, rows.y)
    transformed = pit.randomized(short, below, None, pit.uniforms(len(rows.y)))
    return np.vstack([outcomes.moments(parts, *columns), transformed, *rest])


def leave_one_out(draws: Draws, asked: int | None, level: float, approximate: bool) -> Validation:
    problem, level = draws.problem, probability(level, "level")
    default = int(np.clip(MOST_DENSITIES // len(problem.z), *_DEFAULT_DRAWS))
    values = draws.choose(draws.count(asked, default))
    y, count, index = problem.y, len(values), problem.table.index
    if count < _LEAST_DRAWS:
        raise ValueError(
            f"leave-one-out needs at least {_LEAST_DRAWS} draws, not {count}. Fit with more, as "
            "with model.approximate(200) or fit.extend(200), and pass no smaller draws= here"
        )
    what = f"Leave-one-out with {count:,} draws at {len(y):,} sites"
    rows = problem.observations
    parts, side = (2, None) if rows is None else (2 + rows.heavy_tailed, rows.side)
    more = 0 if rows is None else 3 * rows.heavy_tailed + 2 * len(rows.parameters)
    require_memory((12.0 + more) * count * len(y), what, "Pass a smaller draws=.")
    components, densities = np.empty((count, parts, len(y))), np.empty((count, len(y)))
    with serial_blas:
        for i, component in enumerate(conditionals(problem, values)):
            components[i], densities[i] = component, log_density(problem, values[i], *component)
    ratios = _log_ratios(problem, values, components, densities.T)
    message = "the likelihood's precision gives no finite leave-one-out density"
    require_rows(np.isfinite(ratios).all(axis=1), message, index, "Use nsgp.cross_validate")
    weights, measures = importance.weigh(ratios, values, draws.antithetic)
    pooled = logsumexp(densities.T, b=weights, axis=1)
    del ratios, densities
    weighted = values, components, weights, mixture.central(level)
    if rows is None:
        found = _summaries(problem, *weighted)
    elif side is None:
        found = _family_summaries(rows, *weighted)
    else:
        found = _censored_summaries(problem, side, *weighted)
    (mean, variance, transformed, crps), interval = found[:4], found[4:]
    columns = {"observed": y, "mean": mean, "sd": np.sqrt(variance), "pit": transformed}
    if rows is not None:
        columns["residual"] = pit.quantile_residuals(transformed)
    columns |= mixture.score_columns(y, mean, crps, pooled, interval, level, side)
    pointwise = pd.DataFrame(columns | measures, index=index)
    importance.warn_of_unreliable(weights, values, pointwise)
    method = "Leave-one-out" + " (Laplace approximation)" * approximate
    return validation_of(problem, pointwise, method)
