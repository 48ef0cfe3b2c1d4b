"""The kinds of figure, each assembled from its panels, or drawn into the user's own axes."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aggsim.errors import InputError
from aggsim.plotting import curves, histories, maps, particles
from aggsim.plotting.canvas import DPI, add_legend_beside, new_figure
from aggsim.plotting.colours import legend_patches
from aggsim.plotting.projections import PlaneView, line_profile, plane_views, profile_function
from aggsim.plotting.request import DIMENSIONS_BY_KIND, HISTORY_KINDS, PlotRequest
from aggsim.plotting.scale import Scale, choose_scale
from aggsim.plotting.selection import (
    PlotSeries,
    common_dimension,
    common_title,
    is_drawn_as_particles,
    is_over_time,
    is_steady_state,
    result_labels,
    select_snapshots,
    shown_species,
)
from aggsim.storage.result import Result

# A figure of more maps or surfaces than this is refused.
MAX_PANELS = 100
# The most snapshots in a space–time diagram; a longer run is thinned evenly.
_MAX_TIME_ROWS = 600


def require_suitable_kind(kind: str, results: Sequence[Result]) -> int:
    """Return the results' dimension, or raise an InputError if this kind cannot show it."""
    dimension, has_particles = common_dimension(results), any(one.has_particles for one in results)
    if dimension not in DIMENSIONS_BY_KIND[kind]:
        fitting = [name for name, fits in DIMENSIONS_BY_KIND.items() if dimension in fits]
        if not has_particles:
            fitting.remove("particles")
        raise InputError(
            f"{results[0].name}: a {kind} plot does not fit a {dimension}D result; "
            f"choose from {', '.join([*fitting, *HISTORY_KINDS])}"
        )
    if kind == "particles" and not has_particles:
        results[0].particle_state(0)  # which says that there are none
    return dimension


def choose_series(
    kind: str, results: Sequence[Result], times: Sequence[float], species: str | None
) -> list[PlotSeries]:
    """Return the snapshots that a kind of plot shows, once it is known to fit the request.

    Without `times` it takes up to five, and fewer where they would crowd the picture.
    """
    shown = shown_species(results, species)
    if times and (kind in HISTORY_KINDS or is_over_time(kind, results[0])):
        raise InputError(f"--time: a {kind} plot shows the whole run")
    if species and shown and kind in ("energy", "measures"):
        raise InputError(f"--species: a plot of the {kind} is of all species together")
    if kind in HISTORY_KINDS:
        if all(map(is_steady_state, results)):
            cause = f"a steady state has no {kind} over time; `aggsim info` prints its values"
            raise InputError(f"{results[0].name}: {cause}")
        return select_snapshots(results, (), 1)
    dimension = require_suitable_kind(kind, results)
    if is_over_time(kind, results[0]):
        for result in results:
            if len(result.t) < 2:
                raise InputError(f"{result.name}: a {kind} plot needs two snapshots or more")
        rows = (evenly_spaced_indices(len(result.t), _MAX_TIME_ROWS) for result in results)
        return list(map(PlotSeries, results, result_labels(results), rows))
    if dimension == 1 or kind == "radial":
        count = 3 if shown else 5
        return select_snapshots(results, times, count if len(results) == 1 else 1)
    series = select_snapshots(results, times, 3 if kind == "surface" else 4)
    if len(series) * len(series[0].indices) > MAX_PANELS:
        raise InputError(f"that makes more than {MAX_PANELS} panels; give fewer files or times")
    return series


def draw(
    kind: str,
    results: Sequence[Result],
    times: Sequence[float] = (),
    log: bool = False,
    species: str | None = None,
) -> Figure:
    """Return a figure of one kind, for one result or for several side by side."""
    title, series = common_title(results), choose_series(kind, results, times, species)
    if kind == "energy":
        figure = new_figure(7.5 if len(results) > 1 else 6, 3.6, title)
        histories.draw_energy(figure.subplots(), series, log)
    elif kind == "diagnostics":
        figure = new_figure(12, 5.4, title)
        histories.draw_diagnostics(figure, series, log, shown_species(results, species))
    elif kind == "measures":
        figure = _draw_measures(series, title, log)
    elif is_over_time(kind, results[0]):
        figure = new_figure(6.5, 1 + 3 * len(series), title)
        scale = choose_scale(kind, series, log, species)
        panels = figure.subplots(len(series), 1, squeeze=False)
        for one, (axes,) in zip(series, panels, strict=True):
            draw_one = (
                particles.draw_trajectories
                if is_drawn_as_particles(kind, one.result)
                else maps.draw_spacetime
            )
            draw_one(axes, one, scale)
        if not all(is_drawn_as_particles(kind, result) for result in results):
            maps.add_colorbar(figure, panels, scale)
        maps.add_legend(figure, scale)
    else:
        figure = draw_snapshots(kind, series, choose_scale(kind, series, log, species), title)
    return figure


