"""Densities as curves: along x in 1D, or against the distance from the centre."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from aggsim.arrays import Array
from aggsim.names import TOTAL
from aggsim.plotting.canvas import COLORMAP, legend_beside, nth_color, nth_dashes, plain
from aggsim.plotting.colours import swatches
from aggsim.plotting.scale import Scale
from aggsim.plotting.selection import Series, moment, own_species
from aggsim.storage.result import Result

# Gives a curve's positions and densities, from a result, a snapshot's index and a species.
Profile = Callable[[Result, int, str], tuple[Array, Array]]


def along_x(result: Result, index: int, species: str = TOTAL) -> tuple[Array, Array]:
    """Return the cell centres and the density of one snapshot in 1D."""
    return result.x, result.snapshot(index, species)


def radial_profile(result: Result, index: int, species: str = TOTAL) -> tuple[Array, Array]:
    """Return the mean radius and the mean density of each shell round the centre of mass.

    Along a periodic axis the centre is at the peak. All species have the centre of their total. A
    shell is as thick as the longest side of a cell.
    """
    mesh, rho = result.mesh, result.snapshot(index)
    own = rho if species == TOTAL else result.snapshot(index, species)
    rho = np.abs(rho) if rho.any() else np.ones_like(rho)
    offsets = []
    for coordinate, length, wraps in zip(mesh.points, mesh.lengths, mesh.wraps, strict=True):
        if wraps:
            offset = coordinate - np.broadcast_to(coordinate, rho.shape).flat[rho.argmax()]
            offsets.append(offset - length * np.round(offset / length))
        else:
            offsets.append(coordinate - (coordinate * rho).sum() / rho.sum())
    radius = np.sqrt(sum(offset**2 for offset in offsets)).ravel()
    shell = (radius / max(mesh.spacing)).astype(np.intp)
    cells = np.bincount(shell)
    radii, means = (
        np.bincount(shell, v)[cells > 0] / cells[cells > 0] for v in (radius, own.ravel())
    )
    return radii, means


def draw_curves(axes: Axes, series: Sequence[Series], scale: Scale, profile: Profile) -> None:
    """Draw a profile of each chosen snapshot into one panel, with its labels and legend."""
    (_draw_species if scale.palette else _draw_totals)(axes, series, scale, profile)
    scale.apply_to_y(axes)
    axes.margins(x=0)
    if profile is along_x:
        axes.set(xlabel="x", ylabel=plain(scale.label, 24) or "density ρ")
    else:
        centre = "peak" if any(series[0].result.mesh.wraps) else "centre of mass"
        axes.set(
            xlabel=f"distance from the {centre}",
            ylabel=f"mean {plain(scale.label, 24) or 'density ρ'}",
        )
        axes.set_xlim(left=0)


def _draw_totals(axes: Axes, series: Sequence[Series], scale: Scale, profile: Profile) -> None:
    """Draw the total densities. Colour tells the files apart, or the times if there is one."""
    for number, (result, label, indices) in enumerate(series):
        for position, index in enumerate(indices):
            name, before_last = moment(result, index), len(indices) - 1 - position
            if len(series) == 1:
                shade = 0.85 * position / max(1, len(indices) - 1)  # short of pale yellow
                color: ColorType = matplotlib.colormaps[COLORMAP](shade)
                dashes = nth_dashes(0)
            else:
                color, dashes = nth_color(number, len(series)), nth_dashes(before_last)
                name = f"{name}: {plain(label, 40)}"
            curve = profile(result, index, TOTAL)
            axes.plot(*curve, color=color, linestyle=dashes, lw=1.3, label=name)
    if len(series) == len(indices) == 1:
        axes.set_title(name)
    else:
        legend_beside(axes)


def _draw_species(axes: Axes, series: Sequence[Series], scale: Scale, profile: Profile) -> None:
    """Draw each species in its colour, paler at earlier times.

    Dashes tell the files apart, or up to four times of one file.
    """
    styles = []
    for number, (result, label, indices) in enumerate(series):
        for position, index in enumerate(indices):
            before_last = len(indices) - 1 - position
            name, dashes = moment(result, index), before_last if len(indices) < 5 else 0
            if len(series) > 1:
                name, dashes = f"{name}: {plain(label, 40)}", number
            style: dict[str, Any] = {
                "linestyle": nth_dashes(dashes),
                "alpha": 1 - 0.6 * before_last / max(1, len(indices) - 1),
                "lw": 1.2 if before_last else 1.7,
            }
            styles.append(Line2D([], [], color="0.2", label=name, **style))
            for species in own_species(result, scale.palette):
                color, curve = scale.palette[species].color, profile(result, index, species)
                axes.plot(*curve, color=color, label=f"{species}, {name}", **style)
    if len(styles) == 1:
        axes.set_title(name)
        styles = []
    legend_beside(axes, handles=[*swatches(scale.palette), *styles])
