"""The measures of a point, and the errors of events and branches from a second mesh."""

import contextlib
from collections.abc import Iterable

import numpy as np

from aggsim.arrays import oscillation_indicator
from aggsim.errors import AggsimError
from aggsim.problem.measures import Measures
from aggsim.studies.accuracy.refinement import candidate_comparison_meshes
from aggsim.studies.accuracy.richardson import two_mesh_error
from aggsim.studies.steady.branches.corrector import correct
from aggsim.studies.steady.branches.diagram import (
    Branch,
    BranchSummary,
    CheckedEvent,
    MeasuredPoint,
)
from aggsim.studies.steady.branches.events import BifurcationEvent, locate_on_other_mesh
from aggsim.studies.steady.branches.family import ContinuationPoint, EquationFamily
from aggsim.studies.steady.branches.measuring import standard_measures
from aggsim.studies.steady.branches.symmetry import SymmetryGroup
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE, rms
from aggsim.studies.steady.rejection import is_resolved

# A finer second mesh is preferred if it has at most so many times the cells, as it has on a line.
MAX_SECOND_MESH_COST = 1.5
# Only a finer mesh can confirm an event at a barely resolved state, at up to this cost.
MAX_DECIDING_MESH_COST = 4.0
# A symmetric image is worth drawing if one of its measures differs by more than this fraction.
DISTINCT_MEASURE_RTOL = 1e-4
# A mesh barely resolves a state if cells that are so many times wider would not.
RESOLUTION_MARGIN = 2.0
# An event's state on a second mesh differs by less than this fraction of its scale. A peak that
# narrows with the cells changes by over twice as much.
SAME_EVENT_STATE_RTOL = 0.1


def with_measures(
    family: EquationFamily, point: ContinuationPoint, event: int | None = None
) -> MeasuredPoint:
    """Return a point with its measures: the user's, or else the standard ones."""
    equation, rho = family.equation(point.fraction), family.rho(point.unknowns)
    snapshot = equation.measured(rho)
    measures = {name: float(snapshot.diagnostics[name]) for name in equation.spec.measures}
    measures = measures or standard_measures(equation.mesh, rho, equation.species.names)
    return MeasuredPoint(point, measures, event, snapshot)


def _discretisation_error(change: float, family: EquationFamily, other: EquationFamily) -> float:
    """Return the error of a number on a family's mesh, from its change on that of another."""
    return abs(two_mesh_error(change, family.mesh, other.mesh, family.generic.plan.order))


def with_event_errors(
    family: EquationFamily, event: BifurcationEvent, branch: int, measures: dict[str, float]
) -> CheckedEvent:
    """Return an event with its errors, from where it lies on a second mesh.

    An artefact of the mesh, such as a peak that locks onto the cells, is found there too. But it
    needs a state as narrow as the new cells, so only an event at the same state confirms it.
    """
    value = family.value(event.point.fraction)
    meshes = candidate_comparison_meshes(family.mesh, MAX_SECOND_MESH_COST)
    if _is_barely_resolved(family, event):
        meshes = candidate_comparison_meshes(family.mesh, MAX_DECIDING_MESH_COST)[:1]
    for other in map(family.on_mesh, meshes):
        again = locate_on_other_mesh(event, family, other)
        if again and _is_same_state(other, family.transfer(event.point, other), again.point):
            there = with_measures(other, again.point).measures
            errors = {
                name: _discretisation_error(there[name] - measures[name], family, other)
                for name in there
            }
            error = _discretisation_error(family.value(again.point.fraction) - value, family, other)
            error += abs(family.value(event.point.fraction + event.uncertainty) - value)
            return CheckedEvent(event, branch, measures, error, errors)
    return CheckedEvent(event, branch, measures, None, {})


def _is_same_state(
    family: EquationFamily, first: ContinuationPoint, second: ContinuationPoint
) -> bool:
    """Whether two points have nearly the same densities, whatever their parameters."""
    difference = rms(family.mesh, family.rho(second.unknowns - first.unknowns))
    return bool((difference <= SAME_EVENT_STATE_RTOL * family.scales(first.unknowns)).all())


def is_artefact(family: EquationFamily, checked: CheckedEvent) -> bool:
    """Whether no second mesh confirms an event, at a state that this mesh barely resolves."""
    return checked.error is None and _is_barely_resolved(family, checked.event)


def _is_barely_resolved(family: EquationFamily, event: BifurcationEvent) -> bool:
    return not is_resolved(family.mesh, family.rho(event.point.unknowns), RESOLUTION_MARGIN)


def summarise_branch(family: EquationFamily, group: SymmetryGroup, branch: Branch) -> BranchSummary:
    """Return the error of a branch that has ended, and the measures along its symmetric images."""
    points = [one.point for one in branch.points if one.event is None]
    sharpest = max(
        points, key=lambda one: max(map(oscillation_indicator, np.abs(family.rho(one.unknowns))))
    )
    images = _measures_of_images(family, group, branch, sharpest)
    for other in map(
        family.on_mesh, candidate_comparison_meshes(family.mesh, MAX_SECOND_MESH_COST)
    ):
        with contextlib.suppress(AggsimError):
            x, tangent, _ = family.transfer(sharpest, other)
            there, _ = correct(other, x, tangent, None, max_increases=2)
            return BranchSummary(
                _discretisation_error(other.distance(x, there.unknowns), family, other), images
            )
    return BranchSummary(None, images)


def _measures_of_images(
    family: EquationFamily, group: SymmetryGroup, branch: Branch, sample: ContinuationPoint
) -> list[list[dict[str, float]]]:
    """Return the measures along those images of a branch in which they differ at a sample point.

    A pattern with a translation mode has no one position, so its images say nothing.
    """
    names, equation = list(family.generic.spec.measures), family.equation(sample.fraction)
    if not names or sample.eigenpairs.translations:
        return []

    def measured(point: ContinuationPoint, indices: Iterable[int]) -> list[list[float]]:
        spec = family.problem.spec([family.value(point.fraction)])
        measures, images = Measures(spec, spec.mesh), group.images(point.unknowns)
        return [
            measures.with_interpolated_maxima(images[k], 0.0, equation.plan.order) for k in indices
        ]

    images, distinct = group.images(sample.unknowns), [0]
    values, scales = np.array(measured(sample, range(len(images)))), equation.scales(images[0])
    allowed = DISTINCT_MEASURE_RTOL * np.abs(values).max(axis=0)
    for index, image in enumerate(images):
        # A measure that is 0 by symmetry differs by round-off, so the state must differ too.
        is_other = np.abs((image - images[0]) / scales).max() > 100 * NEGLIGIBLE_CHANGE
        if is_other and (np.abs(values[distinct] - values[index]) > allowed).any(axis=1).all():
            distinct.append(index)
    rows = [measured(one.point, distinct[1:]) for one in branch.points if distinct[1:]]
    return [
        [dict(zip(names, one, strict=True)) for one in image] for image in zip(*rows, strict=True)
    ]