def draw_into_axes(axes: Axes, request: PlotRequest) -> None:
    """Draw one kind of plot into the user's axes, or raise an InputError if it does not fit."""
    results, (_, kind, times, species, _, log) = request.results(), request
    if not isinstance(axes, Axes):
        raise InputError(f"ax: one Matplotlib Axes is needed, not a {type(axes).__name__}")
    if kind in ("overview", "diagnostics"):
        raise InputError(f"ax: the {kind} has several panels; choose another kind, or give no ax")
    if (kind == "surface") != (axes.name == "3d"):
        raise InputError("ax: a surface, and only a surface, needs axes with projection='3d'")
    series = choose_series(kind, results, times, species)
    over_time = is_over_time(kind, results[0])
    if kind == "energy":
        histories.draw_energy(axes, series, log)
    elif kind == "measures":
        histories.draw_measures(axes, series, histories.measure_names(series), log)
        if len(series) > 1 or len(results[0].measure_names) > 1:
            add_legend_beside(axes)
    elif profile := profile_function(kind, results[0]):
        curves.draw_curves(axes, series, choose_scale(kind, series, log, species), profile)
    elif len(results) > 1 or len(times) > 1:
        raise InputError(f"ax: it has room for one {kind} map, so give one result and one time")
    else:
        (one,) = series if times or over_time else select_snapshots(results, (), 1)
        # Twice, since the views of a lone 3D result are along all three axes.
        scale = choose_scale(kind, [one, one], log, species)
        if kind == "surface":
            maps.draw_surface(axes, one, one.indices[0], scale)
        elif kind == "particles" and over_time:
            particles.draw_trajectories(axes, one, scale)
        elif kind == "particles":
            particles.draw_particles(axes, PlaneView(one), one.indices[0], scale)
            axes.set_ylabel("y")
        else:
            maps.add_colorbar(axes.figure, [axes], scale, one.result.mesh.dimension)
            (maps.draw_spacetime if kind == "spacetime" else draw_density)(axes, one, scale)
        if len(scale.palette) > 1:
            axes.legend(handles=legend_patches(scale.palette), loc="upper right", frameon=True)


def draw_density(axes: Axes, series: PlotSeries, scale: Scale) -> None:
    """Draw a series' last snapshot in one panel, without a colour bar. 3D is seen along z."""
    last = series._replace(indices=series.indices[-1:])
    if series.result.mesh.dimension == 1:
        curves.draw_curves(axes, [last], scale, line_profile)
    else:
        maps.draw_map(axes, PlaneView(last), last.indices[0], scale, tuple(axes.bbox.size))
        axes.set_ylabel("y")


def draw_snapshots(
    kind: str, series: Sequence[PlotSeries], scale: Scale, title: str, dpi: int = DPI
) -> Figure:
    """Return a figure of the snapshots as curves, surfaces or maps. An overview adds energy."""
    columns = len(series[0].indices)
    with_energy = kind == "overview" and not all(is_steady_state(one.result) for one in series)
    if profile := profile_function(kind, series[0].result):
        width = (6.5 if len(series) == 1 else 8.5) + (3 if with_energy else 0)
        figure = new_figure(width, max(3.5, 0.3 * columns * len(series)), title, dpi)
        ratios = [3, 2] if with_energy else [3]
        panels = figure.subplots(1, len(ratios), squeeze=False, width_ratios=ratios)[0]
        curves.draw_curves(panels[0], series, scale, profile)
        if with_energy:
            _draw_energy_or_mass(panels[1], series, scale, details=False)
        return figure
    if kind == "surface":
        figure = new_figure(3.9 * columns + 0.3, 3.4 * len(series), title, dpi)
        maps.draw_surfaces(figure, series, scale)
        return figure
    # In inches: a panel's side, and room for labels, the colour bar and the legend.
    rows = len(plane_views(series))
    side = 2.2 if columns * rows > 1 else 3.6
    width = columns * (side + 0.15) + 1.6 + (0.4 if len(series) > 1 else 0)
    height = rows * (side * maps.aspect_ratio(series[0].result) + 0.9)
    height += 0.3 if len(scale.palette) > 1 else 0
    if not with_energy:
        figure = new_figure(width, height, title, dpi)
        dots = particles.draw_particles if kind == "particles" else None
        maps.draw_maps(figure, series, scale, side * dpi, dots)
        return figure
    below = max(1.9, 0.3 * len(series))
    figure = new_figure(max(width, 6.5), height + below, title, dpi)
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, below]).flat
    maps.draw_maps(upper, series, scale, side * dpi)
    _draw_energy_or_mass(lower.subplots(), series, scale, details=True)
    return figure


def _draw_energy_or_mass(
    axes: Axes, series: Sequence[PlotSeries], scale: Scale, details: bool
) -> None:
    """Draw the energy against time, or the masses if there is a reaction, as they say more."""
    if not any(one.result.mass_may_change for one in series):
        histories.draw_energy(axes, series, log=False, details=details)
        return
    histories.draw_diagnostic(axes, "mass", series, False, list(scale.palette))
    axes.margins(x=0)
    if details and len(axes.lines) > 1:
        add_legend_beside(axes)


def _draw_measures(series: Sequence[PlotSeries], title: str, log: bool) -> Figure:
    """Return a figure with a panel for each measure against time, up to three to a row."""
    names = histories.measure_names(series)
    rows = math.ceil(len(names) / 3)
    columns = math.ceil(len(names) / rows)
    width = 2 + 3.4 * columns + (1.5 if len(series) > 1 else 0)
    figure = new_figure(width, 0.6 + 2.7 * rows, title)
    for number, name in enumerate(names, 1):
        histories.draw_measures(figure.add_subplot(rows, columns, number), series, [name], log)
    if len(series) > 1:
        lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
        add_legend_beside(figure.axes[columns - 1], handles=list(lines.values()))
    return figure


def evenly_spaced_indices(count: int, limit: int) -> list[int]:
    """Return at most `limit` evenly spaced indices of `count`, with the first and the last."""
    taken = min(count, limit)
    return [k * (count - 1) // max(1, taken - 1) for k in range(taken)]
