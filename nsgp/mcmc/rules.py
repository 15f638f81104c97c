"""The default plan, from a model's structure. The rules are numbered as in docs/sampling.md."""

import math
from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.shrinkage import Groups
from nsgp.mcmc.plan import Plan, Update
from nsgp.mcmc.reflection import find_reflections
from nsgp.mcmc.reparameterizations import (
    Decorrelated,
    DecorrelatedFromWeights,
    PartiallyNoncentred,
    Reparameterization,
    Standardized,
    Straightened,
    Whitened,
)
from nsgp.mcmc.ridge import constants
from nsgp.posterior.density import Posterior
from nsgp.posterior.mean import integrated_mean
from nsgp.posterior.problem import Problem
from nsgp.processes.links import LINKS
from nsgp.samplers.base import Sampler
from nsgp.samplers.mixture_nuts import MixtureNUTS
from nsgp.samplers.mode_jump import ModeJump
from nsgp.samplers.nuts import NUTS
from nsgp.samplers.random_walk import BlockRandomWalk
from nsgp.samplers.scale_move import ScaleMove
from nsgp.samplers.slice import FactorSlice

# With this many sites a weight, the data pin the weights, and they and their scale form a funnel.
# A mixture of all entries can follow a wider one.
_SITES_PER_WEIGHT, _SITES_PER_WEIGHT_FOR_MIXTURE = 4, 12
# Slices cost several likelihoods an entry, and need axes that a warm-up learns only for a few.
_LARGEST_SLICE_BLOCK = 12
# A random walk needs about 3 d proposals for one independent draw of d entries.
_WALKS_PER_ENTRY = 3
# Where a link saturates the posterior is the prior, and elsewhere it is far narrower. So the step
# is the prior's (in its SDs, at the default target_accept), and most transitions shorten it.
_SATURATING_STEP, _SATURATING_SHORT_STEPS = 0.2, 0.95
# Beyond this many entries, a mixture fitted to one warm-up is hardly ever accepted.
_LARGEST_JUMP_BLOCK = 30
# Acceptance falls with the entries that jump, so each adds proposals. A saturating link gives
# several modes, which need more; a vector of coefficients gets a few besides, as it may be short.
_JUMPS_PER_ENTRY, _SATURATING_JUMPS_PER_ENTRY, _EXTRA_JUMPS = 2, 7, 2
_REPLICAS = 3  # they reach a power of about 0.6, where the modes of such weights merge
_TOURED_SITES = 20_000  # with more, the climbs would take minutes
_RIDGE_JUMPS_PER_ENTRY = 3  # nothing else moves the smoothness far
_LARGEST_RIDGE_BLOCK = 8  # a stationary model, even with a direction and a family's parameter
# More sites narrow the ridge, so that jumps miss it and walks must do more.
_SITES_PER_RIDGE_WALK, _MOST_RIDGE_WALKS = 15, 32


