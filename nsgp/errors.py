"""The warnings and errors that nsgp adds to Python's own."""

import os
import warnings


class DataWarning(UserWarning):
    """Some rows were left out, or have no prediction."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior."""


class PluginError(ImportError):
    """A registered class is missing, broken or ambiguous."""


class FileFormatError(ValueError):
    """A file is not a fit that this release can open."""


class TooLargeError(MemoryError, ValueError):
    """A request was refused before allocating, because it cannot fit in memory."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's line, however deep within nsgp this is."""
    import inspect

    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
