"""Metropolis along the ray through the origin: a group move (Liu and Sabatti 2000)."""

import math

import numpy as np

from nsgp.common.arguments import Array, whole_number
from nsgp.samplers.base import Sampler, State, Target, accept

_SPREAD = 0.35  # of the log factor: a few steps double or halve the block


class ScaleMove(Sampler):
    """Proposals that multiply the whole block by one factor, `c = exp(N(0, 0.35^2))`.

    For k entries, one is accepted with the probability `min(1, c^k p(c x) / p(x))`. It cannot
    change the block's direction, so it only complements another sampler of the block. Behind a link
    that saturates, larger coefficients give nearly the same field, so their posterior has long
    tails along rays.

    Args:
        steps: Proposals in each sweep, which cost a density each.
    """

    def __init__(self, steps: int = 3) -> None:
        self.steps = whole_number(steps, "steps")

    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        current = target.log_density(x)
        for log_factor in _SPREAD * rng.standard_normal(self.steps):
            value = target.log_density(proposal := math.exp(log_factor) * x)
            if accept(value - current + len(x) * log_factor, rng):
                x, current = proposal, value
        return x
