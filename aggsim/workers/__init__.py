"""Running independent tasks here, on local processes, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Self

from aggsim.workers.cluster import Cluster
from aggsim.workers.local import Processes
from aggsim.workers.tasks import Batch, Outcomes, Task, Value


class Workers:
    """A pool of workers: `jobs` local processes, or the Dask cluster at the address `scheduler`.

    It is a context manager, which connects to the cluster on entry and lets the workers go on exit.
    """

    def __init__(self, jobs: int = 1, scheduler: str | None = None, threads: int | None = None):
        self._scheduler, self._asked_threads = scheduler, threads
        self._backend: Processes | Cluster = Processes(max(1, jobs))

    @property
    def threads(self) -> int:
        """The number of threads for each task: as asked for, or else the cores per task."""
        return self._asked_threads or self._backend.threads_per_task

    def __enter__(self) -> Self:
        if self._scheduler:
            self._backend = Cluster(self._scheduler)
        return self

    def __exit__(self, *_: object) -> None:
        self._backend.close()

    def require_shared(self, paths: Iterable[Path]) -> None:
        """Raise an InputError unless every worker can see all these files."""
        if isinstance(self._backend, Cluster):
            self._backend.require_shared(list(paths))

    def map(
        self,
        work: Callable[[Task], Value],
        tasks: Sequence[Task],
        successors: Mapping[int, int] | None = None,
    ) -> Outcomes[Value]:
        """Call `work` on each task, and yield the task's index and outcome as it finishes.

        An outcome is the value, or the exception that was raised. `successors` maps the index of a
        task to that of a task which may start only once the first has succeeded.
        """
        return self._backend.map(Batch(work, tasks, successors or {}))
