"""Tuning during warm-up: step sizes, and the shape of the target (a metric, or a proposal's)."""

import math

import numpy as np

from nsgp.common.arguments import Array
from nsgp.samplers.base import State

# The shape is re-estimated at these shares of the warm-up; the rest tunes the step alone.
_WINDOWS = (0.1, 0.2, 0.35, 0.55, 0.8)
_SHORTEST_WARMUP = 50  # with fewer sweeps, a window says less than the Laplace covariance


def start_shape(covariance: Array) -> State:
    """State for `adapt_shape`. `root @ root.T` is the current covariance."""
    size = len(covariance)
    root = np.linalg.cholesky(covariance)
    return {"root": root, "points": np.empty((0, size)), "scores": np.empty((0, size))}


def adapt_shape(
    x: Array, state: State, iteration: int, warmup: int, gradient: Array | None = None
) -> bool:
    """Collect a draw, and at the end of a window update `root` and return True.

    Estimates are made where the present shape is the identity, and shrunk towards it. With
    gradients, the estimate is the geometric mean of cov(x) and cov(gradient)^-1, which is exact
    for a normal target from very few draws (Seyboldt, Carlson and Carpenter's Fisher metric).
    """
    ends = [int(share * warmup) for share in _WINDOWS]
    if warmup < _SHORTEST_WARMUP or not ends[0] // 2 <= iteration < ends[-1]:
        return False
    state["points"] = np.vstack([state["points"], x])
    if gradient is not None:
        state["scores"] = np.vstack([state["scores"], gradient])
    if iteration + 1 not in ends[1:]:
        return False

    root, size = state["root"], len(x)

    def scatter(rows: Array, weight: float) -> Array:
        centred = rows - rows.mean(axis=0)
        return (centred.T @ centred + weight * np.eye(size)) / (len(rows) + weight)

    white = np.linalg.solve(root, state["points"].T).T
    if gradient is None:
        shape = scatter(white, 5.0 + 2 * size)
    else:
        weight = 2.0 + 0.2 * size
        shape = geometric_mean(scatter(white, weight), scatter(state["scores"] @ root, weight))
    state["root"] = root @ np.linalg.cholesky(shape)
    # Early draws may be far from the bulk; after the last window none is needed.
    dropped = len(white) if iteration + 1 == ends[-1] else len(white) // 4
    state["points"], state["scores"] = state["points"][dropped:], state["scores"][dropped:]
    return True


def geometric_mean(covariance: Array, precision: Array, widening: float = math.inf) -> Array:
    """Of a covariance and a precision's inverse, at most `widening` times the first.

    Both may be stacks of matrices.
    """
    lower = np.linalg.cholesky(covariance)
    values, vectors = np.linalg.eigh(lower.mT @ precision @ lower)
    half = lower @ vectors * np.maximum(values, widening**-2)[..., None, :] ** -0.25
    return half @ half.mT


def start_step(step: float) -> State:
    """State for `adapt_step`, which shrinks towards this first step. `mean` is of log steps."""
    log_step = math.log(step)
    return {"step": step, "first_log_step": log_step, "error": 0.0, "mean": log_step, "count": 0}


def adapt_step(state: State, shortfall: float) -> None:
    """Dual averaging (Hoffman and Gelman 2014); `shortfall` is the goal less the acceptance."""
    count = state["count"] = state["count"] + 1
    state["error"] += (shortfall - state["error"]) / (count + 10)
    log_step = state["first_log_step"] - math.sqrt(count) / 0.15 * state["error"]
    state["mean"] += (log_step - state["mean"]) * count**-0.75
    state["step"] = math.exp(log_step)


def gain(iteration: int) -> float:
    """A Robbins-Monro learning rate."""
    return 2.0 / (iteration + 3) ** 0.6
