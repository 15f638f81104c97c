"""Progress bars: live where someone is watching, and a few whole lines in a log."""

import contextlib
import datetime
import io
import sys
import warnings
from time import monotonic
from typing import Any, Self, TextIO

# A step that is over sooner leaves nothing in a log. Each later line waits until the step is so
# many times as old, so that an hour takes five lines and a week eight, and one more at the end.
_QUIET_SECONDS, _GROWTH = 10.0, 4.0


class Bar:
    """A count of steps, `n` of `total`, with the part of tqdm's interface that nsgp uses.

    It writes whole lines to `stream`, or nothing if that is None. `total` may be changed.
    """

    def __init__(
        self, stream: TextIO | None, title: str, total: int | None, initial: int, unit: str
    ) -> None:
        self.total, self.n = total, initial
        self._stream, self._title, self._initial, self._unit = stream, title, initial, unit
        self._began, self._due = monotonic(), _QUIET_SECONDS

    def update(self, n: int = 1) -> None:
        self.n += n
        # At the total, the closing line follows, unless the total grows.
        if (seconds := monotonic() - self._began) < self._due or self.n == self.total:
            return
        self._due = _GROWTH * seconds
        if not self.total or self.n > self.total:
            self._write(f"{self.n:,} {self._unit} after {_duration(seconds)}")
            return
        text = f"{100 * self.n // self.total}% after {_duration(seconds)}"
        if (done := self.n - self._initial) > 0:
            text += f", about {_duration(seconds * (self.total - self.n) / done)} left"
        self._write(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        if (seconds := monotonic() - self._began) >= _QUIET_SECONDS:
            self._write(f"{'stopped after' if error else 'done in'} {_duration(seconds)}")

    def _write(self, text: str) -> None:
        if self._stream is not None:
            with contextlib.suppress(OSError, ValueError):  # a closed log must not end a run
                self._stream.write(f"{self._title}: {text}\n")
                self._stream.flush()


def progress_bar(
    title: str,
    shown: bool,
    total: int | None = None,
    *,
    initial: int = 0,
    unit: str = "steps",
    delay: float = 0,
    leave: bool = True,
) -> Bar:
    """A bar on stderr, to use as a context. If live, it appears after `delay` seconds."""
    if not (shown and is_live()):
        return Bar(sys.stderr if shown else None, title, total, initial, unit)
    options = {"total": total, "initial": initial, "delay": delay, "leave": leave}
    return _tqdm()(desc=title, unit=f" {unit}", **options)


def is_live() -> bool:
    """Whether stderr can redraw a line, as a terminal and a notebook can."""
    stream = sys.stderr
    try:
        if stream.isatty():
            return True
    except (AttributeError, OSError, ValueError):  # it is None, or closed, or can only write
        return False
    # A notebook's cell may still send stderr to a file, or capture it.
    return _in_notebook() and not isinstance(stream, io.TextIOWrapper | io.StringIO)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _tqdm() -> Any:
    """The class of a live bar: a widget in a notebook that has ipywidgets, and otherwise text."""
    from tqdm import TqdmWarning, tqdm

    if not _in_notebook():
        return tqdm
    with warnings.catch_warnings(action="ignore", category=TqdmWarning):
        from tqdm import auto
    return auto.tqdm


def _duration(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))
