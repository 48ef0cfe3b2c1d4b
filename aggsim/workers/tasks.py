"""Tasks, their outcomes, and their order where one waits for another, as in a carried sweep."""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import TypeVar

from aggsim.errors import RunError

Task = TypeVar("Task")
Value = TypeVar("Value")

# Each task's index, with its value or what it raised, as the tasks finish.
Outcomes = Generator[tuple[int, Value | Exception], None, None]
# For a task's index, that of the task which waits for it. If the first raises, it never starts.
Successors = Mapping[int, int]


class WorkerDied(RunError):
    """The outcome of a task whose worker died each time that the task was started."""


def value_or_exception(work: Callable[[Task], Value], task: Task) -> Value | Exception:
    """Return the value of `work(task)`, or the exception that it raises."""
    try:
        return work(task)
    except Exception as error:  # one task's fault must not end the others
        return error


def independent_tasks(tasks: Sequence[object], successors: Successors) -> list[int]:
    """Return the indices of the tasks that wait for no other, in order."""
    return sorted(set(range(len(tasks))) - set(successors.values()))


def unblocked_tasks(successors: Successors, index: int, outcome: object) -> list[int]:
    """Return the index of the task that may start once task `index` has ended, in a list.

    The list is empty if no task waits for that one, or if its outcome is an exception.
    """
    return [successors[index]] if index in successors and not isinstance(outcome, Exception) else []
