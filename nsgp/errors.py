"""The warnings and errors that nsgp adds to Python's own."""

import os
import warnings


class DataWarning(UserWarning):
    """The data were used, but perhaps not as you meant. The text names the rows or the column.

    It is given when rows are left out or get no prediction because values are missing; when a value
    looks like a missing-value code, or coordinates look swapped or in another unit; when new sites
    or covariates lie far from the training data; and when nsgp makes a choice for you, such as a
    transform's shift or rows to set aside as outliers.

    Correct the table as the text says. If it is right as it stands, silence the warning with
    `warnings.simplefilter("ignore", nsgp.DataWarning)`.
    """


class ConvergenceWarning(UserWarning):
    """A result may not be trustworthy. The text names the cause and what to try.

    After MCMC it is given for an R-hat above 1.01, an effective sample size under 100 a chain,
    divergent transitions, or an interrupted run. The usual remedies are `fit = fit.extend(1000)`
    and `model.sample(target_accept=0.95)`. After `Model.approximate`, it is given if the search
    stopped short or fell back to a simpler model, or if the approximation is poor. After either, it
    is given for draws that press against a bound or are not finite, for frequent failed
    factorisations, for a field that has run away, and for means that total far more than the data.
    `Fit.diagnose` repeats these, but for the interruption.

    `Fit.loo` gives it for rows whose scores are unreliable: use `nsgp.cross_validate`.
    `Fit.predict` gives it for a mean or an SD that is out of proportion to the training data.
    """


class PluginError(ImportError):
    """A registered class is missing, broken or ambiguous. It is an `ImportError`.

    It arises when a plugin fails to import, two providers claim one name, `register` is given a
    name that is taken, or a fit to be saved or loaded needs a class that is not registered.
    `nsgp.available()` lists what there is. Install or register the class, or write its name as
    "provider:name". A name that is merely misspelt is a ValueError, with suggestions.
    """


class FileFormatError(ValueError):
    """A file is not a fit that this release can open. It is a `ValueError`.

    `load` and `resume` raise it for a file of another kind, for one that is truncated or damaged
    (restore it from a copy, or fit again), and for one in a newer format (upgrade nsgp).
    """


class TooLargeError(MemoryError, ValueError):
    """A request was refused before allocating, because it cannot fit in memory.

    The limit is 70% of what the process may use; see `require_memory`. The text gives the size in
    GB and an alternative, such as `likelihood=nsgp.SGV()`, fewer draws or `joint=False`. It is both
    a `MemoryError` and a `ValueError`.
    """


class MissingColumn(ValueError):
    """A table lacks `column`. Code that made the table from a grid catches this to say why."""

    column: object = None


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's line, however deep within nsgp this is."""
    import inspect

    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
