"""Following the branches of a diagram, one step at a time, by pseudo-arclength continuation."""

import math

import numpy as np

from aggsim.arrays import Array
from aggsim.studies.steady import flaws
from aggsim.studies.steady.branches import diagram as ends
from aggsim.studies.steady.branches import switching
from aggsim.studies.steady.branches.checking import Checks, station_at
from aggsim.studies.steady.branches.diagram import Branch, Diagram, Station
from aggsim.studies.steady.branches.events import (
    BRANCH,
    FOLD,
    PRECISION,
    Event,
    events_between,
)
from aggsim.studies.steady.branches.family import TYPICAL, Family, Point
from aggsim.studies.steady.branches.stepping import STRETCH, step_along
from aggsim.studies.steady.branches.symmetry import Symmetries
from aggsim.studies.steady.newton import NotFound
from aggsim.studies.steady.search import Steady

# The length of a branch's first step, and that below which it is given up.
FIRST_STEP, SHORTEST_STEP = 0.03, 1e-5
# A branch that ends for a flaw is followed to within this length of it.
NEAR_A_FLAW = 2e-3
# A branch joins a known branch point from this distance, if it heads for it within this cosine.
JOINING, HEADING = 0.01, 0.9
# A branch is given up after so many points, or once a species has grown by this factor.
MOST_POINTS, MOST_GROWTH = 600, 1e6


