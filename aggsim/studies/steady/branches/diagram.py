"""A bifurcation diagram while it is being made. Nothing in it is ever changed in place.

Each step of the work returns a new diagram, so an interruption always finds a consistent one. The
order of the fields of these tuples is part of the checkpoint's format.
"""

from typing import NamedTuple

from aggsim.engine.state import State
from aggsim.studies.steady.branches.events import BifurcationEvent
from aggsim.studies.steady.branches.family import ContinuationPoint

# The reasons for a branch's end with which nothing is missing.
LEAVES_RANGE = "it reaches the end of the range"
MEETS_BRANCH = "it meets another branch"
CLOSES_LOOP = "it closes on itself, or on an image of itself"


class MeasuredPoint(NamedTuple):
    """A point of a branch, with its measures."""

    point: ContinuationPoint
    measures: dict[str, float]
    event: int | None = None  # its index among the diagram's events, if the point is one
    snapshot: State | None = None  # for the branch's file; it can be computed again


class BranchSummary(NamedTuple):
    """The error and the symmetric images of a branch, which are computed once it has ended."""

    error: float | None  # of its sharpest state, relative; None if a second mesh lacks that
    images: list[list[dict[str, float]]]  # the measures along each image in which they differ


class Branch(NamedTuple):
    """A curve of steady states."""

    points: tuple[MeasuredPoint, ...]
    step: float  # the arclength of the next step
    end: str | None = None  # why it ends, or None while it is being followed
    summary: BranchSummary | None = None


class CheckedEvent(NamedTuple):
    """An event, with the branch on which it was found and its errors from a second mesh."""

    event: BifurcationEvent
    branch: int
    measures: dict[str, float]
    error: float | None  # in the parameter; None if the second mesh lacks the event
    measure_errors: dict[str, float]


class Diagram(NamedTuple):
    """The branches and events so far, and the work that is left."""

    branches: tuple[Branch, ...]  # all but the last have ended
    events: tuple[CheckedEvent, ...] = ()
    pending: tuple[Branch, ...] = ()  # the first two points of branches that may be new
    switched: int = 0  # the number of events at which branch switching has been done
    omissions: tuple[str, ...] = ()  # why some branches that leave a point cannot be followed

    @property
    def is_finished(self) -> bool:
        """Whether there is nothing left to follow."""
        has_work = self.pending or self.switched < len(self.events)
        return bool(self.branches[-1].summary and not has_work)
