"""The kinds of picture, each put together from its panels."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aggsim.errors import InputError
from aggsim.plotting import curves, histories, maps, particles
from aggsim.plotting.canvas import DPI, legend_beside, new_figure
from aggsim.plotting.colours import Palette, SpeciesColor, species_colors
from aggsim.plotting.scale import Scale
from aggsim.plotting.selection import (
    Series,
    common_dimension,
    common_title,
    is_steady_state,
    own_species,
    select,
    shown_species,
)
from aggsim.storage.field_view import FieldView
from aggsim.storage.result import Result

# The dimensions that each kind fits. An overview is the density above the energy.
DIMENSIONS = {
    "overview": (1, 2, 3),
    "density": (1, 2, 3),
    "surface": (2,),
    "spacetime": (1,),
    "radial": (2, 3),
    "particles": (1, 2, 3),
}
# The kinds that draw quantities against time, and so fit any dimension.
HISTORIES = ("energy", "diagnostics", "measures")
# A figure of more maps or surfaces than this is refused.
MAX_PANELS = 100
# The most snapshots in a space–time diagram; a longer run is thinned evenly.
_SPACETIME_ROWS = 600
# A species whose peak is between these shares of the greatest is magnified in a map.
_FAINT = (1e-6, 0.1)


def require_fit(kind: str, results: Sequence[Result]) -> int:
    """Return the results' dimension, or raise an InputError if this kind cannot show it."""
    dimension = common_dimension(results)
    if dimension not in DIMENSIONS[kind]:
        fitting = [name for name, fits in DIMENSIONS.items() if dimension in fits]
        if not any(result.has_particles for result in results):
            fitting.remove("particles")
        raise InputError(
            f"{results[0].name}: a {kind} plot does not fit a {dimension}D result; "
            f"choose from {', '.join([*fitting, *HISTORIES])}"
        )
    if kind == "particles" and not any(result.has_particles for result in results):
        results[0].particle_state(0)  # which says that there are none
    return dimension


def is_over_time(kind: str, results: Sequence[Result]) -> bool:
    """Whether a kind of plot has x across and time upwards. Particles on a line show as paths."""
    return kind == "spacetime" or (kind == "particles" and results[0].mesh.dimension == 1)


def of_field(
    kind: str, results: Sequence[Result], field: str | None, species: str | None
) -> Sequence[Result]:
    """Return the results with a field in the place of their density, if one is named."""
    if field is None:
        return results
    if species is not None:
        raise InputError("choose one of --field and --species")
    if kind in HISTORIES:
        raise InputError(f"--field: a plot of the {kind} shows no snapshots")
    return [FieldView(result, field) for result in results]


def choose(
    kind: str, results: Sequence[Result], times: Sequence[float], species: str | None
) -> list[Series]:
    """Return the snapshots that a kind of plot shows, once it is known to fit the request.

    Without `times` it takes up to five, and fewer where they would crowd the picture.
    """
    shown = shown_species(results, species)
    if times and (kind in HISTORIES or is_over_time(kind, results)):
        raise InputError(f"--time: a {kind} plot shows the whole run")
    if species and shown and kind in ("energy", "measures"):
        raise InputError(f"--species: a plot of the {kind} is of all species together")
    if kind in HISTORIES:
        if all(map(is_steady_state, results)):
            cause = f"a steady state has no {kind} over time; `aggsim info` prints its values"
            raise InputError(f"{results[0].name}: {cause}")
        return select(results, (), 1)
    dimension = require_fit(kind, results)
    if is_over_time(kind, results):
        for result in results:
            if len(result.t) < 2:
                raise InputError(f"{result.name}: a {kind} plot needs two snapshots or more")
        series = select(results, (), 1)
        return [one._replace(indices=evenly(len(one.result.t), _SPACETIME_ROWS)) for one in series]
    if dimension == 1 or kind == "radial":
        count = 3 if shown else 5
        return select(results, times, count if len(results) == 1 else 1)
    series = select(results, times, 3 if kind == "surface" else 4)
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
    title, series = common_title(results), choose(kind, results, times, species)
    if kind == "energy":
        figure = new_figure(7.5 if len(results) > 1 else 6, 3.6, title)
        histories.draw_energy(figure.subplots(), series, log)
    elif kind == "diagnostics":
        figure = new_figure(12, 5.4, title)
        histories.draw_diagnostics(figure, series, log, shown_species(results, species))
    elif kind == "measures":
        figure = _draw_measures(series, title, log)
    elif is_over_time(kind, results):
        figure = new_figure(6.5, 1 + 3 * len(series), title)
        scale = scale_of(kind, series, log, species)
        panels = figure.subplots(len(series), 1, squeeze=False)
        for one, (axes,) in zip(series, panels, strict=True):
            draw_over_time(axes, kind, one, scale)
        if not all(as_dots(kind, one) for one in series):
            maps.add_colorbar(figure, panels, scale)
        maps.add_legend(figure, scale)
    else:
        figure = draw_snapshots(kind, series, scale_of(kind, series, log, species), title)
    return figure


def as_dots(kind: str, series: Series) -> bool:
    """Whether a result is drawn by its particles. One without any shows its density beside them."""
    return kind == "particles" and series.result.has_particles


def draw_over_time(axes: Axes, kind: str, series: Series, scale: Scale) -> None:
    """Draw a 1D run with x across and time upwards, as paths or as a heat map."""
    (particles.draw_paths if as_dots(kind, series) else maps.draw_spacetime)(axes, series, scale)


def profile_of(kind: str, series: Sequence[Series]) -> curves.Profile | None:
    """Return the function that makes a curve of a snapshot, or None if it is drawn as a map."""
    if kind == "radial":
        return curves.radial_profile
    return curves.along_x if series[0].result.mesh.dimension == 1 else None