class Continuation:
    """The work on one diagram."""

    def __init__(self, family: Family) -> None:
        self.family = family
        symmetries = Symmetries(family.equation(TYPICAL))
        self._atlas, self._checks = switching.Atlas(family, symmetries), Checks(family, symmetries)

    def begin(self, start: Steady) -> Diagram:
        """Return the diagram that holds just the steady state at START."""
        place = np.append(start.linear.rho, 0)
        self.family.rescale(start.linear.rho)
        point, _ = self.family.corrected(place, self.family.along_parameter(), start.spectrum, 1)
        return Diagram((Branch((station_at(self.family, point),), FIRST_STEP),))

    def advance(self, diagram: Diagram) -> Diagram:
        """Return the diagram after one more piece of work: a step, a review or a switch."""
        if diagram.branches[-1].end is None:
            return self._stepped(diagram)
        if diagram.branches[-1].review is None:
            *done, last = diagram.branches
            return diagram._replace(
                branches=(*done, last._replace(review=self._checks.review(last)))
            )
        if not diagram.waiting:
            return self._switched(diagram)
        branch, diagram = diagram.waiting[0], diagram._replace(waiting=diagram.waiting[1:])
        if self._is_known(branch, diagram):
            return diagram
        return diagram._replace(branches=(*diagram.branches, branch))

    def _is_known(self, beginning: Branch, diagram: Diagram) -> bool:
        """Whether a beginning of a branch is part of one that has been followed, or of an image."""
        origin, first = (station.point.place for station in beginning.stations)
        reach = switching.SAME_BRANCH * self.family.distance(origin, first)
        curves = ([one.point.place for one in branch.stations] for branch in diagram.branches)
        return any(self._atlas.lies_on(first, curve, reach) for curve in curves)

    def _switched(self, diagram: Diagram) -> Diagram:
        """Return the diagram with the beginnings of the branches that leave its next event."""
        index, diagram = diagram.switched, diagram._replace(switched=diagram.switched + 1)
        event = diagram.findings[index].event
        earlier = (one.event for one in diagram.findings[:index] if one.event.kind == BRANCH)
        if event.kind != BRANCH or any(
            self._atlas.is_near(event.point.place, one.point.place, switching.TOGETHER / 10)
            for one in earlier
        ):
            return diagram
        points, causes = switching.first_states(self.family, self._atlas, event)
        origin = station_at(self.family, event.point, index)
        waiting = tuple(
            Branch((origin, station_at(self.family, point)), FIRST_STEP) for point in points
        )
        where = f"{self.family.key} = {self.family.value(event.point.share):.6g}"
        remarks = [f"a branch from {where} is not followed: {cause}" for cause in causes[:1]]
        return diagram._replace(waiting=waiting, remarks=(*diagram.remarks, *remarks))

    def _stepped(self, diagram: Diagram) -> Diagram:
        """Return the diagram with its last branch one step longer, or ended."""
        *done, branch = diagram.branches
        last, family = branch.stations[-1].point, self.family

        def with_branch(*stations: Station, step: float = 0.0, end: str | None = None) -> Diagram:
            # Only the last point's modes are needed again, and all of them would fill the memory.
            *earlier, final = (*branch.stations[-1:], *stations)
            kept = (*branch.stations[:-1], *map(_without_modes, earlier), final)
            return diagram._replace(branches=(*done, Branch(kept, step, end)))

        if not 0 < last.share + math.copysign(PRECISION, last.tangent[-1]) < 1:
            return with_branch(end=ends.LEAVES_RANGE)
        if (family.sizes(last.place) > MOST_GROWTH * family.least).any():
            return with_branch(end="the densities grow without bound")
        if len(branch.stations) >= MOST_POINTS:
            return with_branch(end=f"it goes on after {MOST_POINTS} points")
        step = branch.step
        if ahead := self._branch_point_ahead(diagram, last, STRETCH * step):
            index, place, distance = ahead
            if distance <= JOINING:
                point = diagram.findings[index].event.point._replace(place=place)
                return with_branch(station_at(self.family, point, index), end=ends.MEETS_BRANCH)
            step = min(step, (distance - JOINING / 2) / STRETCH)
        try:
            point, flaw, next_step = step_along(family, branch, step)
            if flaw and step > NEAR_A_FLAW and flaw != flaws.NEGATIVE:
                return with_branch(step=step / 2)
            events = [] if flaw and flaw != flaws.NEGATIVE else events_between(family, last, point)
        except NotFound as cause:
            return with_branch(step=step / 3, end=str(cause) if step < SHORTEST_STEP else None)
        if flaw == flaws.NEGATIVE and step > NEAR_A_FLAW and not events:
            return with_branch(step=step / 2)
        stations, end = [], flaw
        for event in events:
            if self._is_repeated(event, diagram):
                end = ends.CLOSES
                break
            stations.append(station_at(self.family, event.point, len(diagram.findings)))
            finding = self._checks.finding(event, len(done), stations[-1].measures)
            diagram = diagram._replace(findings=(*diagram.findings, finding))
            # Beyond a turn at a branch point lies an image; beyond an extinction, nothing.
            if event.rank is None or (flaw and event.kind == BRANCH):
                end = ends.MEETS_BRANCH
                break
        if end:
            return with_branch(*stations, end=end)
        return with_branch(*stations, station_at(self.family, point), step=next_step)

    def _branch_point_ahead(
        self, diagram: Diagram, last: Point, step: float
    ) -> tuple[int, Array, float] | None:
        """Return the nearest known branch point on the way: its index, its image, its distance."""
        found = []
        for index, (event, *_) in enumerate(diagram.findings):
            reach = step + JOINING
            if (
                event.kind == BRANCH
                and self._atlas.least_distance(last.place, event.point.place) < reach
            ):
                place = self._atlas.image(event.point.place, last.place)
                if self.family.cosine(last.place, last.tangent, place - last.place) > HEADING:
                    found.append((index, place, self.family.distance(last.place, place)))
        return min(found, key=lambda one: one[2], default=None)

    def _is_repeated(self, event: Event, diagram: Diagram) -> bool:
        """Whether an event is a fold that is known, which every closed loop comes back to."""
        folds = (one.event.point.place for one in diagram.findings if one.event.kind == FOLD)
        reach = switching.TOGETHER / 10
        return event.kind == FOLD and any(
            self._atlas.is_near(event.point.place, place, reach) for place in folds
        )


def _without_modes(station: Station) -> Station:
    spectrum = station.point.spectrum
    point = station.point._replace(spectrum=spectrum._replace(modes=spectrum.modes[:0].copy()))
    return station._replace(point=point)
