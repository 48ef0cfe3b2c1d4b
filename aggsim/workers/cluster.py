"""Tasks on a Dask cluster. Dask itself gives a dead worker's tasks to the others."""

import collections
import contextlib
import functools
import logging
import os
import pickle
import queue
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aggsim.errors import InputError, RunError
from aggsim.host import usable_cores
from aggsim.version import __version__
from aggsim.workers.on_cluster import run_task
from aggsim.workers.tasks import Batch, Outcomes, Value, WorkerDied, try_task

# How long the scheduler may take to answer when the connection is opened or closed.
CONNECT_SECONDS = 10
# How long to wait for the first worker to join the cluster.
JOIN_SECONDS = 300
# A scheduler that is silent for this long counts as gone: if its machine dies, it closes no
# connection, but just stops answering.
TIMEOUT_SECONDS = 60


def _with_version_check(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Wrap a call so that it first checks the version of aggsim on the worker that makes it.

    The wrapper returns what is wrong with the worker and None, or else "" and the function's value.
    Dask sends a nested function as code, so the check works whatever aggsim the worker has.
    """
    version, call = __version__, pickle.dumps(functools.partial(function, *arguments))

    def checked() -> tuple[str, Any]:
        import importlib
        import socket

        worker = f"a worker on {socket.gethostname()}"
        try:
            found = importlib.import_module("aggsim").__version__  # where every release has it
            if found != version:
                return f"{worker} has aggsim {found}, not {version}", None
            work = pickle.loads(call)
        except (ImportError, AttributeError) as error:
            return f"{worker} cannot run aggsim {version} ({error})", None
        return "", work()

    return checked


def _missing_paths(paths: list[Path]) -> list[Path]:
    """Return those of the paths that do not exist on this machine."""
    return [path for path in paths if not os.path.exists(path)]


def _silence_dask() -> None:
    """Turn off Dask's logs, whose tracebacks would bury our own message about a failure.

    Some of its loggers have levels of their own, and do not follow their parent's.
    """
    for name in ["distributed", *logging.root.manager.loggerDict]:
        if name.split(".")[0] == "distributed" or name == "tornado.application":
            logging.getLogger(name).setLevel(logging.CRITICAL)


class Cluster:
    """A backend that runs tasks on the workers of the Dask scheduler at `address`."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "--scheduler needs Dask: install aggsim with its `cluster` extra"
            ) from None
        _silence_dask()
        self._address, self._killed = address, distributed.KilledWorker
        try:
            self._client = distributed.Client(
                address, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"--scheduler {address}: no Dask scheduler answers ({error}); "
                "start one with `dask scheduler`"
            ) from None
        self._heard = time.monotonic()
        threading.Thread(target=self._ping, daemon=True).start()
        try:
            self.threads_per_task = self._cores_per_task()
        except BaseException:
            self.close()
            raise

    def _on_every_worker(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Call a function once on each worker, and return the values by the workers' addresses."""
        answers = self._call_while_watching_scheduler(
            self._client.run, _with_version_check(function, *arguments)
        )
        for fault, _ in answers.values():
            if fault:
                raise InputError(self._version_message(fault))
        return {worker: value for worker, (_, value) in answers.items()}

    def _version_message(self, fault: str) -> str:
        """Return the message for a worker that does not have this version of aggsim."""
        return f"--scheduler {self._address}: {fault}; install the same version on every worker"

    def _ping(self) -> None:
        """Note the time of the scheduler's latest answer, for as long as the client runs."""
        while self._client.status == "running":
            with contextlib.suppress(Exception):  # silence is what counts
                self._client.sync(self._client.scheduler.echo, data=0)
                self._heard = time.monotonic()
            time.sleep(TIMEOUT_SECONDS / 30)

    def _require_scheduler(self) -> None:
        """Raise a RunError if the scheduler has closed, or has been silent for too long."""
        if self._client.status != "running" or time.monotonic() - self._heard > TIMEOUT_SECONDS:
            raise RunError(f"--scheduler {self._address}: the Dask scheduler is gone")

    def _call_while_watching_scheduler(self, call: Callable[..., Value], *arguments: Any) -> Value:
        """Return the value of a call to Dask, or raise a RunError if it or the scheduler fails.

        Any call to Dask may wait for ever once the scheduler is gone, so it gets a thread.
        """
        answer = queue.SimpleQueue[Any]()
        threading.Thread(target=lambda: answer.put(try_task(call, *arguments)), daemon=True).start()
        while True:
            with contextlib.suppress(queue.Empty):
                value: Value | Exception = answer.get(timeout=0.1)
                break
            self._require_scheduler()
        if isinstance(value, Exception):
            self._require_scheduler()
            if isinstance(value, self._killed):
                raise WorkerDied("the cluster lost it, as its workers kept dying")
            raise RunError(f"--scheduler {self._address}: {type(value).__name__}: {value}")
        return value

    def _cores_per_task(self) -> int:
        """Wait for a worker, and return the cores per task on the machine that has the fewest."""
        deadline = time.monotonic() + JOIN_SECONDS
        while not (threads := self._call_while_watching_scheduler(self._client.nthreads)):
            if time.monotonic() > deadline:
                raise InputError(
                    f"--scheduler {self._address}: no worker has joined in {JOIN_SECONDS} s; "
                    f"start some with `dask worker {self._address}`"
                )
            time.sleep(0.1)
        slots, cores = collections.Counter[str](), {}
        for worker, count in self._on_every_worker(usable_cores).items():
            host = worker.rpartition(":")[0]
            slots[host] += threads.get(worker, 1)
            cores[host] = count
        return max(1, min((cores[host] // slots[host] for host in slots), default=1))

    def require_shared(self, paths: list[Path]) -> None:
        """Raise an InputError unless every worker can see all these files."""
        for worker, missing in self._on_every_worker(_missing_paths, paths).items():
            if missing:
                raise InputError(
                    f"the worker {worker} cannot see {missing[0]}; workers need a folder that "
                    "they share with this machine, under the same path"
                )

    def map(self, batch: Batch[Value]) -> Outcomes[Value]:
        """Run a batch, and yield each task's index and outcome as it finishes."""
        submitted, finished = dict[Any, int](), queue.SimpleQueue[Any]()

        def submit(indices: list[int]) -> None:
            for index in indices:
                call = _with_version_check(run_task, batch.work, batch.tasks[index])
                future = self._client.submit(call, pure=False)
                submitted[future] = index
                future.add_done_callback(finished.put)

        self._call_while_watching_scheduler(submit, batch.independent())
        # Dask blames a death on every task that was queued at the worker. So a task that it gives
        # up is tried once more, with the cluster to itself.
        suspects, tried_alone = list[int](), set[int]()
        while submitted or suspects:
            if not submitted:
                tried_alone.add(suspects[0])
                self._call_while_watching_scheduler(submit, [suspects.pop(0)])
            try:
                future = finished.get(timeout=0.1)
            except queue.Empty:
                self._require_scheduler()
                continue
            index, fault = submitted.pop(future), ""
            try:
                fault, value = self._call_while_watching_scheduler(future.result)
            except WorkerDied as death:
                if index not in tried_alone:
                    suspects.append(index)
                    continue
                value = death
            except RunError as error:
                self._require_scheduler()
                value = RunError(f"the cluster lost it ({error})")
            if fault:
                raise RunError(self._version_message(fault))
            yield index, value
            if following := batch.unblocked(index, value):
                self._call_while_watching_scheduler(submit, following)

    def close(self) -> None:
        """Disconnect from the scheduler, waiting for two seconds at most."""
        # With the scheduler gone this may wait, and there is nobody left to notify.
        closing = threading.Thread(
            target=try_task, args=(self._client.close, CONNECT_SECONDS), daemon=True
        )
        closing.start()
        closing.join(0 if self._client.status == "connecting" else 2)
