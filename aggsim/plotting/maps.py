"""Densities in colour: heat maps, projections, surfaces and the space–time diagram."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LightSource
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator
from numpy.lib.stride_tricks import sliding_window_view

from aggsim.arrays import Array
from aggsim.plotting.canvas import COLORMAP, safe_text
from aggsim.plotting.colours import densities_times_gains, legend_patches
from aggsim.plotting.projections import PlaneView, plane_views, to_pixels
from aggsim.plotting.scale import DivergingScale, Scale
from aggsim.plotting.selection import PlotSeries, species_to_draw, time_label
from aggsim.storage.result import Result

# An image has at most this many values for each pixel of its panel, so that none is skipped.
_CELLS_PER_PIXEL = 0.875
# The half-width of a spike, as a fraction of the domain's side. The excess over 1/64 keeps
# round-off from deciding on a cell at just that distance.
_SPIKE_RADIUS = (1 + 1e-9) / 64
# The most cells along a side of a surface, which draws a polygon for each.
_MAX_SURFACE_CELLS = 96
# The most cells across a space–time diagram, so that they are fewer than its pixels.
_MAX_SPACETIME_CELLS = 600


def add_colorbar(figure: FigureBase, panels: Any, scale: Scale, dimension: int = 2) -> None:
    """Add a labelled colour bar beside rows of panels."""
    label = _quantity_name(scale)
    if dimension == 3:
        label += " integrated along the line of sight"
    elif not scale.label:
        label = f"density {label}"
    if any(entry.gain > 1 for entry in scale.palette.values()):
        label += ", as magnified"
    if len(scale.palette) > 1:
        label = f"total {label}"
    aspect = 20 * len(panels) ** 0.5
    figure.colorbar(scale.colors(), ax=panels, label=label, pad=0.02, aspect=aspect, shrink=0.9)


def _quantity_name(scale: Scale) -> str:
    """Return the short name of what a map or a surface shows, such as "ρ of red"."""
    name = f"ρ of {safe_text(next(iter(scale.palette)), 24)}" if len(scale.palette) == 1 else "ρ"
    return scale.label or name


def add_legend(figure: Any, scale: Scale) -> None:
    """Add a legend of the species' colours below the figure, if there are several."""
    if len(scale.palette) > 1:
        columns = min(len(scale.palette), max(2, int(figure.bbox.width / figure.dpi / 1.3)))
        patches = legend_patches(scale.palette)
        figure.legend(handles=patches, loc="outside lower center", ncols=columns)


def aspect_ratio(result: Result) -> float:
    """Return the domain's height over its width, kept within what a page can hold."""
    return min(2.0, max(0.3, result.mesh.lengths[1] / result.mesh.lengths[0]))


def draw_maps(
    figure: FigureBase,
    series: Sequence[PlotSeries],
    scale: Scale,
    pixels: float,
    dots: Callable[[Axes, PlaneView, int, Scale], None] | None = None,
) -> None:
    """Fill a figure with heat maps, a row for each view and a column for each time.

    `pixels` is the width of the room that each panel has. `dots` draws in place of a map
    wherever there are particles.
    """
    rows, room = plane_views(series), (pixels, pixels * aspect_ratio(series[0].result))
    panels = figure.subplots(len(rows), len(series[0].indices), squeeze=False, sharey="row")
    for view, row in zip(rows, panels, strict=True):
        for index, axes in zip(view.series.indices, row, strict=True):
            if dots and view.series.result.has_particles:
                dots(axes, view, index, scale)
            else:
                draw_map(axes, view, index, scale, room)
        row[0].set_ylabel(f"{safe_text(view.series.label, 26)}\n{'xyz'[view.up]}".lstrip("\n"))
    if not (dots and all(one.result.has_particles for one in series)):
        add_colorbar(figure, panels, scale, series[0].result.mesh.dimension)
    add_legend(figure, scale)


def draw_map(axes: Axes, view: PlaneView, index: int, scale: Scale, room: Sequence[float]) -> None:
    """Draw one snapshot as a heat map. `room` is the panel's width and height in pixels."""
    mesh, layers = view.series.result.mesh, view.layers(index, scale.palette)
    wide, high = mesh.lengths[view.across], mesh.lengths[view.up]
    per_length = _CELLS_PER_PIXEL * min(room[0] / wide, room[1] / high)
    limits = {axis: max(1, int(per_length * mesh.lengths[axis])) for axis in (view.up, view.across)}
    image, options = scale.paint({name: to_pixels(v, mesh, limits) for name, v in layers.items()})
    extent = (*mesh.domain[view.across], *mesh.domain[view.up])
    axes.imshow(image, origin="lower", extent=extent, interpolation="nearest", **options)
    for name, layer in () if isinstance(scale, DivergingScale) else layers.items():
        _circle_concentrated_peak(
            axes, view, layer, scale.palette[name].color if scale.palette else "white"
        )
    label_map(axes, view, index)
    scale.apply_to_frame(axes)


