"""Opening a saved fit, and continuing its chains."""

import os
from typing import Any

from nsgp.fit import Fit, deliver, fit_of
from nsgp.model import model_of
from nsgp.results import files, fitting
from nsgp.storage.writer import Writer


def load(path: str | os.PathLike[str], *, trust_formulas: bool = False) -> Fit:
    """Open a fit or a checkpoint. Unless it is trusted, no text from the file is run as Python.

    Args:
        path: A file from `Fit.save` or `Model.sample(path=...)`.
        trust_formulas: Evaluate formulas as Python, rather than with the closed set of arithmetic,
            elementary functions and transforms. They can then do anything, so only for your files.
    """
    result = files.read(path, trust_formulas, need_run=False)
    return fit_of(model_of(result.draws.problem), result)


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
        if (run := files.read(path, trust_formulas, need_run=True).run) is None:
            raise ValueError(
                f"{path} has no chains to resume: it is approximate, or lacks its samplers. Open "
                "it with nsgp.load; fit.model.sample() then starts new chains"
            )
        run = run if draws is None else run.ending_at(draws)
        result = fitting.finish(run, writer, progress, executor, workers)
    return deliver(model_of(run.recipe.problem), result, saved=True)