class _Traits:
    """All that the rules know of a model. Blocks are places in the posterior's vector."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.layout = posterior, posterior.layout
        self.hierarchy = h = Hierarchy(posterior)
        layout, nodes = posterior.layout, posterior.problem.nodes()
        self.no_gradient = layout.indices(posterior.numerical)
        self.mirrored = layout.indices(name for name, p in layout.parameters.items() if p.mirrored)
        self.saturating = layout.indices(
            name for node in nodes if _saturates(node.link) for name in node.depends
        )
        self.coefficients = np.intersect1d(self.saturating, h.rest)  # behind such a link
        # The density of a block that another sampler interrupts is not the one that was learnt.
        self.may_mix = not len(self.no_gradient) and not posterior.problem.observation.has_latent
        small = self.may_mix and layout.size <= _LARGEST_JUMP_BLOCK
        small = small and not np.isin(self.saturating, h.own).any()
        # Rule 8: a relabelling or a change of sign that nearly keeps the fields is proposed.
        self.reflects = bool(find_reflections(posterior))
        small = small and not self.reflects  # a chain can drift to labels that no mixture has seen
        least = _SITES_PER_WEIGHT_FOR_MIXTURE if small else _SITES_PER_WEIGHT
        enough = len(posterior.problem.z) >= least * len(h.latent)
        self.strong_data = len(h.hyper) > 0 and enough
        self.weak_data = len(h.hyper) > 0 and not enough
        self.mixes_all = small and not self.strong_data

    def mixes_rest(self) -> bool:
        """Whether a mixture covers the entries that are neither weights nor hyperparameters."""
        several = self.may_mix and self.strong_data and len(self.coefficients) > 1
        several = several and len(self.hierarchy.rest) <= _LARGEST_JUMP_BLOCK
        return self.mixes_all or (several and not self.jumps_together())

    def untunable(self) -> Array:
        """The block of rule 4, which rule 3 leaves out."""
        block = np.setdiff1d(np.intersect1d(self.saturating, self.hierarchy.own), self.no_gradient)
        return block if self.weak_data else block[:0]

    def jumps_together(self) -> bool:
        """Whether rule 5 holds, in place of rule 6."""
        rest = self.hierarchy.rest
        few = len(rest) <= _LARGEST_JUMP_BLOCK
        return bool(_places(self.mirrored, rest)) and few and not self.mixes_all


def _saturates(link: str) -> bool:
    """Whether it is bounded on both sides, so that the data cannot see a field that is far out."""
    return math.isfinite(LINKS[link].lower) and math.isfinite(LINKS[link].upper)


def _places(entries: Array, block: Array) -> list[int]:
    return np.flatnonzero(np.isin(block, entries)).tolist()


def _update(
    posterior: Posterior,
    sampler: Sampler,
    block: Array,
    coordinates: type[Reparameterization] = Reparameterization,
) -> Update:
    entries = posterior.layout.entry_names()
    return Update(sampler, tuple(entries[i] for i in block), coordinates.path)


def by_gradient(
    posterior: Posterior,
    block: Array,
    with_gradient: type[Reparameterization] = Reparameterization,
    without: type[Reparameterization] = Reparameterization,
) -> Iterator[Update]:
    """Rule 2: NUTS where there are gradients; slices or a random walk for the rest."""
    lacking = np.isin(block, posterior.layout.indices(posterior.numerical))
    if not lacking.all():
        yield _update(posterior, NUTS(), block[~lacking], with_gradient)
    if size := int(lacking.sum()):
        few = size <= _LARGEST_SLICE_BLOCK
        sampler = FactorSlice() if few else BlockRandomWalk(steps=_WALKS_PER_ENTRY * size)
        yield _update(posterior, sampler, block[lacking], without)


def _main_block(s: _Traits) -> Iterator[Update]:
    """Rule 3: everything moves together, non-centred, unless strong data make that a funnel."""
    h, every = s.hierarchy, np.arange(s.layout.size)
    if s.mixes_all:
        mirrored = np.intersect1d(s.mirrored, h.rest).tolist()
        yield _update(
            s.posterior, MixtureNUTS(mirrored=mirrored) if mirrored else MixtureNUTS(), every
        )
    elif s.mixes_rest():
        yield _update(s.posterior, MixtureNUTS(leading=_places(h.rest, h.inner)), h.inner, Whitened)
    elif s.strong_data:
        yield from by_gradient(s.posterior, h.inner, Whitened, Whitened)
    else:
        yield from by_gradient(
            s.posterior, np.setdiff1d(every, s.untunable()), without=Decorrelated
        )


def _saturating_weights(s: _Traits) -> Iterator[Update]:
    """Rule 4: with weak data, no one metric suits the weights behind a link that saturates."""
    if len(block := s.untunable()):
        stiff = _places(s.hierarchy.hyper, block)
        nuts = NUTS(step_size=_SATURATING_STEP, short_steps=_SATURATING_SHORT_STEPS, stiff=stiff)
        yield _update(s.posterior, nuts, block)


def _free_signs(s: _Traits) -> Iterator[Update]:
    """Rule 5: a sign that the data cannot see gives modes that differ in every parameter."""
    if s.jumps_together():
        h = s.hierarchy
        coordinates = DecorrelatedFromWeights if h.leaves else Reparameterization
        yield _update(
            s.posterior, ModeJump(mirrored=_places(s.mirrored, h.rest)), h.rest, coordinates
        )


def _coefficients(s: _Traits) -> Iterator[Update]:
    """Rule 6: each vector of coefficients jumps, and its field's others trade off against it."""
    if s.jumps_together():
        return
    blocks = {name: s.layout.indices([name]) for name in s.layout.slices}
    vectors = {
        name: block
        for name, block in blocks.items()
        if 1 < len(block) <= _LARGEST_JUMP_BLOCK and np.isin(block, s.hierarchy.rest).all()
    }
    for name, vector in vectors.items():
        if not (saturates := bool(_places(s.saturating, vector))) and s.mixes_rest():
            continue
        rate = _SATURATING_JUMPS_PER_ENTRY if saturates else _JUMPS_PER_ENTRY
        steps, prefix = rate * len(vector) + _EXTRA_JUMPS, name.partition(".")[0] + "."
        field = s.layout.indices(other for other in vectors if other.startswith(prefix))
        if len(vector) < len(field) <= _LARGEST_JUMP_BLOCK:
            jump = ModeJump(steps, leading=_places(vector, field), always=saturates)
            yield _update(s.posterior, jump, field)
        else:
            yield _update(s.posterior, ModeJump(steps, always=saturates), vector)
        if saturates:
            yield _update(s.posterior, ScaleMove(), vector)


