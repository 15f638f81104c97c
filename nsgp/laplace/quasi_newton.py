"""L-BFGS whose initial Hessian is a given one (Nocedal and Wright 2006, section 7.2).

SciPy's starts from the identity, so it could neither use the information nor renew it on the way.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nsgp.common.arguments import Array

_MEMORY = 30  # pairs, which cost nothing beside a gradient
# Far from the mode, one full step can land on a distant ridge. No variable moves by more than
# this many of its scales at a time.
_LONGEST_STEP = 2.0
# The Hessian is renewed once some variable has moved by this many of its scales, but not before
# a few steps, and one more for each so many variables, have repaid its cost.
_STALE, _LEAST_USE, _VARIABLES_A_STEP = 0.75, 3, 100
_ARMIJO = 1e-4  # the share of the predicted gain that a step must make: the textbook's
_BACKTRACKS = 10  # each at least halves the step
# A function that is settled at a point may rise without limit far from it. So a step is then at
# most the first number of scales long, and it is settled again after a move by the second.
_SETTLED_STEP, _UNSETTLED = 1.0, 0.5

Solve = Callable[[Array], Array]


class Optimum(NamedTuple):
    point: Array
    value: float
    gradient: Array


def maximize(
    function: Callable[[Array], tuple[float, Array]],
    start: Array,
    preconditioner: Callable[[Array], Solve],
    scales: Array,
    tolerance: float,
    iterations: int,
    settle: Callable[[Array], bool] = lambda _: False,
) -> Optimum:
    """Step uphill until a Newton step would gain less than `tolerance`.

    `function` gives a value, which may be -inf, and a gradient. `preconditioner` gives a function
    that solves with a matrix near the negative Hessian; it is called first at the start.

    `settle` may change the function to suit a point, and then returns True. The search goes on
    until that leaves little to gain.
    """
    settling, settled = settle(start), start
    x, (value, gradient) = start, function(start)
    if value == -math.inf or not len(x):
        return Optimum(x, value, gradient)
    solve, renewed, since = preconditioner(x), x, 0
    least_use = _LEAST_USE + len(x) // _VARIABLES_A_STEP
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    for step_count in range(iterations):
        if step_count >= since + least_use and np.abs((x - renewed) / scales).max() > _STALE:
            solve, renewed, since = preconditioner(x), x, step_count
            pairs.clear()
        direction = _direction(gradient, solve, pairs)
        done = not gradient @ direction / 2 > tolerance
        far = np.abs((x - settled) / scales).max() > _UNSETTLED
        if settling and x is not settled and (done or far) and settle(x):
            settled, (value, gradient) = x, function(x)
            direction = _direction(gradient, solve, pairs)
            done = not gradient @ direction / 2 > tolerance
        if done:
            break
        longest = _SETTLED_STEP if settling else _LONGEST_STEP
        direction /= max(1.0, np.abs(direction / scales).max() / longest)
        if (
            found := _backtrack(function, x, value, direction, float(gradient @ direction))
        ) is None:
            if not pairs:
                break
            pairs.clear()
            continue
        step, change = found.point - x, gradient - found.gradient
        if step @ change > 0:
            pairs.append((step, change))
        x, value, gradient = found
    return Optimum(x, value, gradient)


def _direction(gradient: Array, solve: Solve, pairs: Sequence[tuple[Array, Array]]) -> Array:
    vector, weights = gradient.copy(), []
    for step, change in reversed(pairs):
        weights.append(step @ vector / (step @ change))
        vector -= weights[-1] * change
    vector = solve(vector)
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        vector += (weight - change @ vector / (step @ change)) * step
    return vector


def _backtrack(
    function: Callable[[Array], tuple[float, Array]],
    x: Array,
    value: float,
    direction: Array,
    slope: float,
) -> Optimum | None:
    """Shorten the step, by the parabola through what is known, until it gains enough."""
    length = 1.0
    for _ in range(_BACKTRACKS):
        reached, gradient = function(point := x + length * direction)
        if reached >= value + _ARMIJO * length * slope:
            return Optimum(point, reached, gradient)
        best = 0.5 * slope * length / (slope * length - (reached - value))
        length *= min(0.5, best) if best > 0.1 else 0.1
    return None
