"""What an engine returns: all that a `Fit` holds, but for its `Model`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, probability
from nsgp.fitting import advice
from nsgp.mcmc import diagnostics
from nsgp.mcmc.orchestrator import Run
from nsgp.observation.base import LATENT
from nsgp.posterior.draws import Draws, natural_draws
from nsgp.predictive import proportion, runaway

_SCREENED_DRAWS = 200  # of each chain, whose fields `diagnose` checks


@dataclass(frozen=True, eq=False)
class Result:
    """The draws and how they were made. Attributes that are not listed here are as in `Fit`.

    Attributes:
        run: The chains, if they can be continued.
        stopped_by: What ended them early, if anything has just done so.
    """

    draws: Draws
    stats: dict[str, Array]
    approximate: bool = False
    walkers: int = 1
    complete: bool = True
    run: Run | None = None
    stopped_by: KeyboardInterrupt | OSError | None = None

    @classmethod
    def of_run(cls, run: Run, stopped_by: KeyboardInterrupt | OSError | None = None) -> "Result":
        problem, stats = run.recipe.problem, run.common_draws()
        u = stats.pop("u", np.empty((len(run.segments), 0, problem.layout.size)))
        tables = {
            name: stats.pop(name, np.empty((len(u), 0, 0, len(structure.columns))))
            for name, structure in problem.layout.structures.items()
        }
        draws = Draws(problem, natural_draws(problem, u, **tables))
        if problem.observation.has_latent:
            draws.values[LATENT] = stats.pop(LATENT, np.empty((len(u), 0, len(problem.y))))
        return cls(draws, stats, False, run.recipe.plan.walkers, run.finished, run, stopped_by)

    @property
    def length(self) -> int:
        """The number of draws of each walker."""
        return self.draws.shape[1] // self.walkers

    def require_draws(self) -> Draws:
        if not self.draws.shape[1]:
            raise ValueError(
                "this run stopped during warm-up and has no draws; fit.extend(0) finishes it"
            )
        return self.draws

    def converged(self) -> bool:
        fields, entries = self.draws.watched_fields(), self.draws.entries(untied=True)
        return diagnostics.converged(fields, entries, self.walkers)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        entries, tail = self.require_draws().entries(), (1 - probability(level, "level")) / 2
        lower, upper = np.quantile(entries, [tail, 1 - tail], axis=(0, 1))
        columns = {"mean": entries.mean(axis=(0, 1)), "sd": entries.std(axis=(0, 1))}
        columns |= {"lower": lower, "upper": upper}
        chains = entries[:, :0] if self.approximate else self.draws.entries(untied=True)
        columns |= diagnostics.convergence(chains, self.walkers)
        title = "Laplace approximation" if self.approximate else None
        index = pd.Index(self.draws.problem.layout.reported().entry_names(), name=title)
        return pd.DataFrame(columns, index=index)

    def diagnose(self) -> list[str]:
        draws, stats = self.require_draws(), self.stats
        names, entries = draws.problem.layout.reported().entry_names(), draws.entries()
        with np.errstate(all="ignore"):
            found = [*advice.of_values(names, entries, draws.watched_fields(_SCREENED_DRAWS))]
            found = found or [*runaway.of_fields(draws)] or [*proportion.of_total(draws)]
            if self.approximate:
                # No engine can mend a bad model, so the advice to use another then waits.
                found = found or [*advice.of_laplace(stats, len(names))]
                found += advice.of_fallback(stats)
            else:
                plain = self.walkers == 1 and not draws.problem.observation.has_latent
                may_temper = plain and "least_power" not in stats and not draws.summaries
                warmup = 0 if self.run is None else self.run.recipe.warmup
                found += advice.of_mixing(self.summary(), len(entries), may_temper, warmup)
            plan = None if self.run is None else self.run.recipe.plan
            found += advice.of_transitions(names, entries, stats, plan)
            found += advice.of_bounds(draws.problem, draws.values, stats, self.approximate)
        return found
