"""The colour scale and the vertical axis that all panels of a figure or a movie have in common."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from aggsim.arrays import Array
from aggsim.names import TOTAL
from aggsim.plotting.canvas import COLORMAP, DIVERGING_COLORMAP, safe_text
from aggsim.plotting.colours import (
    Palette,
    SpeciesColor,
    densities_times_gains,
    mix_colors,
    species_colors,
)
from aggsim.plotting.projections import Layers, plane_views, profile_function
from aggsim.plotting.selection import (
    PlotSeries,
    is_drawn_as_particles,
    shown_species,
    species_to_draw,
)
from aggsim.storage.field_view import FieldView
from aggsim.storage.result import Result

# Peaks whose ratio exceeds this cannot all be seen on a linear scale.
_MAX_LINEAR_RATIO = 12
# The largest ratio of peaks that is shown, since a density that dies out has no lowest peak.
_MAX_PEAK_RATIO = 1e8
# A species whose peak, relative to the greatest, lies in this interval is magnified in a map.
_FAINT_RANGE = (1e-6, 0.1)


@dataclass(frozen=True)
class Scale:
    """The range of non-negative densities that a figure shows, and the colours of its species."""

    lowest_peak: float  # of any panel, not counting spikes
    highest_peak: float
    minimum: float  # of all the values that are shown
    log: bool  # whether the user asked for a logarithmic scale
    palette: Palette
    label: str  # of what is shown, unless that is a density
    # Whether mass lies on a side of the domain, in a layer that the frame would cover.
    has_mass_on_side: bool = field(default=False, kw_only=True)

    @property
    def axis_label(self) -> str:
        """The label of an axis that has this scale."""
        return self.label or "density ρ"

    @property
    def spans_many_decades(self) -> bool:
        """Whether the peaks are too far apart to be seen on one linear scale."""
        return self.highest_peak > _MAX_LINEAR_RATIO * self.lowest_peak

    @property
    def floor(self) -> float:
        """The least density that a logarithmic scale shows. With `log`, it reaches the tails."""
        if self.log:
            return max(1e-6 * self.lowest_peak, self.minimum / 2)
        return 0.02 * self.lowest_peak

    def colors(self) -> ScalarMappable:
        """Return the map from values to colours, as a colour bar shows it."""
        top, colormap = self.highest_peak, None
        norm = (
            LogNorm(self.floor, top, True)
            if self.log or self.spans_many_decades
            else Normalize(0, top)
        )
        if self.palette:
            first, *others = self.palette.values()
            darkest = "0.25" if others else first.color
            colormap = LinearSegmentedColormap.from_list("", ["white", darkest])
        return ScalarMappable(norm, colormap or COLORMAP)

    def paint(self, layers: Layers) -> tuple[Array, dict[str, Any]]:
        """Return an image of the layers, and the options with which Matplotlib is to draw it."""
        total, colors = densities_times_gains(layers, self.palette).sum(axis=0), self.colors()
        if isinstance(colors.norm, LogNorm):
            total = np.maximum(total, 1e-300)  # or else empty cells would be masked
        if self.palette:
            return mix_colors(layers, self.palette, np.asarray(colors.norm(total)).clip(0, 1)), {}
        return total, {"cmap": colors.cmap, "norm": colors.norm}

    def apply_to_frame(self, axes: Axes) -> None:
        """Move a panel's frame outwards, if it would cover mass on a side of the domain."""
        if self.has_mass_on_side:
            axes.spines[["left", "bottom"]].set_position(("outward", 5))
            axes.spines[["right", "top"]].set_visible(False)

    def apply_to_y(self, axes: Axes) -> None:
        """Set the limits and the scale of a vertical axis."""
        if self.log:
            # The limits come first, since an empty density gives a logarithmic scale none.
            axes.set_ylim(self.floor, 2 * self.highest_peak)
            axes.set_yscale("log")
        elif self.spans_many_decades:
            # Linear near zero, so that zero stays in sight, and logarithmic above.
            knee = 10 ** np.floor(np.log10(self.lowest_peak))
            axes.set_yscale("asinh", linear_width=knee)
            axes.yaxis.set_major_locator(FixedLocator([0, *knee * 10.0 ** np.arange(20)]))
            axes.yaxis.set_minor_locator(NullLocator())
            axes.set_ylim(-0.05 * knee, 1.5 * self.highest_peak)
        else:
            axes.set_ylim(-0.02 * self.highest_peak, 1.05 * self.highest_peak)

    def apply_to_z(self, axes: Any, values: Array) -> Array:
        """Set the limits of a surface's vertical axis, and return the heights of these values."""
        if self.log:
            axes.set_zlim(math.log10(self.floor), math.log10(self.highest_peak))
            axes.zaxis.set_major_formatter(FuncFormatter(lambda z, _: f"$10^{{{z:g}}}$"))
            return np.asarray(np.log10(np.maximum(values, self.floor)))
        # Where the peaks lie far apart, each panel has its own height.
        axes.set_zlim(
            0, max(values.max(), self.floor) if self.spans_many_decades else self.highest_peak
        )
        return values


