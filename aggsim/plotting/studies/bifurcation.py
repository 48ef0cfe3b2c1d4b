"""A bifurcation diagram: stable states solid, unstable ones dashed, and some of them beside it."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aggsim.errors import InputError
from aggsim.names import TOTAL
from aggsim.plotting import canvas
from aggsim.plotting.canvas import legend_label, new_figure, nth_color, safe_text
from aggsim.plotting.colours import species_colors
from aggsim.plotting.scale import may_be_negative
from aggsim.plotting.studies.lettering import label_clear_of_lines
from aggsim.storage.reader import open_result
from aggsim.storage.result import Result
from aggsim.studies.steady.branches.folder import (
    STABILITY_LABELS,
    branch_file,
    holds_diagram,
    read_report,
)
from aggsim.studies.steady.branches.measuring import standard_measures
from aggsim.studies.sweep.record import read_folder
from aggsim.studies.sweep.values import as_numbers

Report = dict[str, Any]

# The most states that are drawn beside the diagram.
MAX_STATE_PANELS = 6
# The most measures that get a panel.
MAX_MEASURE_PANELS = 4
# Values with a smaller relative variation than this count as constant.
_UNIFORM_TOLERANCE = 1e-6
# A logarithmic axis ends at this fraction of its top, so that round-off does not fill it.
_LOG_AXIS_FLOOR = 1e-6
# The marker of each kind of bifurcation.
_EVENT_STYLES: dict[str, dict[str, Any]] = {
    "fold": {"marker": "o", "mfc": "black", "label": "fold"},
    "branch": {"marker": "s", "mfc": "white", "label": "branch point"},
    "hopf": {"marker": "D", "mfc": "#f0e442", "label": "Hopf point"},
    "unconfirmed": {"marker": "$?$", "mfc": "black", "label": "on this grid only"},
}
# The line of a branch, by whether it is stable, or None where that is not known.
_LINE_STYLES: dict[bool | None, dict[str, Any]] = {
    True: {"linestyle": "-", "linewidth": 2.0},
    False: {"linestyle": "--", "linewidth": 1.1},
    None: {"linestyle": ":", "linewidth": 1.5},
}
# The marker of the final state of a sweep's run.
_SWEEP_STYLE: dict[str, Any] = {"ls": "", "marker": "x", "color": "black", "ms": 5, "zorder": 4}


class _ShownState(NamedTuple):
    """A state that is shown beside the diagram."""

    result: Result
    snapshot: int
    point: dict[str, Any]
    color: Any


def plot_diagram(folder: Path, path: Path) -> None:
    """Save the picture of the diagram in a folder."""
    with canvas.plot_style():
        canvas.save(draw_diagram([folder]), path)


def draw_diagram(folders: Sequence[Path], species: str | None = None, log: bool = False) -> Figure:
    """Return the figure of the diagram in one of the folders, with the others' sweeps over it."""
    folder, *more = [one for one in folders if holds_diagram(one)]
    if more:
        raise InputError(f"{more[0]}: one diagram is drawn at a time, with any sweeps over it")
    report = read_report(folder)
    names, states = report["measures"][:MAX_MEASURE_PANELS], _choose_states(folder, report, species)
    runs = [run for one in folders if one != folder for run in _sweep_points(one, report)]
    columns = -(-len(states) // 3)
    widths = [6.2, 2.2 * columns] if states else [6.2]
    figure = new_figure(sum(widths), max(4.6, 2.6 * len(names)), report["title"])
    halves = figure.add_gridspec(1, len(widths), width_ratios=widths)
    panels = halves[0].subgridspec(len(names), 1).subplots(sharex=True, squeeze=False)[:, 0]
    label = safe_text(report["key"].removeprefix("parameters."), 40)
    for axes, name in zip(panels, names, strict=True):
        _draw_branches(axes, report, name)
        if runs:
            points = np.array([(x, found.get(name)) for x, found in runs], float)
            axes.plot(*points.T, **_SWEEP_STYLE)
        axes.set(ylabel=safe_text(name, 40), xscale="log" if report["logarithmic"] else "linear")
        _set_y_scale(axes, log)
        for letter, (_, _, point, color) in zip("ABCDEF", states, strict=False):
            if (height := point["measures"][name]) is not None:
                axes.plot(point["value"], height, ".", color=color, ms=7)
                label_clear_of_lines(axes, letter, (point["value"], height))
    panels[-1].set_xlabel(label)
    _add_legend(figure, report, bool(runs))
    if states:
        short_key = safe_text(report["key"].rpartition(".")[2], 12, 1)
        places = halves[1].subgridspec(max(2, -(-len(states) // columns)), columns)
        for number, (letter, state) in enumerate(zip("ABCDEF", states, strict=False)):
            _draw_state(axes := figure.add_subplot(places[number]), state, species)
            kind = STABILITY_LABELS[state.point["stable"]]
            value = f"{short_key} = {state.point['value']:.4g}"
            axes.set_title(f"{letter}: {value}, {kind}", fontsize=8, color=state.color)
    return figure


def _stability_segments(points: list[dict[str, Any]]) -> list[tuple[range, bool | None]]:
    """Return the indices of each part of a branch that is stable, or unstable, and which it is.

    An event lies on the border, so the point next to it decides.
    """
    links = []
    for pair in itertools.pairwise(points):
        verdicts = [one["stable"] for one in [p for p in pair if not p["event"]] or pair]
        links.append(None if None in verdicts else all(verdicts))
    found, start = [], 0
    for is_stable, group in itertools.groupby(links):
        end = start + len(list(group))
        found.append((range(start, end + 1), is_stable))
        start = end
    return found or [(range(1), points[0]["stable"])]


def _kind_drawn(event: dict[str, Any]) -> str:
    """Return an event's key among the styles. It has no error if no second grid confirms it."""
    return "unconfirmed" if event["error"] is None else str(event["kind"])


def _draw_branches(axes: Axes, report: Report, name: str) -> None:
    """Draw one measure along all branches and, paler, their mirror images; and mark the events."""
    for number, branch in enumerate(report["branches"]):
        points, color = branch["points"], nth_color(number, len(report["branches"]))
        values = np.array([point["value"] for point in points])
        images = [image for image in branch["images"] if len(image) == len(points)]
        for count, rows in enumerate([[point["measures"] for point in points], *images]):
            heights = np.array([row.get(name) for row in rows], float)
            for part, is_stable in _stability_segments(points):
                zorder, alpha = 2 + bool(is_stable) / 2 - count / 100, 0.45 if count else 1
                style = _LINE_STYLES[is_stable]
                axes.plot(values[part], heights[part], c=color, alpha=alpha, zorder=zorder, **style)
    for event in report["events"]:
        mark = _EVENT_STYLES[_kind_drawn(event)]
        height = np.array(event["measures"][name], float)
        axes.plot(event["value"], height, linestyle="", mec="black", ms=6, zorder=5, **mark)


def _set_y_scale(axes: Axes, log: bool) -> None:
    """Set the vertical scale. A measure that is constant is not magnified to its round-off."""
    low, high = axes.dataLim.intervaly
    if log and high > 0:
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(low, _LOG_AXIS_FLOOR * high) / 1.5, top=1.5 * high)
    elif np.isfinite(high) and high - low < _UNIFORM_TOLERANCE * abs(high):
        axes.set_ylim(*sorted((0.5 * high, 1.5 * high)))


def _add_legend(figure: Figure, report: Report, has_sweep: bool) -> None:
    """Explain the lines and the marks that occur, below the figure."""
    verdicts = {point["stable"] for branch in report["branches"] for point in branch["points"]}
    handles = [
        Line2D([], [], color="0.2", label=label, **_LINE_STYLES[is_stable])
        for is_stable, label in STABILITY_LABELS.items()
        if is_stable in {True, False, *verdicts}
    ]
    if any(branch["images"] for branch in report["branches"]):
        handles.append(Line2D([], [], color="0.2", alpha=0.45, linewidth=2, label="mirror image"))
    kinds = {_kind_drawn(event) for event in report["events"]}
    marks = (mark for kind, mark in _EVENT_STYLES.items() if kind in kinds)
    handles += [Line2D([], [], linestyle="", mec="black", ms=6, **mark) for mark in marks]
    handles += [Line2D([], [], label="end of a run", **_SWEEP_STYLE)] * has_sweep
    title = None if report["finished"] else "not all branches are here yet"
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), title=title)


def _choose_states(folder: Path, report: Report, species: str | None) -> list[_ShownState]:
    """Return a state from each stable or unstable part of a branch, the earliest branches first."""
    found = []
    for number, branch in enumerate(report["branches"]):
        points, path = branch["points"], folder / branch_file(number)
        if not path.exists() or len((result := open_result(path)).t) != len(points):
            continue
        result.require_species(species or TOTAL)
        color, parts = nth_color(number, len(report["branches"])), _stability_segments(points)
        for rank, (part, is_stable) in enumerate(sorted(parts, key=lambda one: -len(one[0]))):
            inner = [index for index in part if not points[index]["event"]]
            # Branches crowd together where they begin, so the state is taken well along.
            index = inner[(2 + number % 2) * len(inner) // 4] if inner else None
            if index is None or all(
                np.ptp(own) <= _UNIFORM_TOLERANCE * abs(own).max()
                for own in result.densities(index)
            ):
                continue
            # If there are too many, a branch's shorter unstable parts are the first to go.
            is_minor = rank > 0 and not is_stable
            found.append((is_minor, number, _ShownState(result, index, points[index], color)))
    kept = sorted(found, key=lambda one: one[:2])[:MAX_STATE_PANELS]
    kept.sort(key=lambda one: (one[1], one[2].snapshot))
    return [state for _, _, state in kept]


def _draw_state(axes: Axes, state: _ShownState, species: str | None) -> None:
    """Draw one state: as a curve for each species, or as a map of the first."""
    result, index, point, color = state
    names = [species] if species else result.species_names or [TOTAL]
    # The varied key may be the domain, which each point then records.
    mesh = dataclasses.replace(result.mesh, domain=point.get("domain", result.mesh.domain))
    axes.tick_params(labelsize=7)
    if mesh.dimension == 1:
        colors = species_colors([result])
        for name in names:
            rho, label = result.snapshot(index, name), legend_label(name, 12, 1)
            axes.plot(mesh.centers[0], rho, lw=1.2, color=colors.get(name, color), label=label)
        axes.set(xlim=mesh.domain[0])
        axes.set_ylim(bottom=min(0, axes.dataLim.y0))
        if len(names) > 1:
            axes.legend(fontsize=6, handlelength=1, ncols=2, loc="best")
        return
    rho = result.snapshot(index, names[0])
    label = "ρ" if names[0] == TOTAL else safe_text(names[0], 12, 1)
    if mesh.dimension == 3:
        rho, label = np.average(rho, 0, mesh.widths[2]), f"{label}, mean over z"
    colormap, norm = canvas.COLORMAP, None
    if may_be_negative(result, names[0]):
        colormap, norm = canvas.DIVERGING_COLORMAP, CenteredNorm()
    image = axes.pcolorfast(*mesh.edges[:2], rho, cmap=colormap, norm=norm)
    axes.set_aspect("equal")
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
    bar.set_label(label, fontsize=7)
    bar.ax.tick_params(labelsize=7)


def _sweep_points(folder: Path, report: Report) -> list[tuple[float, dict[str, float]]]:
    """Return the varied value and the final measures of each finished run of a sweep."""
    if not folder.is_dir():
        raise InputError(f"{folder}: only a sweep's folder can be laid over a diagram")
    (record, results), key = read_folder(folder), report["key"]
    # A sweep may name `diffusion` where a diagram names `diffusion.coefficient`.
    keys = [name for name in record.variations if f"{key}.".startswith(f"{name}.")]
    if not keys or as_numbers(record.variations[keys[0]]) is None:
        raise InputError(f"{folder}: this sweep does not vary {key}, as the diagram does")
    column, found = list(record.variations).index(keys[0]), []
    for texts, result in zip(itertools.product(*record.variations.values()), results, strict=True):
        if result:
            last = result.history_row(-1)
            measures = standard_measures(result.mesh, result.densities(-1), result.species_names)
            measures |= {name: last[name] for name in result.measure_names}
            if not measures.keys() & set(report["measures"]):
                missing = ", ".join(report["measures"])
                raise InputError(f"{folder}: its runs lack the diagram's measures: {missing}")
            found.append(((as_numbers([texts[column]]) or [np.nan])[0], measures))
    return found
