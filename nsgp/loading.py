"""Opening a saved fit, and continuing its chains."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nsgp.checks import whole_number
from nsgp.data.formulas import UnsafeFormula
from nsgp.errors import FileFormatError, PluginError, warn
from nsgp.fit import Fit, run_chains
from nsgp.inference.chain import Recipe, Segment
from nsgp.inference.orchestrator import Run
from nsgp.inference.plan import Plan, Update
from nsgp.inference.problem import Problem, Provenance, Specification
from nsgp.model import Model
from nsgp.storage import codec, layout, tables
from nsgp.storage.migrations import migrate
from nsgp.storage.writer import Writer


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import h5py

    with open(path, "rb") as raw:
        if raw.read(8) != b"\x89HDF\r\n\x1a\n":
            raise FileFormatError(f"{path} is not an nsgp fit: it is empty or not an HDF5 file")
        try:
            with h5py.File(raw, "r") as file:
                if str(file.attrs.get("kind")) != layout.SIGNATURE:
                    raise FileFormatError(f"{path} is an HDF5 file, but not an nsgp fit")
                if (number := int(file.attrs["format"])) > layout.FORMAT:
                    raise FileFormatError(
                        f"{path} has format {number}, from a newer nsgp; this release reads up to "
                        f"format {layout.FORMAT}. Upgrade nsgp"
                    )
                yield file
        except (FileFormatError, UnsafeFormula):
            raise
        except (OSError, KeyError, IndexError, RuntimeError, TypeError, ValueError) as error:
            raise FileFormatError(f"{path} is truncated or damaged: {error}") from error


def _read_run(file: Any, problem: Problem, walkers: int) -> Run:
    stored = codec.build(layout.read_value(file, "run"))
    updates = tuple(Update(**each) for each in stored["updates"])
    plan = Plan(updates, stored["integrated"], walkers, stored["reflect"])
    recipe = Recipe(problem, plan, stored["laplace"], stored["warmup"], stored["thin"])
    segments = [[Segment(**chain)] for chain in stored["chains"]]
    return Run(recipe, stored["draws"], segments, stored["limit"])


def _read(path: str | os.PathLike[str], trust_formulas: bool, need_run: bool) -> Fit:
    with _open(Path(path).expanduser()) as file:
        data, model = layout.read_value(file, "data"), layout.read_value(file, "model")
        data, model = migrate(int(file.attrs["format"]), data, model)
        stored = codec.build(model)
        problem = Problem(
            tables.table_from_plain(data),
            Specification(**stored["specification"]),
            Provenance(stored["memory"], trust_formulas),
        )
        found, shapes = layout.read_arrays(file, "draws"), problem.layout.shapes
        if {name: array.shape[2:] for name, array in found.items()} != shapes:
            raise FileFormatError(
                f"{path} holds draws of {list(found)}, but its model has the parameters {shapes}. "
                "Has a plugin changed?"
            )
        fit = Fit(
            Model._from_problem(problem),
            {name: found[name] for name in shapes},
            layout.read_arrays(file, "stats"),
            bool(file.attrs["approximate"]),
            int(file.attrs["walkers"]),
        )
        fit.complete = bool(file.attrs["complete"])
        try:
            fit._run = _read_run(file, problem, fit.walkers) if "run" in file else None
        except PluginError as error:
            if need_run:
                raise
            warn(f"The fit is loaded, but cannot be extended: {error}", UserWarning)
    return fit


def load(path: str | os.PathLike[str], *, trust_formulas: bool = False) -> Fit:
    """Open a fit or a checkpoint. No code from the file is run.

    Args:
        path: A file from `Fit.save` or `Model.sample(path=...)`.
        trust_formulas: Allow formulas that call more than arithmetic, formulaic's transforms and
            NumPy's elementary functions. A formula is Python, so only for files you trust.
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
