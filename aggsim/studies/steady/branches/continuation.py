"""Following the branches of a diagram, one step at a time, by pseudo-arclength continuation."""

import math

import numpy as np

from aggsim.arrays import Array
from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady.branches import diagram as ends
from aggsim.studies.steady.branches import events, switching
from aggsim.studies.steady.branches.checking import (
    is_artefact,
    summarise_branch,
    with_event_errors,
    with_measures,
)
from aggsim.studies.steady.branches.corrector import correct
from aggsim.studies.steady.branches.diagram import Branch, CheckedEvent, Diagram, MeasuredPoint
from aggsim.studies.steady.branches.family import ContinuationPoint, EquationFamily
from aggsim.studies.steady.branches.stepping import CORNER, MAX_STEP_EXTENSION, step_along
from aggsim.studies.steady.branches.symmetry import SymmetryGroup
from aggsim.studies.steady.rejection import MAX_UNDERSHOOT, NEGATIVE, UNRESOLVED
from aggsim.studies.steady.search import SteadyState

# The arclength of a branch's first step.
FIRST_ARCLENGTH_STEP = 0.03
# A branch is given up if a step of less than this arclength fails.
MIN_ARCLENGTH_STEP = 1e-5
# A branch that ends at a rejected state is followed to within this arclength of it.
BRANCH_END_TOLERANCE = 2e-3
# A branch joins a known branch point from this distance.
JOINING_DISTANCE = 0.01
# It heads for that point if the cosine between its tangent and the way there is above this.
MIN_JOINING_COSINE = 0.9
# Two events of one kind within this distance are the same.
SAME_EVENT_DISTANCE = switching.EVENT_CLUSTER_LENGTH / 10
# A branch is given up after so many points.
MAX_BRANCH_POINTS = 600
# It is also given up once a species has grown by this factor.
MAX_GROWTH_FACTOR = 1e6


