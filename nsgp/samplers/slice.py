"""Slice sampling by stepping out (Neal 2003), along axes or factors (Tibbits et al. 2014)."""

import numpy as np

from nsgp.common.arguments import Array
from nsgp.samplers.adaptation import adapt_shape, gain, start_shape
from nsgp.samplers.base import Sampler, State, Target
from nsgp.samplers.random_walk import conditional_sd

_MOST_STEPS = 20  # of stepping out, which bounds the cost where the density is flat
_WIDTH = 3.0  # in standard deviations: about the mean length of a normal's slice


def _slice(
    target: Target, x: Array, current: float, direction: Array, rng: np.random.Generator
) -> tuple[Array, float, float]:
    """One update along x + t direction, from an interval of length 1. Returns x, log p and t."""
    level = current - rng.exponential()
    left = -rng.random()
    right = left + 1
    to_left = int(rng.integers(_MOST_STEPS))
    to_right = _MOST_STEPS - 1 - to_left
    while to_left and target.log_density(x + left * direction) > level:
        left, to_left = left - 1, to_left - 1
    while to_right and target.log_density(x + right * direction) > level:
        right, to_right = right + 1, to_right - 1
    while right - left > 1e-12:
        t = rng.uniform(left, right)
        value = target.log_density(x + t * direction)
        if value > level:
            return x + t * direction, value, t
        left, right = (t, right) if t < 0 else (left, t)
    return x, current, 0.0


class Slice(Sampler):
    """A slice update of each entry in turn, by stepping out and shrinking (Neal 2003).

    It draws a level uniformly from 0 to `p(x)`, and then a point uniformly from where p is above
    that level along the entry's axis. The widths start at 3 conditional SDs and are learnt in
    warm-up; an interval grows to at most 20 of them. It costs several densities for each entry, and
    no gradient.
    """

    def start(self, x: Array, covariance: Array, warmup: int) -> State:
        return {"directions": np.diag(_WIDTH * conditional_sd(covariance))}

    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        current, moved = target.log_density(x), np.empty(len(x))
        for i, direction in enumerate(state["directions"]):
            x, current, moved[i] = _slice(target, x, current, direction, rng)
        state["moved"] = np.abs(moved)
        return x

    def adapt(self, x: Array, state: State, iteration: int, warmup: int) -> None:
        change = 1 + 0.5 * min(gain(iteration), 1) * (_WIDTH * state["moved"] - 1)
        state["directions"] = state["directions"] * change[:, None]


class FactorSlice(Slice):
    """`Slice` along the principal axes of the block's covariance (Tibbits et al. 2014).

    The axes are learnt in warm-up, and the widths start at 3 SDs along each. It suits a small block
    of correlated entries that have no gradient.
    """

    def start(self, x: Array, covariance: Array, warmup: int) -> State:
        state = start_shape(covariance)
        return state | {"directions": _factors(state["root"])}

    def adapt(self, x: Array, state: State, iteration: int, warmup: int) -> None:
        if adapt_shape(x, state, iteration, warmup):
            state["directions"] = _factors(state["root"])
        else:
            super().adapt(x, state, iteration, warmup)


def _factors(root: Array) -> Array:
    vectors, values, _ = np.linalg.svd(root)
    return _WIDTH * (vectors * values).T