def scale_of(kind: str, series: Sequence[Series], log: bool, species: str | None = None) -> Scale:
    """Return one scale of density for all these snapshots, with the colours of the species."""
    results = [one.result for one in series]
    colors = species_colors(results)
    palette = {name: SpeciesColor(colors[name]) for name in shown_species(results, species)}
    label = results[0].field if isinstance(results[0], FieldView) else ""
    profile = None if is_over_time(kind, results) else profile_of(kind, series)
    signed = {name for result in results for name, is_signed in result.signed.items() if is_signed}
    if signed and (not palette or signed & palette.keys()):
        return _signed_scale(series, profile, palette, log, label)
    return _density_scale(kind, series, profile, palette, log)._replace(label=label)


def _signed_scale(
    series: Sequence[Series],
    profile: curves.Profile | None,
    palette: Palette,
    log: bool,
    label: str,
) -> Scale:
    """Return a scale that is centred on 0.

    Colours that tell the sign cannot tell the species too, so a map shows the first signed one.
    """
    if profile:
        pictures = [
            profile(result, i, name)[1]
            for result, _, indices in series
            for i in indices
            for name in own_species(result, palette)
        ]
        return Scale.of_signed(pictures, log)._replace(palette=palette, label=label or "value")
    names = [name for name in palette if any(one.result.signed.get(name) for one in series)][:1]
    layers = (view.layers(i, names) for view in maps.views(series) for i in view.series.indices)
    scale = Scale.of_signed((one for layer in layers for one in layer.values()), log)
    shown = {name: palette[name] for name in names}
    return scale._replace(palette=shown, label=label or next(iter(names), "ρ"))


def _density_scale(
    kind: str,
    series: Sequence[Series],
    profile: curves.Profile | None,
    palette: dict[str, SpeciesColor],
    log: bool,
) -> Scale:
    """Return a scale that starts at 0. In a map, a species that would be faint is magnified."""
    if profile:
        drawn = [
            np.array([profile(result, i, name)[1] for name in own_species(result, palette)])
            for result, _, indices in series
            for i in indices
        ]
        scale = Scale.of((one.max(axis=0) for one in drawn), log)
        return scale._replace(palette=palette, least=min(float(one.min()) for one in drawn))
    views = [view for view in maps.views(series) if not as_dots(kind, view.series)]
    panels = [(view, i) for view in views for i in view.series.indices]
    if len(palette) > 1 and kind != "surface":
        peaks = dict.fromkeys(palette, 0.0)
        for view, i in panels:
            for name, layer in view.layers(i, palette).items():
                peaks[name] = max(peaks[name], float(layer.max()))
        for name, peak in peaks.items():
            if peak and _FAINT[0] < (share := peak / max(peaks.values())) < _FAINT[1]:
                palette[name] = SpeciesColor(
                    palette[name].color, 10 ** math.floor(-math.log10(share))
                )
    pictures = (maps.summed(view.layers(i, palette), palette) for view, i in panels)
    return Scale.of(pictures, log)._replace(palette=palette)


def draw_density(axes: Axes, series: Series, scale: Scale) -> None:
    """Draw a series' last snapshot in one panel, without a colour bar. 3D is seen along z."""
    last = series._replace(indices=series.indices[-1:])
    if series.result.mesh.dimension == 1:
        curves.draw_curves(axes, [last], scale, curves.along_x)
    else:
        maps.draw_map(axes, maps.View(last, 0, 1), last.indices[0], scale, tuple(axes.bbox.size))
        axes.set_ylabel("y")


def draw_snapshots(
    kind: str, series: Sequence[Series], scale: Scale, title: str, dpi: int = DPI
) -> Figure:
    """Return a figure of the snapshots as curves, surfaces or maps. An overview adds energy."""
    columns = len(series[0].indices)
    with_energy = kind == "overview" and not all(is_steady_state(one.result) for one in series)
    if profile := profile_of(kind, series):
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
    side = 2.2 if columns > 1 or len(maps.views(series)) > 1 else 3.6
    width = columns * (side + 0.15) + 1.6 + (0.4 if len(series) > 1 else 0)
    height = len(maps.views(series)) * (side * maps.panel_shape(series[0].result) + 0.9)
    height += 0.3 if len(scale.palette) > 1 else 0
    if not with_energy:
        figure = new_figure(width, height, title, dpi)
        dots = particles.draw_dots if kind == "particles" else None
        maps.draw_maps(figure, series, scale, side * dpi, dots)
        return figure
    below = max(1.9, 0.3 * len(series))
    figure = new_figure(max(width, 6.5), height + below, title, dpi)
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, below]).flat
    maps.draw_maps(upper, series, scale, side * dpi)
    _draw_energy_or_mass(lower.subplots(), series, scale, details=True)
    return figure


def _draw_energy_or_mass(axes: Axes, series: Sequence[Series], scale: Scale, details: bool) -> None:
    """Draw the energy against time, or the masses if there is a reaction, as they say more."""
    if not any(one.result.has_reaction for one in series):
        histories.draw_energy(axes, series, log=False, details=details)
        return
    histories.draw_panel(axes, "mass", series, False, list(scale.palette))
    axes.margins(x=0)
    if details and len(axes.lines) > 1:
        legend_beside(axes)


def _draw_measures(series: Sequence[Series], title: str, log: bool) -> Figure:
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
        legend_beside(figure.axes[columns - 1], handles=list(lines.values()))
    return figure


def evenly(count: int, most: int) -> list[int]:
    """Return at most `most` evenly spaced indices of `count`, with the first and the last."""
    taken = min(count, most)
    return [k * (count - 1) // max(1, taken - 1) for k in range(taken)]
