"""Scores of rows that give only a limit. `side` is -1 if the value is below it, and 1 if above."""

import math

import numpy as np
from scipy.special import logsumexp

from nsgp.common.arguments import Array
from nsgp.predictive import blocks, mixture
from nsgp.predictive.linked import Linked, Transformed
from nsgp.transforms.warp import Warp


def law_of(warp: Warp | None, mean: Array, variance: Array) -> Linked:
    """That of the true value, from components (site, draw). The transform is fixed."""
    if warp is None:
        return Linked(mean, variance)
    return Transformed(warp.curve(warp.start), mean, variance)


def scores(summary: blocks.Summary, warp: Warp | None, *arrays: Array, levels: Array) -> Array:
    """`summary`'s scores, but for the censored rows' CRPS and log density.

    The arrays are the means and the variances, or the joint draws; then the sides, and y.
    """
    *parts, side, y = arrays
    found = summary(*parts, y, levels=levels)
    if not len(rows := np.flatnonzero((side != 0) & ~np.isnan(y))):
        return found
    side, y = side[rows], y[rows]
    if len(parts) == 1:
        draws, limit = parts[0][rows], y[:, None]
        known = np.where(side[:, None] * (draws - limit) > 0, limit, draws)
        found[0, rows] = mixture.sample_scores(known, y, levels=levels)[0]
    else:
        law = law_of(warp, parts[0][rows], parts[1][rows])
        beyond = logsumexp(law.log_tails(y, side), axis=1) - math.log(parts[0].shape[1])
        found[:2, rows] = law.crps(y, side), beyond
    return found
