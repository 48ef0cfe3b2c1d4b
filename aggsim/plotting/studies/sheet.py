"""The final densities of a sweep, side by side: a phase diagram."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aggsim.errors import InputError
from aggsim.plotting import figures, maps
from aggsim.plotting.canvas import new_figure, safe_text
from aggsim.plotting.request import PlotRequest
from aggsim.plotting.scale import Scale, choose_scale
from aggsim.plotting.selection import PlotSeries, common_dimension
from aggsim.storage.result import Result
from aggsim.studies.accuracy.steadiness import is_steady
from aggsim.studies.sweep.record import SweepRecord
from aggsim.studies.sweep.values import abridged_labels

# The most values that are shown of each of two keys. Longer lists are thinned evenly.
MAX_PANELS_PER_SIDE = 12
# The most values that are shown if only one key varies.
MAX_PANELS_OF_ONE_KEY = 48
_PANEL_INCHES = 1.45  # the width of one panel


def draw_contact_sheet(
    record: SweepRecord, results: Sequence[Result | None], request: PlotRequest
) -> Figure:
    """Return a figure with a panel for the final density, or a field, of each run of a sweep.

    As in the heat map, the first key runs across and the second upwards. `results` has None for a
    run that has not finished.
    """
    names = [
        [f"{key.removeprefix('parameters.')} = {value}" for value in abridged_labels(values)]
        for key, values in record.variations.items()
        if len(values) > 1
    ] or [[""]]
    if len(names) > 2:
        raise InputError(f"{record.title}: a sheet of densities has room for two varied keys only")
    table = _run_index_by_panel(names)
    runs = {index: result for index in table[table >= 0].tolist() if (result := results[index])}
    if not runs:
        raise InputError(f"{record.title}: none of the runs that the sheet shows has finished")
    shown = request._replace(sources=list(runs.values())).results()
    series = {
        index: PlotSeries(result, "", [len(result.t) - 1])
        for index, result in zip(runs, shown, strict=True)
    }
    dimension = common_dimension(shown)
    scale = choose_scale("density", list(series.values()), request.log, request.species)
    steady = {index: is_steady(result) for index, result in runs.items()}

    rows, columns = table.shape
    high = _PANEL_INCHES * (maps.aspect_ratio(shown[0]) if dimension > 1 else 0.75)
    width = max(5, columns * _PANEL_INCHES + 0.9 + (0.9 if dimension > 1 else 0))
    high += 0.25 if len(names) == 1 else 0  # for a title above every row
    figure = new_figure(width, rows * high + 1, record.title)
    panels = figure.subplots(rows, columns, squeeze=False)
    same_domain = len({result.mesh.domain for result in shown}) == 1
    for (row, column), index in np.ndenumerate(table):
        axes: Axes = panels[row][column]
        if index in series:
            _draw_panel(axes, series[index], scale, any(steady.values()) and not steady[index])
            axes.tick_params(
                labelleft=column == 0 or not same_domain,
                labelbottom=row + 1 == rows or table[row + 1, column] < 0 or not same_domain,
            )
        else:
            axes.set(xticks=[], yticks=[], frame_on=False, visible=index >= 0)
            axes.text(0.5, 0.5, "no result", ha="center", color="0.4", transform=axes.transAxes)
        across, up = divmod(index, len(names[1])) if len(names) == 2 else (index, None)
        if up is None or row == 0:
            axes.set_title(safe_text(names[0][across], 20, lines=2), fontsize=9)
        if up is not None and column == 0:
            axes.set_ylabel(safe_text(names[1][up], 18, lines=2))
    if dimension > 1:
        maps.add_colorbar(figure, panels, scale, dimension)
    else:
        figure.supylabel(f"{scale.axis_label} against x", fontsize=9)
    maps.add_legend(figure, scale)
    return figure


def _run_index_by_panel(names: list[list[str]]) -> np.ndarray:
    """Return the index of the run in each panel, by [row, column], or -1 for an empty place."""
    if len(names) == 2:
        across, up = (
            figures.evenly_spaced_indices(len(values), MAX_PANELS_PER_SIDE) for values in names
        )
        return np.add.outer(up[::-1], np.multiply(across, len(names[1])))
    chosen = figures.evenly_spaced_indices(len(names[0]), MAX_PANELS_OF_ONE_KEY)
    rows = math.ceil(len(chosen) / (6 if len(chosen) <= 30 else 8))
    columns = math.ceil(len(chosen) / rows)
    return np.reshape(chosen + [-1] * (-len(chosen) % columns), (-1, columns))


def _draw_panel(axes: Axes, series: PlotSeries, scale: Scale, is_unsteady: bool) -> None:
    """Draw one run's final density without labels, and mark it if it is not yet steady."""
    figures.draw_density(axes, series, scale)
    if legend := axes.get_legend():
        legend.remove()
    axes.set(title="", xlabel="", ylabel="")
    axes.tick_params(labelsize=7)
    if is_unsteady:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        axes.text(
            0.04, 0.96, "not yet steady", va="top", size=7, bbox=box, transform=axes.transAxes
        )
