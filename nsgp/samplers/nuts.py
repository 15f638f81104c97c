"""The no-U-turn sampler (Hoffman and Gelman 2014), with multinomial draws (Betancourt 2017)."""

import math
from typing import NamedTuple

import numpy as np

from nsgp.checks import Array, probability, whole_number
from nsgp.samplers.adaptation import adapt_shape, adapt_step, start_shape, start_step
from nsgp.samplers.base import Sampler, State, Target, accept

_DIVERGENCE = 1000.0
# A step whose energy error exceeds this is retaken in 2, 4, ... parts, at most 2^_REFINEMENTS.
_LOCAL_ERROR = 1.5
_REFINEMENTS = 3
# Beyond a hard bound a spring turns the trajectory round in about pi times this many steps.
_SPRING_STEPS = 1.0
# A transition that accepts less than this has stalled, as it does where the curvature is far above
# the usual. If warm-up sees stalls, a share of later transitions take short steps, to get out.
_STALLED, _SHORT_PER_STALL, _MOST_SHORT = 0.3, 6.0, 0.35


class _Point(NamedTuple):
    x: Array
    momentum: Array  # where the metric is the identity, as is the force
    force: Array
    gradient: Array
    energy: float
    spring: float  # its potential: positive outside the bounds


class _Tree(NamedTuple):
    near: _Point
    far: _Point
    chosen: _Point
    log_weight: float
    momentum: Array


class _Trajectory:
    """One transition.

    Any force that depends on position alone keeps the leapfrog reversible and volume-preserving.
    So the spring can act outside the bounds while states are weighed by the true density, zero
    there, and the stated posterior stays exact.
    """

    def __init__(self, target: Target, state: State, step: float, rng: np.random.Generator) -> None:
        self.target, self.root, self.rng = target, state["root"], rng
        self.steepness = state["steepness"]
        self.contacts: list[float] = []
        self.energy = self.acceptance = 0.0
        self.steps = self.judged = 0
        self.spring_time = _SPRING_STEPS * step
        self.diverged = False

    def begin(self, x: Array) -> _Tree:
        value, gradient, _, _ = self.target.relaxed(x)
        momentum = self.rng.standard_normal(len(x))
        self.energy = 0.5 * float(momentum @ momentum) - value
        point = _Point(x, momentum, gradient @ self.root, gradient, self.energy, 0.0)
        return _Tree(point, point, point, 0.0, momentum)

    def integrate(self, point: _Point, step: float, parts: int) -> tuple[_Point, bool]:
        """Take `parts` leapfrog steps that add up to `step`, and say whether the error is small."""
        start, step = point.energy + point.spring, step / parts
        for _ in range(parts):
            momentum = point.momentum + 0.5 * step * point.force
            x = point.x + step * (self.root @ momentum)
            value, gradient, violation, normal = self.target.relaxed(x)
            force, spring = gradient @ self.root, 0.0
            if violation > 0 and normal is not None:
                normal = normal @ self.root
                self.contacts.append(float(normal @ normal) + 1e-300)
                pull = violation / ((self.steepness or self.contacts[-1]) * self.spring_time**2)
                force, spring = force - pull * normal, 0.5 * pull * violation + 1e-300
            momentum = momentum + 0.5 * step * force
            point = _Point(x, momentum, force, gradient, 0.5 * momentum @ momentum - value, spring)
            self.steps += 1
            if not point.energy < math.inf:
                break
        return point, abs(point.energy + point.spring - start) < _LOCAL_ERROR

    def leapfrog(self, start: _Point, step: float) -> _Tree | None:
        """One step, refined where the curvature is high, as in WALNUTS (Bou-Rabee et al. 2025)."""
        for level in range(_REFINEMENTS + 1):
            point, accurate = self.integrate(start, step, 2**level)
            if accurate:
                break
        log_weight = self.energy - point.energy
        # Refinement counts as a rejection, so that tuning keeps it rare.
        self.judged += level > 0 or not point.spring
        if not log_weight > -_DIVERGENCE:
            self.diverged = True
            return None
        if any(self.integrate(point, -step, 2**coarser)[1] for coarser in range(level)):
            return None  # the reverse step would be refined less, and so not retrace this one
        if point.spring:
            log_weight = -math.inf
        elif not level:
            self.acceptance += math.exp(min(0.0, log_weight))
        return _Tree(point, point, point, log_weight, point.momentum)

    def build(self, point: _Point, step: float, depth: int) -> _Tree | None:
        """Return 2^depth more states, or None if they diverge or turn back."""
        if depth == 0:
            return self.leapfrog(point, step)
        first = self.build(point, step, depth - 1)
        second = first and self.build(first.far, step, depth - 1)
        if first is None or second is None:
            return None
        tree, turned = self.join(first, second, False)
        return None if turned else tree

    def join(self, first: _Tree, second: _Tree, prefer_second: bool) -> tuple[_Tree, bool]:
        total = float(np.logaddexp(first.log_weight, second.log_weight))
        odds = second.log_weight - (first.log_weight if prefer_second else total)
        chosen = second.chosen if accept(odds, self.rng) else first.chosen
        momentum = first.momentum + second.momentum
        turned = (
            _turned(momentum, first.near, second.far)
            or _turned(first.momentum + second.near.momentum, first.near, second.near)
            or _turned(second.momentum + first.far.momentum, first.far, second.far)
        )
        return _Tree(first.near, second.far, chosen, total, momentum), turned


