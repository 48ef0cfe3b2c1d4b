"""The colours of the species, and how they mix."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.colors import to_hex, to_rgb
from matplotlib.patches import Patch

from aggsim.arrays import Array
from aggsim.plotting.canvas import legend_label
from aggsim.storage.result import Result

# In the order of use. The first eight are Okabe and Ito's for the colour-blind, with a truer red.
_COLORS = {
    "blue": "#0072b2",
    "orange": "#e69f00",
    "green": "#009e73",
    "red": "#cc3311",
    "cyan": "#56b4e9",
    "pink": "#cc79a7",
    "yellow": "#f0e442",
    "black": "#000000",
    "purple": "#7b3294",
    "brown": "#7f4f24",
    "grey": "#777777",
}
# Other names of species that ask for one of those colours.
_SYNONYMS = {"gray": "grey", "magenta": "pink", "violet": "purple"}


class SpeciesColor(NamedTuple):
    """The colour of one species, and the factor by which its density is magnified in a map."""

    color: str
    gain: float = 1.0  # magnifies a species that would be too faint to see


# The species that are drawn, by name. It is empty if only the total density is.
Palette = Mapping[str, SpeciesColor]


def species_colors(results: Sequence[Result]) -> dict[str, str]:
    """Return a different colour for each species, by name. One named after a colour has it."""
    names = list(dict.fromkeys(name for result in results for name in result.species_names))
    free, colors = dict(_COLORS), {}
    for name in names:
        if (word := _SYNONYMS.get(name.lower(), name.lower())) in free:
            colors[name] = free.pop(word)
    others = [name for name in names if name not in colors]
    spare = map(to_hex, matplotlib.colormaps["turbo"](np.linspace(0, 1, len(others))))
    colors |= dict(zip(others, [*free.values(), *spare], strict=False))
    return {name: colors[name] for name in names}


def densities_times_gains(layers: Mapping[str, Array], palette: Palette) -> Array:
    """Return the densities times their gains, stacked along a new first axis of species."""
    return np.array([one * palette[n].gain if palette else one for n, one in layers.items()])


def mix_colors(layers: Mapping[str, Array], palette: Palette, depth: Array) -> Array:
    """Return an RGB image that mixes the species' colours in the proportion of their densities.

    Each layer is one species' density. `depth` has their shape, and takes a pixel from white at 0
    to the full mixture at 1. The image has one more axis, last, of length 3.
    """
    amounts = densities_times_gains(layers, palette)
    total = amounts.sum(axis=0)
    fractions = amounts / np.where(total > 0, total, 1)
    absorbed = 1 - np.array([to_rgb(palette[name].color) for name in layers])
    return np.asarray(1 - np.tensordot(fractions * depth, absorbed, (0, 0))).clip(0, 1)


def legend_patches(palette: Palette) -> list[Patch]:
    """Return a legend's entries: each species' colour and name, and any gain above 1."""
    return [
        Patch(color=color, label=legend_label(name, 24) + (f" × {gain:g}" if gain > 1 else ""))
        for name, (color, gain) in palette.items()
    ]
