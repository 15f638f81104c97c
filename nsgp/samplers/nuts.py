"""The no-U-turn sampler (Hoffman and Gelman 2014), with multinomial draws (Betancourt 2017)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsgp.common.arguments import Array, probability, whole_number
from nsgp.samplers.adaptation import adapt_shape, adapt_step, start_shape, start_step
from nsgp.samplers.base import Sampler, State, Target, accept, check_entries
from nsgp.samplers.gaussian_flow import GaussianFlow, adapt_flow, start_flow

_DIVERGENCE = 1000.0  # an energy error that no stable trajectory has; Stan uses the same
# A step whose energy error exceeds this is retaken in 2, 4, ... parts, at most 2^_REFINEMENTS.
_LOCAL_ERROR = 1.5
_REFINEMENTS = 3
# A normal target would allow any step, but a trajectory needs a few to see its U-turn.
LONGEST_STEP = 0.95
# A transition with short steps takes no more of them than this time holds usual ones.
_SHORT_BUDGET = 8.0


class _Point(NamedTuple):
    x: Array
    z: Array  # in the flow's coordinates, as are the next two
    momentum: Array
    force: Array
    gradient: Array
    energy: float
    outside: bool


class _Tree(NamedTuple):
    near: _Point
    far: _Point
    chosen: _Point
    log_weight: float
    momentum: Array


class _Trajectory:
    """One transition. A step is a `GaussianFlow` between two kicks from the residual force."""

    def __init__(self, target: Target, flow: GaussianFlow, rng: np.random.Generator) -> None:
        self.target, self.flow, self.rng = target, flow, rng
        self.energy = self.acceptance = 0.0
        self.steps = self.proposals = self.steps_outside = 0
        self.diverged = False

    def point(self, x: Array, z: Array, momentum: Array, kick: float) -> _Point:
        value, gradient, violation, _ = self.target.relaxed(x)
        force = self.flow.residual_force(z, gradient)
        momentum = momentum + kick * force
        energy = 0.5 * float(momentum.dot(momentum)) - value
        return _Point(x, z, momentum, force, gradient, energy, violation > 0)

    def begin(self, x: Array) -> _Tree:
        point = self.point(x, self.flow.whiten(x), self.rng.standard_normal(len(x)), 0.0)
        self.energy = point.energy
        return _Tree(point, point, point, 0.0, point.momentum)

    def integrate(self, point: _Point, step: float, parts: int) -> tuple[_Point, bool]:
        """Take `parts` steps that add up to `step`, and say whether the error is small."""
        start, step = point.energy, step / parts
        for _ in range(parts):
            kicked = point.momentum + 0.5 * step * point.force
            z, momentum = self.flow.move(point.z, kicked, step, parts)
            point = self.point(self.flow.position(z), z, momentum, 0.5 * step)
            self.steps += 1
            self.steps_outside += point.outside
            if not point.energy < math.inf:
                break
        return point, abs(point.energy - start) < _LOCAL_ERROR

    def leapfrog(self, start: _Point, step: float) -> _Tree | None:
        """One step, refined where the curvature is high, as in WALNUTS (Bou-Rabee et al. 2025)."""
        for level in range(_REFINEMENTS + 1):
            point, accurate = self.integrate(start, step, 2**level)
            if accurate:
                break
        log_weight = self.energy - point.energy
        # Refinement counts as a rejection, so that tuning keeps it rare.
        self.proposals += level > 0 or not point.outside
        if not log_weight > -_DIVERGENCE:
            self.diverged = True
            return None
        if any(self.integrate(point, -step, 2**coarser)[1] for coarser in range(level)):
            return None  # the reverse step would be refined less, and so not retrace this one
        if point.outside:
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
    # On short vectors, `dot` takes a third of the time of `@`.
    return bool(momentum.dot(one.momentum) <= 0 or momentum.dot(other.momentum) <= 0)


class NUTS(Sampler):
    """The no-U-turn sampler, with a dense metric and a step size that are learnt in warm-up.

    It follows Hamilton's equations for the energy `-log p(x) + |momentum|^2 / 2`, doubles the
    trajectory until it turns back, and draws one of its points by the weights `exp(-energy)`. It
    uses the gradient, and reports `acceptance`, `diverging` (an energy error above 1,000), `steps`,
    `step_size` and `energy` in `Fit.stats`.

    Args:
        target_accept: The mean acceptance that the step size aims for, in (0, 1). Raise it against
            divergences.
        max_depth: A transition takes fewer than 2^max_depth steps, before any is refined.
        short_steps: The share of transitions whose steps are 2 to 10 times shorter, in [0, 1). They
            get through regions of high curvature that the warm-up may not have seen.
        step_size: By default it is tuned. If it is given, in (0, 1), nothing is: the metric is the
            prior's, and this is the step in its standard deviations. That suits a block whose
            geometry changes during a run.
        stiff: With `step_size`: the places in the block, from 0, of entries whose short steps are
            shortened twice over.
    """

    def __init__(
        self,
        target_accept: float = 0.8,
        max_depth: int = 9,
        short_steps: float = 0.15,
        step_size: float | None = None,
        stiff: Sequence[int] = (),
    ) -> None:
        self.target_accept = probability(target_accept, "target_accept")
        self.max_depth = whole_number(max_depth, "max_depth")
        self.short_steps = probability(short_steps, "short_steps") if short_steps != 0 else 0.0
        self.step_size = None if step_size is None else probability(step_size, "step_size")
        if len(stiff) and step_size is None:
            raise ValueError("stiff entries need a step_size; otherwise their metric is learnt")
        self.stiff = list(stiff)

    def start(self, x: Array, covariance: Array, warmup: int) -> State:
        if self.step_size is not None:
            check_entries(self.stiff, len(x), "stiff")
            flow = start_flow(np.zeros(len(x)), np.eye(len(x)))
            return start_step(self.step_size) | flow | {"substeps": 0}
        state = start_shape(covariance) | start_step(0.7 * len(x) ** -0.25)
        return state | start_flow(x, state["root"])

    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        return transition(self, target, x, state, rng, self.max_depth)

    def adapt(self, x: Array, state: State, iteration: int, warmup: int) -> None:
        if self.step_size is not None:
            return
        shortfall = self.target_accept - state["stats"]["acceptance"]
        if not state["shortened"] and (shortfall > 0 or state["step"] < LONGEST_STEP):
            adapt_step(state, shortfall)
        new_metric = adapt_shape(x, state, iteration, warmup, state["gradient"])
        adapt_flow(x, state["gradient"], state, iteration, new_metric)
        if new_metric or iteration + 1 == warmup:
            state.update(start_step(math.exp(state["mean"])))


def transition(
    nuts: NUTS, target: Target, x: Array, state: State, rng: np.random.Generator, max_depth: int
) -> Array:
    step = min(state["step"], LONGEST_STEP)
    state["shortened"] = bool(rng.random() < nuts.short_steps)
    flow = GaussianFlow(target, state)
    if state["shortened"]:
        max_depth = min(max_depth, math.ceil(math.log2(_SHORT_BUDGET / step)))
        step /= (shortening := 2 * 5 ** rng.random())
        flow.frequencies[nuts.stiff] /= shortening
    trajectory = _Trajectory(target, flow, rng)
    with np.errstate(over="ignore", invalid="ignore"):
        tree = trajectory.begin(x)
        for depth in range(max_depth):
            if rng.random() < 0.5:
                tree, step = tree._replace(near=tree.far, far=tree.near), -step
            extension = trajectory.build(tree.far, step, depth)
            if extension is None:
                break
            tree, turned = trajectory.join(tree, extension, True)
            if turned:
                break
    state["gradient"] = tree.chosen.gradient
    state["contact"] = flow.contact(trajectory.steps_outside)
    state["stats"] = {
        "acceptance": trajectory.acceptance / max(trajectory.proposals, 1),
        "diverging": float(trajectory.diverged),
        "steps": float(trajectory.steps),
        "step_size": abs(step),
        "energy": trajectory.energy,
    }
    return tree.chosen.x
