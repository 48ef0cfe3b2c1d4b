"""Tasks on a Dask cluster. Dask itself gives a dead worker's tasks to the others."""

import collections
import functools
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import aggsim
from aggsim.analysis.workers import attempt
from aggsim.engine.threads import usable_cores
from aggsim.errors import InputError, RunError

CONNECT_SECONDS = 10
WORKER_SECONDS = 300


def _survey() -> tuple[str, int]:
    return aggsim.__version__, usable_cores()


def _missing(paths: list[Path]) -> list[Path]:
    return [path for path in paths if not os.path.exists(path)]


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "--scheduler needs Dask: install aggsim with its `cluster` extra"
            ) from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        self._address, self._as_completed = address, distributed.as_completed
        try:
            self._client = distributed.Client(
                address, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"--scheduler {address}: no Dask scheduler answers ({error}); "
                "start one with `dask scheduler`"
            ) from None
        try:
            self.threads_per_task = self._share_cores()
        except BaseException:
            self.close()
            raise

    def _on_every_worker(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        try:
            return dict(self._client.run(function, *arguments))
        except Exception as error:  # whatever a worker raised on loading aggsim
            raise InputError(
                f"--scheduler {self._address}: a worker cannot run aggsim ({error}); "
                "install it on every worker"
            ) from None

    def _share_cores(self) -> int:
        try:
            self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"--scheduler {self._address}: no worker has joined in {WORKER_SECONDS} s; "
                f"start some with `dask worker {self._address}`"
            ) from None
        slots, cores = collections.Counter[str](), {}
        threads = self._client.nthreads()
        for worker, (version, count) in self._on_every_worker(_survey).items():
            if version != aggsim.__version__:
                raise InputError(
                    f"the worker {worker} has aggsim {version}, not {aggsim.__version__}"
                )
            host = worker.rpartition(":")[0]
            slots[host] += threads.get(worker, 1)
            cores[host] = count
        return max(1, min((cores[host] // slots[host] for host in slots), default=1))

    def require_shared(self, paths: list[Path]) -> None:
        for worker, missing in self._on_every_worker(_missing, paths).items():
            if missing:
                raise InputError(
                    f"the worker {worker} cannot see {missing[0]}; workers need a folder that "
                    "they share with this machine, under the same path"
                )

    def map(self, work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        # Inside a partial, a task is not searched by Dask for tasks of its own.
        submitted = {
            self._client.submit(functools.partial(attempt, work, task), pure=False): index
            for index, task in enumerate(tasks)
        }
        for future in self._as_completed(submitted, loop=self._client.loop):
            try:
                value = future.result()
            except Exception as error:  # its workers kept dying, or the scheduler is gone
                value = RunError(f"the cluster lost it ({type(error).__name__}: {error})")
            yield submitted.pop(future), value

    def close(self) -> None:
        self._client.close()
