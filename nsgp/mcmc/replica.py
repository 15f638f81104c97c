"""The updates of one sweep, under one power of the likelihood."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.mcmc import latent
from nsgp.mcmc.plan import Plan
from nsgp.mcmc.reflection import ReflectedPosterior
from nsgp.mcmc.reparameterizations import BY_PATH

ChainState = dict[str, Any]
POSITION = ("x", "flags")  # the keys that say where a chain is; a flag is a bit for a reflection


class Replica:
    """Its state has the `POSITION`, and in `samplers` a state for each update and each walker."""

    def __init__(self, plan: Plan, laplace: Laplace, warmup: int) -> None:
        self.plan, self.laplace, self.warmup = plan, laplace, warmup
        self.density = ReflectedPosterior(laplace.posterior, plan.reflect)
        index = {entry: i for i, entry in enumerate(laplace.posterior.layout.entry_names())}
        self.reparameterizations = [
            BY_PATH[update.path](
                self.density, laplace, np.array([index[entry] for entry in update.entries])
            )
            for update in plan.updates
        ]

    def start(self, points: Sequence[Array]) -> ChainState:
        self.density.flipped = 0
        samplers = [
            [update.sampler.start(each.at(x).point, each.covariance(), self.warmup) for x in points]
            for update, each in zip(self.plan.updates, self.reparameterizations, strict=True)
        ]
        return {"flags": 0, "x": np.array(points), "samplers": samplers}

    def orient(self, state: ChainState) -> None:
        """Make `density` that of the state's flags."""
        self.density.flipped = state["flags"]

    def sweep(
        self,
        state: ChainState,
        iteration: int,
        rng: np.random.Generator,
        use: Callable[[int], object] | None = None,
    ) -> None:
        """`use` makes the posterior that of one walker, where they differ."""
        x = state["x"]
        self.orient(state)
        updates = zip(self.plan.updates, self.reparameterizations, state["samplers"], strict=True)
        for update, coordinates, own in updates:
            conditionals = [coordinates.at(row.copy()) for row in x]
            targets = [each.target for each in conditionals]
            if use is not None:
                uses = (functools.partial(use, walker) for walker in range(len(x)))
                targets = list(map(latent.preceded, targets, uses))
            points = np.array([each.point for each in conditionals])
            moved = np.asarray(update.sampler.step_walkers(targets, points, own, rng), dtype=float)
            if moved.shape != points.shape or not np.isfinite(moved).all():
                raise ValueError(
                    f"{update.sampler!r} must return a finite point of the same shape; "
                    "nsgp.testing.check_sampler may show the fault"
                )
            for walker, y in enumerate(moved):
                x[walker] = conditionals[walker].to_state(y)
                if iteration < self.warmup:
                    update.sampler.adapt(y, own[walker], iteration, self.warmup)
        self.density.flip(x, rng, use or (lambda walker: None))
        state["flags"] = self.density.flipped

    def log_likelihood(self, state: ChainState) -> float:
        """Untempered, at the state's position. A tempered chain has only one walker."""
        self.orient(state)
        x = self.density.parameters(state["x"][0])
        return self.laplace.posterior.log_density(x) + 0.5 * float(x @ x)
