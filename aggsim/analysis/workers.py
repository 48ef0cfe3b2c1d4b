"""Running independent tasks here, on local processes, or on a Dask cluster."""

import collections
import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, Self, TypeVar

from aggsim.engine.threads import default_threads
from aggsim.errors import Interrupted, RunError

Task = TypeVar("Task")
Value = TypeVar("Value")

# How often a task is started before the death of its worker counts as its own fault.
ATTEMPTS = 3


class Workers:
    """A context manager. `threads` is each task's share of the cores."""

    def __init__(self, jobs: int = 1, scheduler: str | None = None, threads: int | None = None):
        self._jobs, self._scheduler, self._asked_threads = max(1, jobs), scheduler, threads
        self._idle: list[_Process] = []
        self._cluster: Any = None
        self.threads = threads or max(1, default_threads() // self._jobs)

    def __enter__(self) -> Self:
        if self._scheduler:
            from aggsim.analysis.cluster import Cluster

            self._cluster = Cluster(self._scheduler)
            self.threads = self._asked_threads or self._cluster.threads_per_task
        return self

    def __exit__(self, *_: object) -> None:
        if self._cluster:
            self._cluster.close()
        _stop(self._idle)

    def require_shared(self, paths: Iterable[Path]) -> None:
        if self._cluster:
            self._cluster.require_shared(list(paths))

    def map(
        self, work: Callable[[Task], Value], tasks: Sequence[Task]
    ) -> Iterator[tuple[int, Value | Exception]]:
        """Each task's index, with its value or what it raised, as the tasks finish."""
        if self._cluster:
            yield from self._cluster.map(work, tasks)
        elif self._jobs > 1 and len(tasks) > 1:
            yield from self._map_on_processes(work, tasks)
        else:
            for index, task in enumerate(tasks):
                yield index, attempt(work, task)

    def _map_on_processes(
        self, work: Callable[[Task], Value], tasks: Sequence[Task]
    ) -> Iterator[tuple[int, Value | Exception]]:
        waiting, deaths = collections.deque(range(len(tasks))), collections.Counter[int]()
        running: dict[futures.Future[Value | Exception], tuple[int, _Process]] = {}
        try:
            while waiting or running:
                while waiting and len(running) < self._jobs:
                    index, process = waiting.popleft(), (self._idle or [_Process()]).pop()
                    running[process.submit(work, tasks[index])] = (index, process)
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    index, process = running.pop(future)
                    if future.exception() is None:
                        self._idle.append(process)
                        yield index, future.result()
                        continue
                    _stop([process])
                    deaths[index] += 1
                    if deaths[index] < ATTEMPTS:
                        waiting.appendleft(index)
                    else:
                        yield index, RunError(f"its worker process died {ATTEMPTS} times")
        finally:
            _stop([process for _, process in running.values()], busy=True)


def attempt(work: Callable[[Task], Value], task: Task) -> Value | Exception:
    try:
        return work(task)
    except Exception as error:  # one task's fault must not end the others
        return error


class _Process:
    """A pool of one, so that a death takes no other task with it."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pool = futures.ProcessPoolExecutor(1, context, initializer=_follow_parent)
        # Ctrl-C is for the parent to handle. The process starts here, and inherits the mask.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            self.id = self.pool.submit(os.getpid)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def submit(
        self, work: Callable[[Task], Value], task: Task
    ) -> futures.Future[Value | Exception]:
        try:
            return self.pool.submit(attempt, work, task)
        except BrokenProcessPool as error:
            failed = futures.Future[Value | Exception]()
            failed.set_exception(error)
            return failed


def _stop(processes: list[_Process], busy: bool = False) -> None:
    """A busy process is told to save its state first."""
    for process in processes if busy else ():
        with contextlib.suppress(BrokenProcessPool, ProcessLookupError, Interrupted):
            os.kill(process.id.result(), signal.SIGTERM)
    while processes:
        processes.pop().pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Do not outlive the parent."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        while True:
            os.kill(os.getpid(), signal.SIGTERM)
            threading.Event().wait(0.2)

    threading.Thread(target=watch, daemon=True).start()
