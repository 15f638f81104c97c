"""The default plan: five rules that read a model's structure, numbered as in docs/sampling.md.

*Weights* are latent parameters in which a field is linear, and their *hyperparameters* are the
other parameters of the same process. All remaining parameters are *ordinary*. A *block* is an
array of places in the posterior's vector. benchmarks/ablation.py measures what each update buys.
"""

import math
from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.mcmc.plan import Plan, Update
from nsgp.mcmc.reflection import find_reflections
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
# Beyond this many entries, a mixture fitted to one warm-up is hardly ever accepted.
_LARGEST_MIXTURE = 30
# Where a link saturates the posterior is the prior, and elsewhere it is far narrower. So the step
# is the prior's (in its SDs, at the default target_accept), and most transitions shorten it.
_SATURATING_STEP, _SATURATING_SHORT_STEPS = 0.2, 0.95
# Proposals for each entry that jumps. A saturating link gives several modes, which need more.
_JUMPS, _SATURATING_JUMPS = 3, 7
_REPLICAS = 3  # they reach a power of about 0.6, where the modes of such weights merge
_MOST_SEARCHED_SITES = 20_000  # with more, a search for other modes would take minutes
# More sites narrow the smoothness's ridge, so that jumps miss it and walks must do more.
_SITES_PER_RIDGE_WALK, _MOST_RIDGE_WALKS = 15, 32


class _Traits:
    """All that the rules know of a model.

    Attributes:
        saturating: The entries behind a link that is bounded on both sides, as an angle's is.
        standardized: Whether all weights act through scales, and can be standardised given them.
        vectors: The block of each ordinary parameter that has from 2 to 30 entries.
        strong_data: Whether there are weights, and enough sites to pin them.
        mixture: The entries that `MixtureNUTS` fits its mixture to, if any.
        fixed_step: The weights behind a saturating link and their hyperparameters, if the data
            are not strong.
    """

    def __init__(self, posterior: Posterior) -> None:
        problem, layout, h = posterior.problem, posterior.layout, Hierarchy(posterior)
        self.posterior, self.hierarchy, self.every = posterior, h, np.arange(layout.size)
        self.family = problem.observation.has_latent
        self.reflects = bool(find_reflections(posterior))
        self.no_gradient = layout.indices(posterior.numerical)
        mirrored, self.saturating = _mirrored(posterior), _saturating(posterior)
        self.mirrored = np.intersect1d(mirrored, h.rest)
        blocks = (layout.indices([name]) for name in layout.slices)
        self.vectors = [
            block
            for block in blocks
            if 1 < len(block) <= _LARGEST_MIXTURE and np.isin(block, h.rest).all()
        ]
        symmetric = self.reflects or len(mirrored) or len(self.saturating)
        only_smoothness = posterior.numerical <= problem.covariance.smoothness_names
        simple = not (symmetric or problem.bounds) and only_smoothness
        self.standardized = simple and len(h.scales) > 0 and not h.fields

        # The density of a block that another sampler interrupts is not the one that was learnt.
        may_mix = not (len(self.no_gradient) or self.family or self.standardized)
        saturating_process = np.setdiff1d(self.saturating, h.rest)
        # Where labels can switch, a chain can drift to labels that no mixture has seen.
        small = may_mix and layout.size <= _LARGEST_MIXTURE
        small = small and not (len(saturating_process) or self.reflects)
        least = _SITES_PER_WEIGHT_FOR_MIXTURE if small else _SITES_PER_WEIGHT
        self.strong_data = len(h.hyper) > 0 and len(problem.z) >= least * len(h.latent)
        self.mixture = self.fixed_step = self.every[:0]
        if self.strong_data:
            several_modes = len(_places(self.saturating, h.rest)) > 1 and not len(self.mirrored)
            if may_mix and several_modes and len(h.rest) <= _LARGEST_MIXTURE:
                self.mixture = h.rest
        elif small:
            self.mixture = self.every
        elif len(h.hyper):
            self.fixed_step = np.setdiff1d(saturating_process, self.no_gradient)


def _saturates(link: str) -> bool:
    """Whether it is bounded on both sides, so that the data cannot see a field that is far out."""
    return math.isfinite(LINKS[link].lower) and math.isfinite(LINKS[link].upper)


def _saturating(posterior: Posterior) -> Array:
    nodes = (node for node in posterior.problem.nodes() if _saturates(node.link))
    return posterior.layout.indices(name for node in nodes for name in node.depends)


def _mirrored(posterior: Posterior) -> Array:
    layout = posterior.layout
    return layout.indices(name for name, p in layout.parameters.items() if p.mirrored)


def _places(entries: Array, block: Array) -> list[int]:
    """Where in the block those entries are."""
    return np.flatnonzero(np.isin(block, entries)).tolist()


def _update(posterior: Posterior, sampler: Sampler, block: Array, path: str = "plain") -> Update:
    entries = posterior.layout.entry_names()
    return Update(sampler, tuple(entries[i] for i in block), path)


def by_gradient(posterior: Posterior, block: Array, path: str = "plain") -> Iterator[Update]:
    """NUTS for the entries that have a gradient; slices or a random walk for the others."""
    lacking = np.isin(block, posterior.layout.indices(posterior.numerical))
    if not lacking.all():
        yield _update(posterior, NUTS(), block[~lacking], path)
    if size := int(lacking.sum()):
        # A random walk needs about 3 d proposals for one independent draw of d entries.
        sampler = FactorSlice() if size <= _LARGEST_SLICE_BLOCK else BlockRandomWalk(3 * size)
        yield _update(posterior, sampler, block[lacking], path)


