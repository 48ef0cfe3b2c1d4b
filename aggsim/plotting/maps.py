"""Densities in colour: heat maps, projections, surfaces and the space–time diagram."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LightSource, LinearSegmentedColormap
from matplotlib.figure import FigureBase
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.lib.stride_tricks import sliding_window_view

from aggsim.arrays import Array
from aggsim.names import TOTAL
from aggsim.plotting.canvas import COLORMAP, plain
from aggsim.plotting.colours import Palette, magnified, mix, swatches
from aggsim.plotting.scale import Scale
from aggsim.plotting.selection import Series, moment, own_species
from aggsim.storage.result import Result

# No more cells than a panel has pixels, so that none is skipped.
_CELLS_PER_PIXEL = 0.875
# The most cells along a side of a surface, which draws a polygon for each.
_SURFACE_CELLS = 96
# The most cells across a space–time diagram, so that they are fewer than its pixels.
_SPACETIME_CELLS = 600


class View(NamedTuple):
    """A row of panels: the snapshots of one file, in the plane of two axes.

    `across` and `up` count x as 0. A 3D density is integrated along the remaining axis.
    """

    series: Series
    across: int
    up: int

    def picture(self, index: int, species: str = TOTAL) -> Array:
        """Return one snapshot's density in this plane, indexed by [up, across]."""
        result = self.series.result
        rho = result.snapshot(index, species)
        if rho.ndim < 3:
            return rho
        hidden = 3 - self.across - self.up
        return np.asarray(rho.sum(axis=2 - hidden) * result.mesh.spacing[hidden])

    def layers(self, index: int, shown: Iterable[str]) -> dict[str, Array]:
        """Return the picture of each species `shown`, by name, or else that of the total."""
        return {name: self.picture(index, name) for name in own_species(self.series.result, shown)}


def views(series: Sequence[Series]) -> list[View]:
    """Return the rows of a figure: each file's x–y plane, or three planes of a lone 3D file."""
    is_3d = series[0].result.mesh.dimension == 3
    planes = [(0, 1), (0, 2), (1, 2)] if is_3d and len(series) == 1 else [(0, 1)]
    return [View(one, *plane) for one in series for plane in planes]


def keep_peaks(values: Array, *limits: int) -> Array:
    """Shrink each axis to its limit by taking extremes, since a mean would erase a spike."""
    for axis, (n, most) in enumerate(zip(values.shape, limits, strict=True)):
        if n > most:
            starts = np.arange(most) * n // most
            low, high = (one.reduceat(values, starts, axis) for one in (np.minimum, np.maximum))
            values = np.where(-low > high, low, high)
    return values


def summed(layers: Mapping[str, Array], palette: Palette) -> Array:
    """Return the density that the colour bar measures: the sum of the magnified species."""
    return magnified(layers, palette).sum(axis=0) if palette else layers[TOTAL]


def _painted(layers: Mapping[str, Array], scale: Scale) -> tuple[Array, dict[str, Any]]:
    """Return an image of the layers, and the options with which Matplotlib is to draw it."""
    if scale.signed_range or not scale.palette:
        return next(iter(layers.values())), {"cmap": scale.colormap, "norm": scale.norm()}
    # The floor of 1e-300 keeps empty cells on a logarithmic scale.
    depth = scale.norm()(np.maximum(summed(layers, scale.palette), 1e-300))
    return mix(layers, scale.palette, np.asarray(depth).clip(0, 1)), {}


def add_colorbar(figure: FigureBase, panels: Any, scale: Scale, dimension: int = 2) -> None:
    """Add a labelled colour bar beside rows of panels."""
    name, colormap = "ρ", matplotlib.colormaps[scale.colormap]
    if (palette := scale.palette) and not scale.signed_range:
        first, *others = palette
        darkest = "0.25" if others else palette[first].color
        colormap = LinearSegmentedColormap.from_list("", ["white", darkest])
        name = "ρ" if others else f"ρ of {plain(first, 24)}"
    name = plain(scale.label, 24) or name
    label = name if scale.label else f"density {name}"
    label = f"{name} integrated along the line of sight" if dimension == 3 else label
    if any(entry.gain > 1 for entry in palette.values()):
        label += ", as magnified"
    if len(palette) > 1:
        label = f"total {label}"
    colors, aspect = ScalarMappable(scale.norm(), colormap), 20 * len(panels) ** 0.5
    figure.colorbar(colors, ax=panels, label=label, pad=0.02, aspect=aspect, shrink=0.9)


