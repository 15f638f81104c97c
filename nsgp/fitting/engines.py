"""From a problem to a `Result`, by either engine. `Model` and each fold call the same code."""

import contextlib
import os
from dataclasses import dataclass
from typing import Any

from nsgp.common.arguments import whole_number
from nsgp.fitting import files
from nsgp.fitting.result import Result
from nsgp.laplace import engine
from nsgp.mcmc.orchestrator import Run, continue_run, start_run
from nsgp.mcmc.planner import make_plan
from nsgp.posterior.draws import Draws, natural_draws
from nsgp.posterior.problem import Problem, check_draws
from nsgp.storage.writer import Writer


@dataclass(eq=False)
class Sampling:
    """The arguments of `Model.sample` that shape the chains, checked."""

    draws: int | None
    warmup: int | None
    chains: int
    thin: int
    samplers: Any
    target_accept: float | None
    tempering: int | None = None
    initial: Any = None

    def __post_init__(self) -> None:
        self.draws = None if self.draws is None else whole_number(self.draws, "draws")
        self.warmup = None if self.warmup is None else whole_number(self.warmup, "warmup", 0)
        self.chains = whole_number(self.chains, "chains")
        self.thin = whole_number(self.thin, "thin")


def approximate(problem: Problem, draws: int, seed: Any, progress: bool = False) -> Result:
    problem, u, stats = engine.approximate(problem, whole_number(draws, "draws"), seed, progress)
    draws_made = Draws(problem, natural_draws(problem, u), engine.is_antithetic(stats))
    return Result(draws_made, stats, approximate=True)


def sample(
    problem: Problem,
    sampling: Sampling,
    seed: Any,
    progress: bool = False,
    path: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    executor: Any = None,
    workers: int | None = 1,
) -> Result:
    """Start chains and `finish` them."""
    plan = make_plan(problem, sampling.samplers, sampling.target_accept, sampling.tempering)
    if path is not None:
        files.check_storable(problem, plan)
    with contextlib.nullcontext() if path is None else Writer(path, overwrite) as writer:
        counts = sampling.draws, sampling.warmup, sampling.thin, sampling.chains
        run = start_run(problem, plan, *counts, seed, progress, sampling.initial)
        return finish(run, writer, progress, executor, workers)


def finish(
    run: Run, writer: Writer | None, progress: bool, executor: Any, workers: int | None
) -> Result:
    """Run chains to their end, with checkpoints.

    Ctrl-C or a failed write loses no draws: it is left in `stopped_by`, for the caller to act on.
    """

    def checkpoint(force: bool = False) -> None:
        if writer is not None and (force or writer.due()):
            writer.write(files.contents(Result.of_run(run)))

    count = len(run.segments) * run.draws * run.recipe.plan.walkers
    check_draws(run.recipe.problem, count, mcmc=True)
    try:
        checkpoint(force=True)
        continue_run(
            run, lambda: Result.of_run(run).converged(), progress, executor, workers, checkpoint
        )
        checkpoint(force=True)
    except KeyboardInterrupt as interrupt:
        checkpoint(force=True)
        return Result.of_run(run, interrupt)
    except OSError as error:
        return Result.of_run(run, error)
    return Result.of_run(run)