def label_map(axes: Axes, view: PlaneView, index: int) -> None:
    """Give the panel of one snapshot its lower label, its time and its ticks."""
    result = view.series.result
    axes.set_xlabel("xyz"[view.across])
    if (view.across, view.up) == (0, 1):
        axes.set_title(time_label(result, index))
    # A short side has room for ticks at its ends only, or at one of them.
    lengths, domain = result.mesh.lengths, result.mesh.domain
    for ticks, axis in ((axes.xaxis, view.across), (axes.yaxis, view.up)):
        if (ratio := lengths[axis] / max(lengths[view.across], lengths[view.up])) < 0.45:
            ticks.set_ticks(domain[axis][1:] if ratio < 0.1 else domain[axis])
        else:
            ticks.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def _circle_concentrated_peak(axes: Axes, view: PlaneView, rho: Array, color: str) -> None:
    """Circle the peak if nine tenths of the mass lie close to it.

    A point mass is a few pixels wide, and easily overlooked.
    """
    mesh, (row, column) = view.series.result.mesh, divmod(rho.argmax(), rho.shape[1])
    x, y = mesh.centers[view.across], mesh.centers[view.up]
    dx, dy = mesh.widths[view.across], mesh.widths[view.up]
    near_x = np.abs(x - x[column]) < _SPIKE_RADIUS * mesh.lengths[view.across]
    near_y = np.abs(y - y[row]) < _SPIKE_RADIUS * mesh.lengths[view.up]
    if (dy * near_y) @ rho @ (dx * near_x) > 0.9 * dy @ rho @ dx:
        axes.plot(x[column], y[row], "o", ms=16, mfc="none", mec=color, mew=0.7)


def draw_surfaces(figure: FigureBase, series: Sequence[PlotSeries], scale: Scale) -> None:
    """Fill a figure with surfaces, a row for each file and a column for each time."""
    columns = len(series[0].indices)
    panels = figure.subplots(len(series), columns, squeeze=False, subplot_kw={"projection": "3d"})
    for one, row in zip(series, panels, strict=True):
        for index, axes in zip(one.indices, row, strict=True):
            draw_surface(axes, one, index, scale)
    add_legend(figure, scale)


def draw_surface(axes: Any, series: PlotSeries, index: int, scale: Scale) -> None:
    """Draw a snapshot as a surface, whose height sums the species and whose colour mixes them."""
    result, label, _ = series
    limits = dict.fromkeys((1, 0), _MAX_SURFACE_CELLS)
    layers = PlaneView(series).layers(index, scale.palette)
    layers = {name: to_pixels(layer, result.mesh, limits) for name, layer in layers.items()}
    heights = scale.apply_to_z(axes, densities_times_gains(layers, scale.palette).sum(axis=0))
    x, y = (
        low + (high - low) * (np.arange(n) + 0.5) / n
        for (low, high), n in zip(result.mesh.domain, heights.shape[::-1], strict=True)
    )
    colors: dict[str, Any] = {"cmap": COLORMAP}
    if isinstance(scale, DivergingScale):
        colors = scale.paint(layers)[1]
    elif scale.palette:
        # A face takes the colour of its first corner, so that is given the mean of all four.
        faces = {
            name: sliding_window_view(np.pad(layer, (0, 1), "edge"), (2, 2)).mean(axis=(2, 3))
            for name, layer in layers.items()
        }
        light = LightSource(azdeg=225, altdeg=60)
        colors = {"facecolors": scale.paint(faces)[0], "lightsource": light}
    faces_style = {"rstride": 1, "cstride": 1, "lw": 0, "antialiased": False, "rasterized": True}
    axes.plot_surface(*np.meshgrid(x, y), heights, **faces_style, **colors)
    title = "\n".join(filter(None, [safe_text(label, 40), time_label(result, index)]))
    axes.set(title=title, xlabel="x", ylabel="y", zlabel=_quantity_name(scale))
    axes.set_box_aspect((1, aspect_ratio(result), 0.7), zoom=0.8)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_major_locator(MaxNLocator(4, integer=scale.log and axis is axes.zaxis))


def draw_spacetime(axes: Axes, series: PlotSeries, scale: Scale) -> None:
    """Draw a 1D run as a heat map, with x across and time upwards."""
    result, label, indices = series
    mesh, limit = result.mesh, {0: _MAX_SPACETIME_CELLS}
    layers = {
        name: np.array([to_pixels(result.snapshot(index, name), mesh, limit) for index in indices])
        for name in species_to_draw(result, scale.palette)
    }
    image, options = scale.paint(layers)
    t = result.t[indices]
    x_edges = np.linspace(*mesh.domain[0], image.shape[1] + 1)
    t_edges = np.concatenate([t[:1], (t[:-1] + t[1:]) / 2, t[-1:]])
    axes.pcolormesh(x_edges, t_edges, image, rasterized=True, **options)
    axes.set(title=safe_text(label, 70), xlabel="x", ylabel="time t")
    scale.apply_to_frame(axes)
