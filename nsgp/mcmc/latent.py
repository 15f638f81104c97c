"""Updating a family's unknown for each row, by Hamiltonian Monte Carlo about a standard normal.

The normal's own flow, a rotation, is followed exactly, and only the rest of the density gives kicks
(Shahbaba et al. 2014). A quarter turn is an independent draw if the approximation is exact.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.observation.rows import WhiteDensity
from nsgp.samplers.adaptation import gain
from nsgp.samplers.base import State, Target, accept

_QUARTER_TURN = math.pi / 2
_FIRST_STEP, _TARGET_ACCEPT = 0.4, 0.85
_MOST_STEPS = 40  # beyond them, a shorter turn is the better buy
_LEAST_SHARE = 0.6  # of the step: it is drawn afresh, so that no tail is always overshot


def start(walkers: int, rows: int) -> State:
    return {"white": np.zeros((walkers, rows)), "step": _FIRST_STEP}


def move(
    density: WhiteDensity, white: Array, free: Array, step: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """The next point, and the chance that the proposal had. Only the `free` entries move."""
    count = min(math.ceil(_QUARTER_TURN / step), _MOST_STEPS)
    angle = min(step, _QUARTER_TURN / count) * rng.uniform(_LEAST_SHARE, 1.0)
    cos, sin = math.cos(angle), math.sin(angle)
    x, momentum = white, rng.standard_normal(len(white)) * free
    value, gradient = density(x)
    before = value - momentum @ momentum / 2
    for _ in range(count):
        momentum = momentum + angle / 2 * (gradient + x)
        x, momentum = cos * x + sin * momentum, cos * momentum - sin * x
        try:
            value, gradient = density(x)
        except ValueError:  # values beyond the range of doubles
            return white, 0.0
        if not math.isfinite(value) or not np.isfinite(gradient).all():
            return white, 0.0
        momentum = momentum + angle / 2 * (gradient + x)
    log_ratio = float(value - momentum @ momentum / 2 - before)
    return x if accept(log_ratio, rng) else white, math.exp(min(log_ratio, 0))


def adapt(state: State, chance: float, iteration: int) -> None:
    factor = math.exp(gain(iteration) / 2 * (chance - _TARGET_ACCEPT))
    state["step"] = min(state["step"] * factor, _QUARTER_TURN)


def preceded(target: Target, prepare: Callable[[], object]) -> Target:
    """The same target, with `prepare` called before each use: walkers share one posterior."""

    def wrap(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        return lambda y: (prepare(), function(y))[1]

    return Target(wrap(target.log_density), wrap(target.relaxed), target.wall)