@dataclass(frozen=True)
class DivergingScale(Scale):
    """A scale for values of either sign, centred on 0. Its peaks are those of the magnitude."""

    maximum: float

    @property
    def floor(self) -> float:
        """The magnitude below which a symmetric logarithmic scale is linear."""
        return 10 ** (math.ceil(math.log10(self.highest_peak)) - 3.0)

    def colors(self) -> ScalarMappable:
        """Return the map from values to colours, which is white at 0."""
        top = self.highest_peak
        norm = SymLogNorm(self.floor, vmin=-top, vmax=top) if self.log else Normalize(-top, top)
        return ScalarMappable(norm, DIVERGING_COLORMAP)

    def paint(self, layers: Layers) -> tuple[Array, dict[str, Any]]:
        """Return the only layer, and the options with which Matplotlib is to draw it."""
        return next(iter(layers.values())), {"cmap": DIVERGING_COLORMAP, "norm": self.colors().norm}

    def apply_to_y(self, axes: Axes) -> None:
        """Set the limits and the scale of a vertical axis, and draw a line at 0."""
        if self.log:
            axes.set_yscale("symlog", linthresh=self.floor)
            axes.set_ylim(2 * self.minimum, 2 * self.maximum + self.floor)
        else:
            margin = 0.04 * ((self.maximum - self.minimum) or 1.0)
            axes.set_ylim(self.minimum - margin, self.maximum + margin)
        axes.axhline(0, color="0.8", lw=0.6, zorder=0)

    def apply_to_z(self, axes: Any, values: Array) -> Array:
        """Centre a surface's vertical axis on 0, and return the values as its heights."""
        axes.set_zlim(-self.highest_peak, self.highest_peak)
        return values


def may_be_negative(result: Result, species: str) -> bool:
    """Whether a result's species, or any part of its total, may take negative values."""
    return any(not one.is_density for one in result.mixture if species in (one.name, TOTAL))


def choose_scale(
    kind: str, series: Sequence[PlotSeries], log: bool, species: str | None = None
) -> Scale:
    """Return the scale that fits all these snapshots, with the colours of the species."""
    results = [one.result for one in series]
    colors, is_map = species_colors(results), not profile_function(kind, results[0])
    palette = {name: SpeciesColor(colors[name]) for name in shown_species(results, species)}
    label = safe_text(results[0].field, 24) if isinstance(results[0], FieldView) else ""
    if signed := [n for n in palette or [TOTAL] if any(may_be_negative(r, n) for r in results)]:
        if is_map and palette:
            # Colours that show the sign cannot show the species too, so a map has only the first.
            palette, label = {signed[0]: palette[signed[0]]}, safe_text(signed[0], 24)
        drawn = (
            one for layers in _values_by_panel(kind, series, palette) for one in layers.values()
        )
        ends = np.array([(0.0, 0.0), *((one.min(), one.max()) for one in drawn)])
        peak, label = float(np.abs(ends).max()) or 1.0, label or ("ρ" if is_map else "value")
        return DivergingScale(peak, peak, ends.min(), log, palette, label, ends.max())
    if is_map and len(palette) > 1 and kind != "surface":
        palette = _magnify_faint_species(palette, _values_by_panel(kind, series, palette))
    found, minima, on_side = [], [], False
    for layers in _values_by_panel(kind, series, palette):
        # A map shows the sum of the species, and curves reach as high as the highest of them.
        stack = densities_times_gains(layers, palette)
        values = stack.sum(axis=0) if is_map else stack.max(axis=0)
        # A panel near the smallest floats counts as empty: a logarithmic scale needs room below.
        if is_filled := values.max() > 1e-280:
            found.append((_peak_without_spikes(values), float(values.max())))
            on_side |= kind != "radial" and _has_layer_on_side(values)
        if is_filled or not is_map:
            minima.append(float((values if is_map else stack).min()))
    bulks, peaks = zip(*found or [(1.0, 1.0)], strict=True)
    lowest = max(min(bulks), max(peaks) / _MAX_PEAK_RATIO)
    minimum = min(minima, default=0.0)
    return Scale(lowest, max(peaks), minimum, log, palette, label, has_mass_on_side=on_side)


def _has_layer_on_side(values: Array) -> bool:
    """Whether the outermost cells of a panel hold a spike, far above the cells a little within."""
    for axis in range(values.ndim):
        for edge, inner in ((0, 3), (-1, -4)) if values.shape[axis] > 3 else ():
            peak = values.take(edge, axis).max()
            if peak > max(3 * values.take(inner, axis).max(), values.mean()):
                return True
    return False


def _values_by_panel(kind: str, series: Sequence[PlotSeries], palette: Palette) -> Iterator[Layers]:
    """Yield the values of each curve or map in a figure. Particles drawn as dots have none."""
    if profile := profile_function(kind, series[0].result):
        for result, _, indices in series:
            for index in indices:
                yield {n: profile(result, index, n)[1] for n in species_to_draw(result, palette)}
        return
    for view in plane_views(series):
        if not is_drawn_as_particles(kind, view.series.result):
            yield from (view.layers(index, palette) for index in view.series.indices)


def _magnify_faint_species(palette: Palette, panels: Iterable[Layers]) -> dict[str, SpeciesColor]:
    """Return the palette with a gain, a power of ten, for each species too faint to be seen."""
    peaks, palette = dict.fromkeys(palette, 0.0), dict(palette)
    for layers in panels:
        peaks |= {name: max(peaks[name], float(layer.max())) for name, layer in layers.items()}
    for name, peak in peaks.items():
        if peak and _FAINT_RANGE[0] < (ratio := peak / max(peaks.values())) < _FAINT_RANGE[1]:
            palette[name] = palette[name]._replace(gain=10 ** math.floor(-math.log10(ratio)))
    return palette


def _peak_without_spikes(values: Array) -> float:
    """Return the largest of a panel's values, capped so that a spike does not hide the others.

    The cap is four times the value up to which the sorted values add up to a quarter of their sum.
    """
    values = np.sort(values, axis=None)
    cumulative = values.cumsum()
    return float(min(values[-1], 4 * values[np.searchsorted(cumulative, cumulative[-1] / 4)]))
