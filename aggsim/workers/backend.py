"""The interface of a place to run tasks, which local processes and a Dask cluster both have."""

from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import Protocol, TypeVar

from aggsim.errors import RunError
from aggsim.workers.ordering import Followers

Task = TypeVar("Task")
Value = TypeVar("Value")

# Each task's index, with its value or what it raised, as the tasks finish.
Outcomes = Generator[tuple[int, Value | Exception], None, None]


class WorkerDied(RunError):
    """The outcome of a task whose worker died each time that the task was started."""


class Backend(Protocol):
    """A place to run tasks. `threads_per_task` is each task's share of the cores there."""

    threads_per_task: int

    def require_shared(self, paths: list[Path]) -> None:
        """Raise an InputError unless every worker can see all these files."""

    def map(
        self, work: Callable[[Task], Value], tasks: Sequence[Task], followers: Followers
    ) -> Outcomes[Value]:
        """Call `work` on each task, and yield the task's index and outcome as it finishes."""

    def close(self) -> None:
        """End the worker processes, or the connection to them."""


def attempt(work: Callable[[Task], Value], task: Task) -> Value | Exception:
    """Return the value of `work(task)`, or the exception that it raises."""
    try:
        return work(task)
    except Exception as error:  # one task's fault must not end the others
        return error
