"""The energy and the other diagnostics against time."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from aggsim.arrays import Array
from aggsim.errors import InputError
from aggsim.names import TOTAL
from aggsim.plotting import canvas
from aggsim.plotting.canvas import (
    add_legend_beside,
    legend_label,
    nth_color,
    nth_line_style,
    safe_text,
)
from aggsim.plotting.colours import species_colors
from aggsim.plotting.selection import PlotSeries, species_to_draw


def _mass_drift(mass: Array) -> Array:
    """Return m(t)/m(0) − 1, or the mass itself if it starts at zero."""
    return np.asarray(mass / mass[0] - 1) if mass[0] else mass


def _centre_drift(centre: Array) -> Array:
    """Return the distance of the centre of mass, by [step, axis], from where it first is.

    That need not be at the first step, since a species without mass has no centre.
    """
    start = centre[np.isfinite(centre).all(axis=1).argmax()]
    return np.asarray(np.linalg.norm(centre - start, axis=1))


# By each panel's label: a column of the history, and the function of it that is drawn.
_PANELS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "energy": ("energy", np.asarray),
    "mass": ("mass", np.asarray),
    "relative change of mass": ("mass", _mass_drift),
    "greatest density": ("max_density", np.asarray),
    "least density": ("min_density", np.asarray),
    "second moment": ("second_moment", np.asarray),
    "drift of the centre of mass": ("center_of_mass", _centre_drift),
    "step Δt": ("dt", lambda dt: np.append(np.nan, dt[1:])),
}
# The columns that are of all species together.
_GLOBAL_COLUMNS = ("energy", "dt")


def _legend_entry(quantity: str, one: PlotSeries) -> str:
    """Return the legend's entry for a quantity of one result. Either name may be empty."""
    file = legend_label(one.label)
    return f" {quantity},{file}".rstrip(", ") if quantity else file


def draw_energy(axes: Axes, series: Sequence[PlotSeries], log: bool, details: bool = True) -> None:
    """Draw the energy against time, or with `log` its excess over the least energy.

    The excess shows the rate of decay. `details` adds a legend, and for a single result on a linear
    scale, the parts of the energy.
    """
    for number, one in enumerate(series):
        t, energy = one.result.history["t"], one.result.history["energy"]
        color = nth_color(number, len(series))
        label = legend_label(one.label) if one.label else "total"
        axes.plot(t, energy - energy.min() if log else energy, color=color, label=label)
    if details and len(series) == 1 and not log:
        result = series[0].result
        parts = [
            n for n in result.history if n.endswith("_energy") and n not in result.measure_names
        ]
        for number, name in enumerate(parts, 1):
            part, label = result.history[name], name.removesuffix("_energy")
            axes.plot(t, part, color=f"C{number}", linestyle=nth_line_style(number), label=label)
    if details and len(axes.lines) > 1:
        add_legend_beside(axes)
    name = "energy − least energy" if log else "energy"
    if any(one.result.energy_may_rise for one in series):
        name += "\n(may rise in this model)"
    axes.set(xlabel="time t", ylabel=name)
    axes.margins(x=0)
    if log:
        axes.set_yscale("log", nonpositive="mask")


def draw_diagnostic(
    axes: Axes, name: str, series: Sequence[PlotSeries], log: bool, shown: Sequence[str] = ()
) -> None:
    """Draw one diagnostic against time, for the total density or for the species `shown`.

    `name` is a key of `_PANELS`. Colour shows the file, or the species while dashes show the file.
    """
    column, values = _PANELS[name]
    colors = species_colors([one.result for one in series])
    for number, one in enumerate(series):
        history = one.result.history
        for species in species_to_draw(one.result, () if column in _GLOBAL_COLUMNS else shown):
            is_total = species == TOTAL
            axes.plot(
                history["t"],
                values(history[column if is_total else f"{column}_{species}"]),
                color=colors.get(species, "0.2") if shown else nth_color(number, len(series)),
                linestyle=nth_line_style(number if shown else 0),
                label=_legend_entry("" if is_total else species, one),
            )
    axes.set(xlabel="time t", ylabel=name)
    low, high = axes.dataLim.intervaly
    if low > 0 and (log or high > canvas.LOG_AXIS_SPAN * low):
        axes.set_yscale("log")


def draw_diagnostics(
    figure: FigureBase, series: Sequence[PlotSeries], log: bool, shown: Sequence[str] = ()
) -> None:
    """Fill a figure with seven panels of diagnostics against time, and a legend if needed."""
    *panels, spare = figure.subplots(2, 4).flat
    # A signed species may have no mass for its change to be relative to.
    species = (member for one in series for member in one.result.mixture)
    is_conserved = all(member.conserves_mass and member.is_density for member in species)
    left_out = "mass" if is_conserved else "relative change of mass"
    for axes, name in zip(panels, (name for name in _PANELS if name != left_out), strict=True):
        draw_diagnostic(axes, name, series, log, shown)
    spare.set_axis_off()
    if len(series) > 1 or shown:
        spare.legend(*panels[1].get_legend_handles_labels(), loc="center")


def measure_names(series: Sequence[PlotSeries]) -> list[str]:
    """Return the names of all the results' measures, and refuse a result that has none."""
    for one in series:
        if not one.result.measure_names:
            raise InputError(f"{one.result.name}: it has no measures; name some under `measures`")
    return list(dict.fromkeys(name for one in series for name in one.result.measure_names))


def draw_measures(
    axes: Axes, series: Sequence[PlotSeries], names: Sequence[str], log: bool
) -> None:
    """Draw measures against time. Colour shows the file, or the measure if there is one file."""
    for number, one in enumerate(series):
        for position, name in enumerate(names):
            if name in one.result.measure_names:
                t, values = one.result.history["t"], one.result.history[name]
                nth = (number, len(series)) if len(series) > 1 else (position, len(names))
                label = _legend_entry(name if len(names) > 1 else "", one)
                dashes = nth_line_style(position)
                axes.plot(t, values, color=nth_color(*nth), linestyle=dashes, label=label)
    axes.set(xlabel="time t", ylabel=safe_text(", ".join(names), 30))
    axes.margins(x=0)
    if log and axes.dataLim.intervaly[1] > 0:
        axes.set_yscale("log", nonpositive="mask")
