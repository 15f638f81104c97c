"""One chain: its state as plain values, and the sweeps that advance it."""

import copy
import functools
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nsgp.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.mcmc import latent
from nsgp.mcmc.plan import Plan
from nsgp.mcmc.reflection import ReflectedPosterior
from nsgp.mcmc.reparameterizations import BY_PATH
from nsgp.posterior.augmentation import augmentation
from nsgp.posterior.density import Posterior
from nsgp.posterior.observations import LATENT
from nsgp.posterior.problem import Problem

ChainState = dict[str, Any]
_DISPERSION = 1.3


@dataclass(eq=False)
class Recipe:
    """All that a worker needs, besides a chain's state, to advance it."""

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
        self.rows = None
        if recipe.problem.observations is not None:
            self.rows = augmentation(recipe.problem, recipe.laplace)
        self.posterior = Posterior(recipe.problem, self.plan.integrated, self.rows)
        self.laplace = Laplace(self.posterior, recipe.laplace)
        self.density = ReflectedPosterior(self.posterior, self.plan.reflect)
        index = {entry: i for i, entry in enumerate(self.posterior.layout.entry_names())}
        self.reparameterizations = [
            BY_PATH[update.path](
                self.density, self.laplace, np.array([index[entry] for entry in update.entries])
            )
            for update in self.plan.updates
        ]

    def start(self, seed: np.random.SeedSequence) -> ChainState:
        rng, warmup = np.random.default_rng(seed), self.recipe.warmup
        points = [self.laplace.draw(rng, _DISPERSION, check=True) for _ in range(self.plan.walkers)]
        samplers = [
            [
                update.sampler.start(coordinates.at(x, rng).point, coordinates.covariance(), warmup)
                for x in points
            ]
            for update, coordinates in zip(self.plan.updates, self.reparameterizations, strict=True)
        ]
        state = {
            "sweeps": 0,
            "flipped": False,
            "x": np.array(points),
            "samplers": samplers,
            "rng": rng.bit_generator.state,
        }
        if self.rows is not None:
            state[LATENT] = latent.start(len(points), len(self.rows.white))
        return state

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

    def _sweep(self, state: ChainState, rng: np.random.Generator) -> None:
        warmup, x = self.recipe.warmup, state["x"]
        uses = [functools.partial(self._use, state, walker) for walker in range(len(x))]
        if self.rows is not None:
            self._move_latent(state, rng)
        updates = zip(self.plan.updates, self.reparameterizations, state["samplers"], strict=True)
        for update, coordinates, own in updates:
            conditionals = [coordinates.at(row.copy(), rng) for row in x]
            targets = [each.target for each in conditionals]
            if self.rows is not None:
                targets = list(map(latent.preceded, targets, uses))
            points = np.array([each.point for each in conditionals])
            moved = np.asarray(update.sampler.step_walkers(targets, points, own, rng), dtype=float)
            if moved.shape != points.shape or not np.isfinite(moved).all():
                raise ValueError(f"{update.sampler!r} must return a finite point of the same shape")
            for walker, y in enumerate(moved):
                x[walker] = conditionals[walker].to_state(y)
                if state["sweeps"] < warmup:
                    update.sampler.adapt(y, own[walker], state["sweeps"], warmup)
        self.density.flip(x, rng, functools.partial(self._use, state))
        state["more_flips"], first = divmod(self.density.flipped, 2)
        state["flipped"] = bool(first)
        state["sweeps"] += 1

    def _record(self, state: ChainState, rng: np.random.Generator) -> dict[str, Any]:
        posterior, x = self.posterior, [self.density.parameters(row) for row in state["x"]]
        record: dict[str, Any] = {"failures": np.full(len(x), state.pop("failures", 0) / len(x))}
        for walker, row in enumerate(x):
            self._use(state, walker)
            record.setdefault("lp", []).append(posterior.log_density(row))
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
        return record

    def advance(self, state: ChainState, draws: int, seconds: float) -> Segment:
        """Sweep until there are `draws` in all or time is up. Where it stops changes no draw."""
        recipe, state = self.recipe, copy.deepcopy(state)
        rng, deadline, records = np.random.default_rng(0), time.monotonic() + seconds, []
        # Early files have one flag.
        self.density.flipped = state["flipped"] + 2 * state.get("more_flips", 0)
        rng.bit_generator.state = state["rng"]
        while state["sweeps"] < recipe.warmup + draws * recipe.thin:
            self.posterior.failures = 0
            self._sweep(state, rng)
            after_warmup = state["sweeps"] - recipe.warmup
            if after_warmup > 0:
                state["failures"] = state.get("failures", 0) + self.posterior.failures
                if after_warmup % recipe.thin == 0:
                    records.append(self._record(state, rng))
            if time.monotonic() > deadline:
                break
        state["rng"] = rng.bit_generator.state
        names = records[0] if records else ()
        return Segment(state, {name: np.array([row[name] for row in records]) for name in names})
