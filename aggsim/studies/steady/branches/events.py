"""Finding the folds, branch points and Hopf points between two states of a branch.

An event shows as a change in the number of eigenvalues that grow, or in the sense in which the
parameter moves. Newton's method is singular at a branch point, so it is only taken to two states
close on either side. Between those, a cubic through both gives the state to round-off.
"""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.errors import AggsimError
from aggsim.studies.steady.branches.family import FOLLOWED, Family, Point
from aggsim.studies.steady.newton import NotFound

FOLD, BRANCH, HOPF = "fold", "branch", "hopf"
# The length of the stretch round an event over which the cubic is trusted. Its error is about the
# fourth power of this.
NARROW = 0.01
# An event is located to this length, and eigenvalues that cross within ten times it are one event.
PRECISION = 1e-7
# A tangent whose parameter moves by less than this shows no sense of direction.
_UPRIGHT = 1e-6
# At a fold the branch leans by less than this share of what it turns across the stretch.
_MOST_LEAN = 0.05
_MOST_NARROWINGS = 12


class Event(NamedTuple):
    """A bifurcation on a branch, and how it was recognised."""

    kind: str
    point: Point
    rank: int | None  # of the eigenvalue that crosses; None where a branch only turns round
    crossing: int  # the number of eigenvalues that cross here
    slope: float  # at which that eigenvalue changes along the branch
    blur: float  # how far off its share may be on this grid, for lack of a sharp crossing


class Stretch:
    """A piece of a branch, with the states that are known on it in their order."""

    def __init__(self, family: Family, points: list[Point]) -> None:
        self._family, self.points, self._origin = family, points, points[0].place
        self._chord = points[-1].place - self._origin
        self._chord /= family.distance(self._origin, points[-1].place)
        self._normal = self._chord * family.weights(self._origin) ** 2

    def position(self, point: Point) -> float:
        """Return how far along the chord of the stretch a point lies."""
        return float(self._normal @ (point.place - self._origin))

    def _cubic(self, first: Point, second: Point) -> Callable[[float], tuple[Array, Array]]:
        """Return the place and the tangent between two points, as a function of the position."""
        from scipy.interpolate import CubicHermiteSpline

        ends = first, second
        slopes = [one.tangent / (self._normal @ one.tangent) for one in ends]
        places = [one.place for one in ends]
        if not self.position(first) < self.position(second):
            raise NotFound("its states come out of order")
        curve = CubicHermiteSpline([self.position(one) for one in ends], places, slopes)
        return lambda position: (curve(position), curve(position, 1))

    def _test(self, point: Point, rank: int | None) -> float:
        """Return the number that changes sign at an event: a growth rate, or the parameter's."""
        if rank is None:
            return float(point.tangent[-1])
        spectrum = point.spectrum
        if rank >= len(spectrum.values):
            spectrum = self._family.spectrum(point.place, spectrum, rank + 1)
            index = next((i for i, one in enumerate(self.points) if one is point), None)
            if index is not None:
                self.points[index] = point._replace(spectrum=spectrum)
        return float(spectrum.values[: rank + 1][-1].real)

    def ends(self, rank: int | None) -> tuple[float, float]:
        """Return the number that changes sign at an event, at both ends of the stretch."""
        return self._test(self.points[0], rank), self._test(self.points[-1], rank)

    def _bracket(self, rank: int | None) -> tuple[int, float, float]:
        """Return the first known point after which the test changes sign, and its two values."""
        tests = [self._test(point, rank) for point in list(self.points)]
        pairs = enumerate(itertools.pairwise(tests))
        return next((index, low, high) for index, (low, high) in pairs if (low > 0) != (high > 0))

    def _narrow(self, rank: int | None) -> None:
        """Add states on both sides of an event, until two that are near enough enclose it."""
        for attempt in range(_MOST_NARROWINGS):
            index, low, high = self._bracket(rank)
            first, second = self.points[index : index + 2]
            start, end = self.position(first), self.position(second)
            if end - start <= 1.5 * NARROW:
                return
            # The secant is followed by a halving, in case the test is far from linear.
            centre = start + (end - start) * (0.5 if attempt % 3 == 2 else low / (low - high))
            cubic, added = self._cubic(first, second), []
            for position in (centre - NARROW / 2, centre + NARROW / 2):
                if start + NARROW / 5 < position < end - NARROW / 5:
                    guess = cubic(position)[0]
                    added.append(self._family.corrected(guess, self._chord, first.spectrum, 1)[0])
            self.points[index + 1 : index + 1] = added

    def locate(self, rank: int | None) -> Event:
        """Return the event at which an eigenvalue crosses, or for None the branch turns round."""
        from scipy.optimize import brentq

        # Where a state is too near the event for Newton's method, a longer cubic has to do.
        with contextlib.suppress(NotFound):
            self._narrow(rank)
        index, low, high = self._bracket(rank)
        first, second = self.points[index : index + 2]
        cubic, (start, end) = self._cubic(first, second), map(self.position, (first, second))
        known, family = {start: first, end: second}, self._family
        count = max(FOLLOWED, first.spectrum.unstable + 1, second.spectrum.unstable + 1)

        def at(position: float) -> Point:
            if position not in known:
                place, tangent = cubic(position)
                near = known[min(known, key=lambda other: abs(other - position))].spectrum
                tangent /= np.linalg.norm(tangent * family.weights(place))
                known[position] = Point(place, tangent, family.spectrum(place, near, count))
            return known[position]

        def test(position: float) -> float:
            if rank is None:
                return float(cubic(position)[1][-1])
            value = self._test(point := at(position), rank)
            # A value that is far within the noise is the root, and saves the last rounds.
            return value * (abs(value) > point.spectrum.noise / 100 or position in (start, end))

        point = at(brentq(test, start, end, xtol=PRECISION))
        # A crossing that needs a symmetry which the grid lacks, as that of hexagons, becomes a near
        # miss. The two states then lie on different curves, and their tangents miss the chord.
        slopes = cubic(start)[1] + cubic(end)[1]
        gap = family.distance(second.place, first.place + slopes * (end - start) / 2)
        blur = PRECISION + 2 * gap * abs(float(point.tangent[-1]))
        if rank is None:
            return Event(BRANCH, point, None, 0, 0.0, blur)
        slope, (values, _, noise, _) = abs(high - low) / (end - start), point.spectrum
        crossing = int((np.abs(values.real) <= noise + 10 * PRECISION * slope).sum()) or 1
        blur += noise / slope
        if values[: rank + 1][-1].imag:
            return Event(HOPF, point, rank, crossing, slope, blur)
        is_fold = first.tangent[-1] * second.tangent[-1] < 0 and crossing == 1
        # A branch point just beside a fold lies in the same bracket, but where the branch leans.
        lean = abs(point.tangent[-1]) / abs(first.tangent[-1] - second.tangent[-1] or 1)
        kind = FOLD if is_fold and lean < _MOST_LEAN else BRANCH
        return Event(kind, point, rank, crossing, slope, blur)


