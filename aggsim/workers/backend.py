"""What a place to run tasks offers."""

from collections.abc import Callable, Generator, Mapping, Sequence
from pathlib import Path
from typing import Protocol, TypeVar

from aggsim.errors import RunError

Task = TypeVar("Task")
Value = TypeVar("Value")

# Each task's index, with its value or what it raised, as the tasks finish.
Outcomes = Generator[tuple[int, Value | Exception], None, None]
# For a task's index, that of the task which waits for it. If the first raises, it never starts.
Followers = Mapping[int, int]


class WorkerDied(RunError):
    """The outcome of a task that has taken its worker with it again and again."""


class Backend(Protocol):
    threads_per_task: int

    def require_shared(self, paths: list[Path]) -> None: ...

    def map(
        self, work: Callable[[Task], Value], tasks: Sequence[Task], followers: Followers
    ) -> Outcomes[Value]: ...

    def close(self) -> None: ...


def leaders(tasks: Sequence[object], followers: Followers) -> list[int]:
    return sorted(set(range(len(tasks))) - set(followers.values()))


def released(followers: Followers, index: int, outcome: object) -> list[int]:
    return [followers[index]] if index in followers and not isinstance(outcome, Exception) else []


def attempt(work: Callable[[Task], Value], task: Task) -> Value | Exception:
    try:
        return work(task)
    except Exception as error:  # one task's fault must not end the others
        return error
