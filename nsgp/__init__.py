"""Bayesian inference for nonstationary Gaussian processes, after Risser and Turek (2020).

The public interface is the names here, `nsgp.plot`, `nsgp.sklearn` and `nsgp.testing`. Other
modules are internal.
"""

import ast
import importlib
from pathlib import Path
from typing import Any

# `_ext` and `threads` load the OpenMP runtimes, and must do so before anything else can.
from nsgp import _ext, moved
from nsgp.machine import threads as _threads  # noqa: F401

__version__ = "0.1.0"


def _read_stub() -> dict[str, str]:
    """The module that gives each public name, as `__init__.pyi` lists them."""
    stub = ast.parse(Path(__file__).with_name("__init__.pyi").read_bytes())
    imports = (node for node in stub.body if isinstance(node, ast.ImportFrom))
    return {item.name: node.module for node in imports for item in node.names if item.asname}


_HOMES = _read_stub()
__all__ = [*_HOMES, "build_info"]


def build_info() -> dict[str, Any]:
    """Return the instruction set in use (`simd`), the `available` ones, `openmp` and `threads`."""
    return {
        "simd": _ext.SELECTED,
        "available": list(_ext.AVAILABLE),
        "openmp": _ext.cpu.has_openmp(),
        "threads": _ext.cpu.max_threads(),
    }


def __getattr__(name: str) -> Any:
    if _HOMES.get(name, __name__) == __name__:  # a submodule, if anything
        return moved.missing_attribute(__name__, name)
    value = globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    import pkgutil

    # `help` loads all that is listed, and `sklearn` may lack its extra.
    modules = {found.name for found in pkgutil.iter_modules(__path__)} - {"sklearn"}
    return sorted({*globals(), *__all__, *modules})


moved.install()
