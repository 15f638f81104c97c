"""Adaptive random-walk Metropolis (Haario, Saksman and Tamminen 2001)."""

import math

import numpy as np

from nsgp.common.arguments import Array, whole_number
from nsgp.samplers.adaptation import adapt_shape, gain, start_shape
from nsgp.samplers.base import Sampler, State, Target, accept


def conditional_sd(covariance: Array) -> Array:
    return np.linalg.inv(covariance).diagonal() ** -0.5


class RandomWalk(Sampler):
    """Metropolis for each entry in turn, with the proposal `x_i + scale_i N(0, 1)`.

    Each scale starts at 2.4 conditional SDs, and is tuned in warm-up to accept 44% of the time. A
    sweep costs a density for each entry, and no gradient. It reports `acceptance` in `Fit.stats`.
    """

    def start(self, x: Array, covariance: Array, warmup: int) -> State:
        return {"scale": 2.4 * conditional_sd(covariance)}

    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        current, accepted = target.log_density(x), np.zeros(len(x))
        for i in range(len(x)):
            proposal = x.copy()
            proposal[i] += state["scale"][i] * rng.standard_normal()
            value = target.log_density(proposal)
            if accept(value - current, rng):
                x, current, accepted[i] = proposal, value, 1
        state["accepted"], state["stats"] = accepted, {"acceptance": accepted.mean()}
        return x

    def adapt(self, x: Array, state: State, iteration: int, warmup: int) -> None:
        state["scale"] = state["scale"] * np.exp(gain(iteration) * (state["accepted"] - 0.44))


class BlockRandomWalk(Sampler):
    """Metropolis for the whole block, with the proposal `x + scale N(0, V)`.

    The covariance V is learnt in warm-up. For k entries, the scale starts at `2.38 / sqrt(k)` and
    is tuned to accept a share `0.234 + 0.206 / k`. It needs no gradient, and reports `acceptance`
    in `Fit.stats`.

    Args:
        steps: Proposals in each sweep, which cost a density each.
    """

    def __init__(self, steps: int = 1) -> None:
        self.steps = whole_number(steps, "steps")

    def start(self, x: Array, covariance: Array, warmup: int) -> State:
        return start_shape(covariance) | {"scale": 2.38 / math.sqrt(len(x))}

    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        current, accepted = target.log_density(x), 0
        for _ in range(self.steps):
            proposal = x + state["scale"] * (state["root"] @ rng.standard_normal(len(x)))
            value = target.log_density(proposal)
            if accept(value - current, rng):
                x, current, accepted = proposal, value, accepted + 1
        state["stats"] = {"acceptance": accepted / self.steps}
        return x

    def adapt(self, x: Array, state: State, iteration: int, warmup: int) -> None:
        goal = 0.234 + 0.206 / len(x)
        state["scale"] *= math.exp(gain(iteration) * (state["stats"]["acceptance"] - goal))
        adapt_shape(x, state, iteration, warmup)
