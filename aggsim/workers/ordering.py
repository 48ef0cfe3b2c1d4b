"""The order of tasks, where one must wait for another, as the runs of a carried sweep do."""

from collections.abc import Mapping, Sequence

# For a task's index, that of the task which waits for it. If the first raises, it never starts.
Followers = Mapping[int, int]


def leaders(tasks: Sequence[object], followers: Followers) -> list[int]:
    """Return the indices of the tasks that wait for no other, in order."""
    return sorted(set(range(len(tasks))) - set(followers.values()))


def released(followers: Followers, index: int, outcome: object) -> list[int]:
    """Return the index of the task that may start now that task `index` has ended, in a list.

    The list is empty if no task waits for that one, or if its outcome is an exception.
    """
    return [followers[index]] if index in followers and not isinstance(outcome, Exception) else []
