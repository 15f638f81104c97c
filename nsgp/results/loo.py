"""Leave-one-out predictions from the precision matrix (Buerkner, Gabry and Vehtari 2021)."""

import functools
import math

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from nsgp.checks import Array, list_rows, require_memory
from nsgp.errors import ConvergenceWarning, warn
from nsgp.inference.problem import Problem
from nsgp.inference.tree import Evaluator
from nsgp.processes.base import Values
from nsgp.results import mixture
from nsgp.results.validation import Validation
from nsgp.threads import serial_blas

_LEAST_DRAWS = 30
_LARGEST_K = 0.7


@functools.cache
def _psis_sign() -> int:
    """Releases of arviz-stats differ in whether `psislw` takes log ratios or their negatives."""
    from arviz_stats.base import array_stats

    smoothed = array_stats.psislw(np.linspace(0, 1, 100))[0]
    return 1 if smoothed[-1] > smoothed[0] else -1


def _smooth(log_ratios: Array) -> tuple[Array, Array]:
    """Normalised weights (site, draw), and each site's Pareto shape."""
    from arviz_stats.base import array_stats

    log_weights, shapes = np.zeros_like(log_ratios), np.zeros(len(log_ratios))
    # Ties in the tail, as from a chain that stood still, leave nothing to fit.
    tail = np.sort(log_ratios, axis=1)[:, -5:]
    fitted = tail[:, 0] < tail[:, -1]
    log_weights[~fitted] = log_ratios[~fitted] - tail[~fitted, -1:]
    if fitted.any():
        with np.errstate(all="ignore"):
            log_weights[fitted], shapes[fitted] = array_stats.psislw(
                _psis_sign() * log_ratios[fitted]
            )
    weights = np.exp(log_weights)
    return weights / weights.sum(axis=1, keepdims=True), shapes


def _resample(weights: Array) -> Array:
    """Systematic resampling at every site, (draw, site), in a shuffled order."""
    n, count = weights.shape
    copies = np.diff(np.rint(count * weights.cumsum(axis=1)), prepend=0).astype(int)
    chosen = np.repeat(np.tile(np.arange(count), n), copies.ravel()).reshape(n, count)
    return chosen.T[np.random.default_rng(0).permutation(count)]


def leave_one_out(
    problem: Problem, values: list[Values], level: float, approximate: bool
) -> Validation:
    z, count, index = problem.z, len(values), problem.table.index
    if count < _LEAST_DRAWS:
        raise ValueError(f"leave-one-out needs at least {_LEAST_DRAWS} draws, not {count}")
    what = f"Leave-one-out with {count:,} draws at {len(z):,} sites"
    require_memory(12.0 * count * len(z), what, "Pass a smaller draws=.")
    components, evaluator = np.empty((count, 2, len(z))), Evaluator(problem.roots, problem.sites, 1)
    with serial_blas:
        for i, draw in enumerate(values):
            fields = problem.space.scale_fields(evaluator.fields(draw))
            score, precision = problem.bound_at(draw).precision(z, fields)
            components[i] = z - score / precision, 1 / precision
    means, variances = components.transpose(1, 2, 0)
    log_density = -0.5 * ((z[:, None] - means) ** 2 / variances + np.log(2 * math.pi * variances))
    weights, shapes = _smooth(-log_density)
    if (unreliable := shapes > _LARGEST_K).any():
        warn(
            f"Pareto k is above {_LARGEST_K} for {list_rows(unreliable, index)}: they sway the "
            "posterior so much that their leave-one-out scores are unreliable. Check them for "
            "errors, or use nsgp.cross_validate.",
            ConvergenceWarning,
        )
    pooled = logsumexp(log_density, b=weights, axis=1)
    components = np.take_along_axis(components, _resample(weights)[:, None], axis=0)
    mean, variance = mixture.moments(components)
    distribution = functools.partial(mixture.distribution, components)
    levels, sd = np.array([[1 - level], [1 + level]]) / 2, np.sqrt(variance)
    interval = mixture.quantiles(distribution, mean, sd, levels, 1e-3)
    columns = {"observed": z, "mean": mean, "sd": sd, "pit": distribution(z)[0]}
    crps = mixture.scores(components, z)[0]
    columns |= mixture.score_columns(z, mean, crps, pooled, interval, level) | {"pareto_k": shapes}
    return Validation(
        pd.DataFrame(columns, index=index),
        problem.schema.located(problem.table),
        problem.spec.response,
        "Leave-one-out" + " (Laplace approximation)" * approximate,
    )