def add_legend(figure: Any, scale: Scale) -> None:
    """Add a legend of the species' colours below the figure, if there are several."""
    if len(scale.palette) > 1:
        columns = min(len(scale.palette), max(2, int(figure.bbox.width / figure.dpi / 1.3)))
        figure.legend(handles=swatches(scale.palette), loc="outside lower center", ncols=columns)


def panel_shape(result: Result) -> float:
    """Return the domain's height over its width, kept within what a page can hold."""
    return min(2.0, max(0.3, result.mesh.lengths[1] / result.mesh.lengths[0]))


def draw_maps(
    figure: FigureBase,
    series: Sequence[Series],
    scale: Scale,
    pixels: float,
    dots: Callable[[Axes, View, int, Scale], None] | None = None,
) -> None:
    """Fill a figure with heat maps, a row for each view and a column for each time.

    `pixels` is the width of the room that each panel has. `dots` draws in place of a map
    wherever there are particles.
    """
    rows = views(series)
    panels = figure.subplots(len(rows), len(series[0].indices), squeeze=False, sharey="row")
    for view, row in zip(rows, panels, strict=True):
        for index, axes in zip(view.series.indices, row, strict=True):
            if dots and view.series.result.has_particles:
                dots(axes, view, index, scale)
            else:
                draw_map(axes, view, index, scale, (pixels, pixels * panel_shape(series[0].result)))
        row[0].set_ylabel("\n".join(filter(None, [plain(view.series.label, 26), "xyz"[view.up]])))
    if not (dots and all(one.result.has_particles for one in series)):
        add_colorbar(figure, panels, scale, series[0].result.mesh.dimension)
    add_legend(figure, scale)


def draw_map(axes: Axes, view: View, index: int, scale: Scale, room: Sequence[float]) -> None:
    """Draw one snapshot as a heat map. `room` is the panel's width and height in pixels."""
    result = view.series.result
    extent = (*result.mesh.domain[view.across], *result.mesh.domain[view.up])
    wide, high = result.mesh.lengths[view.across], result.mesh.lengths[view.up]
    per_length = _CELLS_PER_PIXEL * min(room[0] / wide, room[1] / high)
    limits = [max(1, int(per_length * length)) for length in (high, wide)]
    layers = view.layers(index, scale.palette)
    shrunk = {name: keep_peaks(layer, *limits) for name, layer in layers.items()}
    image, options = _painted(shrunk, scale)
    axes.imshow(image, origin="lower", extent=extent, interpolation="nearest", **options)
    for name, layer in () if scale.signed_range else layers.items():
        _circle_lone_spike(axes, layer, scale.palette[name].color if scale.palette else "white")
    label_map(axes, view, index)


def label_map(axes: Axes, view: View, index: int) -> None:
    """Give the panel of one snapshot its lower label, its time and its ticks."""
    result = view.series.result
    extent = (*result.mesh.domain[view.across], *result.mesh.domain[view.up])
    axes.set_xlabel("xyz"[view.across])
    if (view.across, view.up) == (0, 1):
        axes.set_title(moment(result, index))
    _set_ticks(axes, extent)


