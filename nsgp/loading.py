"""Opening a saved fit, and continuing its chains."""

import os
from typing import Any

from nsgp.fit import Fit, deliver, fit_of
from nsgp.fitting import engines, files
from nsgp.model import model_of
from nsgp.storage.writer import Writer


def load(path: str | os.PathLike[str], *, trust_formulas: bool = False) -> Fit:
    """Open a fit or a checkpoint. Unless it is trusted, no text from the file is run as Python.

    Args:
        path: A file from `Fit.save` or `Model.sample(path=...)`, of this release or an earlier one.
        trust_formulas: Evaluate formulas as Python, rather than with the closed set of arithmetic,
            elementary functions and transforms. They can then do anything, so only for your files.

    Returns:
        The fit, with its data and model. That of an unfinished run has the draws so far, and
            `complete` is False.

    Raises:
        FileFormatError: If the file is not a fit, is damaged, or is in a newer format.
        PluginError: If its model needs a class that is neither installed nor registered.
        ValueError: If a formula is outside the closed set, and is not trusted.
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

    The file is updated as the run goes on. Errors are those of `load`.

    Args:
        path: A file from `Model.sample(path=...)`, or from `Fit.save` after MCMC.
        draws: A new total for each chain, no less than it has made. By default the run ends as it
            would have.
        progress: Whether to show a progress bar.
        workers: Local processes for the chains, as in `Model.sample`.
        executor: A `concurrent.futures` executor or a Dask client to use instead.
        trust_formulas: As in `load`.

    Returns:
        The fit, with the earlier draws and the new ones.
    """
    with Writer(path, overwrite=True) as writer:
        if (run := files.read(path, trust_formulas, need_run=True).run) is None:
            raise ValueError(
                f"{path} has no chains to resume: it is approximate, or lacks its samplers. Open "
                "it with nsgp.load; fit.model.sample() then starts new chains"
            )
        run = run if draws is None else run.ending_at(draws)
        result = engines.finish(run, writer, progress, executor, workers)
    return deliver(model_of(run.recipe.problem), result, saved=True)
