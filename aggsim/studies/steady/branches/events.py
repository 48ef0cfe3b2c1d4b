"""Detecting and locating the folds, branch points and Hopf points between two states of a branch.

An event shows as a change in the number of eigenvalues that grow, or in the direction in which the
parameter moves. Newton's method is singular at a branch point, so it is only taken to two states
close on either side. Between those, a cubic through both gives the state to round-off.
"""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from aggsim.errors import AggsimError
from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady.branches.corrector import MIN_TRACKED_EIGENVALUES, correct
from aggsim.studies.steady.branches.family import ContinuationPoint, EquationFamily

FOLD, BRANCH, HOPF = "fold", "branch", "hopf"
# The arclength of the bracket round an event over which the cubic is trusted. The cubic's error is
# about the fourth power of this.
BRACKET_LENGTH = 0.01
# A bracket is narrowed at most so often.
MAX_BRACKET_REFINEMENTS = 12
# An event is located to this arclength. Eigenvalues that cross within ten times it are one event.
LOCATION_TOLERANCE = 1e-7
# A tangent whose parameter component is smaller than this shows no direction of the parameter.
MIN_PARAMETER_COMPONENT = 1e-6
# At a fold that component is below this fraction of its change across the bracket.
MAX_FOLD_COMPONENT = 0.05


class BifurcationEvent(NamedTuple):
    """A fold, a branch point or a Hopf point on a branch, and how it was recognised."""

    kind: str
    point: ContinuationPoint
    eigenvalue_index: int | None  # of the one that crosses; None where a branch only turns round
    multiplicity: int  # the number of eigenvalues that cross here
    slope: float  # the rate at which that eigenvalue changes along the branch
    uncertainty: float  # of its fraction of the range on this mesh, for lack of a sharp crossing


class _BranchSegment:
    """A short piece of a branch, with the states that are known on it in their order.

    Where its methods take an `index`, the test function is the growth rate of that eigenvalue, or
    for None the parameter's component of the tangent. It changes sign at an event.
    """

    def __init__(self, family: EquationFamily, points: list[ContinuationPoint]) -> None:
        self._family, self._points, self._origin = family, points, points[0].unknowns
        self._chord = points[-1].unknowns - self._origin
        self._chord /= family.distance(self._origin, points[-1].unknowns)
        self._normal = self._chord * family.weights(self._origin) ** 2

    def position(self, point: ContinuationPoint) -> float:
        """Return how far along the chord of the segment a point lies."""
        return float(self._normal @ (point.unknowns - self._origin))

    def _spline_between(self, *ends: ContinuationPoint) -> Any:
        """Return the unknowns between two points as a spline in the position."""
        from scipy.interpolate import CubicHermiteSpline

        positions = [self.position(one) for one in ends]
        if not positions[0] < positions[1]:
            raise NewtonFailure("its states come out of order")
        slopes = [one.tangent / (self._normal @ one.tangent) for one in ends]
        return CubicHermiteSpline(positions, [one.unknowns for one in ends], slopes)

    def _test_function(self, point: ContinuationPoint, index: int | None) -> float:
        """Return the test function at a point, and keep any further eigenvalues that it needs."""
        if index is None:
            return float(point.tangent[-1])
        eigenpairs = point.eigenpairs
        if index >= len(eigenpairs.values):
            eigenpairs = self._family.eigenpairs(point.unknowns, eigenpairs, index + 1)
            extended = point._replace(eigenpairs=eigenpairs)
            self._points = [extended if one is point else one for one in self._points]
        return float(eigenpairs.values[: index + 1][-1].real)

    def tests_at_ends(self, index: int | None) -> tuple[float, float]:
        """Return the test function at both ends of the segment."""
        return self._test_function(self._points[0], index), self._test_function(
            self._points[-1], index
        )

    def _bracket(self, index: int | None) -> tuple[int, float, float]:
        """Return the first known point after which the test changes sign, and its two values."""
        pairs = enumerate(
            itertools.pairwise([self._test_function(point, index) for point in self._points])
        )
        return next((at, low, high) for at, (low, high) in pairs if (low > 0) != (high > 0))

    def _narrow_bracket(self, index: int | None) -> None:
        """Add states on both sides of an event, until two that are near enough enclose it."""
        for attempt in range(MAX_BRACKET_REFINEMENTS):
            at, low, high = self._bracket(index)
            first, second = self._points[at : at + 2]
            start, end = self.position(first), self.position(second)
            if end - start <= 1.5 * BRACKET_LENGTH:
                return
            # Two secant steps are followed by a bisection, in case the test is far from linear.
            centre = start + (end - start) * (0.5 if attempt % 3 == 2 else low / (low - high))
            cubic = self._spline_between(first, second)
            self._points[at + 1 : at + 1] = [
                correct(self._family, cubic(position), self._chord, first.eigenpairs, 1)[0]
                for position in (centre - BRACKET_LENGTH / 2, centre + BRACKET_LENGTH / 2)
                if start + BRACKET_LENGTH / 5 < position < end - BRACKET_LENGTH / 5
            ]

    def locate(self, index: int | None) -> BifurcationEvent:
        """Return the event at which the test function changes sign."""
        from scipy.optimize import brentq

        # Where a state is too near the event for Newton's method, a longer cubic has to do.
        with contextlib.suppress(NewtonFailure):
            self._narrow_bracket(index)
        at, low, high = self._bracket(index)
        first, second = self._points[at : at + 2]
        cubic, (start, end) = (
            self._spline_between(first, second),
            map(self.position, (first, second)),
        )
        known, family = {start: first, end: second}, self._family
        growing = max(first.eigenpairs.growing, second.eigenpairs.growing)
        count = max(MIN_TRACKED_EIGENVALUES, growing + 1)

        def interpolate(position: float) -> ContinuationPoint:
            if position not in known:
                x, tangent = cubic(position), cubic(position, 1)
                nearby = known[min(known, key=lambda other: abs(other - position))].eigenpairs
                tangent /= np.linalg.norm(tangent * family.weights(x))
                known[position] = ContinuationPoint(x, tangent, family.eigenpairs(x, nearby, count))
            return known[position]

        def test(position: float) -> float:
            if index is None:
                return float(cubic(position, 1)[-1])
            value = self._test_function(point := interpolate(position), index)
            # A value that is far within the noise is the root, and saves the last iterations.
            return value * (abs(value) > point.eigenpairs.noise / 100 or position in (start, end))

        point = interpolate(brentq(test, start, end, xtol=LOCATION_TOLERANCE))
        # A crossing that needs a symmetry which the mesh lacks, as that of hexagons, is imperfect.
        # The two states then lie on different curves, and their tangents miss the chord.
        slopes = cubic(start, 1) + cubic(end, 1)
        gap = family.distance(second.unknowns, first.unknowns + slopes * (end - start) / 2)
        uncertainty = LOCATION_TOLERANCE + 2 * gap * abs(float(point.tangent[-1]))
        if index is None:
            return BifurcationEvent(BRANCH, point, None, 0, 0.0, uncertainty)
        slope, (values, _, noise, *_) = abs(high - low) / (end - start), point.eigenpairs
        crossing = int((np.abs(values.real) <= noise + 10 * LOCATION_TOLERANCE * slope).sum()) or 1
        before, here, after = (one.tangent[-1] for one in (first, point, second))
        # A branch point just beside a fold lies in the same bracket, but not at the turn.
        is_turn = before * after < 0 and abs(here) < MAX_FOLD_COMPONENT * abs(before - after)
        real_kind = FOLD if is_turn and crossing == 1 else BRANCH
        kind = HOPF if values[: index + 1][-1].imag else real_kind
        crossing = max(crossing, 2 * (kind == HOPF))
        return BifurcationEvent(kind, point, index, crossing, slope, uncertainty + noise / slope)