def _hyperparameters(s: _Traits) -> Iterator[Update]:
    """Rule 7: each process's hyperparameters walk and jump, and take their weights with them."""
    for group in s.hierarchy.groups():
        size = len(group)
        samplers: list[Sampler] = [BlockRandomWalk(size + 1), ModeJump(_JUMPS_PER_ENTRY * size)]
        if s.mixes_rest():  # the other updates are then so cheap that these would dominate
            samplers = [BlockRandomWalk(max(size - 1, 1)), ModeJump(size + 1, always=True)]
        elif len(s.untunable()):  # their modes are the weights', which no jump of theirs crosses
            samplers.pop()
        for sampler in samplers:
            yield _update(s.posterior, sampler, group, PartiallyNoncentred)


def _scaled_groups(s: _Traits) -> Groups | None:
    """None unless rule 9 holds, in place of 2 to 8."""
    problem, plain = s.posterior.problem, s.posterior.numerical <= {"smoothness"}
    plain = plain and not (problem.bounds or len(s.mirrored) or len(s.saturating))
    return Groups.find(problem, s.layout) if plain and not s.reflects else None


def _with_scales(s: _Traits, groups: Groups) -> Iterator[Update]:
    """Rule 9: weights move with their scales, and the smoothness along its ridge."""
    block = np.setdiff1d(np.arange(s.layout.size), s.no_gradient)
    yield _update(s.posterior, NUTS(), block, Standardized)
    # Where the nugget is small the data say nothing of its logarithm, which no quadratic shows.
    noise = s.layout.indices(s.posterior.problem.roots["nugget"].depends)
    if np.isin(noise, groups.weights).any():
        yield _update(s.posterior, NUTS(), noise)
    if len(s.no_gradient):
        found = constants(s.posterior, groups.rest, s.layout.initial())
        ridge = np.array([*sorted(i for i, _ in found.values()), *s.no_gradient])
        # A warm-up may miss the ridge's far end, where the nugget vanishes and a walk is slow.
        jump = ModeJump(_RIDGE_JUMPS_PER_ENTRY * len(ridge), always=True)
        walks = min(len(s.posterior.problem.z) // _SITES_PER_RIDGE_WALK, _MOST_RIDGE_WALKS)
        for sampler in (BlockRandomWalk(max(walks, len(ridge))), jump):
            yield _update(s.posterior, sampler, ridge, Straightened)


def _weak_rows(s: _Traits) -> Iterator[Update]:
    """Rule 10: a family's rows say less, which leaves a long, bent ridge where NUTS crawls."""
    rest, family = s.hierarchy.rest, s.posterior.problem.observation.has_latent
    if family and len(rest) == s.layout.size <= _LARGEST_RIDGE_BLOCK and not s.jumps_together():
        jump = ModeJump(_JUMPS_PER_ENTRY * len(rest) + _EXTRA_JUMPS, always=True)
        yield _update(s.posterior, jump, rest)


def default_plan(problem: Problem) -> Plan:
    s = _Traits(Posterior(problem, integrated_mean(problem)))
    if (groups := _scaled_groups(s)) is not None:
        return Plan(tuple(_with_scales(s, groups)), s.posterior.integrated, 1)
    rules = (_main_block, _saturating_weights, _free_signs, _coefficients, _hyperparameters)
    updates = tuple(update for rule in (*rules, _weak_rows) for update in rule(s))
    tempered = len(s.untunable()) and not problem.observation.has_latent
    return Plan(updates, s.posterior.integrated, 1, s.reflects, _REPLICAS if tempered else 1)


def toured(posterior: Posterior, plan: Plan) -> Array:
    """The entries whose modes are searched for: those with a free sign, or a saturating link."""
    problem, jumping = posterior.problem, (ScaleMove, MixtureNUTS)
    learns = any(isinstance(update.sampler, jumping) for update in plan.updates)
    if plan.structures:
        return np.arange(0)
    if (
        not learns
        or plan.walkers > 1
        or problem.observation.has_latent
        or len(problem.z) > _TOURED_SITES
    ):
        return np.arange(0)
    s = _Traits(posterior)
    block = np.union1d(s.coefficients, np.intersect1d(s.mirrored, s.hierarchy.rest))
    return block if 1 < len(block) <= _LARGEST_JUMP_BLOCK else block[:0]
