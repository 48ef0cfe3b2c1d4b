"""Tasks on this machine: in this process, or on several."""

import collections
import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool

from aggsim.errors import Interrupted, RunError
from aggsim.host import default_threads
from aggsim.workers.tasks import Batch, Outcomes, Task, Value, WorkerDied, try_task

# How often a task is started before the death of its worker counts as its own fault.
MAX_ATTEMPTS = 3
# A terminal or a batch system sends these to all processes, and the parent alone handles them.
_PARENTS_SIGNALS = (signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)


class Processes:
    """A backend that runs up to `jobs` tasks at a time on this machine."""

    def __init__(self, jobs: int) -> None:
        if jobs > 1 and getattr(multiprocessing.current_process(), "_inheriting", False):
            # This is a new worker, which is importing a script without a guard. Its parent says so.
            raise SystemExit(1)
        self._jobs, self._has_started_one = jobs, False
        self._idle: list[_WorkerProcess] = []
        self.threads_per_task = max(1, default_threads() // jobs)

    def close(self) -> None:
        """End the idle worker processes."""
        _join_processes(self._idle)

    def map(self, batch: Batch[Value]) -> Outcomes[Value]:
        """Run a batch, and yield each task's index and outcome as it finishes.

        If no two tasks can run at the same time, they all run in this process.
        """
        waiting = collections.deque(batch.independent())
        if self._jobs > 1 and len(waiting) > 1:
            yield from self._map_on_processes(batch)
            return
        while waiting:
            index = waiting.popleft()
            yield index, (outcome := try_task(batch.work, batch.tasks[index]))
            waiting.extendleft(batch.unblocked(index, outcome))

    def _start_process(self) -> "_WorkerProcess":
        """Return a new worker. The first is waited for, since all would fail to start alike."""
        main = sys.modules["__main__"]
        script = None if getattr(main, "__spec__", None) else getattr(main, "__file__", None)
        if script and not os.path.isfile(script):
            raise _cannot_start(f"each imports the calling script, but {script} is no file")
        if multiprocessing.current_process().daemon:
            raise _cannot_start("the calling process is itself a worker of a pool")
        try:
            process = _WorkerProcess()
        except (OSError, NotImplementedError) as error:  # no more processes, or no semaphores
            raise _cannot_start(str(error)) from None
        if not self._has_started_one and process.id.exception():
            _join_processes([process])
            guard = 'put its work under `if __name__ == "__main__":`'
            raise _cannot_start(f"each imports the calling script, so {guard}")
        self._has_started_one = True
        return process

    def _map_on_processes(self, batch: Batch[Value]) -> Outcomes[Value]:
        """Run the tasks on worker processes, and start a task again if its process dies."""
        waiting, deaths = collections.deque(batch.independent()), collections.Counter[int]()
        running: dict[futures.Future[Value | Exception], tuple[int, _WorkerProcess]] = {}
        try:
            while waiting or running:
                while waiting and len(running) < self._jobs:
                    index = waiting.popleft()
                    process = self._idle.pop() if self._idle else self._start_process()
                    running[process.submit(batch.work, batch.tasks[index])] = (index, process)
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    index, process = running.pop(future)
                    if future.exception() is None:
                        self._idle.append(process)
                        yield index, future.result()
                        waiting.extend(batch.unblocked(index, future.result()))
                        continue
                    _join_processes([process])
                    deaths[index] += 1
                    if deaths[index] < MAX_ATTEMPTS:
                        waiting.appendleft(index)
                    else:
                        yield index, WorkerDied(f"its worker process died {MAX_ATTEMPTS} times")
        finally:
            busy = [process for _, process in running.values()]
            for process in busy:  # On SIGTERM they save their state.
                with contextlib.suppress(BrokenProcessPool, ProcessLookupError, Interrupted):
                    os.kill(process.id.result(), signal.SIGTERM)
            _join_processes(busy)


class _WorkerProcess:
    """One worker process, in a pool of its own so that its death takes no other task with it."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        # The pool starts a tracker of resources and then its process. Both inherit the mask.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _PARENTS_SIGNALS)
        try:
            self.pool = futures.ProcessPoolExecutor(1, context, initializer=_exit_with_parent)
            signal.pthread_sigmask(signal.SIG_BLOCK, _PARENTS_SIGNALS)  # the tracker lifts it
            self.id = self.pool.submit(os.getpid)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def submit(
        self, work: Callable[[Task], Value], task: Task
    ) -> futures.Future[Value | Exception]:
        """Start a task, and return its future, which has failed already if the process is dead."""
        try:
            return self.pool.submit(try_task, work, task)
        except BrokenProcessPool as error:
            failed = futures.Future[Value | Exception]()
            failed.set_exception(error)
            return failed


def _cannot_start(cause: str) -> RunError:
    """Return the error for worker processes that fail before they get a task."""
    return RunError(f"the worker processes cannot start: {cause}; one job needs no workers")


def _join_processes(processes: list[_WorkerProcess]) -> None:
    """Wait for the processes to end, and empty the list."""
    while processes:
        processes.pop().pool.shutdown(cancel_futures=True)


def _exit_with_parent() -> None:
    """Make this worker process send itself SIGTERM once its parent has ended."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        while True:
            os.kill(os.getpid(), signal.SIGTERM)
            threading.Event().wait(0.2)

    threading.Thread(target=watch, daemon=True).start()
