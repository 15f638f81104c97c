"""One chain: its state as plain values, and the sweeps that advance it."""

import copy
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.mcmc import latent, other_modes, structures, tempering
from nsgp.mcmc.initial import start_at
from nsgp.mcmc.plan import Plan
from nsgp.mcmc.replica import POSITION, Replica
from nsgp.mcmc.replica import ChainState as ChainState
from nsgp.observation.base import LATENT
from nsgp.posterior.density import Posterior
from nsgp.posterior.problem import Problem
from nsgp.posterior.structures import aligned
from nsgp.processes.base import Values

_DISPERSION = 1.3


@dataclass(eq=False)
class Recipe:
    """All that a worker needs, besides a chain's state, to advance it.

    `laplace` has the "mode" of the Laplace approximation, and whatever a family takes from it.
    """

    problem: Problem
    plan: Plan
    laplace: dict[str, Array]
    warmup: int
    thin: int


class Segment(NamedTuple):
    """A chain's new state, with the draws made since the last: (draw, walker, ...) arrays."""

    state: ChainState
    draws: dict[str, Array]


class Sweeper:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.plan = recipe, recipe.plan
        self.rows = recipe.problem.observation.augmentation(recipe.problem, recipe.laplace)
        self.posterior = Posterior(recipe.problem, self.plan.integrated, self.rows)
        self.laplace = Laplace.about(self.posterior, recipe.laplace["mode"])
        self.replicas = [Replica(self.plan, self.laplace, recipe.warmup)]
        self.density = self.replicas[0].density
        self.gaps = np.empty(0)
        if self.plan.tempering > 1:
            # The warm-up moves the powers, but these first ones do to shape the coordinates.
            self.gaps = tempering.first_gaps(self.laplace.precision, self.plan.tempering)
            for power in tempering.powers(self.gaps)[1:]:
                laplace = self.laplace.tempered(power)
                self.replicas.append(Replica(self.plan, laplace, recipe.warmup))

    def start(self, seed: np.random.SeedSequence, initial: Values | None = None) -> ChainState:
        """Dispersed around the mode, but for any `initial` values."""
        rng, walkers = np.random.default_rng(seed), range(self.plan.walkers)
        draw = functools.partial(self.laplace.draw, rng, _DISPERSION, check=True)
        own = structures.start(self.recipe.problem.layout, initial or {})
        self.posterior.hold(structures.values_of(own))

        def point() -> Array:
            return start_at(self.posterior, initial or {}, draw)

        state, *hot = [each.start([point() for _ in walkers]) for each in self.replicas]
        if len(modes := self.recipe.laplace.get(other_modes.KEY, ())) > 1 and not initial:
            state[other_modes.FIRST] = int(rng.integers(len(modes)))
        if hot:
            state |= {"replicas": hot, "gaps": self.gaps}
        if own:
            state[structures.KEY] = own
        if self.rows is not None:
            state[LATENT] = latent.start(len(walkers), len(self.rows.white))
        return state | {"sweeps": 0, "rng": rng.bit_generator.state}

    def _use(self, state: ChainState, walker: int) -> None:
        """Make the posterior that of one walker, given its latent values."""
        if self.rows is not None:
            self.rows.use(state[LATENT]["white"][walker])

    def _move_latent(self, state: ChainState, rng: np.random.Generator) -> None:
        own, rows, chances = state[LATENT], self.rows, []
        assert rows is not None
        for x, white in zip(state["x"], own["white"], strict=True):
            with np.errstate(all="ignore"):
                density = rows.given(*self.posterior.at(self.density.parameters(x)))
                white[:], chance = latent.move(density, white, rows.free, own["step"], rng)
            chances.append(chance)
        own["acceptance"] = float(np.mean(chances))
        if state["sweeps"] < self.recipe.warmup:
            latent.adapt(own, own["acceptance"], state["sweeps"])

    def _sweep(self, state: ChainState, rng: np.random.Generator) -> dict[str, float]:
        """Return the statistics of the chain as a whole."""
        use, iteration = None, state["sweeps"]
        if other_modes.FIRST in state and iteration < self.recipe.warmup:
            other_modes.visit(state, self.recipe.laplace[other_modes.KEY], self.recipe.warmup)
        self.replicas[0].orient(state)
        if self.rows is not None:
            self._move_latent(state, rng)
            use = functools.partial(self._use, state)
        if own := state.get(structures.KEY):
            x = self.density.parameters(state["x"][0])
            structures.sweep(self.posterior, x, own, iteration, self.recipe.warmup, rng)
        self.replicas[0].sweep(state, iteration, rng, use)
        stats = self._temper(state, rng) if len(self.replicas) > 1 else {}
        state["sweeps"] += 1
        return stats

    def _temper(self, state: ChainState, rng: np.random.Generator) -> dict[str, float]:
        states, powers = [state, *state["replicas"]], tempering.powers(state["gaps"])
        failures = self.posterior.failures  # the hot replicas' say nothing of the posterior
        for replica, own, power in list(zip(self.replicas, states, powers, strict=True))[1:]:
            replica.density.power = power
            replica.sweep(own, state["sweeps"], rng)
        logs = list(map(Replica.log_likelihood, self.replicas, states))
        order, chances = tempering.swap(logs, state["gaps"], rng)
        positions = [{key: own[key] for key in POSITION} for own in states]
        for own, source in zip(states, order, strict=True):
            own.update(positions[source])
        if state["sweeps"] < self.recipe.warmup:
            state["gaps"] = tempering.adapted(state["gaps"], chances, state["sweeps"])
        self.replicas[0].orient(state)
        self.posterior.failures = failures
        return {"least_power": powers[-1], "swap_rate": chances.mean()}

    def _record(self, state: ChainState, rng: np.random.Generator) -> dict[str, Any]:
        posterior, x = self.posterior, [self.density.parameters(row) for row in state["x"]]
        record: dict[str, Any] = {"failures": np.full(len(x), state.pop("failures", 0) / len(x))}
        known = structures.reported_density(posterior.problem, state.get(structures.KEY, {}))
        for walker, row in enumerate(x):
            self._use(state, walker)
            record.setdefault("lp", []).append(known or posterior.log_density(row))
            if self.rows is not None:
                record.setdefault(LATENT, []).append(self.rows.latent(*posterior.at(row)[1:]))
                record["latent_acceptance"] = np.full(len(x), state[LATENT]["acceptance"])
        record["u"] = [posterior.complete(row, rng) for row in x]
        if posterior.problem.bounds:
            record["bound_excess"] = [posterior.excess(row) for row in x]
        for number, own in enumerate(state["samplers"]):
            for name in own[0].get("stats", ()):
                key = f"{name}_{number}" if name in record else name
                record[key] = [walker["stats"][name] for walker in own]
        return record | structures.record(state.get(structures.KEY, {}))

    def advance(self, state: ChainState, sweeps: int, seconds: float) -> Segment:
        """Sweep until there are `sweeps` in all or time is up. Where it stops changes no draw."""
        recipe, state = self.recipe, copy.deepcopy(state)
        rng, deadline, records = np.random.default_rng(0), time.monotonic() + seconds, []
        rng.bit_generator.state = state["rng"]
        while state["sweeps"] < sweeps:
            self.posterior.failures = 0
            stats = self._sweep(state, rng)
            after_warmup = state["sweeps"] - recipe.warmup
            if after_warmup > 0:
                state["failures"] = state.get("failures", 0) + self.posterior.failures
                if after_warmup % recipe.thin == 0:
                    records.append(self._record(state, rng) | {k: [v] for k, v in stats.items()})
            if time.monotonic() > deadline:
                break
        state["rng"] = rng.bit_generator.state
        return Segment(state, joined(recipe.problem, records, np.array))


def joined(
    problem: Problem, parts: Sequence[Mapping[str, Any]], join: Callable[[list[Any]], Array]
) -> dict[str, Array]:
    """Each name's entries in all the `parts`, with those of a structure padded alike."""
    found = {name: [part[name] for part in parts] for name in (parts[0] if parts else ())}
    for name in found.keys() & problem.layout.structures.keys():
        found[name] = aligned(list(map(np.asarray, found[name])))
    return {name: join(entries) for name, entries in found.items()}
