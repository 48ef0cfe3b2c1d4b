"""Particles and agents: as dots in a plane, or on a line as paths through time."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array

from aggsim.arrays import Array
from aggsim.plotting import maps
from aggsim.plotting.canvas import safe_text
from aggsim.plotting.projections import PlaneView
from aggsim.plotting.scale import Scale
from aggsim.plotting.selection import PlotSeries, species_to_draw

# The colour of a species that has none of its own.
_DEFAULT_COLOR = "#1b2a55"
_TOTAL_DOT_AREA = 5000.0  # of all the dots of one species, in points²
_MAX_DOT_AREA = 60.0  # of one dot, in points²
_MIN_DOT_AREA = 1.0  # of one dot, in points²
# The most dots of a species. More would be too pale to see, and their lattice would make moiré
# patterns with the pixels.
_MAX_DOTS = 5000
# The most paths of a species. More would merge into one patch.
_MAX_PATHS = 120
# Gathered particles would hide each other, so those closer than this fraction of a cell merge.
_MERGING_DISTANCE = 0.01


def _species_with_colors(series: PlotSeries, scale: Scale) -> Iterator[tuple[str, str]]:
    """Yield the name and the colour of each species that is drawn, or those of the total."""
    for name in species_to_draw(series.result, scale.palette):
        yield name, scale.palette[name].color if name in scale.palette else _DEFAULT_COLOR


def draw_particles(axes: Axes, view: PlaneView, index: int, scale: Scale) -> None:
    """Draw one snapshot's particles. A dot's area is proportional to its mass."""
    result = view.series.result
    for name, color in _species_with_colors(view.series, scale):
        positions, masses = result.particles(index, name)
        if not len(masses):
            continue
        if len(masses) > _MAX_DOTS:
            chosen = _stratified_sample(masses, np.random.RandomState(0).random_sample(_MAX_DOTS))
            positions, masses = positions[chosen], np.ones(_MAX_DOTS)
        plane = positions[:, [view.across, view.up]]
        spots = np.round(plane / (_MERGING_DISTANCE * result.mesh.resolution))
        _, first, spot = np.unique(spots @ [1, 1j], return_index=True, return_inverse=True)
        areas = np.bincount(spot, masses) * (_TOTAL_DOT_AREA / masses.sum())
        # What is too light for the smallest dot is paler instead.
        colors = np.repeat(to_rgba_array(color), len(areas), axis=0)
        colors[:, 3] = 0.85 * np.minimum(areas / _MIN_DOT_AREA, 1)
        (x, y), areas = plane[first].T, areas.clip(_MIN_DOT_AREA, _MAX_DOT_AREA)
        axes.scatter(x, y, areas, colors, linewidths=0, snap=False)
    domain = result.mesh.domain
    axes.set(xlim=domain[view.across], ylim=domain[view.up], aspect="equal")
    maps.label_map(axes, view, index)


def draw_trajectories(axes: Axes, series: PlotSeries, scale: Scale) -> None:
    """Draw the paths of a 1D run's particles, with x across and time upwards."""
    result, label, indices = series
    t, period = result.t[indices], result.mesh.lengths[0] if result.mesh.wraps[0] else np.inf
    for name, color in _species_with_colors(series, scale):
        start, masses = result.particles(0, name)
        if not len(masses):
            continue
        chosen = _mass_quantiles(start[:, 0], masses)
        x = np.array([result.particles(index, name)[0][chosen, 0] for index in indices])
        paths = [_trajectory_points(own, t, period) for own in x.T]
        width = 1.5 if len(chosen) <= 10 else 0.6
        axes.add_collection(LineCollection(paths, colors=color, linewidths=width, alpha=0.8))
    axes.set(xlim=result.mesh.domain[0], ylim=(t[0], t[-1]))
    axes.set(title=safe_text(label, 70), xlabel="x", ylabel="time t")


def _mass_quantiles(x: Array, masses: Array) -> np.ndarray:
    """Return the indices of the particles at evenly spaced quantiles of mass, or all if few."""
    if len(x) <= _MAX_PATHS:
        return np.arange(len(x))
    order = x.argsort()
    return np.unique(order[_stratified_sample(masses[order], np.full(_MAX_PATHS, 0.5))])


def _stratified_sample(masses: Array, within: Array) -> np.ndarray:
    """Return a particle from each of some strata of equal mass, at the fractions `within` them."""
    cumulative = masses.cumsum()
    levels = (np.arange(len(within)) + within) / len(within) * cumulative[-1]
    return np.asarray(np.searchsorted(cumulative, levels))


def _trajectory_points(x: Array, t: Array, period: float) -> Array:
    """Return the points of one path, with a gap wherever it crosses a periodic side."""
    crossings = np.flatnonzero(np.abs(np.diff(x)) > period / 2) + 1
    return np.insert(np.column_stack([x, t]), crossings, np.nan, axis=0)
