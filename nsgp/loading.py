"""Opening a saved fit, and continuing its chains."""

import os
from pathlib import Path
from typing import Any

from nsgp.arguments import whole_number
from nsgp.data.formulas import UnsafeFormula
from nsgp.errors import PluginError, warn
from nsgp.fit import Fit, run_chains
from nsgp.mcmc.chain import Recipe, Segment
from nsgp.mcmc.orchestrator import Run
from nsgp.mcmc.plan import Plan, Update
from nsgp.model import Model
from nsgp.posterior.problem import Problem, Provenance, Specification
from nsgp.registry import UnknownName
from nsgp.storage import codec, consistency, tables
from nsgp.storage.migrations import complete_early_states, migrate
from nsgp.storage.reader import damage_reported, opened
from nsgp.storage.writer import Writer


def _problem(data: Any, model: Any, trust_formulas: bool) -> Problem:
    table, stored = tables.table_from_plain(data), codec.build(model)
    spec = Specification(**stored["specification"])
    consistency.check_data(table, spec.coords, stored["memory"])
    try:
        problem = Problem(table, spec, Provenance(dict(stored["memory"]), trust_formulas))
    except UnknownName as error:
        # A process within another may be stored as its bare name.
        raise PluginError(
            f"the file needs a plugin, or a class from @nsgp.register, that is missing: {error}"
        ) from error
    consistency.check_knots(stored["memory"], problem.provenance.memory)
    return problem


def _run(stored: Any, problem: Problem, walkers: int) -> Run:
    updates = tuple(Update(**each) for each in stored["updates"])
    plan = Plan(updates, stored["integrated"], walkers, stored["reflect"])
    recipe = Recipe(problem, plan, stored["laplace"], stored["warmup"], stored["thin"])
    segments = [[Segment(**chain)] for chain in stored["chains"]]
    return Run(recipe, stored["draws"], segments, stored["limit"])


def _read(path: str | os.PathLike[str], trust_formulas: bool, need_run: bool) -> Fit:
    with opened(path := Path(path).expanduser()) as file:
        data, model = migrate(file.format, file.value("data", objects=False), file.value("model"))
        draws, stats = file.arrays("draws"), file.arrays("stats")
        approximate, complete = (file.attribute(name, "b") for name in ("approximate", "complete"))
        walkers, has_run = file.attribute("walkers", "iu"), file.has("run")
        run = file.value("run") if has_run else None
    with damage_reported(path, (UnsafeFormula,)):
        problem = _problem(data, model, trust_formulas)
        consistency.check_draws(problem.layout, draws, stats, walkers)
        consistency.check_method(stats, approximate, has_run)
        draws = {name: draws[name].astype(float, copy=False) for name in problem.layout.shapes}
        fit = Fit(Model._from_problem(problem), draws, stats, approximate, walkers)
        fit.complete = complete
        try:
            fit._run = _run(codec.build(run), problem, walkers) if has_run else None
        except PluginError as error:
            if need_run:
                raise
            warn(f"The fit is loaded, but cannot be extended: {error}", UserWarning)
        if fit._run is not None:
            complete_early_states(fit._run)
            consistency.check_run(fit._run, len(next(iter(draws.values()))), stats, need_run)
    return fit


def load(path: str | os.PathLike[str], *, trust_formulas: bool = False) -> Fit:
    """Open a fit or a checkpoint. Unless it is trusted, no text from the file is run as Python.

    Args:
        path: A file from `Fit.save` or `Model.sample(path=...)`.
        trust_formulas: Evaluate formulas as Python, rather than with the closed set of arithmetic,
            elementary functions and transforms. They can then do anything, so only for your files.
    """
    return _read(path, trust_formulas, False)


def resume(
    path: str | os.PathLike[str],
    draws: int | None = None,
    *,
    progress: bool = True,
    workers: int | None = None,
    executor: Any = None,
    trust_formulas: bool = False,
) -> Fit:
    """Finish or extend the run in a file, with the draws of an uninterrupted run on this machine.

    `draws` is a new total for each chain, no less than it has made. The other arguments are as in
    `Model.sample` and `load`.
    """
    with Writer(path, overwrite=True) as writer:
        fit = _read(path, trust_formulas, True)
        if (run := fit._run) is None:
            raise ValueError(
                f"{path} has no chains to resume: it is approximate, or lacks its samplers"
            )
        if draws is not None:
            made = -(-(max(run.progress()) - run.recipe.warmup) // run.recipe.thin)
            run.draws = whole_number(draws, "draws, the new total for each chain,", max(made, 1))
            run.limit = 0
        return run_chains(fit.model, run, writer, progress, executor, workers)
