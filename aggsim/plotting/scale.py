"""One scale of density for a whole figure or movie."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import FixedLocator, NullLocator

from aggsim.arrays import Array
from aggsim.plotting.canvas import COLORMAP
from aggsim.plotting.colours import SpeciesColor

# Blue below 0, white at 0 and red above.
SIGNED_COLORMAP = "RdBu_r"
# Peaks further apart than this cannot all be seen on a linear scale.
_LINEAR_SPAN = 12
# A density that dies out would stretch the scale without end.
_WIDEST_SPAN = 1e8


def _bulk_peak(picture: Array) -> float:
    """Return the peak density, capped so that a spike does not hide the rest of the mass.

    The cap is four times the density below which a quarter of the mass lies.
    """
    values = np.sort(picture, axis=None)
    below = values.cumsum()
    return float(min(values[-1], 4 * values[np.searchsorted(below, below[-1] / 4)]))


class Scale(NamedTuple):
    """The range of densities that a figure shows, and the colours of its species."""

    lowest_peak: float  # of any picture, not counting spikes
    highest_peak: float
    log: bool  # whether the user asked for a logarithmic scale
    palette: Mapping[str, SpeciesColor] = {}  # empty for the total density
    # The least and the greatest value, if they may have either sign. The peaks are of their sizes.
    signed_range: tuple[float, float] | None = None
    label: str = ""  # of what is shown, unless that is a density
    least: float = 0.0  # of all the densities that are shown

    @classmethod
    def of(cls, pictures: Iterable[Array], log: bool) -> "Scale":
        """Return the scale that fits all these arrays of densities. Empty ones do not count."""
        # A picture near the smallest floats is empty: a logarithmic scale needs room below it.
        filled = (one for one in pictures if one.max() > 1e-280)
        found = [(_bulk_peak(one), float(one.max()), float(one.min())) for one in filled]
        bulks, peaks, lows = zip(*found or [(1.0, 1.0, 0.0)], strict=True)
        return cls(max(min(bulks), max(peaks) / _WIDEST_SPAN), max(peaks), log, least=min(lows))

    @classmethod
    def of_signed(cls, pictures: Iterable[Array], log: bool) -> "Scale":
        """Return the scale, centred on 0, that fits all these arrays of values of either sign."""
        ends = np.array([(0.0, 0.0), *((one.min(), one.max()) for one in pictures)])
        peak = float(np.abs(ends).max()) or 1.0
        return cls(peak, peak, log, signed_range=(float(ends.min()), float(ends.max())))

    @property
    def colormap(self) -> str:
        """The name of the colour map for one quantity: a diverging one if that is signed."""
        return SIGNED_COLORMAP if self.signed_range else COLORMAP

    @property
    def is_wide(self) -> bool:
        """Whether the peaks are too far apart to be seen on one linear scale."""
        return self.highest_peak > _LINEAR_SPAN * self.lowest_peak

    @property
    def floor(self) -> float:
        """The least density that a logarithmic scale shows. With `log`, it reaches the tails."""
        if self.signed_range:  # where each decade takes room on both sides of 0
            return 10 ** (math.ceil(math.log10(self.highest_peak)) - 3.0)
        return max(1e-6 * self.lowest_peak, self.least / 2) if self.log else 0.02 * self.lowest_peak

    def norm(self) -> Normalize:
        """Return the map from densities to [0, 1] for colouring, which is linear or logarithmic."""
        if self.signed_range:
            top = self.highest_peak
            return SymLogNorm(self.floor, vmin=-top, vmax=top) if self.log else Normalize(-top, top)
        if self.log or self.is_wide:
            return LogNorm(self.floor, self.highest_peak, clip=True)
        return Normalize(0, self.highest_peak)

    def apply_to_y(self, axes: Axes) -> None:
        """Set the limits and the scale of a vertical axis of density."""
        if self.signed_range:
            if self.log:
                axes.set_yscale("symlog", linthresh=self.floor)
            low, high = self.signed_range
            margin = 0.04 * ((high - low) or 1.0)
            axes.set_ylim(
                (2 * low, 2 * high + self.floor) if self.log else (low - margin, high + margin)
            )
            axes.axhline(0, color="0.8", lw=0.6, zorder=0)
        elif self.log:
            # The limits come first, since an empty density gives a logarithmic scale none.
            axes.set_ylim(self.floor, 2 * self.highest_peak)
            axes.set_yscale("log")
        elif self.is_wide:
            # Linear near zero, so that zero stays in sight, and logarithmic above.
            knee = 10 ** np.floor(np.log10(self.lowest_peak))
            axes.set_yscale("asinh", linear_width=knee)
            axes.yaxis.set_major_locator(FixedLocator([0, *knee * 10.0 ** np.arange(20)]))
            axes.yaxis.set_minor_locator(NullLocator())
            axes.set_ylim(-0.05 * knee, 1.5 * self.highest_peak)
        else:
            axes.set_ylim(-0.02 * self.highest_peak, 1.05 * self.highest_peak)
