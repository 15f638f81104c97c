"""Weights that take one row's influence out of the posterior draws, and where they fail."""

import functools

import numpy as np
import pandas as pd
from scipy.special import softmax

from nsgp.arguments import Array, list_rows
from nsgp.errors import ConvergenceWarning, warn
from nsgp.posterior.observations import LATENT
from nsgp.processes.base import Values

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
    # Latent values move whenever anything does, so one of them will tell draws apart.
    kept = ([x[:1] if name == LATENT else x for name, x in draw.items()] for draw in values)
    # A structure's padding would be unequal to itself.
    flat = np.nan_to_num([np.concatenate([np.ravel(x) for x in draw]) for draw in kept])
    _, which, counts = np.unique(flat, axis=0, return_inverse=True, return_counts=True)
    repeats = counts[which.ravel()]
    return 1 / (weights**2 @ repeats), len(values) / repeats.mean()


def weigh(log_ratios: Array, values: list[Values], index: pd.Index) -> tuple[Array, Array]:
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
