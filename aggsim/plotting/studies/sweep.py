"""A sweep's summary: a heat map for two varied keys, and otherwise curves."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aggsim.arrays import Array, Mask
from aggsim.errors import InputError
from aggsim.plotting import canvas
from aggsim.plotting.canvas import legend_label, new_figure, nth_color, safe_text
from aggsim.plotting.request import PlotRequest
from aggsim.plotting.studies.sheet import draw_contact_sheet
from aggsim.studies.steady.branches.folder import holds_diagram
from aggsim.studies.sweep.record import PICTURE, SweepRecord, curves, read_folder
from aggsim.studies.sweep.summary import RunReport
from aggsim.studies.sweep.values import abridged_labels, as_numbers

# The kinds of plot that fit a sweep's folder.
KINDS = ("overview", "measures", "density")
# The fields of a report that are drawn if the runs have no measures.
_DEFAULT_QUANTITIES = ("final_energy", "peak_density", "second_moment")
# The most values that are named along an axis.
_MAX_TICKS = 12
# A legend of more curves than this is left out.
_MAX_LEGEND_ENTRIES = 15
# The style of a carried sweep where its key rises.
_RISING: dict[str, Any] = {"marker": ">", "linestyle": "-", "ms": 6.5}
# The style where the key falls, which differs so that hysteresis can be seen.
_FALLING: dict[str, Any] = {"marker": "<", "linestyle": "--", "ms": 5}


def draw_folder(request: PlotRequest) -> Figure:
    """Return a figure of a folder's latest sweep: its summary, final densities or fields."""
    folder, kind, field = request.folders[0], request.kind, request.field
    if request.times or request.sources[1:]:
        raise InputError(f"{folder}: a sweep's folder is drawn alone, and without --time")
    if holds_diagram(folder) and not (folder / "summary.csv").exists():
        raise InputError(f"{folder}: a diagram has no kind {kind}; its files branch_N.h5 have")
    if kind not in KINDS:
        raise InputError(f"{folder}: a sweep is drawn as {', '.join(KINDS)}, and not as {kind}")
    record, results = read_folder(folder)
    if kind == "density" or (field is not None and kind == "overview"):
        return draw_contact_sheet(record, results, request)
    if field is not None:
        raise InputError(f"{folder}: a field can be chosen only for the kind density")
    if request.species:
        raise InputError(f"{folder}: a species can be chosen only for the kind density")
    reports = [RunReport.of(result, 0) if result else RunReport() for result in results]
    if kind == "measures" and not any(report.measures for report in reports):
        raise InputError(f"{folder}: its runs have no measures; add some under `measures`")
    return draw_sweep(record, reports, request.log)


def save_summary_picture(folder: Path, record: SweepRecord, reports: Sequence[RunReport]) -> None:
    """Write summary.png into the folder of a sweep that has just run."""
    with canvas.plot_style():
        canvas.save(draw_sweep(record, reports), folder / PICTURE)