def _set_ticks(axes: Axes, extent: tuple[float, ...]) -> None:
    """Place the ticks of a map. A short side has room for its ends only, or for one of them."""
    longest = max(extent[1] - extent[0], extent[3] - extent[2])
    for axis, ends in ((axes.xaxis, extent[:2]), (axes.yaxis, extent[2:])):
        if ends[1] - ends[0] < 0.1 * longest:
            axis.set_ticks(ends[1:])
        elif ends[1] - ends[0] < 0.45 * longest:
            axis.set_ticks(ends)
        else:
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def _circle_lone_spike(axes: Axes, picture: Array, color: str) -> None:
    """Circle the peak if nine tenths of the mass lie within 1/64 of each side from it.

    A point mass is a few pixels wide, and easily overlooked.
    """
    peak = np.unravel_index(picture.argmax(), picture.shape)
    near = tuple(
        slice(max(0, i - n // 64), i + n // 64 + 1)
        for i, n in zip(peak, picture.shape, strict=True)
    )
    if picture[near].sum() > 0.9 * picture.sum():
        y, x = (np.array(peak) + 0.5) / picture.shape
        axes.plot(x, y, "o", ms=16, mfc="none", mec=color, mew=0.7, transform=axes.transAxes)


def draw_surfaces(figure: FigureBase, series: Sequence[Series], scale: Scale) -> None:
    """Fill a figure with surfaces, a row for each file and a column for each time."""
    columns = len(series[0].indices)
    panels = figure.subplots(len(series), columns, squeeze=False, subplot_kw={"projection": "3d"})
    for one, row in zip(series, panels, strict=True):
        for index, axes in zip(one.indices, row, strict=True):
            draw_surface(axes, one, index, scale)
    add_legend(figure, scale)


def draw_surface(axes: Any, series: Series, index: int, scale: Scale) -> None:
    """Draw a snapshot as a surface, whose height sums the species and whose colour mixes them."""
    result, label, _ = series
    layers = {
        name: keep_peaks(layer, _SURFACE_CELLS, _SURFACE_CELLS)
        for name, layer in View(series, 0, 1).layers(index, scale.palette).items()
    }
    heights = summed(layers, scale.palette)
    x, y = (
        low + (high - low) * (np.arange(n) + 0.5) / n
        for (low, high), n in zip(result.mesh.domain, heights.shape[::-1], strict=True)
    )
    colors: dict[str, Any] = {"cmap": COLORMAP}
    if scale.signed_range:
        colors = _painted(layers, scale)[1]
    elif scale.palette:
        # A face takes the colour of its first corner, so that must know of the other three.
        faces = {
            name: sliding_window_view(np.pad(layer, (0, 1), "edge"), (2, 2)).mean(axis=(2, 3))
            for name, layer in layers.items()
        }
        light = LightSource(azdeg=225, altdeg=60)
        colors = {"facecolors": _painted(faces, scale)[0], "lightsource": light}
    # Each panel has its own height, unless the scale is logarithmic or narrow.
    limits = (0.0, max(heights.max(), scale.floor) if scale.is_wide else scale.highest_peak)
    if scale.signed_range:
        limits = (-scale.highest_peak, scale.highest_peak)
    elif scale.log:
        heights = np.log10(np.maximum(heights, scale.floor))
        limits = (math.log10(scale.floor), math.log10(scale.highest_peak))
        axes.zaxis.set_major_formatter(FuncFormatter(lambda z, _: f"$10^{{{z:g}}}$"))
    faces_style = {"rstride": 1, "cstride": 1, "lw": 0, "antialiased": False, "rasterized": True}
    axes.plot_surface(*np.meshgrid(x, y), heights, **faces_style, **colors)
    title = "\n".join(filter(None, [plain(label, 40), moment(result, index)]))
    name = f"ρ of {plain(next(iter(scale.palette)), 24)}" if len(scale.palette) == 1 else "ρ"
    axes.set(
        title=title, xlabel="x", ylabel="y", zlabel=plain(scale.label, 24) or name, zlim=limits
    )
    axes.set_box_aspect((1, panel_shape(result), 0.7), zoom=0.8)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_major_locator(MaxNLocator(4, integer=scale.log and axis is axes.zaxis))


def draw_spacetime(axes: Axes, series: Series, scale: Scale) -> None:
    """Draw a 1D run as a heat map, with x across and time upwards."""
    result, label, indices = series
    layers = {
        name: np.array([keep_peaks(result.snapshot(i, name), _SPACETIME_CELLS) for i in indices])
        for name in own_species(result, scale.palette)
    }
    image, options = _painted(layers, scale)
    t = result.t[indices]
    x_edges = np.linspace(*result.mesh.domain[0], image.shape[1] + 1)
    t_edges = np.concatenate([t[:1], (t[:-1] + t[1:]) / 2, t[-1:]])
    image = image if scale.signed_range else np.maximum(image, 1e-300)
    axes.pcolormesh(x_edges, t_edges, image, rasterized=True, **options)
    axes.set(title=plain(label, 70), xlabel="x", ylabel="time t")
