"""The fraction of a Gaussian, a box, a ball or a point mass that lies in each cell.

On a periodic domain a shape wraps around; behind a wall it is cut off.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from aggsim.arrays import Array, open_grid
from aggsim.config.sections import InitialTermSection
from aggsim.equation.subdivision import gauss_rule
from aggsim.errors import InputError
from aggsim.mesh import Mesh, describe_point

_erfc = np.vectorize(math.erfc, otypes=[float])


def shape_fractions(term: InitialTermSection, mesh: Mesh) -> Array:
    """Return the fraction of an initial term's shape in each cell."""
    if term.box is not None:
        return box_fractions(mesh, term.box)
    shape = term.gaussian or term.ball
    center = shape.center if shape else term.dirac or []
    if len(mesh.outside(np.array([center]))):
        raise InputError(f"{describe_point(center)} is outside the domain")
    if term.gaussian:
        return gaussian_fractions(mesh, center, term.gaussian.sigma)
    if term.ball:
        return ball_fractions(mesh, center, term.ball.radius)
    return mesh.deposit(np.array([center]), np.ones(1))


def _periodic_images(mesh: Mesh, axis: int, reach: float) -> Array:
    """Return the cells' edges along an axis, with a row for each period that a shape may reach.

    There are at most 30 periods each way.
    """
    length = mesh.lengths[axis]
    periods = math.ceil(min(reach / length, 30)) if mesh.wraps[axis] else 0
    return mesh.edges[axis] + length * np.arange(-periods, periods + 1)[:, None]


def gaussian_fractions(mesh: Mesh, center: Sequence[float], sigma: Sequence[float]) -> Array:
    """Return the fraction of a Gaussian's mass in each cell, given its centre and σ by axis."""
    factors = []
    for axis, (mean, width) in enumerate(zip(center, sigma, strict=True)):
        if mesh.wraps[axis]:
            width = min(width, 2 * mesh.lengths[axis])  # already flat to round-off
        # Beyond 9σ, the tail is below round-off.
        z = (_periodic_images(mesh, axis, 9 * width) - mean) / (width * math.sqrt(2))
        # Each side comes from its own tail, which avoids cancellation.
        sides = np.diff(_erfc(-np.minimum(z, 0))) - np.diff(_erfc(np.maximum(z, 0)))
        factors.append(sides.sum(axis=0) / 2)
    return reduce(np.multiply, open_grid(factors))


def box_fractions(mesh: Mesh, box: Sequence[Sequence[float]]) -> Array:
    """Return the fraction of a box's volume in each cell, given its two ends along each axis."""
    factors = []
    for axis, (low, high) in enumerate(box):
        overlap = np.diff(_periodic_images(mesh, axis, high - low).clip(low, high)).sum(axis=0)
        overlap[overlap < 1e-12 * overlap.max()] = 0  # a side that is a face, up to round-off
        factors.append(overlap / (high - low))
    return reduce(np.multiply, open_grid(factors))


def ball_fractions(mesh: Mesh, center: Sequence[float], radius: float) -> Array:
    """Return the fraction of a ball's volume in each cell: exact, but in 3D by quadrature."""
    if mesh.dimension == 1:
        return box_fractions(mesh, [[center[0] - radius, center[0] + radius]])
    fractions = np.zeros(mesh.shape)
    images = [
        _periodic_images(mesh, k, min(radius, 2 * length)) for k, length in enumerate(mesh.lengths)
    ]
    for edges in itertools.product(*images):
        scaled = [((e - c) / radius).clip(-1, 1) for e, c in zip(edges, center, strict=True)]
        overlapped = [np.flatnonzero(np.diff(axis)) for axis in scaled]
        if all(map(len, overlapped)):
            near = [axis[at[0] : at[-1] + 2] for axis, at in zip(scaled, overlapped, strict=True)]
            fractions[np.ix_(*overlapped[::-1])] += _unit_ball_fractions(near)
    return fractions


def _unit_ball_fractions(edges: list[Array]) -> Array:
    """Return the fraction of the unit disk or ball in each of the cells with these edges."""
    if len(edges) == 2:
        fractions = _disk_areas(edges[0], edges[1], 1.0) / math.pi
    else:
        layers = itertools.pairwise(edges[2])
        fractions = np.array([_layer_fractions(edges, *ends) for ends in layers])
    nearest = open_grid([np.clip(0, axis[:-1], axis[1:]) for axis in edges])
    return np.where(sum(part**2 for part in nearest) < 1, np.maximum(fractions, 0), 0)


def _layer_fractions(edges: list[Array], bottom: float, top: float) -> Array:
    """Return the unit ball's fraction in each cell of a layer, by a Gauss rule over its slices."""
    nodes, weights = gauss_rule(12 + int(100 * (top - bottom)))
    radii = np.sqrt(1 - (bottom + (top - bottom) * nodes) ** 2).clip(1e-100)
    disks = (w * _disk_areas(edges[0], edges[1], r) for r, w in zip(radii, weights, strict=True))
    return np.asarray(reduce(np.add, disks) * (top - bottom) / (4 / 3 * math.pi))


def _disk_areas(x_edges: Array, y_edges: Array, radius: float) -> Array:
    """Return the area of a disk around the origin in each cell, by [y, x].

    It is found from differences of the signed area that the disk shares with [0, x] × [0, y].
    """

    def under_arc(x: Array) -> Array:
        return (x * np.sqrt(1 - x * x) + np.arcsin(x)) / 2

    x, y = open_grid([np.minimum(np.abs(edges) / radius, 1) for edges in (x_edges, y_edges)])
    crossing = np.sqrt(1 - y * y)
    area = np.where(x <= crossing, x * y, crossing * y + under_arc(x) - under_arc(crossing))
    area *= radius**2 * np.outer(np.sign(y_edges), np.sign(x_edges))
    return np.diff(np.diff(area, axis=0), axis=1)
