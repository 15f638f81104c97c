"""Thread limits for OpenMP and BLAS."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from nsgp._ext import cpu, quota
from nsgp.machine import affinity

with affinity.loading_runtime():
    import pykdtree.kdtree  # noqa: F401

_task = threading.local()


@functools.cache
def _libraries(api: str) -> ThreadpoolController:
    # Each wheel brings its own runtime, which must be loaded before it can be found.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api=api)


def openmp_threads(count: int) -> Any:
    """A context in which OpenMP regions started from this thread use `count` threads."""
    return _libraries("openmp").limit(limits=count)


class SharedContext:
    """A context that changes the whole process, made safe to nest and to use from many threads.

    The first user to arrive enters `make()`, and the last to finish leaves it.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self.make, self.users = make, 0
        self.lock, self.stack = threading.Lock(), ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.stack.enter_context(self.make())
            self.users += 1

    def __exit__(self, *details: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.stack.close()


# BLAS on one thread, so that its rounding does not depend on the number of threads.
serial_blas = SharedContext(lambda: _libraries("blas").limit(limits=1))


@contextmanager
def limited(count: int) -> Iterator[None]:
    """A context for one task among several, which has `count` threads and no core of its own."""
    before, _task.threads = getattr(_task, "threads", None), count
    try:
        with affinity.unbound(), serial_blas, openmp_threads(count):
            yield
    finally:
        _task.threads = before


def processors() -> int:
    """How many processors to keep busy, with threads or with workers."""
    if cpu.has_openmp():
        return cpu.max_threads()
    count = quota.requested_threads() or quota.binding_quota() or affinity.core_count()
    # A limit from threadpoolctl shows only in other libraries' runtimes.
    others = [library["num_threads"] for library in _libraries("openmp").info()]
    return getattr(_task, "threads", None) or min([count, *others])


def _after_fork() -> None:
    # OpenMP's threads do not survive a fork, and the child would wait for them for ever.
    serial_blas.lock = threading.Lock()
    cpu.set_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
