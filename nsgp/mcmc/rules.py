"""The default plan."""

from collections.abc import Iterator

import numpy as np

from nsgp.arguments import Array
from nsgp.laplace.surrogate import Hierarchy
from nsgp.mcmc.plan import Update
from nsgp.posterior.density import Posterior
from nsgp.posterior.layout import Layout
from nsgp.samplers.base import Sampler
from nsgp.samplers.mode_jump import ModeJump
from nsgp.samplers.nuts import NUTS
from nsgp.samplers.random_walk import BlockRandomWalk
from nsgp.samplers.slice import FactorSlice

_LARGEST_SLICE_BLOCK = 12
_LARGEST_JUMP_BLOCK = 30
# With this many sites a weight, the data pin the weights, and they and their scale form a funnel.
_SITES_PER_WEIGHT = 4
_ANGLE_STEP = 0.2  # in prior standard deviations, at NUTS's default target_accept


def _update(layout: Layout, sampler: Sampler, block: Array, path: str) -> Update:
    entries = layout.entry_names()
    return Update(sampler, tuple(entries[i] for i in block), path)


def basic_updates(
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


def default_updates(posterior: Posterior) -> Iterator[Update]:
    layout, h = posterior.layout, Hierarchy(posterior)
    everything, numerical = np.arange(layout.size), layout.indices(posterior.numerical)
    # An angle's link saturates. The data then see nothing of it, or see it very sharply, so its
    # coefficients have several modes and no one metric suits its weights.
    angles = [node for node in posterior.problem.roots["anisotropy"].walk() if node.link == "angle"]
    angular = layout.indices(dict.fromkeys(name for node in angles for name in node.depends))
    if not len(h.hyper):
        yield from basic_updates(posterior, everything, "plain", "sheared")
    elif len(posterior.problem.z) >= _SITES_PER_WEIGHT * len(h.latent):
        yield from basic_updates(posterior, h.inner, "whitened", "whitened")
    else:
        apart = np.setdiff1d(np.intersect1d(angular, h.own), numerical)
        yield from basic_updates(posterior, np.setdiff1d(everything, apart), "plain", "sheared")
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
