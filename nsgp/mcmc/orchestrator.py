"""Running chains: in short segments, so that progress, checkpoints and Ctrl-C are simple."""

import queue
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nsgp._ext import cpu
from nsgp.common.arguments import Array, seed_sequence, whole_number
from nsgp.laplace.search import find_laplace, searching
from nsgp.machine.parallel import Pool
from nsgp.machine.progress import progress_bar
from nsgp.machine.threads import serial_blas
from nsgp.mcmc import other_modes, pooling, rules
from nsgp.mcmc.chain import ChainState, Recipe, Segment, Sweeper, joined
from nsgp.mcmc.initial import check_initial
from nsgp.mcmc.plan import Plan
from nsgp.mcmc.planner import default_warmup
from nsgp.posterior.density import Posterior
from nsgp.posterior.problem import Problem, check_draws

_SEGMENT_SECONDS = 0.5
# Processes take a second or two to start; and with this many sites, threads do as well.
_WORTH_SPREADING_SECONDS = 4.0
_THREADED_SITES = 20_000
FIRST_DRAWS, MOST_DRAWS = 500, 5000
_GROWTH = 1.25


@dataclass(eq=False)
class Run:
    """Chains in progress. Each entry of `segments` lists one chain's, the latest last.

    While `limit` exceeds `draws`, the run grows towards it unless the draws have converged.
    """

    recipe: Recipe
    draws: int
    segments: list[list[Segment]]
    limit: int = 0

    @property
    def sweeps(self) -> int:
        return self.recipe.warmup + self.draws * self.recipe.thin

    def state(self, chain: int) -> ChainState:
        return self.segments[chain][-1].state

    def progress(self) -> list[int]:
        return [self.state(chain)["sweeps"] for chain in range(len(self.segments))]

    @property
    def finished(self) -> bool:
        return min(self.progress()) >= self.sweeps and self.limit <= self.draws

    def extended(self, draws: int) -> "Run":
        """A copy with `draws` more to make in each chain. Any more settle an open length."""
        total, limit = self.draws + whole_number(draws, "draws", 0), 0 if draws else self.limit
        return replace(self, draws=total, segments=list(self.segments), limit=limit)

    def ending_at(self, draws: int) -> "Run":
        """A copy that ends with `draws` in each chain."""
        made = -(-(max(self.progress()) - self.recipe.warmup) // self.recipe.thin)
        total = whole_number(draws, "draws, the new total for each chain,", max(made, 1))
        return replace(self, draws=total, segments=list(self.segments), limit=0)

    def add(self, chain: int, segment: Segment) -> None:
        # One assignment, so Ctrl-C cannot part a state from its draws. Old states are dropped.
        *earlier, last = self.segments[chain]
        self.segments[chain] = [*earlier, *[Segment({}, last.draws)] * bool(last.draws), segment]

    def next_stop(self) -> int:
        """Pool the chains' warm-ups if that is due. Return the sweeps after which they wait."""
        states = [each[-1].state for each in self.segments]
        if (stop := pooling.next_stop(states, self.recipe.warmup)) is None:
            return self.sweeps
        if min(self.progress()) < stop:
            return stop
        pairs = zip(self.segments, pooling.pooled(self.recipe, states, stop), strict=True)
        self.segments = [[*each[:-1], each[-1]._replace(state=state)] for each, state in pairs]
        return self.next_stop()

    def chain_draws(self, chain: int) -> dict[str, Array]:
        parts = [segment.draws for segment in self.segments[chain] if segment.draws]
        return joined(self.recipe.problem, parts, np.concatenate)

    def common_draws(self) -> dict[str, Array]:
        """(chain, draw, ...) arrays, as far as all chains have come, walker after walker."""
        chains = [self.chain_draws(chain) for chain in range(len(self.segments))]
        if not all(chains):
            return {}
        count = min(len(chain["u"]) for chain in chains)
        parts = [
            {name: np.concatenate(x[:count].swapaxes(0, 1)) for name, x in chain.items()}
            for chain in chains
        ]
        return joined(self.recipe.problem, parts, np.array)


def start_run(
    problem: Problem,
    plan: Plan,
    draws: int | None,
    warmup: int | None,
    thin: int,
    chains: int,
    seed: Any,
    progress: bool,
    initial: Any = None,
) -> Run:
    starts = check_initial(problem.layout, initial, chains)
    if plan.walkers > 1 and any(starts):
        raise ValueError(
            "initial cannot be given to an ensemble, whose walkers must start apart. Leave it "
            "out, or choose another sampler"
        )
    check_draws(problem, chains * (draws or MOST_DRAWS) * plan.walkers, mcmc=True)
    warmup = default_warmup(problem, plan) if warmup is None else warmup
    first, *seeds = seed_sequence(seed).spawn(chains + 1)
    rng = np.random.default_rng(first)
    with searching(progress) as tick:
        laplace = find_laplace(Posterior(problem, plan.integrated), rng, tick)
        arrays = {"mode": laplace.mode}
        if len(block := rules.multimodal_entries(laplace.posterior, laplace.hierarchy, plan)):
            arrays[other_modes.KEY] = other_modes.find_modes(laplace, block, rng, tick)
    problem = laplace.posterior.problem  # with the neighbours that every draw will have
    recipe = Recipe(problem, plan, arrays, warmup, thin)
    with serial_blas:
        recipe.laplace |= problem.observation.reference(
            problem, *laplace.posterior.at(laplace.mode)
        )
        sweeper = Sweeper(recipe)
        states = list(map(sweeper.start, seeds, starts))
    pools = {pooling.KEY: 0} if pooling.is_wanted(recipe, chains) else {}
    segments = [[Segment(state | pools, {})] for state in states]
    return Run(recipe, draws or FIRST_DRAWS, segments, 0 if draws else MOST_DRAWS)


class _Sweepers:
    """A worker keeps those that it has set up, and lends each to one task at a time."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.idle = recipe, queue.SimpleQueue[Sweeper]()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sweepers, (self.recipe,)


def _advance(sweepers: _Sweepers, state: ChainState, sweeps: int, seconds: float) -> Segment:
    try:
        sweeper = sweepers.idle.get_nowait()
    except queue.Empty:
        sweeper = Sweeper(sweepers.recipe)
    segment = sweeper.advance(state, sweeps, seconds)
    sweepers.idle.put(sweeper)
    return segment


def continue_run(
    run: Run,
    converged: Callable[[], bool],
    progress: bool = False,
    executor: Any = None,
    workers: int | None = 1,
    checkpoint: Callable[[], object] = lambda: None,
) -> None:
    """Advance `run` in place until it is finished. It stays whole if this raises."""
    chains, before, began = len(run.segments), sum(run.progress()), time.monotonic()
    threaded = cpu.has_openmp() and len(run.recipe.problem.z) >= _THREADED_SITES
    bar = progress_bar("Sampling", progress, chains * run.sweeps, initial=before, unit="sweeps")
    with bar, Pool(_Sweepers(run.recipe), executor, workers) as pool:

        def submit(chain: int, stop: int, seconds: float) -> None:
            if run.state(chain)["sweeps"] < stop:
                pool.submit(chain, _advance, run.state(chain), stop, seconds)

        pool.spread(chains, worthwhile=False)
        while not run.finished:
            bar.total, stop = chains * run.sweeps, run.next_stop()
            for chain in range(chains):
                submit(chain, stop, _SEGMENT_SECONDS / 5)
            for chain, segment in pool.results():
                run.add(chain, segment)
                done = sum(run.progress())
                remaining = (time.monotonic() - began) * (bar.total - done) / (done - before)
                pool.spread(chains, remaining > _WORTH_SPREADING_SECONDS and not threaded)
                submit(chain, stop, _SEGMENT_SECONDS)
                bar.update(done - bar.n)
                checkpoint()
            if stop < run.sweeps:
                continue
            if run.limit > run.draws and not converged():
                run.draws = min(run.limit, int(round(_GROWTH * run.draws, -1)))
            else:
                run.limit = 0
