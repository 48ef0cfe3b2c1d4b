"""The colours of the species, and how they mix."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.colors import to_hex, to_rgb
from matplotlib.patches import Patch

from aggsim.grid import Array
from aggsim.plotting.canvas import plain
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
_SYNONYMS = {"gray": "grey", "magenta": "pink", "violet": "purple"}


class Ink(NamedTuple):
    color: str
    gain: float = 1.0  # magnifies a species that would be too faint to see


def species_colors(results: Sequence[Result]) -> dict[str, str]:
    """A species that is named after a colour has it."""
    names = list(dict.fromkeys(name for result in results for name in result.species_names))
    free, colors = dict(_COLORS), {}
    for name in names:
        if (word := _SYNONYMS.get(name.lower(), name.lower())) in free:
            colors[name] = free.pop(word)
    others = [name for name in names if name not in colors]
    spare = map(to_hex, matplotlib.colormaps["turbo"](np.linspace(0, 1, len(others))))
    colors |= dict(zip(others, [*free.values(), *spare], strict=False))
    return {name: colors[name] for name in names}


def magnified(layers: Mapping[str, Array], inks: Mapping[str, Ink]) -> Array:
    return np.array([layer * inks[name].gain for name, layer in layers.items()])


def mix(layers: Mapping[str, Array], inks: Mapping[str, Ink], depth: Array) -> Array:
    """RGB: the colours in the proportion of the densities, from white at depth 0 to full at 1."""
    amounts = magnified(layers, inks)
    total = amounts.sum(axis=0)
    shares = amounts / np.where(total > 0, total, 1)
    absorbed = 1 - np.array([to_rgb(inks[name].color) for name in layers])
    return np.asarray(1 - np.tensordot(shares * depth, absorbed, (0, 0))).clip(0, 1)


def swatches(inks: Mapping[str, Ink]) -> list[Patch]:
    # The space keeps a name that starts with _ in the legend.
    return [
        Patch(color=ink.color, label=" " + plain(name, 24) + f" × {ink.gain:g}" * (ink.gain > 1))
        for name, ink in inks.items()
    ]
