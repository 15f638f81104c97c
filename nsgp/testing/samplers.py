"""Conformance of a `Sampler`."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from nsgp.common.arguments import Array
from nsgp.registry import resolve
from nsgp.samplers.base import Relaxed, Sampler, State, Target
from nsgp.testing.common import copies, require, require_close, require_mean, stored

_ROOT = np.array([[0.8, 0, 0], [0.4, 0.3, 0], [-0.3, 0.2, 0.5]])
_WHITEN, _CENTRE = np.linalg.inv(_ROOT), np.array([0.5, -0.3, 0.2])
_WALL = 1.0
_WARMUP, _STEPS = 150, 4


class _Case(NamedTuple):
    """A target that is the image of three independent standard normals."""

    name: str
    relaxed: Callable[[Array], Relaxed]
    from_normal: Callable[[Array], Array]
    to_normal: Callable[[Array], Array]

    def log_density(self, x: Array) -> float:
        result = self.relaxed(x)
        return -math.inf if result.violation > 0 else result.value


def _correlated(x: Array) -> Relaxed:
    white = _WHITEN.dot(x - _CENTRE)
    return Relaxed(-0.5 * white.dot(white), -white.dot(_WHITEN))


def _skewed(x: Array) -> Relaxed:
    grown = np.exp(np.minimum(x, 300))
    return Relaxed(float((x - grown).sum()), 1 - grown)


def _walled(x: Array) -> Relaxed:
    over = np.maximum(x - _WALL, 0)
    violation = math.sqrt(over.dot(over))
    return Relaxed(-0.5 * float(x.dot(x)), -x, violation, over / violation if violation else None)


_CASES = (
    _Case(
        "correlated",
        _correlated,
        lambda e: _CENTRE + e @ _ROOT.T,
        lambda x: (x - _CENTRE) @ _WHITEN.T,
    ),
    _Case(
        "skewed", _skewed, lambda e: np.log(-np.log(ndtr(-e))), lambda x: -ndtri(np.exp(-np.exp(x)))
    ),
    _Case(
        "bounded",
        _walled,
        lambda e: ndtri(ndtr(e) * ndtr(_WALL)),
        lambda x: ndtri(ndtr(x) / ndtr(_WALL)),
    ),
)


def check_sampler(sampler: Sampler | str, *, points: int = 1000) -> None:
    """Check that a tuned sampler moves, and leaves three known targets invariant.

    They are correlated, skewed and bounded, each with three entries. Exact draws of each take four
    steps; they stay independent, so their first two moments must lie within five known standard
    errors. It also checks that a chain resumes exactly from its saved state.

    Args:
        sampler: The sampler, or its registered name.
        points: The number of exact draws of each target. More find a smaller bias.
    """
    sampler, rng = resolve(Sampler, sampler, "sampler"), np.random.default_rng(0)
    walkers = sampler.walker_count(3)
    for case in _CASES:
        targets = [Target(case.log_density, case.relaxed)] * walkers
        states = _tune(sampler, case, targets, rng)
        starts = case.from_normal(rng.standard_normal((-(-points // walkers), walkers, 3)))
        _check_resuming(sampler, targets, starts[0], states)
        ends = starts.copy()
        for x in ends:
            for _ in range(_STEPS):
                x[...] = sampler.step_walkers(targets, x.copy(), states, rng)
        moved = np.mean(ends != starts, axis=(0, 1)).min()
        require(moved > 0.1, f"{sampler!r} hardly moves on the {case.name} target")
        message = f"{sampler!r} does not leave the {case.name} target invariant"
        with np.errstate(all="ignore"):
            e = case.to_normal(ends.reshape(-1, 3))
        require(np.isfinite(e).all(), f"{message}: it leaves the support")
        require_mean(e, 0, message)
        require_mean(e[:, :, None] * e[:, None], np.eye(3), message)
        require_mean((e**2).sum(axis=1), 3, message)


def _tune(
    sampler: Sampler, case: _Case, targets: list[Target], rng: np.random.Generator
) -> list[State]:
    x = case.from_normal(rng.standard_normal((len(targets), 3)))
    states = [sampler.start(point, np.eye(3), _WARMUP) for point in x]
    for iteration in range(_WARMUP):
        # A slow exact update stands in for the other samplers of a sweep.
        x = case.from_normal(0.96 * case.to_normal(x) + 0.28 * rng.standard_normal(x.shape))
        given = x.copy()
        moved = np.asarray(sampler.step_walkers(targets, x, states, rng))
        require_close(x, given, f"{sampler!r} changes the point that it is given", 0)
        require(moved.shape == x.shape, f"{sampler!r} must return a point of the same shape")
        inside = all(case.log_density(point) > -math.inf for point in moved)
        require(
            inside and np.isfinite(case.to_normal(moved)).all(), f"{sampler!r} leaves the support"
        )
        x = moved
        for point, state in zip(x, states, strict=True):
            sampler.adapt(point, state, iteration, _WARMUP)
            if iteration == _WARMUP // 2:
                sampler.adapt_across_chains(state, [copy.deepcopy(state)])
    return states


def _check_resuming(sampler: Sampler, targets: list[Target], x: Array, states: list[State]) -> None:
    def run(using: Sampler, states: list[State]) -> Array:
        rng, y = np.random.default_rng(1), x.copy()
        for _ in range(10):
            y = np.asarray(using.step_walkers(targets, y, states, rng))
        return y

    expected = run(sampler, copy.deepcopy(states))
    for other in copies(sampler):
        message = f"{sampler!r} must use no memory but its state, and no randomness but rng"
        require_close(run(other, stored(states, "the sampler's state")), expected, message, 0)
