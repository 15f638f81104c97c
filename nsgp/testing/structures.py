"""Conformance of a `Structure`."""

import copy
import math
from typing import Any

import numpy as np
from scipy import special

from nsgp.common.arguments import Array, whole_number
from nsgp.common.component import overrides
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.machine.threads import serial_blas
from nsgp.mcmc.structures import LOG_LIKELIHOOD
from nsgp.model import Model
from nsgp.posterior.problem import Problem, problem_of
from nsgp.posterior.structures import checked_table, unpadded
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values
from nsgp.processes.structure import StructureTarget
from nsgp.testing.common import require, require_close, require_mean, stored

POINTS, _STEPS, _WARMUP = 200, 10, 10
_MOST_TRIES = 1000  # at a draw within the anisotropy's bounds


def check_structure(model: Model, *, points: int = POINTS) -> None:
    """Check that each `Structure` of a model has an exact sampler, which resumes from its state.

    Values are drawn from the prior, and each takes ten steps: once with the likelihood off, and
    once given data simulated from it (Geweke 2004). Either way they must keep the prior's
    distribution of `summary`, and of the log likelihood. Other parameters stay at their starts.

    `check_process` and `check_likelihood` do this on about 40 sites. Call it for other sites, or
    with more points to find a smaller fault.

    Args:
        model: A model with at least one structure.
        points: The number of values to draw, at least 10. By default 200.
    """
    if not isinstance(model, Model):
        raise TypeError(f"check_structure needs a Model that has one, not {type(model).__name__}")
    require(
        problem_of(model).layout.structures,
        "this model has no nsgp.Structure; use check_process or check_likelihood for its parts",
    )
    check_structures(problem_of(model), whole_number(points, "points", 10))


def check_structures(problem: Problem, points: int = POINTS) -> None:
    rng = np.random.default_rng(0)
    for name in problem.layout.structures:
        case = _Case(problem, name)
        with serial_blas, np.errstate(all="ignore"):
            _check_resuming(case, rng)
            _check_invariance(case, points, False, rng)
            if overrides(problem.bound, BoundLikelihood, "simulate"):
                _check_invariance(case, points, True, rng)


class _Case:
    """One structure of a model, with every other parameter at its initial value."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.problem, self.name, self.structure = problem, name, problem.layout.structures[name]
        self.others = problem.layout.constrain(problem.layout.initial())
        self.evaluator = Evaluator(problem.roots, problem.data.sites)

    def _values(self, value: Array) -> Values:
        return self.others | {self.name: np.array(value, float)}

    def _allowed(self, value: Array) -> bool:
        return self.problem.bounds.excess(self.evaluator.real(self._values(value))) < 0

    def checked(self, value: Any, source: str) -> Array:
        try:
            return unpadded(checked_table(self.structure, value, f"{source} of {self.name}"))
        except ValueError as error:
            raise AssertionError(str(error)) from error

    def draw(self, rng: np.random.Generator) -> Array:
        for _ in range(_MOST_TRIES):
            if self._allowed(value := self.checked(self.structure.draw(rng), "a draw")):
                return value
        raise AssertionError(
            f"no draw of {self.name} is within the anisotropy's bounds; loosen them"
        )

    def _likelihood(self, value: Array) -> tuple[BoundLikelihood, Any]:
        problem, values = self.problem, self._values(value)
        return problem.bound_at(values), problem.metric.fields(self.evaluator.fields(values))

    def simulate(self, value: Array, rng: np.random.Generator) -> Array:
        bound, fields = self._likelihood(value)
        return bound.simulate(fields, rng)

    def log_likelihood(self, z: Array | None, value: Array) -> float:
        if not self._allowed(value):
            return -math.inf
        if z is None:
            return 0.0
        bound, fields = self._likelihood(value)
        return bound.log_density(z, fields)

    def step(
        self, z: Array | None, value: Array, state: Any, rng: np.random.Generator, iteration: int
    ) -> Array:
        """Without z, every row is marked as an outlier, which turns the likelihood off."""
        problem = self.problem
        target = StructureTarget(
            lambda proposal: self.log_likelihood(z, self.checked(proposal, "a proposal")),
            problem.z if z is None else z,
            self.evaluator.fields(self._values(value)),
            problem.smoothness(self.others),
            np.full(len(problem.z), z is None),
            iteration,
            _WARMUP,
        )
        return self.checked(self.structure.step(target, value, state, rng), "a step")


def _check_resuming(case: _Case, rng: np.random.Generator) -> None:
    structure, z = case.structure, case.problem.z
    value, state = case.checked(structure.initial(), "the initial value"), dict[str, Any]()
    first = case.problem.layout.held[case.name]
    require_close(value, first, f"the initial value of {case.name} changes", 0)
    twin = copy.copy(case)
    twin.structure = copy.deepcopy(structure)
    for iteration in range(_WARMUP):
        value = case.step(z, value, state, rng, iteration)

    if (reported := state.get("stats", {}).get(LOG_LIKELIHOOD)) is not None:
        message = f"the {LOG_LIKELIHOOD} that {case.name} reports is wrong"
        require_close(reported, case.log_likelihood(z, value), message, 1e-6)

    def run(using: _Case, state: Any) -> Array:
        own, moved, keys = np.random.default_rng(1), value, set()
        for iteration in range(_WARMUP, 2 * _WARMUP):
            moved = using.step(z, moved, state, own, iteration)
            keys.add(tuple(state.get("stats", ())))
        require(len(keys) == 1, f"the stats of {case.name} must always have the same keys")
        return moved

    saved = stored(state, f"the state of {case.name}")
    message = f"{case.name} must use no memory but its state, and no randomness but rng"
    require_close(run(twin, saved), run(case, state), message, 0)


def _check_invariance(case: _Case, points: int, data: bool, rng: np.random.Generator) -> None:
    from scipy import stats

    keys, found, moved = case.problem.layout.summary_keys(case.name), [], 0
    for _ in range(points):
        start = end = case.draw(rng)
        z, state = case.simulate(start, rng) if data else None, dict[str, Any]()
        for iteration in range(_STEPS):
            end = case.step(z, end, state, rng, _WARMUP + iteration)
        moved += not np.array_equal(start, end)
        for value in (start, end):
            summary = case.structure.summary(value)
            require(list(summary) == keys, f"the summary of {case.name} changes its keys")
            found.append([*summary.values(), len(value), case.log_likelihood(z, value)])
    how = "given data" if data else "with the likelihood off"
    advice = "; if they are too sharp for its proposals, try fewer sites or more noise" * data
    require(moved > points / 20, f"{case.name} hardly moves {how}{advice}")
    require(np.isfinite(found).all(), f"a summary of {case.name}, or its likelihood, is not finite")
    table = np.reshape(found, (points, 2, -1))
    scores = special.ndtri((stats.rankdata(found, axis=0) - 0.5) / len(found)).reshape(table.shape)
    for i, key in enumerate([*keys, "number of rows"]):
        message = f"the step of {case.name} does not keep the distribution of its {key} {how}"
        for power in (1, 2):
            require_mean(scores[:, 1, i] ** power - scores[:, 0, i] ** power, 0, message)
    message = f"the step of {case.name} does not weigh the likelihood rightly"
    require_mean(table[:, 1, -1] - table[:, 0, -1], 0, message)
    require_mean(scores[:, 1, -1] - scores[:, 0, -1], 0, message)
