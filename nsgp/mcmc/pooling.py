"""Cross-chain adaptation: at a few sweeps of the warm-up, each sampler sees the others' states.

A mode or a tail that any chain has found is then known to all. The chains wait for each other, so
the draws do not depend on their speeds. A state's `pooled` is the last such sweep; a chain without
it adapts alone.
"""

import copy
from collections.abc import Iterator, Sequence

from nsgp.machine.threads import serial_blas
from nsgp.mcmc.chain import ChainState, Recipe
from nsgp.samplers.base import Sampler, State
from nsgp.samplers.mixture import REFITS

KEY = "pooled"


def is_wanted(recipe: Recipe, chains: int) -> bool:
    hooks = {type(update.sampler).adapt_across_chains for update in recipe.plan.updates}
    return chains > 1 and hooks != {Sampler.adapt_across_chains}


def next_stop(states: Sequence[ChainState], warmup: int) -> int | None:
    """After how many sweeps the chains next wait, if they do: one before mixtures are fitted."""
    last = max(state.get(KEY, warmup) for state in states)
    return next((stop for share in REFITS if (stop := int(share * warmup) - 1) > last), None)


def pooled(recipe: Recipe, states: Sequence[ChainState], stop: int) -> list[ChainState]:
    """New states, in which each sampler has seen its counterparts in the other chains."""
    theirs, new = [list(_samplers(recipe, state)) for state in states], copy.deepcopy(states)
    with serial_blas:
        for chain, state in enumerate(new):
            others = theirs[:chain] + theirs[chain + 1 :]
            for place, (sampler, own) in enumerate(_samplers(recipe, state)):
                sampler.adapt_across_chains(own, [other[place][1] for other in others])
    return [state | {KEY: stop} for state in new]


def _samplers(recipe: Recipe, state: ChainState) -> Iterator[tuple[Sampler, State]]:
    for replica in (state, *state.get("replicas", ())):
        for update, walkers in zip(recipe.plan.updates, replica["samplers"], strict=True):
            yield from ((update.sampler, own) for own in walkers)
