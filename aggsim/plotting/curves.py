"""Densities as curves: along x in 1D, or against the distance from the centre."""

from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from aggsim.plotting.canvas import COLORMAP, add_legend_beside, nth_color, nth_line_style, safe_text
from aggsim.plotting.colours import legend_patches
from aggsim.plotting.projections import ProfileFunction, line_profile
from aggsim.plotting.scale import Scale
from aggsim.plotting.selection import PlotSeries, species_to_draw, time_label


def draw_curves(
    axes: Axes, series: Sequence[PlotSeries], scale: Scale, profile: ProfileFunction
) -> None:
    """Draw a profile of each chosen snapshot into one panel, with its labels and legend."""
    handles = []
    for number, (result, label, indices) in enumerate(series):
        for position, index in enumerate(indices):
            name = time_label(result, index)
            name += f": {safe_text(label, 40)}" if len(series) > 1 else ""
            style = _line_style(bool(scale.palette), number, len(series), position, len(indices))
            handles.append(Line2D([], [], label=name, **style))
            for species in species_to_draw(result, scale.palette):
                own: dict[str, Any] = {"label": name}
                if scale.palette:
                    own = {"label": f"{species}, {name}", "color": scale.palette[species].color}
                axes.plot(*profile(result, index, species), **style | own)
    if len(handles) == 1:
        axes.set_title(name)
        handles = []
    if scale.palette or handles:
        add_legend_beside(axes, handles=[*legend_patches(scale.palette), *handles])
    scale.apply_to_y(axes)
    # The margin keeps a point mass on a wall from lying under the frame.
    axes.margins(x=0.02 * scale.has_mass_on_side)
    if profile is line_profile:
        axes.set(xlabel="x", ylabel=scale.axis_label)
    else:
        centre = "peak" if any(series[0].result.mesh.wraps) else "centre of mass"
        axes.set(xlabel=f"distance from the {centre}", ylabel=f"mean {scale.axis_label}")
        axes.set_xlim(left=0)


def _line_style(by_species: bool, file: int, files: int, time: int, times: int) -> dict[str, Any]:
    """Return the style of the curves of one snapshot, given the numbers of its file and its time.

    For totals, colour shows the file, or the time if there is one file. Species have their own
    colours, so earlier times are paler, and dashes show the file or up to four times of one file.
    """
    age, steps = times - 1 - time, max(1, times - 1)
    if by_species:
        dashes = nth_line_style(file if files > 1 else age if times < 5 else 0)
        alpha = 1 - 0.6 * age / steps
        return {"color": "0.2", "linestyle": dashes, "alpha": alpha, "lw": 1.2 if age else 1.7}
    if files > 1:
        return {"color": nth_color(file, files), "linestyle": nth_line_style(age), "lw": 1.3}
    shade = 0.85 * time / steps  # short of pale yellow
    return {"color": matplotlib.colormaps[COLORMAP](shade), "linestyle": "-", "lw": 1.3}
