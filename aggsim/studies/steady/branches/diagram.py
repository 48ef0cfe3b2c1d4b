"""A bifurcation diagram while it is being made. Nothing in it is ever changed in place.

Each step of the work returns a new diagram, so an interruption always finds a whole one.
"""

from typing import NamedTuple

from aggsim.engine.state import State
from aggsim.studies.steady.branches.events import Event
from aggsim.studies.steady.branches.family import Point

# The ends at which nothing is missing.
LEAVES_RANGE = "it reaches the end of the range"
MEETS_BRANCH = "it meets another branch"
CLOSES = "it closes on itself, or on an image of itself"


class Station(NamedTuple):
    """A point of a branch, with what is reported of it."""

    point: Point
    measures: dict[str, float]
    event: int | None = None  # its index in the diagram, if the point is one
    state: State | None = None  # for the branch's file; it can be worked out again


class Review(NamedTuple):
    """What is worked out of a branch once it has ended."""

    error: float | None  # of its sharpest state, relative; None if a second grid lacks that
    images: list[list[dict[str, float]]]  # the measures of each mirror image that has others


class Branch(NamedTuple):
    """A curve of steady states."""

    stations: tuple[Station, ...]
    step: float  # the length of the next step
    end: str | None = None  # why it ends, or None while it is being followed
    review: Review | None = None


class Finding(NamedTuple):
    """An event, with the branch on which it was found and what a second grid says of it."""

    event: Event
    branch: int
    measures: dict[str, float]
    error: float | None  # in the parameter; None if the second grid lacks the event
    measure_errors: dict[str, float]


class Diagram(NamedTuple):
    """The branches and events so far, and the work that is left."""

    branches: tuple[Branch, ...]  # all but the last have ended
    findings: tuple[Finding, ...] = ()
    waiting: tuple[Branch, ...] = ()  # the beginnings of branches that may be new
    switched: int = 0  # the number of findings whose branches have been sought
    remarks: tuple[str, ...] = ()  # on branches that leave a point, and cannot be followed

    @property
    def is_whole(self) -> bool:
        """Whether there is nothing left to follow."""
        return bool(self.branches[-1].review and not self.waiting) and self.switched == len(
            self.findings
        )
