"""Tests of whether W or V is too rough to be sampled. They look at values, never at the text."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, open_grid
from aggsim.formula.potential import Potential
from aggsim.mesh import Mesh

# The samples to a cell with which a line is first scanned.
_SAMPLES_PER_CELL = 4
# How many times more finely a suspected jump or kink is then sampled.
_ZOOM = 32
# Only so many suspects, the largest, get that closer look, which bounds the work.
_MOST_SUSPECTS = 500
# A measured power above this counts as 1 or more, which means a bounded slope. The margin allows
# for the error of measuring it.
_BOUNDED_SLOPE = 0.99


class Roughness(NamedTuple):
    """The jumps, kinks, narrow features and singularity that a function shows on a grid."""

    jump: float | None = None  # how far from the origin one lies
    kink: bool = False
    narrow: bool = False  # it changes within a cell, though it may be smooth
    power: float = math.inf  # near 0, W varies like r^power; 0 stands for a logarithm

    @property
    def is_tame(self) -> bool:
        """Whether the function has a bounded slope, and nothing that is narrower than a cell."""
        return self.jump is None and not self.narrow and self.power > _BOUNDED_SLOPE

    def is_singular(self, dimension: int) -> bool:
        """Whether W is more singular at 0 than Newton's potential, whose power is 2 − d."""
        # The margin allows for the error of the measured power.
        return self.power < 2 - dimension - 0.01


def roughest(found: Iterable[Roughness]) -> Roughness:
    """Combine the roughness of several functions: the first jump, any flaw, and the least power."""
    jumps, kinks, narrows, powers = zip(Roughness(), *found, strict=True)
    jump = next((place for place in jumps if place is not None), None)
    return Roughness(jump, any(kinks), any(narrows), min(powers))


class _Lines(NamedTuple):
    """A function along straight lines start + distance × direction, each by [axis, line, 1]."""

    function: Potential
    start: Array
    direction: Array

    def pick(self, lines: NDArray[np.intp]) -> "_Lines":
        """Return the lines with these indices."""
        return _Lines(self.function, self.start[:, lines], self.direction[:, lines])

    def sample(self, distance: Array) -> tuple[Array, Array]:
        """Return the function and its derivative along the lines, each by [line, sample]."""
        value, gradient = self.function.with_gradient(*(self.start + distance * self.direction))
        return value, np.asarray((np.array(gradient) * self.direction).sum(axis=0))


def _jumps(value: Array, slope: Array, step: Array) -> Array:
    """Return the change between samples that neither slopes, a kink nor round-off explain."""
    missed = np.abs(np.diff(value) - step * (slope[:, :-1] + slope[:, 1:]) / 2)
    excess = missed - step * np.abs(np.diff(slope)) - 1e-9 * np.abs(value[:, 1:])
    return np.where(np.isfinite(excess), excess - 1e-13 * np.abs(value[:, -1:]), 0)


def _kinks(value: Array, slope: Array, step: Array) -> Array:
    """Return how far the slope's third difference exceeds what is negligible, by interval."""
    bend = np.abs(np.diff(slope, 3)) - 1e-5 * np.abs(slope[:, 2:-1])
    bend = bend - 1e-12 * np.abs(value[:, 2:-1]) / step
    return np.pad(np.where(np.isfinite(bend), bend, 0), [(0, 0), (1, 1)])


