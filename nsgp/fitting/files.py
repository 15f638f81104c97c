"""A `Result` to the plain values that `storage` writes, and back from those that it reads."""

import os
from pathlib import Path
from typing import Any

from nsgp.errors import PluginError, warn
from nsgp.fitting.result import Result
from nsgp.mcmc import records
from nsgp.mcmc.plan import Plan
from nsgp.mcmc.soundness import check_run
from nsgp.posterior.covariance import kind_of
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem, Provenance, Specification
from nsgp.processes.gp import GP, summed
from nsgp.registry import UnknownName
from nsgp.storage import codec, consistency, tables
from nsgp.storage.consistency import require
from nsgp.storage.layout import Contents
from nsgp.storage.migrations import migrate, migrate_run
from nsgp.storage.reader import Reader, opened
from nsgp.storage.writer import Writer
from nsgp.transforms.choices import explicit


def _model(problem: Problem) -> dict[str, Any]:
    # Defaults and names are resolved, so a later release's choices cannot alter the model.
    coords = problem.data.space.columns
    resolved: dict[str, Any] = {"coords": coords, "likelihood": problem.likelihood}
    if problem.observation.warp is not None:
        resolved["transform"] = explicit(problem.observation.warp.transform)
    if problem.spec.covariance is not None:
        given = zip(summed(problem.spec.covariance), problem.covariance.processes, strict=True)
        resolved["covariance"] = [vars(gp) | bound.fields for gp, bound in given]
    own = {slot: process for slot, process in problem.processes.items() if slot == kind_of(slot)}
    spec = vars(problem.spec) | own | resolved
    return {"specification": spec, "memory": problem.provenance.memory}


def check_storable(problem: Problem, plan: Plan) -> None:
    codec.encode([_model(problem), records.updates_to_plain(plan)])


def contents(result: Result) -> Contents:
    problem, values = result.draws.problem, result.draws.values
    run = None if result.run is None else records.run_to_plain(result.run)
    kind = result.approximate, result.complete, result.walkers
    return Contents(problem.data.table, _model(problem), values, result.stats, *kind, run)


def save(result: Result, path: str | os.PathLike[str], overwrite: bool) -> None:
    problem, values = result.draws.problem, result.draws.values
    try:
        consistency.check_draws(problem, values, result.stats, result.walkers)
        consistency.check_engine(problem, values, result.stats, result.approximate)
    except ValueError as error:
        raise ValueError(f"this fit is not saved, as it would not load: {error}") from None
    with Writer(path, overwrite) as writer:
        writer.write(contents(result))


def _problem(file: Reader, trust_formulas: bool) -> Problem:
    data, stored = migrate(file.format, file.value("data", objects=False), file.value("model"))
    table = tables.table_from_plain(data)
    spec = Specification(**stored["specification"])
    # A default would turn the draws into another model's.
    for key in ("family", "time", "covariance", "replicates"):
        require(key in stored["specification"], f"it lacks {key!r}")
    if spec.covariance is not None:
        whole = all(each.keys() == vars(GP("any")).keys() for each in spec.covariance)
        require(whole, "one of its processes lacks a part")
        spec.covariance = [GP(**each) for each in spec.covariance]
    consistency.check_data(table, spec.coords, stored["memory"])
    try:
        problem = Problem(table, spec, Provenance(dict(stored["memory"]), trust_formulas))
    except UnknownName as error:
        # A process within another may be stored as its bare name.
        raise PluginError(
            f"the file needs a plugin, or a class from @nsgp.register, that is missing: {error}"
        ) from error
    if problem.covariance.is_sum:
        _ = problem.bound  # which checks the stored neighbours
    consistency.check_memory(stored["memory"], problem.provenance.memory)
    consistency.check_categories(problem)
    return problem


def read(path: str | os.PathLike[str], trust_formulas: bool, need_run: bool) -> Result:
    with opened(Path(path).expanduser()) as file:
        draws, stats = file.arrays("draws"), file.arrays("stats")
        approximate, complete = (file.attribute(name, "b") for name in ("approximate", "complete"))
        walkers, has_run = file.attribute("walkers", "iu"), file.has("run")
        problem = _problem(file, trust_formulas)
        consistency.check_draws(problem, draws, stats, walkers)
        require(not (approximate and has_run), "it is marked as approximate, but has chains")
        consistency.check_engine(problem, draws, stats, approximate)
        names = dict.fromkeys([*problem.layout.shapes, *draws])
        draws = {name: draws[name].astype(float, copy=False) for name in names}
        run = None
        try:
            if has_run:
                stored = migrate_run(file.format, file.value("run"))
                run = records.run_from_plain(stored, problem, walkers)
        except PluginError as error:
            if need_run:
                raise
            warn(f"The fit is loaded, but cannot be extended: {error}", UserWarning)
        if run is not None:
            check_run(run, len(next(iter(draws.values()))), stats, need_run)
    return Result(Draws(problem, draws), stats, approximate, walkers, complete, run)
