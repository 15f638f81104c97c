"""Which sampler updates which parameters."""

import fnmatch
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nsgp.arguments import Array, probability, suggest
from nsgp.laplace.surrogate import Hierarchy
from nsgp.mcmc.reflection import find_reflections
from nsgp.mcmc.reparameterizations import BY_PATH
from nsgp.posterior.density import Posterior, integrable_mean
from nsgp.posterior.layout import Layout
from nsgp.posterior.problem import Problem
from nsgp.registry import resolve
from nsgp.samplers.base import Sampler
from nsgp.samplers.mode_jump import ModeJump
from nsgp.samplers.nuts import NUTS
from nsgp.samplers.random_walk import BlockRandomWalk
from nsgp.samplers.slice import FactorSlice
from nsgp.spatial.clusters import bisect

_LARGEST_SLICE_BLOCK = 12
_LARGEST_JUMP_BLOCK = 30
# With this many sites a weight, the data pin the weights, and they and their scale form a funnel.
_SITES_PER_WEIGHT = 4
_ANGLE_STEP = 0.2  # in prior standard deviations, at NUTS's default target_accept


@dataclass(frozen=True)
class Update:
    """One step of a sweep.

    Attributes:
        sampler: What makes the step.
        entries: The entries that it moves, named as in `Fit.summary`.
        path: The reparameterisation in which the sampler sees them: "plain" (none), "whitened",
            "sheared" (decorrelated from the other parameters), "followed" (decorrelated from the
            latent weights) or "transported" (with the weights partially non-centred).
    """

    sampler: Sampler
    entries: tuple[str, ...]
    path: str = "plain"


@dataclass(frozen=True, repr=False)
class Plan:
    """The updates of one sweep, in order. Print it to see them.

    Attributes:
        updates: The steps.
        integrated: The name of the mean's parameter, if it is integrated out and drawn exactly.
        walkers: Copies of the state in each chain; more than 1 with `Ensemble`.
        reflect: Whether each sweep proposes the anisotropy's `reflection`, and the other sign of
            a `mirrored` parameter whose normal prior is not centred on zero.
    """

    updates: tuple[Update, ...]
    integrated: str | None
    walkers: int
    reflect: bool = False

    def __repr__(self) -> str:
        lines = [f"Each sweep{f', for {self.walkers} walkers' * (self.walkers > 1)}:"]
        for update in self.updates:
            names = [entry.partition("[")[0] for entry in update.entries]
            parts = [
                name + f" ({names.count(name)})" * (name not in update.entries)
                for name in dict.fromkeys(names)
            ]
            lines.append(f"  {update.sampler!r}: {', '.join(parts)}{BY_PATH[update.path].note}")
        if self.reflect:
            lines.append(
                "  A proposal to relabel the anisotropy's components, or to reverse a sign"
            )
        if self.integrated:
            lines.append(f"  Integrated out, then drawn exactly: {self.integrated}")
        return "\n".join(lines)


def select(layout: Layout, block: Any) -> list[str]:
    """The entries in a block: a name, a prefix such as "sd", an entry, a pattern, or a list."""
    if not isinstance(block, str):
        if not isinstance(block, Sequence) or not block:
            raise TypeError(f"a block must be a parameter's name or a tuple of names: {block!r}")
        return list(dict.fromkeys(entry for part in block for entry in select(layout, part)))
    entries = layout.entry_names()
    found = [
        entry
        for name, where in layout.slices.items()
        for entry in entries[where]
        if block == entry or name.startswith(f"{block}.") or fnmatch.fnmatchcase(name, block)
    ]
    if not found:
        raise ValueError(f"no parameter matches {block!r}. {suggest(block, layout.slices)}")
    return found


