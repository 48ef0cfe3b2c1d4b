"""Particles and agents: as dots in a plane, or on a line as paths through time."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array

from aggsim.arrays import Array
from aggsim.plotting import maps
from aggsim.plotting.canvas import plain
from aggsim.plotting.scale import Scale
from aggsim.plotting.selection import Series, own_species

# The colour of a species that has none of its own.
_INK = "#1b2a55"
# The area in points² that the dots of one species share, and the limits for a single dot.
_ALL_DOTS, _LARGEST_DOT, _SMALLEST_DOT = 5000.0, 60.0, 1.0
# The most dots of a species. More would be too pale to see, and their lattice would beat against
# the pixels.
_MOST_DOTS = 5000
# The most paths of a species. More would merge into one patch.
_MOST_PATHS = 120
# Gathered particles would hide each other, so those in this share of a cell are one dot.
_ONE_SPOT = 0.01


def _colored(series: Series, scale: Scale) -> Iterator[tuple[str, str]]:
    """Yield the name and the colour of each species that is drawn, or those of the total."""
    for name in own_species(series.result, scale.palette):
        yield name, scale.palette[name].color if name in scale.palette else _INK


def draw_dots(axes: Axes, view: maps.View, index: int, scale: Scale) -> None:
    """Draw one snapshot's particles. The ink of each goes with its share of its species' mass."""
    result = view.series.result
    for name, color in _colored(view.series, scale):
        positions, masses = result.particles(index, name)
        if not len(masses):
            continue
        if len(masses) > _MOST_DOTS:
            chosen = _sample(masses, np.random.RandomState(0).random_sample(_MOST_DOTS))
            positions, masses = positions[chosen], np.ones(_MOST_DOTS)
        plane, spacing = positions[:, [view.across, view.up]], min(result.mesh.spacing)
        spots = np.round(plane / (_ONE_SPOT * spacing))
        _, first, spot = np.unique(spots @ [1, 1j], return_index=True, return_inverse=True)
        areas = np.bincount(spot, masses) * (_ALL_DOTS / masses.sum())
        # What is too light for the smallest dot is paler instead.
        inks = np.repeat(to_rgba_array(color), len(areas), axis=0)
        inks[:, 3] = 0.85 * np.minimum(areas / _SMALLEST_DOT, 1)
        x, y = plane[first].T
        axes.scatter(x, y, areas.clip(_SMALLEST_DOT, _LARGEST_DOT), inks, linewidths=0, snap=False)
    domain = result.mesh.domain
    axes.set(xlim=domain[view.across], ylim=domain[view.up], aspect="equal")
    maps.label_map(axes, view, index)


def draw_paths(axes: Axes, series: Series, scale: Scale) -> None:
    """Draw the paths of a 1D run's particles, with x across and time upwards."""
    result, label, indices = series
    t, period = result.t[indices], result.mesh.lengths[0] if result.mesh.wraps[0] else np.inf
    for name, color in _colored(series, scale):
        start, masses = result.particles(0, name)
        if not len(masses):
            continue
        chosen = _evenly_by_mass(start[:, 0], masses)
        x = np.array([result.particles(index, name)[0][chosen, 0] for index in indices])
        paths = [_path(own, t, period) for own in x.T]
        width = 1.5 if len(chosen) <= 10 else 0.6
        axes.add_collection(LineCollection(paths, colors=color, linewidths=width, alpha=0.8))
    axes.set(xlim=result.mesh.domain[0], ylim=(t[0], t[-1]))
    axes.set(title=plain(label, 70), xlabel="x", ylabel="time t")


def _evenly_by_mass(x: Array, masses: Array) -> np.ndarray:
    """Return all of a few particles, or of many some that have equal masses between them."""
    if len(x) <= _MOST_PATHS:
        return np.arange(len(x))
    order = x.argsort()
    return np.unique(order[_sample(masses[order], np.full(_MOST_PATHS, 0.5))])


def _sample(masses: Array, within: Array) -> np.ndarray:
    """Return one particle from each of some equal shares of the mass, so far `within` its share."""
    below = masses.cumsum()
    levels = (np.arange(len(within)) + within) / len(within) * below[-1]
    return np.asarray(np.searchsorted(below, levels))


def _path(x: Array, t: Array, period: float) -> Array:
    """Return the points of one path, with a gap wherever it crosses a periodic side."""
    crossings = np.flatnonzero(np.abs(np.diff(x)) > period / 2) + 1
    return np.insert(np.column_stack([x, t]), crossings, np.nan, axis=0)