class Continuation:
    """The continuation of one family's steady states, which extends a diagram step by step."""

    def __init__(self, family: EquationFamily) -> None:
        self._family, self._group = family, SymmetryGroup(family)

    def begin(self, start: SteadyState) -> Diagram:
        """Return the diagram that holds just the steady state at START."""
        family, rho = self._family, start.jacobian.rho
        family.set_min_scales(rho)
        direction = family.parameter_direction()
        point, _ = correct(family, np.append(rho, 0), direction, start.eigenpairs, 1)
        return Diagram((Branch((with_measures(family, point),), FIRST_ARCLENGTH_STEP),))

    def advance(self, diagram: Diagram) -> Diagram:
        """Return the diagram after one more piece of work: a step, a summary or a branch switch."""
        *done, last = diagram.branches
        if last.end is None:
            return self._extend_last_branch(diagram)
        if last.summary is None:
            summary = summarise_branch(self._family, self._group, last)
            return diagram._replace(branches=(*done, last._replace(summary=summary)))
        if not diagram.pending:
            return self._switch_branches_at_next_event(diagram)
        branch, diagram = diagram.pending[0], diagram._replace(pending=diagram.pending[1:])
        if self._is_known_branch(branch, diagram):
            return diagram
        return diagram._replace(branches=(*diagram.branches, branch))

    def _is_known_branch(self, pending: Branch, diagram: Diagram) -> bool:
        """Whether a pending branch is part of one that has been followed, or of an image of one."""
        origin, first = (one.point.unknowns for one in pending.points)
        radius = switching.SAME_BRANCH_RTOL * self._family.distance(origin, first)
        curves = ([one.point.unknowns for one in branch.points] for branch in diagram.branches)
        return any(self._group.is_near_curve(first, curve, radius) for curve in curves)

    def _is_known_event(
        self, new: events.BifurcationEvent, known: tuple[CheckedEvent, ...]
    ) -> bool:
        """Whether an event is one of some known ones, or an image of one."""
        others = (old.point.unknowns for old, *_ in known if old.kind == new.kind)
        return self._group.is_near(new.point.unknowns, others, SAME_EVENT_DISTANCE)

    def _switch_branches_at_next_event(self, diagram: Diagram) -> Diagram:
        """Return the diagram with the branches that leave its next event as pending ones."""
        index, diagram = diagram.switched, diagram._replace(switched=diagram.switched + 1)
        event, family = diagram.events[index].event, self._family
        if event.kind != events.BRANCH or self._is_known_event(event, diagram.events[:index]):
            return diagram
        points, reasons = switching.switch_branches(family, self._group, event)
        origin = with_measures(family, event.point, index)
        pending = [Branch((origin, with_measures(family, p)), FIRST_ARCLENGTH_STEP) for p in points]
        where = family.describe(event.point.fraction)
        omitted = [f"a branch from {where} is not followed: {reason}" for reason in reasons[:1]]
        return diagram._replace(pending=tuple(pending), omissions=(*diagram.omissions, *omitted))

    def _extend_last_branch(self, diagram: Diagram) -> Diagram:
        """Return the diagram with its last branch one step longer, or ended."""
        *done, branch = diagram.branches
        last, family, step = branch.points[-1].point, self._family, branch.step

        def extended(*points: MeasuredPoint, step: float = 0.0, end: str | None = None) -> Diagram:
            # Only the last point's modes are needed again, and all of them would fill the memory.
            *earlier, final = (branch.points[-1], *points)
            kept = (*branch.points[:-1], *map(_without_modes, earlier), final)
            return diagram._replace(branches=(*done, Branch(kept, step, end)))

        if not 0 < last.fraction + math.copysign(events.LOCATION_TOLERANCE, last.tangent[-1]) < 1:
            return extended(end=ends.LEAVES_RANGE)
        if (family.scales(last.unknowns) > MAX_GROWTH_FACTOR * family.min_scales).any():
            return extended(end="the densities grow without bound")
        if len(branch.points) >= MAX_BRANCH_POINTS:
            return extended(end=f"it goes on after {MAX_BRANCH_POINTS} points")
        if step < MIN_ARCLENGTH_STEP / 10:  # Steps may also shrink for ever without failing.
            return extended(end=CORNER)
        if ahead := self._branch_point_ahead(diagram, last, MAX_STEP_EXTENSION * step):
            distance, index, image = ahead
            if distance <= JOINING_DISTANCE:
                point = diagram.events[index].event.point._replace(unknowns=image)
                return extended(with_measures(family, point, index), end=ends.MEETS_BRANCH)
            step = min(step, (distance - JOINING_DISTANCE / 2) / MAX_STEP_EXTENSION)
        try:
            point, reason, next_step = step_along(family, branch, step)
            # On the way to a negative state a species may have died out, which is an event.
            # A state that is only partly negative lies on another branch, beyond a sharp turn.
            is_on_branch = not reason or (reason == NEGATIVE and _is_past_extinction(family, point))
            found = events.events_between(family, last, point) if is_on_branch else []
        except NewtonFailure as cause:
            return extended(step=step / 3, end=str(cause) if step < MIN_ARCLENGTH_STEP else None)
        if reason and step > BRANCH_END_TOLERANCE and not found:
            return extended(step=step / 2)
        points: list[MeasuredPoint] = []
        for event in found:
            # Every closed loop comes back to a fold that is known.
            if event.kind == events.FOLD and self._is_known_event(event, diagram.events):
                return extended(*points, end=ends.CLOSES_LOOP)
            measured = with_measures(family, event.point, len(diagram.events))
            checked = with_event_errors(family, event, len(done), measured.measures)
            # Beyond an artefact the stability, and any branch that leaves, are the mesh's own.
            if is_artefact(family, checked):
                return extended(*points, end=UNRESOLVED)
            points.append(measured)
            diagram = diagram._replace(events=(*diagram.events, checked))
            # Beyond a turn at a branch point lies an image; beyond an extinction, nothing.
            if event.eigenvalue_index is None or (reason and event.kind == events.BRANCH):
                return extended(*points, end=ends.MEETS_BRANCH)
        if reason:
            return extended(*points, end=reason)
        return extended(*points, with_measures(family, point), step=next_step)

    def _branch_point_ahead(
        self, diagram: Diagram, last: ContinuationPoint, step: float
    ) -> tuple[float, int, Array] | None:
        """Return the nearest known branch point on the way: its distance, its index, its image."""
        found, x, radius = [], last.unknowns, step + JOINING_DISTANCE
        for index, (event, *_) in enumerate(diagram.events):
            known = event.point.unknowns
            if event.kind == events.BRANCH and self._group.distance_lower_bound(x, known) < radius:
                image = self._group.nearest_image(known, x)
                if self._family.cosine(x, last.tangent, image - x) > MIN_JOINING_COSINE:
                    found.append((self._family.distance(x, image), index, image))
        return min(found, default=None)


def _is_past_extinction(family: EquationFamily, point: ContinuationPoint) -> bool:
    """Whether some density has changed its sign as a whole."""
    densities = family.rho(point.unknowns)[family.generic.species.is_density]
    return any(own.max() < -MAX_UNDERSHOOT * own.min() for own in densities)


def _without_modes(measured: MeasuredPoint) -> MeasuredPoint:
    """Return a point with its eigenvalues, but without their modes."""
    eigenpairs = measured.point.eigenpairs
    eigenpairs = eigenpairs._replace(modes=eigenpairs.modes[:0].copy())
    return measured._replace(point=measured.point._replace(eigenpairs=eigenpairs))
