"""Thread limits for OpenMP and BLAS."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from nsgp._ext import cpu, quota
from nsgp.machine import affinity, cgroups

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


class _SerialBlas:
    """A re-entrant context with BLAS on one thread, whose rounding no thread count can change."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limit: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = _libraries("blas").limit(limits=1)
            self.users += 1

    def __exit__(self, *details: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


serial_blas = _SerialBlas()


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
    cores = affinity.core_count()
    count = quota.requested_threads() or min(cores, cgroups.cpu_quota() or cores)
    # A limit from threadpoolctl shows only in other libraries' runtimes.
    others = [library["num_threads"] for library in _libraries("openmp").info()]
    return getattr(_task, "threads", None) or min([count, *others])


def _after_fork() -> None:
    # OpenMP's threads do not survive a fork, and the child would wait for them for ever.
    serial_blas.lock = threading.Lock()
    cpu.set_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
