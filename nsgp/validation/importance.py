"""Weights that take one row's influence out of the posterior draws, and where they fail."""

import functools

import numpy as np
import pandas as pd
from scipy.special import softmax

from nsgp.common.arguments import Array, list_rows
from nsgp.errors import ConvergenceWarning, warn
from nsgp.observation.base import LATENT
from nsgp.processes.base import Values

_LARGEST_K = 0.7
# A fifth of the draws form the tail, and a Pareto fit needs five.
_LEAST_DISTINCT = 25
_TIE = 1e-11  # log ratios this close differ by rounding
# Where k is unknown, weights are judged by the effective number of distinct draws that they keep.
_LEAST_EFFECTIVE, _LEAST_EFFICIENCY = 4.0, 1 / 3
_UNCAPPED = 0.99  # the share of antithetic draws that keep their own weight
# A row's sway is the SD of its log weights, or about how many posterior SDs it moves the
# parameters. At the first limit, the weights are worth 2% of the draws. The second is for an
# astonishing row, to which a fit can bend so far that no draw resembles the fit without it.
_MOST_SWAY, _MOST_SWAY_IF_ASTONISHING = 2.0, 1.0
# The shares of clean data sets that have a row as far from its prediction.
_SURPRISING, _ASTONISHING = 0.1, 0.01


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


def weigh(
    log_ratios: Array, values: list[Values], antithetic: bool
) -> tuple[Array, dict[str, Array]]:
    """The draws' weights, (site, draw), and the measures of each site's, by their column names.

    Antithetic draws' weights are capped, and other draws' are Pareto-smoothed.

    Antithetic draws are normal about a mode, so a few have a far smaller SD or nugget at some row
    than the posterior allows. That row's ratio is huge there, however clean the row. They also
    follow a few dozen trials, of which a handful make the whole tail. So the tail is cut off rather
    than fitted, and a row is judged by the spread of all its log ratios.
    """
    weights, shapes = _smooth(log_ratios)
    if antithetic:
        capped = np.minimum(log_ratios, np.quantile(log_ratios, _UNCAPPED, axis=1, keepdims=True))
        return softmax(capped, axis=1), {"pareto_k": shapes, "sway": capped.std(axis=1)}
    # The tail of the distinct ratios says nothing of a draw at which a chain stood for long.
    stuck = _effective_draws(weights, values)[0] < _LEAST_EFFECTIVE
    shapes[stuck & ~(shapes > _LARGEST_K)] = np.nan
    return weights, {"pareto_k": shapes}


def warn_of_unreliable(weights: Array, values: list[Values], pointwise: pd.DataFrame) -> None:
    """`pointwise` has the weights' measures, and the `pit` that they gave."""
    index, pit = pointwise.index, pointwise["pit"].to_numpy()
    # How many of so many clean rows would be as far from their predictions.
    expected = 2 * len(pit) * np.minimum(pit, 1 - pit)

    def report(rows: Array, trouble: str, remedy: str = "Use") -> None:
        if not rows.any():
            return
        advice = f"{remedy} nsgp.cross_validate, which refits."
        if (surprising := rows & (expected < _SURPRISING)).any():
            advice += (
                f" Check {list_rows(surprising, index)} for errors: the other rows predict a very "
                "different response there."
            )
        warn(f"{trouble.format(list_rows(rows, index))} {advice}", ConvergenceWarning)

    if "sway" in pointwise:
        limits = np.where(expected < _ASTONISHING, _MOST_SWAY_IF_ASTONISHING, _MOST_SWAY)
        report(
            pointwise["sway"].to_numpy() > limits,
            "The fit depends so much on {} that the leave-one-out scores there are unreliable, and "
            "probably too good.",
        )
        return
    shapes = pointwise["pareto_k"].to_numpy()
    report(
        shapes > _LARGEST_K,
        f"Pareto k is above {_LARGEST_K} for {{}}: they sway the posterior so much that their "
        "leave-one-out scores are unreliable.",
    )
    # ArviZ's limit: the heavier the weights' tail, the more draws it takes to average them.
    limit = 1 - 1 / np.log10(len(values))
    report(
        (shapes > limit) & (shapes <= _LARGEST_K),
        f"Pareto k is above {limit:.2g} for {{}}, so {len(values):,} draws are too few for their "
        "leave-one-out scores.",
        "Fit with more, or use",
    )
    effective, available = _effective_draws(weights, values)
    report(
        np.isnan(shapes) & (effective < max(_LEAST_EFFECTIVE, _LEAST_EFFICIENCY * available)),
        "Pareto k could not be measured for {}, and their leave-one-out scores are unreliable: "
        "they rest on very few distinct draws.",
        "Sample for longer, or use",
    )