def events_between(
    family: EquationFamily, first: ContinuationPoint, second: ContinuationPoint
) -> list[BifurcationEvent]:
    """Return the events between two neighbouring states of a branch, in their order."""
    segment, found = _BranchSegment(family, [first, second]), []
    index, stop = sorted((first.eigenpairs.growing, second.eigenpairs.growing))
    noise = max(first.eigenpairs.noise, second.eigenpairs.noise)
    # It is no event if a translation mode gets an eigenvalue, as a pattern reaches a wall.
    while index < stop and first.eigenpairs.translations == second.eigenpairs.translations:
        # An eigenvalue that only fades into the noise has not been seen to cross.
        is_crossing = min(growths := segment.tests_at_ends(index)) < -noise < 0 < max(growths)
        found += [segment.locate(index)] if is_crossing else []
        index += found[-1].multiplicity if is_crossing else 1
    before, after = segment.tests_at_ends(None)
    turns = before * after < 0 and min(abs(before), abs(after)) > MIN_PARAMETER_COMPONENT
    # A branch that turns round with no change of stability has met a more symmetric one.
    if turns and not any(event.kind == FOLD for event in found):
        found.append(segment.locate(None))
    return sorted(found, key=lambda event: segment.position(event.point))


def locate_on_other_mesh(
    event: BifurcationEvent, family: EquationFamily, other: EquationFamily
) -> BifurcationEvent | None:
    """Return an event as it is on the mesh of another family, or None if it is not there."""
    centre = family.transfer(event.point, other)
    sides: list[list[ContinuationPoint]] = [[], []]
    # The search widens until the event is enclosed, to a third of the whole diagram.
    for reach in BRACKET_LENGTH / 2 * 4.0 ** np.arange(4):
        for side, sign in zip(sides, (-1, 1), strict=True):
            x, tangent, eigenpairs = side[-1] if side else centre
            with contextlib.suppress(AggsimError):
                prediction = x + sign * tangent * reach * (0.75 if side else 1)
                point, _ = correct(other, prediction, tangent, eigenpairs, 2)
                side += [point] if other.distance(point.unknowns, x) > LOCATION_TOLERANCE else []
        with contextlib.suppress(AggsimError):
            if all(sides):
                segment = _BranchSegment(other, [*sides[0][::-1], *sides[1]])
                if np.prod(segment.tests_at_ends(event.eigenvalue_index)) < 0:
                    again = segment.locate(event.eigenvalue_index)
                    return again if (again.kind == HOPF) == (event.kind == HOPF) else None
    return None
