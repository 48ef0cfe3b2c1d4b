"""A bifurcation diagram as plain data for its users, and the warnings about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aggsim.config.checked import Spec
from aggsim.studies.facts import without_nan
from aggsim.studies.steady.accuracy import hides_unstable_waves
from aggsim.studies.steady.branches import diagram as ends
from aggsim.studies.steady.branches.diagram import Diagram, Finding, Station
from aggsim.studies.steady.branches.events import HOPF
from aggsim.studies.steady.branches.family import Family
from aggsim.studies.steady.branches.folder import branch_file
from aggsim.studies.steady.branches.switching import TOGETHER
from aggsim.studies.steady.equation import LEVEL
from aggsim.studies.steady.study import HIDDEN_WAVES

# An error of this fraction of the range, or of a state's norm, shows in the picture.
VISIBLE_ERROR = 0.02


def report_of(spec: Spec, family: Family, diagram: Diagram) -> dict[str, Any]:
    """Return the branches and the events of a diagram, as data for JSON."""
    names = list(spec.measures) or [_default_measure(diagram)]
    moves_domain = family.equation(0.0).mesh.domain != family.equation(1.0).mesh.domain

    def selected(measures: dict[str, float]) -> dict[str, float | None]:
        return dict(without_nan({name: measures[name] for name in names if name in measures}))

    def point(station: Station) -> dict[str, Any]:
        values, value = station.point.spectrum.values, family.value(station.point.share)
        found = {
            "value": value,
            "stable": not station.point.spectrum.unstable,
            "growth": float(values[0].real),
            "frequency": float(abs(values[0].imag)),
            "growing": station.point.spectrum.unstable,
            "event": None if station.event is None else diagram.findings[station.event].event.kind,
            "measures": selected(station.measures),
        }
        domain = family.rebinding.spec([value]).mesh.domain if moves_domain else ()
        return found | ({"domain": [list(ends) for ends in domain]} if domain else {})

    branches = [
        {
            "points": [point(station) for station in branch.stations],
            "end": branch.end,
            "error": review.error if (review := branch.review) else None,
            "images": [list(map(selected, image)) for image in (review.images if review else ())],
            "file": branch_file(index),
        }
        for index, branch in enumerate(diagram.branches)
    ]
    events = [
        {
            "kind": event.kind,
            "value": family.value(event.point.share),
            "error": error,
            "measures": selected(measures),
            "measure_errors": selected(measure_errors),
            "branch": branch,
            "frequency": float(abs(event.point.spectrum.values[: (event.rank or 0) + 1][-1].imag))
            if event.kind == HOPF
            else 0.0,
            "modes": max(event.crossing, 1),
        }
        for event, branch, measures, error, measure_errors in _merge_split_events(
            family, diagram.findings
        )
    ]
    return {
        "title": str(spec.keys.title),
        "key": family.key,
        "range": [family.value(0), family.value(1)],
        "logarithmic": family.is_logarithmic,
        "cells": list(family.cells),
        "measures": names,
        "finished": diagram.is_whole,
        "branches": branches,
        "events": events,
    }


def _default_measure(diagram: Diagram) -> str:
    """Return the name of the amplitude, or of the mean if every state is uniform."""
    rows = [one.measures for branch in diagram.branches for one in branch.stations]
    amplitude, mean = rows[0]
    has_pattern = max(row[amplitude] for row in rows) > LEVEL * max(abs(row[mean]) for row in rows)
    return amplitude if has_pattern else mean


def _merge_split_events(family: Family, findings: tuple[Finding, ...]) -> list[Finding]:
    """Return the events, merging neighbours of one kind that agree within their errors."""
    kept: list[Finding] = []
    for new in findings:
        old = kept[-1] if kept else None
        if old and old.error is not None and new.error is not None:
            first, second = old.event, new.event
            apart = abs(family.value(first.point.share) - family.value(second.point.share))
            is_near = family.distance(first.point.place, second.point.place) < 5 * TOGETHER
            if first.kind == second.kind and is_near and apart <= old.error + new.error:
                better = old if old.error < new.error else new
                event = better.event._replace(crossing=first.crossing + second.crossing)
                kept[-1] = better._replace(event=event)
                continue
        kept.append(new)
    return kept


def doubts_of(
    family: Family, diagram: Diagram, report: dict[str, Any]
) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of each warning about a diagram."""
    key, (start, end) = family.key, report["range"]
    for index, branch in enumerate(report["branches"]):
        if branch["end"] not in (ends.LEAVES_RANGE, ends.MEETS_BRANCH, ends.CLOSES):
            where = f"{key} = {branch['points'][-1]['value']:.6g}"
            yield "incomplete", f"branch {index} ends at {where}: {branch['end']}"
        elif branch["error"] is None:
            yield "no-estimate", f"branch {index} is not found on a second grid; use more cells"
        elif branch["error"] > VISIBLE_ERROR:
            yield (
                "large-error",
                f"branch {index} may be off by {branch['error']:.0%}; use more cells",
            )
    for remark in diagram.remarks:
        yield "incomplete", remark
    if not diagram.is_whole:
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
    last = (branch.stations[at].point for branch in diagram.branches for at in (0, -1))
    for point in (one for one in last if one.share in (0, 1) and not one.spectrum.unstable):
        if hides_unstable_waves(family.equation(point.share), family.rho(point.place)):
            yield "unresolved", f"at {key} = {family.value(point.share):.6g} {HIDDEN_WAVES}"
