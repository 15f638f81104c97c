"""Running tasks here, in local processes, or on the caller's `concurrent.futures` executor.

A task is `function(context, *arguments)`. The context can be large, so a worker keeps it and is
sent it again only when it has none: at first, or after replacing a worker that died. The names
that the caller registered travel with it. Nothing passes through files.
"""

import contextlib
import gc
import multiprocessing
import os
import signal
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple, Self

import cloudpickle

from nsgp import registry
from nsgp.common.arguments import whole_number
from nsgp.machine import affinity, threads

_ATTEMPTS = 4
_contexts: OrderedDict[str, Any] = OrderedDict()
_contexts_lock = threading.Lock()


class _NoContext:
    """A worker's request for the context."""


def _run(token: str, context: bytes | None, call: bytes, thread_count: int, nonce: str) -> Any:
    # `nonce` keeps executors that cache results, as Dask does, from merging tasks.
    with _contexts_lock:
        if token not in _contexts:
            if context is None:
                return _NoContext()
            names, pickled = cloudpickle.loads(context)
            with registry.borrowed(names):
                _contexts[token] = names, cloudpickle.loads(pickled)
            while len(_contexts) > 2:
                _contexts.popitem(last=False)
        names, shared = _contexts[token]
    with registry.borrowed(names), threads.limited(thread_count):
        function, arguments = cloudpickle.loads(call)
        return cloudpickle.dumps(function(shared, *arguments))


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    import psutil
    from tqdm import tqdm

    def watch() -> None:
        # On Windows, os.getppid() goes on naming a parent that has died.
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Its own lock is a named semaphore, which is reported as leaked when the worker is ended.
    tqdm.set_lock(threading.RLock())
    threading.Thread(target=watch, daemon=True).start()
    gc.freeze()  # loky collects after the first task, and need not go through the modules


class _Task(NamedTuple):
    key: Hashable
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    attempt: int = 0


class Pool:
    """Tasks that share a context. They run in this process until `spread` is called."""

    def __init__(self, context: Any, executor: Any = None, workers: int | None = None) -> None:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor()
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask client, not "
                f"{executor!r}. Leave it out to run on this machine"
            )
        self.context, self.executor = context, executor
        self.requested = None if workers is None else whole_number(workers, "workers")
        self.workers, self.threads, self.token = 0, 1, uuid.uuid4().hex
        self.payload: bytes | None = None
        self.waiting: list[_Task] = []
        self.running: dict[Future[Any], _Task] = {}
        self.finished = threading.Event()

    def spread(self, tasks: int, worthwhile: bool = True) -> None:
        """Start local processes, unless the caller chose otherwise or they would not pay."""
        # A daemon, such as a worker of multiprocessing.Pool or of Dask, may have no children.
        if self.executor is not None or multiprocessing.current_process().daemon:
            return
        workers = min(tasks, self.requested or (threads.processors() if worthwhile else 1))
        if workers > 1:
            self.workers, self.threads = workers, max(1, threads.processors() // workers)
            self._start_processes()

    def _start_processes(self) -> None:
        # loky starts fresh interpreters: no fork after OpenMP, and no __main__ guard to write.
        from loky import ProcessPoolExecutor

        environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": str(self.threads)}
        environment |= affinity.worker_environment()
        self.executor = ProcessPoolExecutor(
            self.workers, initializer=_start_worker, initargs=(os.getpid(),), env=environment
        )

    def submit(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> None:
        self.waiting.append(_Task(key, function, arguments))

    def _send(self, task: _Task, with_context: bool) -> None:
        if self.payload is None:
            self.payload = cloudpickle.dumps((registry.lend(), cloudpickle.dumps(self.context)))
        payload = self.payload if with_context or len(self.payload) < 200_000 else None
        call = cloudpickle.dumps((task.function, task.arguments))
        arguments = (_run, self.token, payload, call, self.threads, uuid.uuid4().hex)
        try:
            future = self.executor.submit(*arguments)
        except BrokenExecutor:
            if not self.workers:
                raise
            self.executor.shutdown(wait=False)
            self._start_processes()
            future = self.executor.submit(*arguments)
        self.running[future] = task
        future.add_done_callback(lambda _: self.finished.set())

    def results(self) -> Iterator[tuple[Any, Any]]:
        """Yield (key, result) as tasks finish, including tasks submitted meanwhile."""
        while self.waiting or self.running:
            if self.executor is None:
                task = self.waiting.pop(0)
                with threads.serial_blas:
                    result = task.function(self.context, *task.arguments)
                yield task.key, result
                continue
            if self.waiting:
                with affinity.unbound():  # an executor starts its workers when it is given tasks
                    while self.waiting:
                        self._send(self.waiting.pop(0), False)
            self.finished.wait(0.2)
            self.finished.clear()
            for future in [future for future in self.running if future.done()]:
                task = self.running.pop(future)
                try:
                    result = future.result()
                except Exception as error:
                    lost = isinstance(error, BrokenExecutor) or "Killed" in type(error).__name__
                    if not lost:
                        raise
                    if task.attempt + 1 >= _ATTEMPTS:
                        error.add_note(
                            f"A task's worker was lost {_ATTEMPTS} times, as when memory runs out. "
                            "Use fewer workers, or give each more memory."
                        )
                        raise
                    self.waiting.append(task._replace(attempt=task.attempt + 1))
                    continue
                if isinstance(result, _NoContext):
                    self._send(task, True)
                else:
                    yield task.key, cloudpickle.loads(result)

    def map(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Iterator[Any]:
        """Yield (index, result) for each tuple of arguments, as they finish."""
        for index, item in enumerate(arguments):
            self.submit(index, function, *item)
        return self.results()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self.workers:
            self.executor.shutdown(wait=True, kill_workers=True)
        else:
            for future in self.running:
                future.cancel()
        with _contexts_lock:
            _contexts.pop(self.token, None)