def _scan(lines: _Lines, first: Array, last: Array, cells: int) -> Roughness:
    """Search lines between two distances for jumps, kinks and features narrower than a cell.

    A jump or a kink is what keeps its size, to 30% at least, when it is sampled more finely.
    """
    count = cells * _SAMPLES_PER_CELL
    step = (last - first) / count
    distance = first + step * np.arange(count + 1)
    value, slope = lines.sample(distance)
    found: list[float | None] = []
    for measure in (_jumps, _kinks):
        size = measure(value, slope, step)
        line, at = np.nonzero(size > 0)
        keep = np.argsort(-size[line, at])[:_MOST_SUSPECTS]
        line, at = line[keep], at[keep]
        found.append(None)
        if len(line):
            # A quarter step further each way, for a break that lies on a sample.
            near = distance[line, at, None] + step[line] * np.arange(-8, _ZOOM + 9) / _ZOOM
            closer = measure(*lines.pick(line).sample(near), step[line] / _ZOOM)
            before = size[line[:, None], (at[:, None] + np.arange(-2, 3)).clip(0, count - 1)]
            if (lasting := closer.max(axis=1) > 0.3 * before.max(axis=1)).any():
                found[-1] = float(near[lasting.argmax(), closer[lasting.argmax()].argmax() + 1])
    # :: A feature is narrow if, at one sample to a cell, the slopes miss a good part of the usual
    # change between samples, or promise several times more than there is.
    value, slope = value[:, ::_SAMPLES_PER_CELL], slope[:, ::_SAMPLES_PER_CELL]
    width = step * _SAMPLES_PER_CELL
    changes = np.abs(np.diff(value, prepend=value[:, :1], append=value[:, -1:]))
    usual = np.maximum.reduce([changes[:, :-2], changes[:, 1:-1], changes[:, 2:]])
    missed = _jumps(value, slope, width) - 0.6 * usual
    invented = width * np.abs(slope[:, 1:-1]) - 3 * usual[:, 1:]
    narrow = np.hstack([missed, invented]) > 1e-4 * np.ptp(value) + 1e-12 * np.abs(value).max()
    return Roughness(found[0], found[1] is not None, bool(narrow.any()))


def roughness_of_potential(potential: Potential, mesh: Mesh) -> Roughness:
    """Return the roughness of W, from scans along rays that start at the origin."""
    dimension, spacing = mesh.dimension, np.array(mesh.spacing)
    corner = np.multiply(mesh.largest_offsets, spacing)
    # Rays in no special direction, one near each axis and two between them.
    slants = np.vstack([[1, 0.83, 0.67], [1, -0.71, 0.91], np.eye(3) + 0.013])[: dimension + 2]
    ends = corner[None] if potential.variables <= {"r"} else slants[:, :dimension] * corner / 1.013
    last = np.linalg.norm(ends, axis=1)[:, None]
    rays = _Lines(potential, np.zeros((dimension, len(ends), 1)), (ends / last).T[..., None])
    h = float(spacing.min())
    with np.errstate(all="ignore"):
        found = _scan(rays, np.minimum(h, last) / 2, last, max(*mesh.largest_offsets, 8))
        core = _scan(rays, 0 * last + h / 16, 0 * last + h * 0.6, 8)
        # The power of r is read from the slopes at two tiny distances, a factor of 10 apart.
        value, slope = rays.sample(h * np.array([1e-5, 1e-4, 1e-3, 1, 2]))
        steepens = np.abs(slope[:, 0]) > 1e-6 * np.abs(slope[:, 3:]).max()
        steepens &= 1e-5 * h * np.abs(slope[:, 0]) > 1e-14 * np.abs(value[:, 0])  # not round-off
        powers = 1 + np.log10(np.abs(slope[:, 1] / slope[:, 0]))
        power = float(np.min(powers, where=steepens & np.isfinite(powers), initial=math.inf))
        # A narrow core shows as a change within one cell that the slopes outside cannot explain.
        unseen = np.abs(value[:, 3] - value[:, 2]) - 1e-9 * np.abs(value[:, 2])
        hidden = (
            power > _BOUNDED_SLOPE and (unseen > 3 * h * np.abs(slope[:, 3:]).max(axis=1)).any()
        )
    narrow = found.narrow or bool(hidden)
    return Roughness(found.jump or core.jump, found.kink or core.kink, narrow, power)


def roughness_of_confinement(confinement: Potential, mesh: Mesh) -> Roughness:
    """Return the roughness of V, from scans along rows of cells: at most 64 to each other axis."""
    scans = []
    for axis, (low, high) in enumerate(mesh.domain):
        rows = [centers[:: -(-len(centers) // 64)] for centers in mesh.centers]
        rows[axis] = np.zeros(1)
        start = np.reshape(np.broadcast_arrays(*open_grid(rows)), (mesh.dimension, -1, 1))
        direction = np.broadcast_to(np.eye(mesh.dimension)[axis, :, None, None], start.shape)
        first, last = (np.full(start.shape[1:], end) for end in (low, high))
        lines = _Lines(confinement, start, direction)
        with np.errstate(all="ignore"):
            scans.append(_scan(lines, first, last, mesh.cells[axis]))
    return roughest(scans)
