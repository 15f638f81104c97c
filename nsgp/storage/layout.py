"""Where values go in the HDF5 file. `reader` takes them out again."""

import contextlib
import functools
import io
import sys
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.errors import PluginError, warn
from nsgp.storage import codec
from nsgp.storage.tables import table_to_plain

FORMAT = 12
SIGNATURE = "nsgp fit"
# To HDF5 a name is a path, but a plugin may call a parameter or a statistic anything.
_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "\0": "%00"})


class Contents(NamedTuple):
    """What a file holds. `model` and `run` are values that `codec` can encode."""

    table: pd.DataFrame
    model: dict[str, Any]
    draws: dict[str, Array]
    stats: dict[str, Array]
    approximate: bool
    complete: bool
    walkers: int
    run: dict[str, Any] | None


@functools.cache
def _version(package: str) -> str:
    # The module comes first: an interrupted upgrade leaves metadata that is stale, or empty.
    with contextlib.suppress(Exception):
        return (
            getattr(sys.modules.get(package), "__version__", "") or metadata.version(package) or ""
        )
    return ""


def _write_array(group: Any, name: str, array: Array) -> None:
    if (array := np.asarray(array)).dtype.kind not in "biufc":
        raise TypeError(f"{name!r} cannot be stored: it holds {array.dtype} rather than numbers")
    # The checksum turns silent damage into an error.
    checked = bool(array.ndim and array.size)
    group.create_dataset(name.translate(_ESCAPES), data=array, fletcher32=checked)


def in_memory(contents: Contents) -> io.BytesIO:
    """The bytes of the whole file."""
    import h5py

    groups = {
        "data": codec.encode(table_to_plain(contents.table)),
        "model": codec.encode(contents.model),
        "draws": contents.draws,
        "stats": contents.stats,
    }
    if contents.run is not None:
        try:
            groups["run"] = codec.encode(contents.run)
        except (PluginError, TypeError) as error:
            warn(
                f"The fit is saved, but cannot be resumed from the file: {error}. If you need "
                "nsgp.resume, mend that and save again",
                UserWarning,
            )
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs.update(kind=SIGNATURE, format=FORMAT, walkers=contents.walkers)
        file.attrs.update(approximate=contents.approximate, complete=contents.complete)
        for package in ("nsgp", "numpy", "scipy", "formulaic"):
            file.attrs[f"{package}_version"] = _version(package)
        for name, arrays in groups.items():
            group = file.create_group(name)
            for key, array in arrays.items():
                _write_array(group, key, array)
    return image
