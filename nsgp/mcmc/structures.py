"""Updating a chain's structures, each by its own sampler.

A chain's state has a `value` and a `state` for each, under the `KEY`.
"""

from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.posterior.density import Posterior
from nsgp.posterior.layout import Layout
from nsgp.posterior.problem import Problem
from nsgp.posterior.structures import as_table, unpadded
from nsgp.processes.base import Values
from nsgp.processes.structure import StructureTarget

KEY, LOG_LIKELIHOOD = "structures", "log_likelihood"
States = dict[str, dict[str, Any]]


def start(layout: Layout, initial: Values) -> States:
    return {name: {"value": initial.get(name, x), "state": {}} for name, x in layout.held.items()}


def values_of(states: States) -> dict[str, Array]:
    return {name: own["value"] for name, own in states.items()}


def target_for(
    posterior: Posterior, x: Array, values: Values, name: str, iteration: int, warmup: int
) -> StructureTarget:
    """For the structure `name`, given the vector x and the `values` of all structures."""
    problem = posterior.problem

    def log_likelihood(value: Array) -> float:
        proposal = as_table(problem.layout.structures[name], value, f"a proposal for {name}")
        posterior.hold({**values, name: proposal})
        return posterior.log_density(x) + 0.5 * float(x @ x)

    posterior.hold(values)
    natural, outliers = posterior.layout.constrain(x), problem.observation.outliers
    z = problem.observation.gaussian_data(natural, fields := posterior.fields(natural))[0]
    ignored = np.zeros(len(z), bool) if outliers is None else outliers
    nu = problem.smoothness(natural)
    return StructureTarget(log_likelihood, z, fields, nu, ignored, iteration, warmup)


def sweep(
    posterior: Posterior,
    x: Array,
    states: States,
    iteration: int,
    warmup: int,
    rng: np.random.Generator,
) -> None:
    """The posterior is left holding the new values."""
    for name, structure in posterior.problem.layout.structures.items():
        own = states[name]
        keys = set(own["state"].get("stats", ()))
        with np.errstate(all="ignore"):
            target = target_for(posterior, x, values_of(states), name, iteration, warmup)
            moved = structure.step(target, unpadded(own["value"]), own["state"], rng)
        if iteration and (odd := keys.symmetric_difference(own["state"].get("stats", ()))):
            raise ValueError(f"the step of {name} must report {min(odd)!r} every time, or never")
        own["value"] = as_table(structure, moved, f"the next value of {name}")
    posterior.hold(values_of(states))


def reported_density(problem: Problem, states: States) -> float | None:
    """The `lp`, if the model's only unknown is a structure that has just computed it."""
    if problem.layout.size or len(states) != 1 or problem.observation.outliers is not None:
        return None
    (own,) = states.values()
    found = own["state"].get("stats", {}).get(LOG_LIKELIHOOD)
    return None if found is None else found + problem.observation.log_jacobian({})


def record(states: States) -> dict[str, list[Any]]:
    """The values and the statistics of the one walker."""
    found: dict[str, list[Any]] = {}
    for name, own in states.items():
        found[name] = [own["value"]]
        found |= {f"{name}.{key}": [x] for key, x in own["state"].get("stats", {}).items()}
    return found
