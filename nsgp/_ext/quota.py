"""Making a container's processor quota OpenMP's default, which would otherwise be every core.

OpenMP keeps a thread count for each calling thread, so setting it once would not reach the others.
"""

import functools
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from nsgp.machine import affinity, cgroups


def requested_threads() -> int | None:
    """The count in OMP_NUM_THREADS, which may list one for each level of nesting."""
    match = re.fullmatch(r"\s*\+?([0-9]+)\s*(,.*)?", os.environ.get("OMP_NUM_THREADS", ""))
    return int(match[1]) or None if match else None


def binding_quota() -> int | None:
    """The quota, if it is below the number of cores and the user has asked for no other count."""
    quota = None if requested_threads() else cgroups.cpu_quota()
    return quota if quota and quota < affinity.core_count() else None


@contextmanager
def as_default(quota: int | None) -> Iterator[None]:
    """A runtime that starts in this context takes `quota` as its default in every thread."""
    if quota is None:
        yield
        return
    before = os.environ.get("OMP_NUM_THREADS")
    os.environ["OMP_NUM_THREADS"] = str(quota)
    try:
        yield
    finally:
        del os.environ["OMP_NUM_THREADS"]
        if before is not None:
            os.environ["OMP_NUM_THREADS"] = before


def impose(quota: int, cpu: ModuleType, *modules: ModuleType) -> None:
    """Hold each compiled call to `quota`, if another library started the runtime without it.

    That library keeps its threads. A count other than the runtime's default is the user's limit.
    """
    current = cpu.max_threads
    # This thread may be under a limit; a new one shows the default.
    with ThreadPoolExecutor(1) as fresh:
        default = fresh.submit(current).result()
    if default <= quota:
        return

    def held(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if current() != default:
                return function(*args, **kwargs)
            cpu.set_threads(quota)
            try:
                return function(*args, **kwargs)
            finally:
                cpu.set_threads(default)

        return call

    vars(cpu)["max_threads"] = held(current)
    for module in modules:
        functions = {name: f for name, f in vars(module).items() if type(f) is type(current)}
        vars(module).update({name: held(function) for name, function in functions.items()})
