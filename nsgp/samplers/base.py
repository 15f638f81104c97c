"""The base class of a sampler, and the density that it sees."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import Component

State = dict[str, Any]


class Relaxed(NamedTuple):
    """A log density continued beyond its hard bounds.

    `violation` is zero within them; outside it measures how far, and `normal` is its gradient.
    """

    value: float
    gradient: Array
    violation: float = 0.0
    normal: Array | None = None


class Target:
    """The log density of one block, a vector `x` of shape (size,), given all other parameters.

    In a model, the vector is on a scale where each entry's prior is N(0, 1). Recent results are
    remembered, so asking again for the current point costs little.

    Args:
        log_density: Maps a vector to a float, -inf where the density is zero.
        relaxed: Maps a vector to `(value, gradient)`; with hard bounds, to the density continued
            beyond them and `(value, gradient, violation, normal)`. Without it there is no gradient.
        wall: Maps a vector to that `normal`, or to None within the bounds, if that is cheaper. By
            default `relaxed` gives it.
    """

    def __init__(
        self,
        log_density: Callable[[Array], float],
        relaxed: Callable[[Array], Any] | None = None,
        wall: Callable[[Array], Array | None] | None = None,
    ) -> None:
        self._log_density, self._relaxed, self._wall = log_density, relaxed, wall

    def log_density(self, x: Array) -> float:
        """Return the log density at `x` up to a constant: -inf where it is zero, and never NaN."""
        with np.errstate(all="ignore"):  # a wild proposal may overflow, and is then rejected
            value = float(self._log_density(x))
        return value if value < math.inf else -math.inf

    def value_and_grad(self, x: Array) -> tuple[float, Array]:
        """Return the log density at `x`, -inf beyond a hard bound, and its gradient, (size,)."""
        result = self.relaxed(x)
        return -math.inf if result.violation > 0 else result.value, result.gradient

    def relaxed(self, x: Array) -> Relaxed:
        """Return the named tuple `(value, gradient, violation, normal)`, ignoring any hard bound.

        `violation` is 0 if `x` is within the bounds, and grows beyond them; `normal`, (size,), is
        its gradient there.
        """
        if self._relaxed is None:
            raise NotImplementedError(
                "this target has no gradient; build it with relaxed=, or use a sampler that "
                "needs none, such as nsgp.Slice()"
            )
        with np.errstate(all="ignore"):
            return Relaxed(*self._relaxed(x))

    def wall(self, x: Array) -> Array | None:
        """Return None if `x` is within the hard bounds, and otherwise `normal`, (size,).

        In a model it evaluates the anisotropy alone, and no likelihood.
        """
        if self._wall is not None:
            return self._wall(x)
        result = self.relaxed(x)
        return result.normal if result.violation > 0 else None


class Sampler(Component, ABC):
    """A Markov update of one block that leaves its target invariant.

    A subclass writes `step`, and `nsgp.testing.check_sampler` tests it. The object itself never
    changes: whatever a chain must remember goes in its `state`, a dict of numbers and arrays that
    is saved with each checkpoint. Apart from "stats", the keys that a built-in sampler puts there
    are private to it.

    In the methods, `x` is the block's current point, (size,), on the scale of `Target`, and
    `warmup` the number of sweeps that tune the samplers.
    """

    def start(self, x: Array, covariance: Array, warmup: int) -> State:
        """Return a chain's first state, by default empty.

        `covariance`, (size, size), is a guess at that of the block.
        """
        return {}

    @abstractmethod
    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        """Return the next point, (size,), using no randomness but `rng` and leaving `x` unchanged.

        `target` is the block's density. Numbers put in a dict `state["stats"]` appear in
        `Fit.stats`.
        """

    def adapt(self, x: Array, state: State, iteration: int, warmup: int) -> None:
        """Tune `state` after step `iteration` (from 0) of the `warmup`. Optional."""
        return None

    def adapt_across_chains(self, state: State, others: Sequence[State]) -> None:
        """Tune `state` from the `others`, this sampler's in the other chains. Optional.

        It is called up to six times in the warm-up, the last before its final sweep, and must leave
        the `others` unchanged.
        """
        return None

    def walker_count(self, size: int) -> int:
        """Return how many copies of the chain a block of `size` entries needs; by default 1."""
        return 1

    def step_walkers(
        self,
        targets: Sequence[Target],
        points: Array,
        states: Sequence[State],
        rng: np.random.Generator,
    ) -> Array:
        """Return the walkers' next points, (walkers, size). By default each takes one `step`.

        Args:
            targets: Each walker's own density of the block.
            points: Their current points, (walkers, size).
            states: Each walker's state.
            rng: The only source of randomness.
        """
        walkers = zip(targets, points, states, strict=True)
        return np.array([self.step(target, x, state, rng) for target, x, state in walkers])


def check_entries(entries: Sequence[int], size: int, name: str, once: bool = False) -> None:
    if any(not isinstance(i, numbers.Integral) or not -size <= int(i) < size for i in entries):
        raise ValueError(f"{name} must list places in a block of {size} entries, not {entries!r}")
    if once and len({i % size for i in entries}) < len(entries):
        raise ValueError(f"{name} must list each entry once, not {entries!r}")


def accept(log_ratio: float, rng: np.random.Generator) -> bool:
    """The Metropolis rule."""
    return bool(-rng.exponential() < log_ratio)
