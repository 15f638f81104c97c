"""Collecting the warnings of a task wherever it runs, and repeating each kind once."""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from nsgp.errors import warn

# Numbers and lists of rows, which differ between folds that have one trouble.
_PARTICULARS = re.compile(r"(?<=\()rows? [^)]*|(?<![\w'])[-+]?\d[\d.,e+-]*")


class Notice(NamedTuple):
    text: str
    category: type[Warning]
    filename: str
    line: int


def gist(text: str) -> str:
    return _PARTICULARS.sub("", text)


class _Recorder:
    """`warnings.catch_warnings` changes the whole process, so all threads share one."""

    def __init__(self) -> None:
        self.lock, self.stack = threading.Lock(), contextlib.ExitStack()
        self.logs: dict[int, dict[Any, Notice]] = {}

    def _start(self) -> None:
        others = warnings.showwarning

        def show(
            message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any
        ) -> None:
            if (log := self.logs.get(threading.get_ident())) is None:
                others(message, category, filename, lineno, *rest)
            else:
                notice = Notice(str(message), category, filename, lineno)
                log.setdefault((category, gist(notice.text)), notice)

        self.stack.enter_context(warnings.catch_warnings(action="always"))
        warnings.showwarning = show  # type: ignore[assignment]

    @contextlib.contextmanager
    def record(self) -> Iterator[dict[Any, Notice]]:
        """Keep the first of each kind of warning from this thread, whatever the filters say."""
        with self.lock:
            if not self.logs:
                self._start()
            log = self.logs[threading.get_ident()] = {}
        try:
            yield log
        finally:
            with self.lock:
                del self.logs[threading.get_ident()]
                if not self.logs:
                    self.stack.close()


_recorder = _Recorder()


def recording() -> contextlib.AbstractContextManager[dict[Any, Notice]]:
    return _recorder.record()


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
