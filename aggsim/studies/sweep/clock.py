"""Timing a sweep's run in a way that survives the death of its worker."""

import contextlib
import hashlib
import os
from pathlib import Path


class Stopwatch:
    """The time from a run's start to the last change of its file, summed over its attempts.

    A result holds no timings, and a worker may die. So the start is a small file beside the
    sweep's token. Both times then come from the clock of one file system.
    """

    def __init__(self, token: Path, output: Path) -> None:
        digest = hashlib.sha256(os.fsencode(output.name)).hexdigest()[:16]
        self._start_file, self._output = token.with_name(f"{token.name}-{digest}"), output

    def start(self) -> float:
        """Begin an attempt, and return the seconds that earlier ones of this sweep have taken."""
        earlier = self.seconds()
        with contextlib.suppress(OSError):  # the run will report a full disk itself
            self._start_file.write_text(repr(earlier))
        return earlier

    def seconds(self) -> float:
        """Return the time so far, which is 0 for a run that has not started."""
        seconds = 0.0
        with contextlib.suppress(OSError, ValueError):
            seconds = float(self._start_file.read_text())
            seconds += max(0.0, self._output.stat().st_mtime - self._start_file.stat().st_mtime)
        return seconds

    def discard(self) -> None:
        """Remove the file of the start, once the run has its row in the summary."""
        with contextlib.suppress(OSError):
            self._start_file.unlink()
