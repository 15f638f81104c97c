"""The cores that this process may use, and OpenMP's habit of binding a thread to one of them.

Asked to bind its threads, a runtime also binds the thread that loads or calls it. Every process,
thread and runtime started from there inherits that one place, and takes it for the whole machine.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")
# The runtimes whose binding of the main thread has been undone.
_undone: set[str] = set()


class _Runtime(NamedTuple):
    path: str
    place: set[int]  # where it puts the calling thread
    cores: set[int]  # of all its places


def _binding() -> bool:
    return hasattr(os, "sched_setaffinity") and any(map(os.environ.get, _VARIABLES))


def _runtimes() -> list[_Runtime]:
    """The loaded runtimes that bind threads."""
    mask, found = os.sched_getaffinity(0), []
    for library in ThreadpoolController().select(user_api="openmp").lib_controllers:
        omp, places = ctypes.CDLL(library.filepath), []
        # A runtime binds each thread once. Asking for its place has that happen now, not later.
        if not hasattr(omp, "omp_get_place_num") or (own := omp.omp_get_place_num()) < 0:
            continue
        for place in range(omp.omp_get_num_places()):
            ids = (ctypes.c_int * omp.omp_get_place_num_procs(place))()
            omp.omp_get_place_proc_ids(place, ids)
            places.append(set(ids))
        if own < len(places):
            cores = set().union(*places)
            # GOMP_CPU_AFFINITY may list cores outside the taskset, which is known only by its size.
            within = len(cores) <= omp.omp_get_num_procs()
            found.append(_Runtime(library.filepath, places[own], cores if within else mask))
    _move(mask)
    return found


def _move(cores: set[int]) -> None:
    with suppress(OSError):  # a scheduler may have taken the cores away
        os.sched_setaffinity(0, cores)


def _unbound_cores() -> set[int]:
    """This thread's cores, but for a runtime's binding. Any other mask is the user's choice."""
    mask, runtimes = os.sched_getaffinity(0), _runtimes()
    if not any(runtime.place == mask for runtime in runtimes):
        return mask
    main = os.sched_getaffinity(os.getpid())
    return main.union(*(r.cores for r in runtimes if r.place == main and r.path not in _undone))


def core_count() -> int:
    if not hasattr(os, "sched_getaffinity"):
        return os.cpu_count() or 1
    return len(_unbound_cores() if _binding() else os.sched_getaffinity(0))


@contextmanager
def unbound() -> Iterator[None]:
    """A context in which this thread, and whatever it starts, may run in any of the places."""
    if not _binding():
        yield
        return
    mask = os.sched_getaffinity(0)
    _move(_unbound_cores())
    try:
        yield
    finally:
        _move(mask)


@contextmanager
def loading_runtime() -> Iterator[None]:
    """A context for loading a runtime, which sees every place and leaves this thread unbound."""
    if not _binding():
        yield
        return
    mask = os.sched_getaffinity(0)
    bound_already = {runtime.path for runtime in _runtimes() if runtime.place == mask}
    with unbound():
        yield
    runtimes = _runtimes()
    _undone.update({runtime.path for runtime in runtimes} - bound_already)
    _move(mask & set().union(*(runtime.cores for runtime in runtimes)) or mask)


def worker_environment() -> dict[str, str]:
    """Variables that turn binding off, or each worker would put its threads on the same cores."""
    if not any(map(os.environ.get, _VARIABLES)):
        return {}
    # LLVM's and Intel's runtimes obey KMP_AFFINITY first, and would say so in every worker.
    return {"OMP_PROC_BIND": "false", "KMP_AFFINITY": "none", "KMP_WARNINGS": "false"}