def _one_block(s: _Traits) -> Iterator[Update]:
    """Rule 2: NUTS moves all that it can at once, in coordinates that leave no funnel."""
    posterior, h = s.posterior, s.hierarchy
    if s.standardized:
        yield _update(posterior, NUTS(), np.setdiff1d(s.every, s.no_gradient), "standardized")
    elif not len(s.mixture):
        block, path = (h.inner, "whitened") if s.strong_data else (s.every, "plain")
        yield from by_gradient(posterior, block[~np.isin(block, s.fixed_step)], path)
    elif s.strong_data:
        nuts = MixtureNUTS(leading=_places(s.mixture, h.inner))
        yield _update(posterior, nuts, h.inner, "whitened")
    else:
        nuts = MixtureNUTS(mirrored=s.mirrored.tolist()) if len(s.mirrored) else MixtureNUTS()
        yield _update(posterior, nuts, s.every)


def _hyperparameters(s: _Traits) -> Iterator[Update]:
    """Rule 3: hyperparameters move again, in the parameterisation that rule 2 did not use."""
    posterior = s.posterior
    if s.standardized:
        # Where the nugget is small the data say nothing of its logarithm, which no quadratic shows.
        nugget = posterior.layout.indices(posterior.problem.roots["nugget"].depends)
        if np.isin(nugget, s.hierarchy.latent).any():
            yield _update(posterior, NUTS(), nugget)
        return
    for group in s.hierarchy.hyperparameter_blocks():
        size = len(group)
        samplers: list[Sampler] = [BlockRandomWalk(size + 1), ModeJump(2 * size)]
        if len(s.mixture):  # the other updates are then so cheap that these would dominate
            samplers = [BlockRandomWalk(max(size - 1, 1)), ModeJump(size + 1, always=True)]
        elif len(s.fixed_step):  # their modes are the weights', which no jump of theirs crosses
            samplers.pop()
        for sampler in samplers:
            yield _update(posterior, sampler, group, "transported")


def _jumps(s: _Traits) -> Iterator[Update]:
    """Rule 4: ordinary parameters that no mixture covers get independence proposals.

    An entry without a gradient, or the weak rows of a family, leaves a long, bent ridge of SD,
    range and nugget. A sign that the data cannot see gives modes that differ in every parameter.
    In those cases all jump together. Otherwise each vector of coefficients jumps by itself.
    """
    posterior, ordinary = s.posterior, s.hierarchy.rest
    if s.standardized and len(s.no_gradient):
        found = constants(posterior, ordinary, posterior.layout.initial())
        ridge = np.array([*sorted(i for i, _ in found.values()), *s.no_gradient])
        walks = min(len(posterior.problem.z) // _SITES_PER_RIDGE_WALK, _MOST_RIDGE_WALKS)
        # A warm-up may miss the ridge's far end, where the nugget vanishes and a walk is slow.
        jump = ModeJump(_JUMPS * len(ridge), always=True)
        for sampler in (BlockRandomWalk(max(walks, len(ridge))), jump):
            yield _update(posterior, sampler, ridge, "straightened")
    elif not len(s.mixture):
        weak_rows = s.family and not len(s.hierarchy.latent)
        together = weak_rows or len(s.mirrored) or _places(s.no_gradient, ordinary)
        if together and 0 < len(ordinary) <= _LARGEST_MIXTURE:
            jump = ModeJump(_JUMPS * len(ordinary), _places(s.mirrored, ordinary), always=True)
            yield _update(posterior, jump, ordinary)
        elif not s.standardized:
            for vector in s.vectors:
                if not _places(s.saturating, vector):  # rule 5 has the others
                    yield _update(posterior, ModeJump(_JUMPS * len(vector)), vector)


def _saturating_links(s: _Traits) -> Iterator[Update]:
    """Rule 5: what lies behind a saturating link has several modes, and gets updates of its own.

    No one metric suits weights there, so their NUTS is not tuned. A vector of coefficients jumps,
    and is scaled along its long tail.
    """
    if len(s.fixed_step):
        stiff = _places(s.hierarchy.hyper, s.fixed_step)
        nuts = NUTS(step_size=_SATURATING_STEP, short_steps=_SATURATING_SHORT_STEPS, stiff=stiff)
        yield _update(s.posterior, nuts, s.fixed_step)
    for vector in s.vectors:
        if _places(s.saturating, vector):
            jump = ModeJump(_SATURATING_JUMPS * len(vector) + 2, always=True)
            yield _update(s.posterior, jump, vector)
            yield _update(s.posterior, ScaleMove(), vector)


def default_plan(problem: Problem) -> Plan:
    """Rule 1 is `integrated_mean`. Label switching and tempering belong to rule 5."""
    s = _Traits(Posterior(problem, integrated_mean(problem)))
    rules = (_one_block, _saturating_links, _jumps, _hyperparameters)
    updates = tuple(update for rule in rules for update in rule(s))
    replicas = _REPLICAS if len(s.fixed_step) and not s.family else 1
    return Plan(updates, s.posterior.integrated, 1, s.reflects, replicas)


def multimodal_entries(posterior: Posterior, hierarchy: Hierarchy, plan: Plan) -> Array:
    """The coefficients, with a free sign or behind a saturating link, whose modes are sought."""
    problem = posterior.problem
    learns = any(isinstance(update.sampler, ScaleMove | MixtureNUTS) for update in plan.updates)
    unsuited = plan.structures or plan.walkers > 1 or problem.observation.has_latent
    if not learns or unsuited or len(problem.z) > _MOST_SEARCHED_SITES:
        return np.arange(0)
    block = np.intersect1d(np.union1d(_saturating(posterior), _mirrored(posterior)), hierarchy.rest)
    return block if 1 < len(block) <= _LARGEST_MIXTURE else block[:0]
