"""One step along a branch: a prediction from its tangent and its bend, and then the correction."""

import math
from typing import NamedTuple

import numpy as np

from aggsim.studies.steady import flaws
from aggsim.studies.steady.branches.diagram import Branch
from aggsim.studies.steady.branches.family import RUNGS, Family, Point
from aggsim.studies.steady.newton import NotFound

# The longest step. Two events that undo each other within one step are missed.
LONGEST_STEP = 0.1
# The angle in radians by which a branch should turn in a step, and by which it may.
AIMED_TURN, MOST_TURN = 0.15, 0.4
# A branch steps from rung to rung while at least this share of its tangent is in the parameter.
_LEAST_PROGRESS = 0.25
# A step may be so many times longer than planned, if it then reaches a rung.
STRETCH = 1.4


class Step(NamedTuple):
    """The outcome of a step."""

    point: Point
    flaw: str | None  # why that point cannot be trusted
    next_length: float


def step_along(family: Family, branch: Branch, planned: float) -> Step:
    """Return the state about a `planned` length beyond a branch's last, or raise NotFound."""
    last = branch.stations[-1].point
    earlier = (one.point for one in branch.stations[-2::-1] if one.event is None)
    bend = 0 * last.tangent
    if before := next(earlier, None):
        bend = (last.tangent - before.tangent) / family.distance(before.place, last.place)
    length, rung = _to_a_rung(last, planned)
    for _ in range(2):
        guess, normal = last.place + length * last.tangent + length**2 / 2 * bend, last.tangent
        if rung is not None:
            guess += last.tangent * (rung - guess[-1]) / last.tangent[-1]
            guess[-1], normal = rung, family.along_parameter()
        elif not 0 <= guess[-1] <= 1:
            inside = (np.clip(guess[-1], 0, 1) - last.share) / (guess[-1] - last.share)
            guess[:-1] = (last.place + inside * (guess - last.place))[:-1]
        point, linear = family.corrected(guess, last.tangent, last.spectrum, normal=normal)
        if _neutral(point) <= _neutral(last) or point.share in (0, 1):
            break
        # A state that lies right on an event would hide it.
        length, rung = 0.7 * length, None
    chord = point.place - last.place
    pairs = ((last.tangent, point.tangent), (last.tangent, chord), (chord, point.tangent))
    turn = max(math.acos(np.clip(family.cosine(last.place, *pair), -1, 1)) for pair in pairs)
    if not turn <= MOST_TURN:
        raise NotFound("it has a corner, or the steady states do not form a curve here")
    flaw = flaws.flaw_of(linear.equation, linear.rho) or flaws.motion_of(linear, point.spectrum)
    aimed = family.distance(last.place, point.place) * AIMED_TURN / (turn + 1e-9)
    return Step(point, flaw, min(max(aimed, planned / 2), 2 * planned, LONGEST_STEP))


def _to_a_rung(last: Point, planned: float) -> tuple[float, float | None]:
    """Return the length of the next step, and the share at which it ends if that is a rung."""
    progress = float(last.tangent[-1])
    # A rung that is only just ahead is passed over.
    ahead = last.share * RUNGS + math.copysign(0.2, progress)
    rung = min(max(math.ceil(ahead) if progress > 0 else math.floor(ahead), 0), RUNGS) / RUNGS
    if abs(progress) < _LEAST_PROGRESS:
        return planned, None
    needed = (rung - last.share) / progress
    return (needed, rung) if needed <= STRETCH * planned else (min(planned, needed / 2), None)


def _neutral(point: Point) -> int:
    """Return the number of eigenvalues that cannot be told from 0."""
    return int((np.abs(point.spectrum.values.real) <= point.spectrum.noise).sum())
