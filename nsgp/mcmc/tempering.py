"""Parallel tempering (Geyer 1991): replicas under powers of the likelihood, which swap states.

The replica at the power 1 gives the draws. The others see lower barriers between modes, and pass
down what they find. `gaps` holds the log ratio of each power to the next.
"""

import math
from collections.abc import Sequence

import numpy as np

from nsgp.common.arguments import Array
from nsgp.samplers.adaptation import gain
from nsgp.samplers.base import accept

# Round trips are fastest for a rate of swaps of about a quarter to a half (Syed et al. 2022).
_SWAP_RATE = 0.4
_GAP_IN_SDS = 1.2  # of the log likelihood, which gives that rate if it is normal
WIDEST_GAP = 1.5  # lest a likelihood that says little drive the powers to zero
_LEARNING = 0.25  # of the usual gain: a swap's chance is a noisy guide


def first_gaps(precision: Array, replicas: int) -> Array:
    """From the variance that the log likelihood has under the Laplace approximation."""
    informed = 1 - 1 / np.maximum(np.linalg.eigvalsh(precision), 1)
    spread = math.sqrt(float(informed @ informed) / 2)
    return np.full(replicas - 1, _GAP_IN_SDS / max(spread, _GAP_IN_SDS / WIDEST_GAP))


def powers(gaps: Array) -> Array:
    return np.exp(-np.cumsum([0.0, *gaps]))


def swap(
    log_likelihoods: Sequence[float], gaps: Array, rng: np.random.Generator
) -> tuple[list[int], Array]:
    """Which replica's state each takes next, and the chance that each swap had.

    Pairs are tried from the hottest, so that a state can come all the way down at once.
    """
    order, chances, steps = list(range(len(gaps) + 1)), np.zeros(len(gaps)), -np.diff(powers(gaps))
    for i in reversed(range(len(gaps))):
        log_ratio = steps[i] * (log_likelihoods[order[i + 1]] - log_likelihoods[order[i]])
        chances[i] = math.exp(min(0.0, log_ratio))
        if accept(log_ratio, rng):
            order[i], order[i + 1] = order[i + 1], order[i]
    return order, chances


def adapted(gaps: Array, chances: Array, iteration: int) -> Array:
    factors = np.exp(_LEARNING * gain(iteration) * (chances - _SWAP_RATE))
    return np.minimum(gaps * factors, WIDEST_GAP)
