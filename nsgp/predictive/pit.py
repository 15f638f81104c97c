"""The probability integral transform of a response that is known only to lie in a range."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from nsgp.common.arguments import Array

_SEED = 1996  # any will do that a user's own simulated data are unlikely to share
_FURTHEST = 1e-15  # a PIT is kept this far from 0 and 1, so that the worst rows have a residual


def uniforms(count: int) -> Array:
    """One for each row, the same at every call."""
    return np.random.default_rng([_SEED, count]).uniform(size=count)


def randomized(
    cdf: Callable[[Array], Array], y: Array, under: Array | None, side: Array, uniform: Array
) -> Array:
    """Between P(Y < y) and P(Y <= y), or over a censored row's side (Dunn and Smyth 1996).

    P(Y < y) is the cdf at `under`, or at y if that is None.
    """
    below = cdf(y)
    short = below if under is None else cdf(under)
    short, below = np.where(side < 0, 0 * short, short), np.where(side > 0, 0 * below + 1, below)
    return short + uniform * (below - short)


def quantile_residuals(transformed: Array) -> Array:
    """The normal scores of a PIT."""
    return ndtri(np.clip(transformed, _FURTHEST, 1 - _FURTHEST))