def draw_sweep(record: SweepRecord, reports: Sequence[RunReport], log: bool = False) -> Figure:
    """Return a figure of the runs' final measures against the varied keys.

    Without measures it shows the energy, the peak density and the second moment. Runs that failed
    are left blank.
    """
    measures = dict.fromkeys(name for report in reports for name in report.measures)
    panels = {name: [one.measures.get(name) for one in reports] for name in measures}
    if not measures:
        for name in _DEFAULT_QUANTITIES:
            panels[name.replace("_", " ")] = [getattr(report, name) for report in reports]
    unsteady = np.array([report.steady is False for report in reports])
    # Where nothing is steady, and nothing suggests that it should be, marks would be clutter.
    unsteady &= bool(record.carry or measures or any(report.steady for report in reports))
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = -(-len(panels) // columns)
    height = 3.5 * rows + (0.7 if columns == 1 else 0)
    figure = new_figure(max(6.5, 4 * columns), height, record.title)
    places = [figure.add_subplot(rows, columns, number + 1) for number in range(len(panels))]
    for axes, (name, numbers) in zip(places, panels.items(), strict=True):
        values = np.array(numbers, float)
        known = values[np.isfinite(values)]
        # An order parameter that vanishes is at its best on a linear scale.
        is_wide = (
            not measures and len(known) and 0 < canvas.LOG_AXIS_SPAN * known.min() < known.max()
        )
        scale = "log" if is_wide or (log and (known > 0).any()) else "linear"
        if len(record.variations) == 2 and not record.carry:
            _draw_heat_map(axes, record, values, unsteady, safe_text(name, 40), scale)
        else:
            _draw_curves(axes, record, values, unsteady)
            axes.set(ylabel=safe_text(name, 40), yscale=scale)
    _add_legend(places[columns - 1], bool(unsteady.any()))
    return figure


def _add_legend(axes: Axes, has_unsteady: bool) -> None:
    """Add a legend of the curves unless they are too many, and explain any hollow markers."""
    named = {line.get_label(): line for line in axes.lines if str(line.get_label())[0] != "_"}
    if len(named) > _MAX_LEGEND_ENTRIES:
        named = {}
    if axes.images:
        if has_unsteady:
            axes.set_title("○ not yet steady", loc="right", fontsize=8)
        return
    if has_unsteady:
        hollow = next(line for line in axes.lines if line.get_markerfacecolor() == "white")
        marker = hollow.get_marker()
        named[" not yet steady"] = Line2D([], [], ls="", marker=marker, color="0.3", mfc="white")
    if named:
        axes.legend(named.values(), map(str, named), loc="upper left", bbox_to_anchor=(1.01, 1))


def _set_categorical_ticks(axis: Axis, key: str, values: list[str]) -> None:
    """Label an axis with a key, and its ticks 0, 1, … with the key's values, thinned to fit."""
    shown = range(0, len(values), -(-len(values) // _MAX_TICKS))
    names = [safe_text(values[index], 16, lines=2) for index in shown]
    # About 32 characters fit side by side under a panel.
    crowded = axis is axis.axes.xaxis and len(names) * max(map(len, names)) > 32
    axis.set_ticks(shown, names, **({"rotation": 45, "ha": "right"} if crowded else {}))  # type: ignore[arg-type]
    axis.set_label_text(_axis_label(key))


def _axis_label(key: str) -> str:
    """Return a key's name as it stands on an axis."""
    return safe_text(key.removeprefix("parameters."), 40)


def _set_up_x_axis(axes: Axes, key: str, values: list[str]) -> Array:
    """Set up the horizontal axis for a key, and return the position of each value on it."""
    if (numbers := as_numbers(values)) is None:
        distinct = list(dict.fromkeys(values))
        _set_categorical_ticks(axes.xaxis, key, distinct)
        return np.array([distinct.index(value) for value in values], float)
    x = np.array(numbers)
    gaps = np.diff(np.unique(x))
    is_equispaced = len(gaps) > 1 and gaps.max() < 1.01 * gaps.min()  # allowing for rounded values
    is_wide = 0 < canvas.LOG_AXIS_SPAN * x.min() < x.max() and not is_equispaced
    axes.set(xlabel=_axis_label(key), xscale="log" if is_wide else "linear")
    return x


def _monotone_segments(x: Array) -> list[tuple[range, bool]]:
    """Split x into monotone segments, and return the indices of each and whether it rises.

    Neighbouring segments share their turning point.
    """
    segments, start, way = [], 0, 0.0
    for index, step in enumerate(np.sign(np.diff(x))):
        if step * way < 0:
            segments.append((range(start, index + 1), way > 0))
            start = index
        way = step or way
    return [*segments, (range(start, len(x)), way >= 0)]


def _draw_curves(axes: Axes, record: SweepRecord, values: Array, unsteady: Mask) -> None:
    """Draw one quantity against one key, with a curve for each setting of the other keys.

    `values` and `unsteady` have an entry for each run. A run that is not yet steady is hollow.
    """
    variations, carry, thresholds = record.variations, record.carry, record.thresholds
    key, members = curves(variations, carry)
    x = _set_up_x_axis(axes, key, variations[key])
    others = {
        _axis_label(name): abridged_labels(row) for name, row in variations.items() if name != key
    }
    settings = itertools.product(*([f"{k} = {v}" for v in row] for k, row in others.items()))
    for number, (runs, setting) in enumerate(zip(map(np.array, members), settings, strict=True)):
        color, alone = nth_color(number, len(members)), len(members) == 1
        segments = _monotone_segments(x) if carry else [(x.argsort(), True)]
        for points, rises in segments:
            style: dict[str, Any] = {"marker": "o", "ms": 4}
            words = list(setting)
            if carry:
                style = _RISING if rises else _FALLING
                words.append(f"{_axis_label(key)} {'rising' if rises else 'falling'}")
            style = style | {"color": "C1" if alone and not rises else color}
            label = legend_label(", ".join(words), 50) if words else "_"
            at, y, hollow = x[points], values[runs[points]], unsteady[runs[points]]
            axes.plot(at, y, label=label, lw=1.2, **style)
            if hollow.any():
                style |= {"linestyle": "", "mfc": "white"}
                axes.plot(at[hollow], y[hollow], **style)
        if thresholds and (threshold := thresholds[number]) is not None:
            label = f" linear threshold, {threshold:.4g}" if alone else " linear threshold"
            axes.axvline(threshold, color="0.4" if alone else color, ls=":", label=label, zorder=1)


def _draw_heat_map(
    axes: Axes, record: SweepRecord, values: Array, unsteady: Mask, name: str, scale: str
) -> None:
    """Draw one quantity in colour, with the first key across and the second upwards."""
    table = values.reshape(len(next(iter(record.variations.values()))), -1)
    image = axes.imshow(
        table.T, canvas.COLORMAP, scale, origin="lower", aspect="auto", interpolation="nearest"
    )
    if unsteady.any():
        axes.plot(*np.nonzero(unsteady.reshape(table.shape)), "o", ms=4, mec="0.2", mfc="white")
    axes.figure.colorbar(image, ax=axes, label=name)
    for axis, (key, texts) in zip((axes.xaxis, axes.yaxis), record.variations.items(), strict=True):
        _set_categorical_ticks(axis, key, abridged_labels(texts))
