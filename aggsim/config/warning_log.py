"""The warnings of one experiment, which its key `ignore` filters."""

import contextlib
from collections.abc import Collection, Iterator

from aggsim.errors import AggsimWarning, forward_warning


class WarningLog:
    """A record of an experiment's warnings, which delivers each that is not ignored."""

    def __init__(self, ignored: Collection[str], collected: list[AggsimWarning] | None) -> None:
        """Warnings go into the list `collected` if there is one, and else to the user."""
        self._ignored, self.collected = ignored, collected
        self.names: dict[str, None] = {}  # of the warnings so far, in order

    def add(self, *warnings: AggsimWarning) -> None:
        """Record warnings and deliver them, except for those that are ignored."""
        for warning in warnings:
            if warning.name not in self._ignored:
                self.names[warning.name] = None
                (forward_warning if self.collected is None else self.collected.append)(warning)

    @contextlib.contextmanager
    def collecting(self) -> Iterator[list[AggsimWarning]]:
        """Collect warnings in the list that is yielded, in place of delivering them."""
        before, self.collected = self.collected, []
        try:
            yield self.collected
        finally:
            self.collected = before
