"""Distributing blocks of work over threads.

Blocks are cut by the mesh alone and their results are combined in block order, so the numbers
do not depend on how many threads there are.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

# The fewest cells for a thread. With fewer, waking it and passing the interpreter lock cost
# what it gains.
CELLS_PER_THREAD = 30_000


@contextlib.contextmanager
def numpy_settings_for_stepping() -> Iterator[None]:
    """Set NumPy up for stepping in this thread: a small buffer, and no warnings of overflow.

    All floating-point warnings are off, since the stepper itself notices what is not finite.
    """
    with np.errstate(all="ignore"):
        # NumPy copies rows shorter than its buffer through it, at twice the cost of adding them.
        np.setbufsize(128)  # until errstate ends
        yield


class ThreadTeam:
    """A pool of threads, the calling one among them, no larger than the mesh can keep busy.

    Idle threads sleep; they never spin.
    """

    def __init__(self, threads: int, cells: int) -> None:
        self.size = max(1, min(threads, cells // CELLS_PER_THREAD))
        # The pool's threads end when it is collected.
        self._pool = ThreadPoolExecutor(self.size - 1) if self.size > 1 else None

    def map(self, task: Callable[[Job, int], Outcome], jobs: Sequence[Job]) -> list[Outcome]:
        """Return `task(job, member)` for each job, in the order of the jobs.

        `member` numbers the thread, and so tells the task whose scratch space to use.
        """
        if self._pool is None:
            return [task(job, 0) for job in jobs]
        outcomes: dict[int, Outcome] = {}
        waiting = iter(range(len(jobs)))

        def work(member: int) -> None:
            with numpy_settings_for_stepping():
                for index in waiting:
                    outcomes[index] = task(jobs[index], member)

        helpers = [self._pool.submit(work, member) for member in range(1, self.size)]
        work(0)
        for helper in helpers:
            # On a busy machine a helper may not even have started; do not wait for it then.
            if not helper.cancel():
                helper.result()
        return [outcomes[index] for index in range(len(jobs))]
