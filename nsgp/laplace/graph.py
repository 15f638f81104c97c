"""Choosing neighbours in the fitted metric: fit, choose them again, and refit.

Nothing here is random, and it is over before any draw is made.
"""

from collections.abc import Callable

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.objective import Objective
from nsgp.laplace.starts import feasible_start
from nsgp.machine.threads import serial_blas
from nsgp.posterior.density import Posterior
from nsgp.posterior.mean import integrated_mean
from nsgp.posterior.metric import KEY, distortion
from nsgp.posterior.problem import Problem
from nsgp.posterior.sums import FITTED

_ROUNDS = 5  # two or three are usual with time
# The distortion that is worth a new graph. In space alone it must also gain so much log density, so
# that a direction which the data hardly show leaves the plain graph alone.
_WITH_TIME, _IN_SPACE, _LEAST_GAIN = 1.3, 1.8, 2.0
_GAIN_A_ROW = 0.002  # for a sum's neighbours too, since a new choice differs by chance in many rows
_TOLERANCE = 0.5  # in log density
_FIRST_TOLERANCE = 0.002  # for each row, with neighbours that are sure to be replaced


def is_provisional(problem: Problem) -> bool:
    """Whether any fit will replace its neighbours, which depend on a time or on a sum's fields."""
    if problem.covariance.is_sum:
        return problem.chooses_graph and FITTED not in problem.provenance.memory
    return problem.data.space.clock is not None and KEY not in problem.provenance.memory


def rough_tolerance(problem: Problem) -> float:
    """The log density that the optimiser may leave to gain, if only its metric is wanted."""
    return max(_TOLERANCE, is_provisional(problem) * _FIRST_TOLERANCE * len(problem.z))


def rechosen(posterior: Posterior, x: Array) -> Posterior | None:
    """The posterior with neighbours for the fields at x; None if its own will do."""
    problem = posterior.problem
    if problem.chooses_graph:
        return _for_sum(posterior, x)
    if (stretch := problem.stretch_at(posterior.layout.constrain(x))) is None:
        return None
    timed = problem.data.space.clock is not None
    least = _WITH_TIME if timed else _IN_SPACE
    if not is_provisional(problem) and distortion(problem.metric.stretch, stretch) < least:
        return None
    floor = -np.inf if timed else _value(posterior, x) + _LEAST_GAIN
    if timed:
        problem.forget_graph()
    return _if_above(posterior, problem.in_metric(stretch), x, floor)


def _for_sum(posterior: Posterior, x: Array) -> Posterior | None:
    problem, value = posterior.problem, _value(posterior, x)
    if value == -np.inf:
        return None
    fitted = problem.with_graph_for(posterior.gaussian_view(x).fields)
    gain = max(_LEAST_GAIN, _GAIN_A_ROW * len(problem.z))
    floor = -np.inf if is_provisional(problem) else value + gain
    return _if_above(posterior, fitted, x, floor)


def _if_above(posterior: Posterior, problem: Problem, x: Array, floor: float) -> Posterior | None:
    """The posterior with another problem's neighbours, if its log density at x is above `floor`."""
    other = Posterior(problem, posterior.integrated)
    other.evaluator = posterior.evaluator  # the fields are the same, and large
    return other if _value(other, x) > floor else None


def _value(posterior: Posterior, x: Array) -> float:
    posterior.settle(x)
    return posterior.relaxed(x, frozenset()).value


def follow(
    posterior: Posterior, y: Array, optimum: Callable[[Posterior, Array], Array], to_x: Callable
) -> tuple[Posterior, Array]:
    """From a mode y, find the `optimum` in each new metric until that stays as it is."""
    for _ in range(_ROUNDS):
        if (other := rechosen(posterior, to_x(y))) is None:
            break
        posterior, y = other, optimum(other, y)
    return posterior, y


def in_fitted_metric(problem: Problem) -> Problem:
    """For those who need the graph and not the fit."""

    def optimum(posterior: Posterior, y: Array) -> Array:
        return Objective(posterior).maximize(y, rough_tolerance(posterior.problem)).point

    with serial_blas, np.errstate(all="ignore"):
        objective = Objective(posterior := Posterior(problem, integrated_mean(problem)))
        h = objective.hierarchy
        start = optimum(posterior, feasible_start(objective, np.ones(len(h.scales))))
        return follow(posterior, start, optimum, h.at_reference)[0].problem
