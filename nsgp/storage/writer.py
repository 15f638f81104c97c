"""Writing a fit so that the path always holds a whole file, whatever happens."""

import contextlib
import os
import time
from pathlib import Path
from typing import Self

from nsgp.storage import atomic, layout, lock

# Checkpoints come at most this often, and take about this share of a run's time.
_LEAST_INTERVAL_SECONDS, _SHARE_OF_TIME = 1.0, 0.03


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

    def write(self, contents: layout.Contents) -> None:
        began, image = time.monotonic(), layout.in_memory(contents)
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