def _turned(momentum: Array, one: _Point, other: _Point) -> bool:
    return bool(momentum @ one.momentum <= 0 or momentum @ other.momentum <= 0)


class NUTS(Sampler):
    """Hamiltonian updates with a dense metric and a step size that are learnt in warm-up.

    It reports `acceptance`, `diverging`, `steps`, `step_size` and `energy` in `Fit.stats`.

    Args:
        target_accept: The mean acceptance that the step size aims for. Raise it against
            divergences.
        max_depth: A transition takes fewer than 2^max_depth gradients.
    """

    def __init__(self, target_accept: float = 0.8, max_depth: int = 9) -> None:
        self.target_accept = probability(target_accept, "target_accept")
        self.max_depth = whole_number(max_depth, "max_depth")

    def start(self, x: Array, covariance: Array, warmup: int) -> State:
        state = start_shape(covariance) | start_step(0.7 * len(x) ** -0.25)
        return state | {"steepness": 0.0, "stalls": 0, "short": 0.0}

    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        step = state["step"] / (rng.uniform(2, 4) if rng.random() < state["short"] else 1)
        trajectory = _Trajectory(target, state, step, rng)
        tree = trajectory.begin(x)
        with np.errstate(over="ignore", invalid="ignore"):
            for depth in range(self.max_depth):
                if rng.random() < 0.5:
                    tree, step = tree._replace(near=tree.far, far=tree.near), -step
                extension = trajectory.build(tree.far, step, depth)
                if extension is None:
                    break
                tree, turned = trajectory.join(tree, extension, True)
                if turned:
                    break
        state["gradient"] = tree.chosen.gradient
        state["contact"] = float(np.mean(trajectory.contacts or 0.0))
        state["stats"] = {
            "acceptance": trajectory.acceptance / max(trajectory.judged, 1),
            "diverging": float(trajectory.diverged),
            "steps": float(trajectory.steps),
            "step_size": abs(step),
            "energy": trajectory.energy,
        }
        return tree.chosen.x

    def adapt(self, x: Array, state: State, iteration: int, warmup: int) -> None:
        if contact := state["contact"]:
            # One stiffness for all faces of the bound keeps the spring conservative.
            state["steepness"] = contact**0.1 * (state["steepness"] or contact) ** 0.9
        state["stalls"] += state["stats"]["acceptance"] < _STALLED
        if iteration + 1 == warmup:
            state["short"] = min(_MOST_SHORT, _SHORT_PER_STALL * state["stalls"] / warmup)
        shortfall = self.target_accept - state["stats"]["acceptance"]
        adapt_step(state, shortfall, iteration + 1 == warmup)
        if adapt_shape(x, state, iteration, warmup, state["gradient"]):
            state.update(start_step(math.exp(state["mean"])))
