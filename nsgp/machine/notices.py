"""Collecting the warnings of a task wherever it runs, and repeating each kind once."""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from nsgp.errors import warn
from nsgp.machine.threads import SharedContext

# Numbers and lists of rows, which may differ between warnings of one kind.
_PARTICULARS = re.compile(r"(?<=\()rows? [^)]*|(?<![\w'])[-+]?\d[\d.,e+-]*")
_thread = threading.local()


class Notice(NamedTuple):
    text: str
    category: type[Warning]
    filename: str
    line: int


def gist(text: str) -> str:
    """What warnings of one kind have in common."""
    return _PARTICULARS.sub("", text)


@contextlib.contextmanager
def _diverting() -> Iterator[None]:
    """Send each warning to its thread's log, or show it as usual if the thread has none."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
        if (log := getattr(_thread, "log", None)) is None:
            usual(message, category, filename, lineno, *rest)
        else:
            notice = Notice(str(message), category, filename, lineno)
            log.setdefault((category, gist(notice.text)), notice)

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


# `warnings.catch_warnings` changes the whole process, so all threads share one.
_diverted = SharedContext(_diverting)


@contextlib.contextmanager
def recording() -> Iterator[dict[Any, Notice]]:
    """Keep the first of each kind of warning from this thread, whatever the filters say."""
    outer, _thread.log = getattr(_thread, "log", None), {}
    try:
        with _diverted:
            yield _thread.log
    finally:
        _thread.log = outer


def repeat(logs: Mapping[Any, Mapping[Any, Notice]]) -> None:
    """Raise each kind in the folds' logs once, under the caller's filters."""
    for kind in dict.fromkeys(kind for log in logs.values() for kind in log):
        seen = {label: log[kind] for label, log in logs.items() if kind in log}
        label, (text, category, filename, line) = next(iter(seen.items()))
        if len(seen) < len(logs) or any(notice.text != text for notice in seen.values()):
            text += f" [fold {label}; raised in {len(seen)} of {len(logs)} folds]"
        try:
            category(text)
        except TypeError:  # a class with arguments of its own
            category, text = UserWarning, f"{category.__name__}: {text}"
        if issubclass(category, DeprecationWarning):
            # At the caller's line, Python would show what is meant for a library's authors.
            warnings.warn_explicit(text, category, filename, line)
        else:
            warn(text, category)
