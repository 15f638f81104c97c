"""Optional libraries, which are imported on first use."""

import contextlib
import importlib
from types import ModuleType

# The extra in pyproject.toml that brings each library.
_EXTRAS = {
    "arviz": "arviz",
    "cf_xarray": "geo",
    "cftime": "geo",
    "geopandas": "geo",
    "pyproj": "geo",
    "rioxarray": "geo",
    "shapely": "geo",
    "sklearn": "sklearn",
    "xarray": "geo",
}


def require(library: str, purpose: str) -> ModuleType:
    """Import a library, or say which command installs it. `purpose` is what needs it."""
    try:
        return importlib.import_module(library)
    except ModuleNotFoundError as error:
        if error.name != library:  # it is there but broken, and its own error says more
            raise
        raise ModuleNotFoundError(
            f"{purpose} needs {library}, which is not installed. Install it with: "
            f'python -m pip install "nsgp[{_EXTRAS[library]}]"',
            name=library,
        ) from None


def optional(library: str) -> None:
    """Import a library for what it registers, if it is installed."""
    with contextlib.suppress(ModuleNotFoundError):
        importlib.import_module(library)
