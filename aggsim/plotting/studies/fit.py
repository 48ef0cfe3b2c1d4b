"""A fitted model over its data, with the residuals below."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure

from aggsim.arrays import Array
from aggsim.plotting import canvas
from aggsim.plotting.canvas import COLORMAP, add_legend_beside, new_figure, safe_text
from aggsim.studies.fitting.series import MeasuredSeries, series_slices
from aggsim.studies.fitting.study import Fit

# The most curves that can be told apart in one panel.
MAX_CURVES = 8
# The most maps that fit side by side.
MAX_MAPS = 4
# More points than this are rasterized, which keeps a PDF small.
MAX_VECTOR_POINTS = 1500
_RESIDUAL_LABEL = "data − model"


def draw_fit(fit: Fit) -> Figure:
    """Return a figure with a part for each measured quantity, titled with the fitted values."""
    heights = [6.0 if series.points.shape[1] == 2 else 4.0 for series in fit.data]
    figure = new_figure(8, sum(heights) + 0.3, fit.result.title)
    found = fit.report["parameters"].items()
    values = ", ".join(
        f"{name.removeprefix('parameters.')} = {one['value']:.4g}" for name, one in found
    )
    state = "not converged: " if fit.failure else ""
    figure.suptitle(f"{figure.get_suptitle()}\n{safe_text(state + values, 80)}", fontsize=11)
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for part, series, span in zip(parts, fit.data, series_slices(fit.data), strict=True):
        dimension, model, used = series.points.shape[1], fit.predicted[span], fit.used[span]
        if dimension == 2:
            _draw_maps(part, series, model, used)
            continue
        top, bottom = part.subplots(2, sharex=True, height_ratios=[5, 2])
        if dimension == 0:  # a measure against time
            _draw_points(top, bottom, series.t, series, model, used, "C0")
            top.lines[-1].set_label("data")
            history = fit.result.history
            top.plot(history["t"], history[series.name], "k", lw=1.2, label="model")
            bottom.set_xlabel("t")
            add_legend_beside(top)
        elif dimension == 1:
            _draw_profiles(top, bottom, fit, series, span)
        else:  # each value against the model's, which it equals on the diagonal
            _draw_points(top, bottom, model, series, model, used, "C0")
            top.axline((0, 0), slope=1, color="k", lw=1)
            bottom.set_xlabel("model")
        bottom.axhline(0, color="0.5", lw=0.8, zorder=0)
        bottom.set_ylabel(_RESIDUAL_LABEL)
        top.set_ylabel(safe_text(series.name, 30))
    return figure


def _evenly_spaced_values(values: Array, limit: int) -> Array:
    """Return at most `limit` of the distinct values, evenly spread, with the first and the last."""
    distinct = np.unique(values)
    return np.unique(distinct[np.linspace(0, len(distinct) - 1, limit).round().astype(int)])


def _draw_points(
    top: Axes,
    bottom: Axes,
    along: Array,
    series: MeasuredSeries,
    model: Array,
    used: Any,
    color: Any,
) -> None:
    """Draw measured values with any error bars, and below them the residuals of those fitted."""
    is_many = len(series) > MAX_VECTOR_POINTS / MAX_CURVES
    style: dict[str, Any] = {"color": color, "ms": 1.5 if is_many else 3, "alpha": 0.7}
    style["rasterized"] = len(series) > MAX_VECTOR_POINTS
    top.plot(along, series.values, "o", **style)
    if series.errors is not None:
        ends = series.values - series.errors, series.values + series.errors
        top.vlines(along, *ends, color=color, lw=0.6, alpha=0.6)
    bottom.plot(along[used], (series.values - model)[used], "o", **style)


def _draw_profiles(top: Axes, bottom: Axes, fit: Fit, series: MeasuredSeries, span: slice) -> None:
    """Draw a density on a line: a curve for each time, or for each position if those are fewer."""
    x, model = series.points[:, 0], fit.predicted[span]
    by_position = len(np.unique(x)) < len(np.unique(series.t)) and len(np.unique(x)) <= MAX_CURVES
    along, group = (series.t, x) if by_position else (x, series.t)
    shown = _evenly_spaced_values(group, MAX_CURVES)
    # The last yellow of the map is too faint on white.
    colors = matplotlib.colormaps[COLORMAP](np.linspace(0, 0.88, len(shown)))
    for value, color in zip(shown, colors, strict=True):
        rows = group == value
        used = fit.used[span][rows]
        _draw_points(top, bottom, along[rows], series.rows(rows), model[rows], used, color)
        if by_position:
            curve = along[rows], model[rows]
        else:
            index = int(np.abs(fit.result.t - value).argmin())
            curve = fit.result.x, fit.result.snapshot(index, str(series.species))
        top.plot(*curve, color=color, lw=1.3, label=f"{'x' if by_position else 't'} = {value:.4g}")
    bottom.set_xlabel("t" if by_position else "x")
    count = len(np.unique(group))
    part = f"\n{len(shown)} of {count} times" if count > len(shown) else ""
    add_legend_beside(top, title=f"dots: data\nlines: model{part}")


def _draw_maps(part: SubFigure, series: MeasuredSeries, model: Array, used: Any) -> None:
    """Draw a density in the plane at a few times: the data, the model and the residuals."""
    times = _evenly_spaced_values(series.t[used] if used.any() else series.t, MAX_MAPS)
    panels = part.subplots(3, len(times), sharex=True, sharey=True, squeeze=False)
    shown, residuals = np.isin(series.t, times), series.values - model
    both = np.r_[series.values[shown], model[shown]]
    scale, limit = Normalize(both.min(), both.max()), np.abs(residuals[shown]).max()
    layers = [
        (f"{safe_text(series.name, 20)}, data", series.values, COLORMAP, scale),
        ("model", model, COLORMAP, scale),
        (_RESIDUAL_LABEL, residuals, canvas.DIVERGING_COLORMAP, Normalize(-limit, limit)),
    ]
    for row, (label, values, colors, norm) in zip(panels, layers, strict=True):
        for axes, time in zip(row, times, strict=True):
            rows = series.t == time
            drawn = _draw_map(axes, series.points[rows], values[rows], cmap=colors, norm=norm)
        part.colorbar(drawn, ax=list(row), label=label)
        row[0].set_ylabel("y")
    for above, below, time in zip(panels[0], panels[-1], times, strict=True):
        above.set_title(f"t = {time:.4g}")
        below.set_xlabel("x")


def _draw_map(axes: Axes, points: Array, values: Array, **colors: Any) -> Any:
    """Draw the mean of the replicates at each position: as tiles on a lattice, and else as dots."""
    places, which, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    means = np.bincount(which.ravel(), values) / counts
    (x, column), (y, row) = (np.unique(axis, return_inverse=True) for axis in places.T)
    if len(x) * len(y) > 2 * len(places) or min(len(x), len(y)) < 2:
        axes.set_facecolor("0.85")  # so that a white residual shows
        return axes.scatter(x[column], y[row], min(30, 6000 / len(places)), means, lw=0, **colors)
    tiles = np.full((len(y), len(x)), np.nan)
    tiles[row, column] = means
    axes.set_facecolor("0.6")  # a gap
    return axes.pcolormesh(x, y, tiles, shading="nearest", rasterized=True, **colors)
