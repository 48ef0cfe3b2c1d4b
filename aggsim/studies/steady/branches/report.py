"""A bifurcation diagram as plain data for its users, and the warnings about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aggsim.config.checked import Spec
from aggsim.studies.formats import without_nan
from aggsim.studies.steady.accuracy import (
    UNDECIDED_SEARCH,
    UNRESOLVED_INSTABILITY,
    has_unresolved_instability,
)
from aggsim.studies.steady.branches import diagram as ends
from aggsim.studies.steady.branches.diagram import CheckedEvent, Diagram, MeasuredPoint
from aggsim.studies.steady.branches.events import HOPF
from aggsim.studies.steady.branches.family import EquationFamily
from aggsim.studies.steady.branches.folder import branch_file
from aggsim.studies.steady.branches.switching import EVENT_CLUSTER_LENGTH
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE

# An error of this fraction of the range, or of a state's norm, shows in the picture.
VISIBLE_ERROR = 0.02


def diagram_report(spec: Spec, family: EquationFamily, diagram: Diagram) -> dict[str, Any]:
    """Return the branches and the events of a diagram, as data for JSON."""
    names = list(spec.measures) or [_default_measure(diagram)]
    moves_domain = family.equation(0.0).mesh.domain != family.equation(1.0).mesh.domain

    def selected(measures: dict[str, float]) -> dict[str, float | None]:
        return dict(without_nan({name: measures[name] for name in names if name in measures}))

    def point_report(measured: MeasuredPoint) -> dict[str, Any]:
        eigenpairs, value = measured.point.eigenpairs, family.value(measured.point.fraction)
        found: dict[str, Any] = {
            "value": value,
            "stable": eigenpairs.stable,
            "growth": float(eigenpairs.values[0].real),
            "frequency": float(abs(eigenpairs.values[0].imag)),
            "growing": eigenpairs.growing,
            "event": None if measured.event is None else diagram.events[measured.event].event.kind,
            "measures": selected(measured.measures),
        }
        if moves_domain:
            found["domain"] = [list(side) for side in family.problem.spec([value]).mesh.domain]
        return found

    def event_report(checked: CheckedEvent) -> dict[str, Any]:
        kind, point, index, multiplicity, *_ = checked.event
        crossing = point.eigenpairs.values[: (index or 0) + 1][-1]
        return {
            "kind": kind,
            "value": family.value(point.fraction),
            "error": checked.error,
            "measures": selected(checked.measures),
            "measure_errors": selected(checked.measure_errors),
            "branch": checked.branch,
            "frequency": float(abs(crossing.imag)) if kind == HOPF else 0.0,
            "modes": max(multiplicity, 1),
        }

    branches = [
        {
            "points": [point_report(one) for one in points],
            "end": end,
            "error": summary.error if summary else None,
            "images": [list(map(selected, image)) for image in (summary.images if summary else ())],
            "file": branch_file(index),
        }
        for index, (points, _, end, summary) in enumerate(diagram.branches)
    ]
    return {
        "title": str(spec.keys.title),
        "key": family.key,
        "range": [family.value(0), family.value(1)],
        "logarithmic": family.is_logarithmic,
        "cells": list(family.mesh.cells),
        "measures": names,
        "finished": diagram.is_finished,
        "branches": branches,
        "events": [event_report(one) for one in _merge_split_events(family, diagram.events)],
    }


def _default_measure(diagram: Diagram) -> str:
    """Return the name of the amplitude, or of the mean if every state is uniform."""
    rows = [one.measures for branch in diagram.branches for one in branch.points]
    amplitude, mean = rows[0]
    negligible = NEGLIGIBLE_CHANGE * max(abs(row[mean]) for row in rows)
    return amplitude if any(row[amplitude] > negligible for row in rows) else mean


def _merge_split_events(
    family: EquationFamily, events: tuple[CheckedEvent, ...]
) -> list[CheckedEvent]:
    """Return the events, merging neighbours of one kind that agree within their errors."""
    kept = list(events[:1])
    for new in events[1:]:
        old = kept[-1]
        if old.error is not None and new.error is not None and old.event.kind == new.event.kind:
            first, second = old.event.point, new.event.point
            gap = abs(family.value(first.fraction) - family.value(second.fraction))
            is_near = family.distance(first.unknowns, second.unknowns) < 5 * EVENT_CLUSTER_LENGTH
            if is_near and gap <= old.error + new.error:
                better = old if old.error < new.error else new
                total = old.event.multiplicity + new.event.multiplicity
                kept[-1] = better._replace(event=better.event._replace(multiplicity=total))
                continue
        kept.append(new)
    return kept


def diagram_warnings(
    family: EquationFamily, diagram: Diagram, report: dict[str, Any]
) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of each warning about a diagram."""
    key, (start, end) = family.key, report["range"]
    for index, branch in enumerate(report["branches"]):
        if branch["end"] not in (ends.LEAVES_RANGE, ends.MEETS_BRANCH, ends.CLOSES_LOOP):
            where = f"{key} = {branch['points'][-1]['value']:.6g}"
            yield "incomplete", f"branch {index} ends at {where}: {branch['end']}"
        elif (error := branch["error"]) is None:
            yield "no-estimate", f"branch {index} is not found on a second grid; use more cells"
        elif error > VISIBLE_ERROR:
            yield "large-error", f"branch {index} may be off by {error:.0%}; use more cells"
        if values := [one["value"] for one in branch["points"] if one["stable"] is None]:
            where = f"on branch {index} between {key} = {min(values):.6g} and {max(values):.6g}"
            yield (
                "stability-unknown",
                f"{where} {UNDECIDED_SEARCH}, and a Hopf point may be missing",
            )
    for omission in diagram.omissions:
        yield "incomplete", omission
    if not diagram.is_finished:
        count = len(diagram.branches)
        yield "incomplete", f"more than {count} branches are found; a larger --branches goes on"
    for event in report["events"]:
        what = f"the event `{event['kind']}` at {key} = {event['value']:.6g}"
        span = abs(event["value"] * np.log(end / start) if family.is_logarithmic else end - start)
        if event["error"] is None:
            cause = "is not found on a second grid, and may be an artefact of this one"
            yield "no-convergence", f"{what} {cause}; use more cells"
        elif event["error"] > VISIBLE_ERROR * span:
            yield "large-error", f"{what} may be off by {event['error']:.2g}; use more cells"
    for point in (branch.points[at].point for branch in diagram.branches for at in (0, -1)):
        if point.fraction not in (0, 1) or point.eigenpairs.growing:
            continue
        if has_unresolved_instability(family.equation(point.fraction), family.rho(point.unknowns)):
            yield "unresolved", f"at {family.describe(point.fraction)} {UNRESOLVED_INSTABILITY}"