def spatial_blocks(
    layout: Layout, parameters: Any, size: int, joint: bool
) -> list[tuple[str, ...]]:
    entries, chosen = layout.entry_names(), set(select(layout, parameters))
    located = [
        (parameter.locations, entries[layout.slices[name]])
        for name, parameter in layout.parameters.items()
        if parameter.locations is not None and chosen & set(entries[layout.slices[name]])
    ]
    if not located:
        raise ValueError(f"{parameters!r} names no knot weights, so it has no spatial blocks")
    if joint and any(not np.array_equal(places, located[0][0]) for places, _ in located):
        raise ValueError(f"joint blocks need the same knots for all of {parameters!r}")
    blocks = [
        [tuple(names[i] for i in group) for group in bisect(places, -(-len(places) // size))]
        for places, names in located
    ]
    if joint:
        return [sum(parts, ()) for parts in zip(*blocks, strict=True)]
    return [block for parts in blocks for block in parts]


def _assignments(samplers: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(samplers, Sampler | str | type):
        yield "*", samplers
    elif samplers is not None:
        for pair in samplers.items() if isinstance(samplers, Mapping) else samplers:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError("samplers must map blocks to samplers, as in {'nugget': 'slice'}")
            yield pair[0], pair[1]


def make_plan(problem: Problem, samplers: Any, target_accept: float | None = None) -> Plan:
    """`target_accept` tunes each NUTS that the caller did not construct."""
    if isinstance(samplers, Plan):
        _check_ready(problem, samplers)
        plan, given = samplers, [update.sampler for update in samplers.updates]
    else:
        pairs = list(_assignments(samplers))
        plan, given = _complete(problem, pairs), [sampler for _, sampler in pairs]
    return plan if target_accept is None else _retune(plan, given, target_accept)


def _check_ready(problem: Problem, plan: Plan) -> None:
    """Another model's plan could leave entries at their starting values, without a word."""
    advice = "give this model the samplers themselves rather than another model's plan"
    if plan.integrated not in (None, integrable_mean(problem)):
        raise ValueError(f"this model cannot integrate out {plan.integrated}; {advice}")
    every = problem.layout.parameters
    layout = Layout({name: p for name, p in every.items() if name != plan.integrated})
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
        if type(nuts) is not NUTS or any(nuts is sampler for sampler in given):
            updates.append(update)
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
    updates = [
        Update(resolve(Sampler, sampler, f"the sampler of {block!r}"), tuple(select(layout, block)))
        for block, sampler in pairs
    ]
    assigned = {entry for update in updates for entry in update.entries}
    integrated = integrable_mean(problem)
    if integrated and (assigned & set(select(layout, integrated)) or len(layout.slices) == 1):
        integrated = None
    posterior = Posterior(problem, integrated)
    if not assigned:
        reflect = bool(find_reflections(posterior))
        return Plan(tuple(_default_updates(posterior)), integrated, 1, reflect)
    entries = posterior.layout.entry_names()
    free = np.flatnonzero([entry not in assigned for entry in entries])
    updates += _basic_updates(posterior, free, "plain", "plain")
    counts = [update.sampler.walker_count(len(update.entries)) for update in updates]
    return Plan(tuple(updates), integrated, max(counts))


def _update(layout: Layout, sampler: Sampler, block: Array, path: str) -> Update:
    entries = layout.entry_names()
    return Update(sampler, tuple(entries[i] for i in block), path)


def _basic_updates(
    posterior: Posterior, free: Array, smooth_path: str, rough_path: str
) -> Iterator[Update]:
    """NUTS where there are gradients; slices or a random walk for the rest."""
    layout = posterior.layout
    rough = np.isin(free, layout.indices(posterior.numerical))
    if not rough.all():
        yield _update(layout, NUTS(), free[~rough], smooth_path)
    if size := int(rough.sum()):
        sampler = FactorSlice() if size <= _LARGEST_SLICE_BLOCK else BlockRandomWalk(steps=3 * size)
        yield _update(layout, sampler, free[rough], rough_path)


def _jumps(layout: Layout, h: Hierarchy, angular: Array) -> Iterator[Update]:
    """Jumps between modes: of each vector of coefficients, or of all if a sign is free."""
    signless = layout.indices(name for name, p in layout.parameters.items() if p.mirrored)
    if np.isin(signless, h.rest).any() and len(h.rest) <= _LARGEST_JUMP_BLOCK:
        sampler = ModeJump(mirrored=np.flatnonzero(np.isin(h.rest, signless)).tolist())
        yield _update(layout, sampler, h.rest, "followed" if h.leaves else "plain")
        return
    blocks = {name: layout.indices([name]) for name in layout.slices}
    vectors = {
        name: block
        for name, block in blocks.items()
        if 1 < len(block) <= _LARGEST_JUMP_BLOCK and np.isin(block, h.rest).all()
    }
    for name, block in vectors.items():
        # The coefficients of one field trade off against each other.
        prefix = name.partition(".")[0] + "."
        slot = layout.indices(other for other in vectors if other.startswith(prefix))
        slot = slot if len(slot) <= _LARGEST_JUMP_BLOCK else block
        steps = (7 if block[0] in angular else 2) * len(block) + 2
        leading = np.flatnonzero(np.isin(slot, block)).tolist() if len(slot) > len(block) else []
        sampler = ModeJump(steps, leading=leading) if leading else ModeJump(steps)
        yield _update(layout, sampler, slot, "plain")


def _default_updates(posterior: Posterior) -> Iterator[Update]:
    layout, h = posterior.layout, Hierarchy(posterior)
    everything, numerical = np.arange(layout.size), layout.indices(posterior.numerical)
    # An angle's link saturates. The data then see nothing of it, or see it very sharply, so its
    # coefficients have several modes and no one metric suits its weights.
    angles = [node for node in posterior.problem.roots["anisotropy"].walk() if node.link == "angle"]
    angular = layout.indices(dict.fromkeys(name for node in angles for name in node.depends))
    if not len(h.hyper):
        yield from _basic_updates(posterior, everything, "plain", "sheared")
    elif len(posterior.problem.z) >= _SITES_PER_WEIGHT * len(h.latent):
        yield from _basic_updates(posterior, h.inner, "whitened", "whitened")
    else:
        apart = np.setdiff1d(np.intersect1d(angular, h.own), numerical)
        yield from _basic_updates(posterior, np.setdiff1d(everything, apart), "plain", "sheared")
        if len(apart):
            stiff = np.flatnonzero(np.isin(apart, h.hyper)).tolist()
            untuned = NUTS(step_size=_ANGLE_STEP, short_steps=0.95, stiff=stiff)
            yield _update(layout, untuned, apart, "plain")
            if len(inner := np.setdiff1d(h.inner, np.union1d(apart, numerical))):
                yield _update(layout, NUTS(), inner, "whitened")
    yield from _jumps(layout, h, angular)
    for group in h.groups():
        yield _update(layout, BlockRandomWalk(len(group) + 1), group, "transported")
        yield _update(layout, ModeJump(2 * len(group)), group, "transported")
