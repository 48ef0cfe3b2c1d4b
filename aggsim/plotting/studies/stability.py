"""The dispersion relation: growth, and frequency if there is any, against the wave number."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aggsim.arrays import Array
from aggsim.plotting.canvas import new_figure
from aggsim.studies.stability.analysis import Stability
from aggsim.studies.stability.dispersion import Dispersion


def draw_dispersion(found: Stability) -> Figure:
    """Return a figure of each mode's growth rate, and any frequency, against |k|."""
    dispersion = found.dispersion
    order = np.argsort(dispersion.wave_numbers)
    shown = order[dispersion.wave_numbers[order] <= _last_wave_number(dispersion) * (1 + 1e-9)]
    k, growth = dispersion.wave_numbers[shown], dispersion.growth[shown]
    panels = {"growth rate": growth}
    if dispersion.frequency[shown].any():
        panels["frequency"] = dispersion.frequency[shown]
    figure = new_figure(6, 1.8 + 1.6 * len(panels), found.title)
    heights = [2, 1][: len(panels)]
    rows = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (label, values) in zip(rows, panels.items(), strict=True):
        axes.axhline(0, color="0.6", lw=0.8)
        if dispersion.modes.shape[1] == 1:
            axes.plot(k, values, color="0.8", lw=1)
        _draw_modes(axes, k, values, growth > 0)
        axes.set_ylabel(label)
    if dispersion.short_waves == "slower":
        _mark_fastest(rows[0], dispersion)
    if (top := growth.max()) > 0:
        # The steep fall of short modes would flatten the part that matters.
        floor = min(-2 * top, 1.2 * growth[: growth.argmax() + 3].min())
        if growth.min() < floor:
            rows[0].set_ylim(floor, top + 0.08 * (top - floor))
    figure.legend(*rows[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    rows[-1].set_xlabel("wave number |k| = 2π / wavelength")
    return figure


def _last_wave_number(dispersion: Dispersion) -> float:
    """Return the |k| at which the plot ends.

    It is far enough to see the fastest mode, the band that grows, and eight wave numbers.
    """
    k, growth = dispersion.wave_numbers, dispersion.growth
    if dispersion.short_waves == "slower":
        end = max(2 * k[0], 1.4 * k[growth > 0.15 * abs(growth[0])].max(initial=0))
    else:
        end = np.sort(k)[: 64 ** dispersion.modes.shape[1]][-1]
    end = min(end, 2 * np.pi / dispersion.cutoff_wavelength)
    return float(max(end, np.unique(k.round(9))[:8][-1]))


def _draw_modes(axes: Axes, k: Array, values: Array, grows: np.ndarray) -> None:
    """Draw a point for each mode, in one style if it grows and in another if not."""
    # Many points are drawn smaller, and very many are rasterized, which keeps a PDF small.
    size = 4 if len(k) < 300 else 1.5
    for part, style, name in ((grows, "C1o", "grows"), (~grows, "C0s", "does not grow")):
        if part.any():
            axes.plot(k[part], values[part], style, ms=size, label=name, rasterized=len(k) > 5000)


def _mark_fastest(axes: Axes, dispersion: Dispersion) -> None:
    """Circle the mode with the greatest growth rate, and name it for the legend."""
    k, growth = dispersion.wave_numbers[0], dispersion.growth[0]
    counts = ", ".join(f"{n:g}" for n in dispersion.modes[0])
    name = f"mode ({counts}), wavelength {2 * np.pi / k:.3g}" if k else "uniform"
    label = f"{'fastest' if growth > 0 else 'slowest to decay'}: {name}"
    axes.plot(k, growth, "o", ms=10, mfc="none", mec="black", label=label)
