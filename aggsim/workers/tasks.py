"""Tasks, their outcomes, and their order where one waits for another, as in a carried sweep."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from aggsim.errors import RunError

Task = TypeVar("Task")
Value = TypeVar("Value")

# Each task's index, with its value or what it raised, as the tasks finish.
Outcomes = Generator[tuple[int, Value | Exception], None, None]


class WorkerDied(RunError):
    """The outcome of a task whose worker died each time that the task was started."""


def try_task(work: Callable[..., Value], *arguments: Any) -> Value | Exception:
    """Return the value of `work(*arguments)`, or the exception that it raises."""
    try:
        return work(*arguments)
    except Exception as error:  # one task's fault must not end the others
        return error


@dataclass
class Batch(Generic[Value]):
    """A function to call on each of some tasks, and the order in which they may start."""

    work: Callable[[Any], Value]
    tasks: Sequence[Any]
    successors: Mapping[int, int]  # for a task's index, that of the task which waits for it

    def independent(self) -> list[int]:
        """Return the indices of the tasks that wait for no other, in order."""
        return sorted(set(range(len(self.tasks))) - set(self.successors.values()))

    def unblocked(self, index: int, outcome: object) -> list[int]:
        """Return in a list the index of any task that waits for task `index`, if that succeeded."""
        is_blocked = index not in self.successors or isinstance(outcome, Exception)
        return [] if is_blocked else [self.successors[index]]
