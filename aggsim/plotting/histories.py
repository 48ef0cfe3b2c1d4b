"""The energy and the other diagnostics against time."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from aggsim.arrays import Array
from aggsim.errors import InputError
from aggsim.names import TOTAL
from aggsim.plotting.canvas import LOG_AXIS_SPAN, legend_beside, nth_color, nth_dashes, plain
from aggsim.plotting.colours import species_colors
from aggsim.plotting.selection import Series, own_species


def _relative_change(mass: Array) -> Array:
    """Return m(t)/m(0) − 1, or the mass itself if it starts at zero."""
    return np.asarray(mass / mass[0] - 1) if mass[0] else mass


def _drift(centre: Array) -> Array:
    """Return the distance of the centre of mass, by [step, axis], from where it first is.

    That need not be at the first step, since a species without mass has no centre.
    """
    start = centre[np.isfinite(centre).all(axis=1).argmax()]
    return np.asarray(np.linalg.norm(centre - start, axis=1))


# A label, a column of the history, and what is drawn of it.
_PANELS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "energy": ("energy", np.asarray),
    "mass": ("mass", np.asarray),
    "relative change of mass": ("mass", _relative_change),
    "greatest density": ("max_density", np.asarray),
    "least density": ("min_density", np.asarray),
    "second moment": ("second_moment", np.asarray),
    "drift of the centre of mass": ("center_of_mass", _drift),
    "step Δt": ("dt", lambda dt: np.append(np.nan, dt[1:])),
}
# The columns that are of all species together.
_SHARED = ("energy", "dt")


def _name(one: Series) -> str:
    """Return a file's label for a legend."""
    # The space keeps a name that starts with _ in the legend.
    return " " + plain(one.label, 40)


def draw_energy(axes: Axes, series: Sequence[Series], log: bool, details: bool = True) -> None:
    """Draw the energy against time, or with `log` its excess over the least energy.

    The excess shows the rate of decay. `details` adds a legend, and for a single result on a linear
    scale, the parts of the energy.
    """
    for number, one in enumerate(series):
        t, energy = one.result.history["t"], one.result.history["energy"]
        color, label = nth_color(number, len(series)), _name(one) if one.label else "total"
        axes.plot(t, energy - energy.min() if log else energy, color=color, label=label)
    if details and len(series) == 1 and not log:
        result = series[0].result
        parts = [
            n for n in result.history if n.endswith("_energy") and n not in result.measure_names
        ]
        for number, name in enumerate(parts, 1):
            part, label = result.history[name], name.removesuffix("_energy")
            axes.plot(t, part, color=f"C{number}", linestyle=nth_dashes(number), label=label)
    if details and len(axes.lines) > 1:
        legend_beside(axes)
    name = "energy − least energy" if log else "energy"
    if any(one.result.energy_may_rise for one in series):
        name += "\n(may rise in this model)"
    axes.set(xlabel="time t", ylabel=name)
    axes.margins(x=0)
    if log:
        axes.set_yscale("log", nonpositive="mask")


def draw_panel(
    axes: Axes, name: str, series: Sequence[Series], log: bool, shown: Sequence[str] = ()
) -> None:
    """Draw one diagnostic against time, for the total density or for the species `shown`.

    `name` is a key of `_PANELS`. Colour tells the files apart; but dashes do, if there are species.
    """
    column, values = _PANELS[name]
    colors = species_colors([one.result for one in series])
    for number, one in enumerate(series):
        history = one.result.history
        for species in own_species(one.result, () if column in _SHARED else shown):
            is_total = species == TOTAL
            axes.plot(
                history["t"],
                values(history[column if is_total else f"{column}_{species}"]),
                color=colors.get(species, "0.2") if shown else nth_color(number, len(series)),
                linestyle=nth_dashes(number if shown else 0),
                label=_name(one) if is_total else f" {species},{_name(one)}".rstrip(", "),
            )
    axes.set(xlabel="time t", ylabel=name)
    low, high = axes.dataLim.intervaly
    if low > 0 and (log or high > LOG_AXIS_SPAN * low):
        axes.set_yscale("log")


def draw_diagnostics(
    figure: FigureBase, series: Sequence[Series], log: bool, shown: Sequence[str] = ()
) -> None:
    """Fill a figure with seven panels of diagnostics against time, and a legend if needed."""
    *panels, spare = figure.subplots(2, 4).flat
    has_reaction = any(one.result.has_reaction for one in series)
    is_signed = any(any(one.result.signed.values()) for one in series)  # so its mass may be 0
    left_out = "relative change of mass" if has_reaction or is_signed else "mass"
    for axes, name in zip(panels, (name for name in _PANELS if name != left_out), strict=True):
        draw_panel(axes, name, series, log, shown)
    spare.set_axis_off()
    if len(series) > 1 or shown:
        spare.legend(*panels[1].get_legend_handles_labels(), loc="center")


def measure_names(series: Sequence[Series]) -> list[str]:
    """Return the names of all the results' measures, and refuse a result that has none."""
    for one in series:
        if not one.result.measure_names:
            raise InputError(f"{one.result.name}: it has no measures; name some under `measures`")
    return list(dict.fromkeys(name for one in series for name in one.result.measure_names))


def draw_measures(axes: Axes, series: Sequence[Series], names: Sequence[str], log: bool) -> None:
    """Draw measures against time. Colour tells the files apart, or the measures of one file."""
    for number, one in enumerate(series):
        for position, name in enumerate(names):
            if name in one.result.measure_names:
                t, values = one.result.history["t"], one.result.history[name]
                nth = (number, len(series)) if len(series) > 1 else (position, len(names))
                label = f" {name},{_name(one)}".rstrip(", ") if len(names) > 1 else _name(one)
                dashes = nth_dashes(position)
                axes.plot(t, values, color=nth_color(*nth), linestyle=dashes, label=label)
    axes.set(xlabel="time t", ylabel=plain(", ".join(names), 30))
    axes.margins(x=0)
    if log and axes.dataLim.intervaly[1] > 0:
        axes.set_yscale("log", nonpositive="mask")
