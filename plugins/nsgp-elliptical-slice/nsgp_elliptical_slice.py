"""Elliptical slice sampling (Murray, Adams and MacKay 2010)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import nsgp

Array = NDArray[Any]


class EllipticalSlice(nsgp.Sampler):
    """A slice update on the ellipse through the current point and a draw from the prior.

    nsgp shows a sampler each block on a scale where its prior is N(0, I), so this suits any
    block. It needs no gradient and no tuning, and reports its `evaluations` in `Fit.stats`.

    Args:
        steps: Updates in each sweep.
    """

    def __init__(self, steps: int = 1) -> None:
        if not isinstance(steps, int | np.integer) or steps < 1:
            raise ValueError(f"steps must be a positive whole number, not {steps!r}")
        self.steps = steps

    def step(
        self, target: nsgp.Target, x: Array, state: dict[str, Any], rng: np.random.Generator
    ) -> Array:
        def log_likelihood(y: Array) -> float:
            return target.log_density(y) + 0.5 * float(y @ y)

        evaluations = 0
        for _ in range(self.steps):
            level, other = log_likelihood(x) - rng.exponential(), rng.standard_normal(len(x))
            angle = rng.uniform(0, 2 * math.pi)
            low, high = angle - 2 * math.pi, angle
            while high - low > 1e-12:
                proposal, evaluations = (
                    x * math.cos(angle) + other * math.sin(angle),
                    evaluations + 1,
                )
                if log_likelihood(proposal) > level:
                    x = proposal
                    break
                low, high = (angle, high) if angle < 0 else (low, angle)
                angle = rng.uniform(low, high)
        state["stats"] = {"evaluations": float(evaluations)}
        return x
