"""Leave-one-out predictions from the precision matrix (Buerkner, Gabry and Vehtari 2021)."""

import functools
import math

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from nsgp.arguments import Array, list_rows, probability, require_memory, require_rows
from nsgp.errors import ConvergenceWarning, warn
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values
from nsgp.results import blocks, mixture
from nsgp.results.coordinates import with_geometry
from nsgp.results.validation import Validation
from nsgp.threads import serial_blas

# Draws x sites of pointwise densities that are kept unasked: 160 MB.
MOST_DENSITIES = 20_000_000
_DEFAULT_DRAWS = (100, 1000)  # as many as those densities allow, within these limits
_LEAST_DRAWS = 30
_LARGEST_K = 0.7
# A fifth of the draws form the tail, and a Pareto fit needs five.
_LEAST_DISTINCT = 25
_TIE = 1e-11  # log ratios this close differ by rounding
# Where k is unknown, weights are judged by the effective number of distinct draws that they keep.
_LEAST_EFFECTIVE, _LEAST_EFFICIENCY = 4.0, 1 / 3


@functools.cache
def _psis_sign() -> int:
    """Releases of arviz-stats differ in whether `psislw` takes log ratios or their negatives."""
    from arviz_stats.base import array_stats

    smoothed = array_stats.psislw(np.linspace(0, 1, 100))[0]
    return 1 if smoothed[-1] > smoothed[0] else -1


def _smooth(log_ratios: Array) -> tuple[Array, Array]:
    """Normalised weights (site, draw), and each site's Pareto shape: NaN if it has none.

    A Pareto distribution has no ties, so it is fitted to the distinct ratios, and a draw that a
    chain repeats gets its smoothed weight each time.
    """
    from arviz_stats.base import array_stats

    order = np.argsort(log_ratios, axis=1)
    logs, shapes = np.take_along_axis(log_ratios, order, axis=1), np.full(len(order), np.nan)
    first = np.diff(logs, axis=1, prepend=-np.inf) > _TIE
    counts = first.sum(axis=1)
    for count in np.unique(counts[counts >= _LEAST_DISTINCT]):
        rows = np.flatnonzero(counts == count)
        distinct = logs[rows][first[rows]].reshape(-1, count)
        with np.errstate(all="ignore"):
            smoothed, shape = array_stats.psislw(_psis_sign() * distinct)
        # A fit that fails, as when one ratio dwarfs the rest, still returns a small shape.
        fitted = np.isfinite(smoothed).all(axis=1) & np.isfinite(shape)
        rows = rows[fitted]
        logs[rows] = np.take_along_axis(smoothed[fitted], first[rows].cumsum(axis=1) - 1, axis=1)
        shapes[rows] = shape[fitted]
    weights = np.empty_like(logs)
    np.put_along_axis(weights, order, softmax(logs, axis=1), axis=1)
    return weights, shapes


def _effective_draws(weights: Array, values: list[Values]) -> tuple[Array, float]:
    """How many distinct draws each site's weights are worth, and how many equal weights are."""
    flat = [np.concatenate([np.ravel(x) for x in draw.values()]) for draw in values]
    _, which, counts = np.unique(flat, axis=0, return_inverse=True, return_counts=True)
    repeats = counts[which.ravel()]
    return 1 / (weights**2 @ repeats), len(values) / repeats.mean()


def _weigh(log_ratios: Array, values: list[Values], index: pd.Index) -> tuple[Array, Array]:
    """As `_smooth`, with warnings of the rows whose weights cannot be trusted."""
    weights, shapes = _smooth(log_ratios)
    effective, available = _effective_draws(weights, values)
    if (swaying := shapes > _LARGEST_K).any():
        warn(
            f"Pareto k is above {_LARGEST_K} for {list_rows(swaying, index)}: they sway the "
            "posterior so much that their leave-one-out scores are unreliable. Check them for "
            "errors, or use nsgp.cross_validate.",
            ConvergenceWarning,
        )
    # The tail of the distinct ratios says nothing of a draw at which a chain stood for long.
    shapes[(effective < _LEAST_EFFECTIVE) & ~swaying] = np.nan
    few = effective < max(_LEAST_EFFECTIVE, _LEAST_EFFICIENCY * available)
    if (degenerate := np.isnan(shapes) & few).any():
        warn(
            f"Pareto k could not be measured for {list_rows(degenerate, index)}, and their "
            "leave-one-out scores are unreliable: they rest on very few distinct draws. Check "
            "them for errors, sample for longer, or use nsgp.cross_validate.",
            ConvergenceWarning,
        )
    return weights, shapes


def _resample(weights: Array) -> Array:
    """Systematic resampling at every site, (draw, site)."""
    n, count = weights.shape
    copies = np.diff(np.rint(count * weights.cumsum(axis=1)), prepend=0).astype(int)
    return np.repeat(np.tile(np.arange(count), n), copies.ravel()).reshape(n, count).T


def conditional(problem: Problem, evaluator: Evaluator, draw: Values) -> Array:
    """The mean and the variance, (2, site), of each observation given the others and one draw."""
    fields = problem.space.scale_fields(evaluator.fields(draw))
    score, precision = problem.bound_at(draw).precision(problem.z, fields)
    return np.array([problem.z - score / precision, 1 / precision])


def normal_log_density(z: Array, mean: Array, variance: Array) -> Array:
    return -0.5 * ((z - mean) ** 2 / variance + np.log(2 * math.pi * variance))


def leave_one_out(draws: Draws, asked: int | None, level: float, approximate: bool) -> Validation:
    problem, level = draws.problem, probability(level, "level")
    default = int(np.clip(MOST_DENSITIES // len(problem.z), *_DEFAULT_DRAWS))
    values = draws.choose(draws.count(asked, default))
    z, count, index = problem.z, len(values), problem.table.index
    if count < _LEAST_DRAWS:
        raise ValueError(f"leave-one-out needs at least {_LEAST_DRAWS} draws, not {count}")
    what = f"Leave-one-out with {count:,} draws at {len(z):,} sites"
    require_memory(12.0 * count * len(z), what, "Pass a smaller draws=.")
    components, evaluator = np.empty((count, 2, len(z))), Evaluator(problem.roots, problem.sites, 1)
    with serial_blas:
        for i, draw in enumerate(values):
            components[i] = conditional(problem, evaluator, draw)
    log_density = normal_log_density(z[:, None], *components.transpose(1, 2, 0))
    message = "the likelihood's precision gives no finite leave-one-out density"
    require_rows(np.isfinite(log_density).all(axis=1), message, index)
    weights, shapes = _weigh(-log_density, values, index)
    pooled = logsumexp(log_density, b=weights, axis=1)
    components = np.take_along_axis(components, _resample(weights)[:, None], axis=0)
    mean, variance = mixture.moments(components)
    summary = functools.partial(mixture.scores, levels=mixture.central(level))
    found = blocks.summarize(summary, [components], len(z), z)
    crps, interval, pit = found[0], found[2:], mixture.tail(components, z)
    columns = {"observed": z, "mean": mean, "sd": np.sqrt(variance), "pit": pit}
    columns |= mixture.score_columns(z, mean, crps, pooled, interval, level) | {"pareto_k": shapes}
    return Validation(
        pd.DataFrame(columns, index=index),
        with_geometry(problem),
        problem.spec.response,
        "Leave-one-out" + " (Laplace approximation)" * approximate,
    )