def events_between(family: Family, first: Point, second: Point) -> list[Event]:
    """Return the events between two neighbouring states of a branch, in their order."""
    stretch, found = Stretch(family, [first, second]), []
    rank, most = sorted((first.spectrum.unstable, second.spectrum.unstable))
    noise = max(first.spectrum.noise, second.spectrum.noise)
    # As a pattern comes to feel the walls, its sliding turns into an eigenvalue. That is no event.
    while rank < most and first.spectrum.slides == second.spectrum.slides:
        # An eigenvalue that only fades into the noise has not been seen to cross.
        is_crossing = min(growths := stretch.ends(rank)) < -noise < 0 < max(growths)
        found += [stretch.locate(rank)] if is_crossing else []
        rank += found[-1].crossing if is_crossing else 1
    low, high = stretch.ends(None)
    turns = low * high < 0 and min(abs(low), abs(high)) > _UPRIGHT
    # A branch that turns round with no change of stability has met a more symmetric one.
    if turns and not any(event.kind == FOLD for event in found):
        found.append(stretch.locate(None))
    return sorted(found, key=lambda event: stretch.position(event.point))


def found_again(event: Event, family: Family, other: Family) -> Event | None:
    """Return an event as it is on the cells of another family, or None if it is not there."""
    place, tangent, spectrum = other.from_family(family, event.point)
    sides: list[list[Point]] = [[], []]
    # The search widens until the event is enclosed, to a third of the whole diagram.
    for reach in NARROW / 2 * 4.0 ** np.arange(4):
        for side, sense in zip(sides, (-1, 1), strict=True):
            last = side[-1] if side else Point(place, tangent, spectrum)
            guess = last.place + sense * last.tangent * reach * (0.75 if side else 1)
            with contextlib.suppress(AggsimError):
                point = other.corrected(guess, last.tangent, last.spectrum, 2)[0]
                side += [point] if other.distance(point.place, last.place) > PRECISION else []
        with contextlib.suppress(AggsimError):
            if all(sides):
                stretch = Stretch(other, [*sides[0][::-1], *sides[1]])
                if np.prod(stretch.ends(event.rank)) < 0:
                    again = stretch.locate(event.rank)
                    return again if (again.kind == HOPF) == (event.kind == HOPF) else None
    return None
