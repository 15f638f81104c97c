"""Writing a fit so that the path always holds a whole file, whatever happens."""

import contextlib
import functools
import io
import os
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from nsgp.common.arguments import Array
from nsgp.errors import PluginError, warn
from nsgp.storage import atomic, layout, lock

_LEAST_INTERVAL_SECONDS = 1.0
_SHARE_OF_TIME = 0.03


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


class Writer:
    """Holds a path's lock. Each write builds the file in memory, then replaces the old at once."""

    def __init__(self, path: str | os.PathLike[str], overwrite: bool) -> None:
        self.path, self.overwrite = Path(path).expanduser().resolve(), overwrite
        self.next_write = 0.0

    def __enter__(self) -> Self:
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"the folder {self.path.parent} does not exist; create it, or choose another path"
            )
        if self.path.is_dir():
            raise IsADirectoryError(f"{self.path} is a folder; give the name of a file")
        if self.path.exists() and not self.path.is_file():
            raise OSError(f"{self.path} is a device, a pipe or a socket; give the name of a file")
        with contextlib.ExitStack() as stack:
            locked = stack.enter_context(lock.held(self.path))
            self._check_overwrite()
            if locked:
                atomic.remove_partials(self.path)
            self.release = stack.pop_all().close
        return self

    def __exit__(self, *details: object) -> None:
        self.release()

    def _check_overwrite(self) -> None:
        if not self.overwrite and self.path.exists():
            raise FileExistsError(
                f"{self.path} exists. Continue it with nsgp.resume, or pass overwrite=True"
            )

    def due(self) -> bool:
        return time.monotonic() >= self.next_write

    def write(self, contents: Contents) -> None:
        began, image = time.monotonic(), _image(contents)
        try:
            with atomic.replacing(self.path, image.getbuffer()):
                # Without a lock, another run may have made the file since this one began.
                self._check_overwrite()
        except OSError as error:
            error.add_note(f"{self.path} could not be written; any earlier checkpoint is intact.")
            raise
        self.overwrite = True
        now = time.monotonic()
        self.next_write = now + max(_LEAST_INTERVAL_SECONDS, (now - began) / _SHARE_OF_TIME)


@functools.cache
def _version(package: str) -> str:
    # The module comes first: an interrupted upgrade leaves metadata that is stale, or empty.
    with contextlib.suppress(Exception):
        return (
            getattr(sys.modules.get(package), "__version__", "") or metadata.version(package) or ""
        )
    return ""


def _image(contents: Contents) -> io.BytesIO:
    import h5py

    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs.update(kind=layout.SIGNATURE, format=layout.FORMAT)
        file.attrs.update(approximate=contents.approximate, complete=contents.complete)
        file.attrs.update(walkers=contents.walkers)
        for package in ("nsgp", "numpy", "scipy", "formulaic"):
            file.attrs[f"{package}_version"] = _version(package)
        layout.write_value(file, "data", layout.table_to_plain(contents.table))
        layout.write_value(file, "model", contents.model)
        for name, arrays in (("draws", contents.draws), ("stats", contents.stats)):
            group = file.create_group(name)
            for key, array in arrays.items():
                layout.write_array(group, key, array)
        if contents.run is not None:
            try:
                layout.write_value(file, "run", contents.run)
            except (PluginError, TypeError) as error:
                warn(
                    f"The fit is saved, but cannot be resumed from the file: {error}. If you need "
                    "nsgp.resume, mend that and save again",
                    UserWarning,
                )
    return image
