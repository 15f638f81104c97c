"""A plan from the `samplers` and the `target_accept` that a user gives, and the default rules."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsgp.common.arguments import probability, whole_number
from nsgp.mcmc.blocks import select
from nsgp.mcmc.plan import Plan, Update
from nsgp.mcmc.rules import by_gradient, default_plan
from nsgp.posterior.density import Posterior
from nsgp.posterior.mean import integrable_mean, integrated_mean
from nsgp.posterior.problem import Problem, refuse_structures
from nsgp.registry import resolve
from nsgp.samplers.base import Sampler
from nsgp.samplers.mixture_nuts import MixtureNUTS
from nsgp.samplers.nuts import NUTS

_MOST_REPLICAS = 64  # the powers then reach the prior, for any model that MCMC can run
_SHORT_WARMUP, _MEDIUM_WARMUP, _LONG_WARMUP, _FEW_ENTRIES = 120, 200, 400, 8


def _assignments(samplers: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(samplers, Sampler | str | type):
        yield "*", samplers
    elif samplers is not None:
        for pair in samplers.items() if isinstance(samplers, Mapping) else samplers:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError("samplers must map blocks to samplers, as in {'nugget': 'slice'}")
            yield pair[0], pair[1]


def make_plan(
    problem: Problem,
    samplers: Any,
    target_accept: float | None = None,
    tempering: int | None = None,
) -> Plan:
    """`target_accept` tunes each NUTS that the caller did not construct."""
    if isinstance(samplers, Plan):
        _check_ready(problem, samplers)
        plan, given = samplers, [update.sampler for update in samplers.updates]
    else:
        pairs = list(_assignments(samplers))
        plan, given = _complete(problem, pairs), [sampler for _, sampler in pairs]
    if plan.structures != (structures := tuple(problem.layout.structures)):
        plan = replace(plan, structures=structures)
    if tempering is not None:
        plan = replace(plan, tempering=tempering)
    check_tempering(problem, plan)
    return plan if target_accept is None else _retune(plan, given, target_accept)


def check_tempering(problem: Problem, plan: Plan) -> None:
    if isinstance(plan.tempering, bool):
        raise TypeError("tempering is a number of replicas, such as 3, or 1 for none")
    replicas = whole_number(plan.tempering, "tempering, the number of replicas,")
    if replicas > _MOST_REPLICAS:
        raise ValueError(f"tempering takes at most {_MOST_REPLICAS} replicas, not {replicas}")
    if replicas > 1 and problem.observation.has_latent:
        raise ValueError(
            "tempering needs a Gaussian response, but this model has a family. Leave out "
            "tempering=, and look for other modes with more chains= or with initial="
        )
    if replicas > 1 or plan.walkers > 1:
        refuse_structures(problem, "tempering and ensembles", "Run more chains instead")
    if replicas > 1 and plan.walkers > 1:
        raise ValueError("tempering cannot be combined with an ensemble's walkers; drop one")


def _check_ready(problem: Problem, plan: Plan) -> None:
    """Another model's plan could leave entries at their starting values, without a word."""
    advice = "give this model the samplers themselves rather than another model's plan"
    if plan.integrated not in (None, integrable_mean(problem)):
        raise ValueError(f"this model cannot integrate out {plan.integrated}; {advice}")
    layout = problem.layout.without(plan.integrated)
    updated = {entry for update in plan.updates for entry in update.entries}
    if odd := sorted(updated.symmetric_difference(layout.entry_names())):
        fault = "updates the unknown entry" if odd[0] in updated else "never updates"
        raise ValueError(f"the plan {fault} {odd[0]}; {advice}")


def _retune(plan: Plan, given: Sequence[Any], target_accept: float) -> Plan:
    if not isinstance(target_accept, numbers.Real):
        raise TypeError(f"target_accept must be a number such as 0.95, not {target_accept!r}")
    target_accept, updates = probability(target_accept, "target_accept"), []
    for update in plan.updates:
        nuts = update.sampler
        if type(nuts) not in (NUTS, MixtureNUTS) or any(nuts is sampler for sampler in given):
            updates.append(update)
        elif isinstance(nuts, MixtureNUTS):
            retuned = MixtureNUTS(target_accept, nuts.leading, nuts.mirrored)
            updates.append(replace(update, sampler=retuned))
        elif nuts.step_size is None:
            updates.append(replace(update, sampler=NUTS(target_accept=target_accept)))
        else:
            # A second-order integrator's rejection rate grows as the square of its step.
            step = nuts.step_size * math.sqrt((1 - target_accept) / (1 - nuts.target_accept))
            nuts = NUTS(step_size=step, short_steps=nuts.short_steps, stiff=nuts.stiff)
            updates.append(replace(update, sampler=nuts))
    if all(new is old for new, old in zip(updates, plan.updates, strict=True)):
        raise ValueError(
            "target_accept would have no effect: it tunes the NUTS updates that nsgp sets up, and "
            "this plan has none. A ready Plan and your own samplers keep their settings, so give "
            f"it to model.plan(...) or nsgp.NUTS(...) instead, or leave it out. {plan!r}"
        )
    return replace(plan, updates=tuple(updates))


def _complete(problem: Problem, pairs: Sequence[tuple[Any, Any]]) -> Plan:
    """The given (block, sampler) pairs, then updates of whatever they leave."""
    layout = problem.layout
    # The rules learn from the mode, which says little once a structure has moved.
    if not pairs and not layout.structures:
        return default_plan(problem)
    if pairs and not layout.size:
        refuse_structures(problem, "other samplers", "Nothing else is unknown: leave out samplers=")
    updates = [
        Update(resolve(Sampler, sampler, f"the sampler of {block!r}"), tuple(select(layout, block)))
        for block, sampler in pairs
    ]
    assigned = {entry for update in updates for entry in update.entries}
    integrated = integrated_mean(problem)
    if integrated and assigned & set(select(layout, integrated)):
        integrated = None
    posterior = Posterior(problem, integrated)
    entries = posterior.layout.entry_names()
    free = np.flatnonzero([entry not in assigned for entry in entries])
    updates += by_gradient(posterior, free)
    counts = [update.sampler.walker_count(len(update.entries)) for update in updates]
    return Plan(tuple(updates), integrated, max(counts, default=1))


def default_warmup(problem: Problem, plan: Plan) -> int:
    if plan.structures:
        return _LONG_WARMUP
    update, *others = plan.updates
    few = isinstance(update.sampler, NUTS) and len(update.entries) <= _FEW_ENTRIES
    if few and not others:  # the Laplace covariance leaves NUTS little to learn
        return _SHORT_WARMUP
    # A mixture learns sooner from gradients or in few entries, and a replica from its swaps.
    quick = isinstance(update.sampler, MixtureNUTS) or plan.tempering > 1
    quick = quick or (few and problem.observation.has_latent and len(others) == 1)
    return _MEDIUM_WARMUP if quick else _LONG_WARMUP
