"""Compiled routines: arrays in, arrays out. `core` is the build for this processor."""

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING

from nsgp._ext import quota
from nsgp.machine import affinity

_QUOTA = quota.binding_quota()
try:
    with affinity.loading_runtime(), quota.as_default(_QUOTA):
        from nsgp._ext import cpu

        cpu.max_threads()  # some runtimes start at their first call
except ImportError as error:
    raise ImportError(
        f"nsgp's extensions are not built in {__path__[0]}. In a checkout, run `pip install -e .`; "
        "to use an installed copy, start Python in another folder"
    ) from error

AVAILABLE: list[str] = [
    name for name in cpu.instruction_sets() if importlib.util.find_spec(f"{__name__}.core_{name}")
]
SELECTED: str = os.environ.get("NSGP_SIMD", "").strip().lower() or AVAILABLE[0]
if SELECTED not in AVAILABLE:
    raise ImportError(
        f"NSGP_SIMD={SELECTED!r} is not available on this machine; choose from {AVAILABLE}"
    )

if TYPE_CHECKING:
    from nsgp._ext import core_portable as core
else:
    core = importlib.import_module(f"{__name__}.core_{SELECTED}")

if _QUOTA:
    quota.impose(_QUOTA, cpu, core, importlib.import_module(f"{__name__}.vecchia.elimination"))

__all__ = ["AVAILABLE", "SELECTED", "core"]
