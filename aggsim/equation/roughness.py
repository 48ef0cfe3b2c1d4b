"""Detection of jumps, kinks, singularities and unresolved features of W or V, from samples."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, Indices, open_grid
from aggsim.formula.potential import PotentialFunction
from aggsim.mesh import Mesh

# The number of samples per cell with which a line is first scanned.
_SAMPLES_PER_CELL = 4
# How many times more finely a suspected jump or kink is then sampled.
_ZOOM_FACTOR = 32
# Only this many candidates, the largest, are sampled again, which bounds the work.
_MAX_CANDIDATES = 500
# A measured power of r above this counts as 1 or more, which means a bounded slope. The margin
# allows for the error of measuring it.
_LIPSCHITZ_POWER = 0.99


class Roughness(NamedTuple):
    """The jumps, kinks, narrow features and singularity that a function shows on a grid."""

    jump: float | None = None  # how far from the origin one lies
    kink: bool = False
    narrow: bool = False  # it changes within a cell, though it may be smooth
    power: float = math.inf  # near 0, W varies like r^power; 0 stands for a logarithm

    @property
    def is_resolved(self) -> bool:
        """Whether the function has a bounded slope, and nothing that is narrower than a cell."""
        return self.jump is None and not self.narrow and self.power > _LIPSCHITZ_POWER

    def is_singular(self, dimension: int) -> bool:
        """Whether W is more singular at 0 than Newton's potential, whose power is 2 − d."""
        # The margin allows for the error of the measured power.
        return self.power < 2 - dimension - 0.01


def combined_roughness(found: Iterable[Roughness]) -> Roughness:
    """Combine the roughness of several functions: the first jump, any defect, the lowest power."""
    jumps, kinks, narrows, powers = zip(Roughness(), *found, strict=True)
    jump = next((place for place in jumps if place is not None), None)
    return Roughness(jump, any(kinks), any(narrows), min(powers))


class _LineSampler(NamedTuple):
    """A function along straight lines start + distance × direction, each by [axis, line, 1]."""

    function: PotentialFunction
    start: Array
    direction: Array

    def sample(self, distance: Array, lines: Indices | slice = slice(None)) -> tuple[Array, Array]:
        """Return the function and its derivative along some lines, each by [line, sample]."""
        start, direction = self.start[:, lines], self.direction[:, lines]
        value, gradient = self.function.with_gradient(*(start + distance * direction))
        return value, np.asarray((np.array(gradient) * direction).sum(axis=0))


def _jump_indicator(value: Array, slope: Array, step: Array) -> Array:
    """Return the change between samples that neither slopes, a kink nor round-off explain."""
    missed = np.abs(np.diff(value) - step * (slope[:, :-1] + slope[:, 1:]) / 2)
    excess = missed - step * np.abs(np.diff(slope)) - 1e-9 * np.abs(value[:, 1:])
    return np.where(np.isfinite(excess), excess - 1e-13 * np.abs(value[:, -1:]), 0)


def _kink_indicator(value: Array, slope: Array, step: Array) -> Array:
    """Return how far the slope's third difference exceeds what is negligible, by interval."""
    excess = np.abs(np.diff(slope, 3)) - 1e-5 * np.abs(slope[:, 2:-1])
    excess = excess - 1e-12 * np.abs(value[:, 2:-1]) / step
    return np.pad(np.where(np.isfinite(excess), excess, 0), [(0, 0), (1, 1)])


def _scan_lines(lines: _LineSampler, first: Array, last: Array, cells: int) -> Roughness:
    """Search lines between two distances for jumps, kinks and features narrower than a cell.

    A jump or a kink keeps at least 30% of its magnitude when it is sampled more finely.
    """
    count = cells * _SAMPLES_PER_CELL
    step = (last - first) / count
    distance = first + step * np.arange(count + 1)
    value, slope = lines.sample(distance)
    found: list[float | None] = []
    for indicator in (_jump_indicator, _kink_indicator):
        coarse = indicator(value, slope, step)
        line, at = np.nonzero(coarse > 0)
        keep = np.argsort(-coarse[line, at])[:_MAX_CANDIDATES]
        line, at = line[keep], at[keep]
        found.append(None)
        if len(line):
            # A quarter step further each way, for a jump or kink that lies on a sample.
            near = (
                distance[line, at, None]
                + step[line] * np.arange(-8, _ZOOM_FACTOR + 9) / _ZOOM_FACTOR
            )
            fine = indicator(*lines.sample(near, line), step[line] / _ZOOM_FACTOR)
            before = coarse[line[:, None], (at[:, None] + np.arange(-2, 3)).clip(0, count - 1)]
            if (persists := fine.max(axis=1) > 0.3 * before.max(axis=1)).any():
                found[-1] = float(near[persists.argmax(), fine[persists.argmax()].argmax() + 1])
    # A feature is narrow if, at one sample per cell, the slopes miss much of the local change
    # between samples, or predict several times more than there is.
    value, slope = value[:, ::_SAMPLES_PER_CELL], slope[:, ::_SAMPLES_PER_CELL]
    width = step * _SAMPLES_PER_CELL
    changes = np.abs(np.diff(value, prepend=value[:, :1], append=value[:, -1:]))
    local = np.maximum.reduce([changes[:, :-2], changes[:, 1:-1], changes[:, 2:]])
    missed = _jump_indicator(value, slope, width) - 0.6 * local
    overpredicted = width * np.abs(slope[:, 1:-1]) - 3 * local[:, 1:]
    narrow = np.hstack([missed, overpredicted]) > 1e-4 * np.ptp(value) + 1e-12 * np.abs(value).max()
    return Roughness(found[0], found[1] is not None, bool(narrow.any()))


def roughness_of_potential(potential: PotentialFunction, mesh: Mesh) -> Roughness:
    """Return the roughness of W, from scans along rays that start at the origin."""
    dimension, h = mesh.dimension, mesh.resolution
    axes = zip(mesh.widths, mesh.largest_offsets, strict=True)
    corner = np.array([math.fsum(widths[:count]) for widths, count in axes])
    # Rays in no special direction, one near each axis and two between them.
    directions = np.vstack([[1, 0.83, 0.67], [1, -0.71, 0.91], np.eye(3) + 0.013])[: dimension + 2]
    is_radial = potential.variables <= {"r"}
    ends = corner[None] if is_radial else directions[:, :dimension] * corner / 1.013
    last = np.linalg.norm(ends, axis=1)[:, None]
    rays = _LineSampler(potential, np.zeros((dimension, len(ends), 1)), (ends / last).T[..., None])
    with np.errstate(all="ignore"):
        found = _scan_lines(rays, np.minimum(h, last) / 2, last, max(*mesh.largest_offsets, 8))
        core = _scan_lines(rays, 0 * last + h / 16, 0 * last + h * 0.6, 8)
        # The power of r is read from the slopes at two tiny distances, a factor of 10 apart.
        value, slope = rays.sample(h * np.array([1e-5, 1e-4, 1e-3, 1, 2]))
        steepens = np.abs(slope[:, 0]) > 1e-6 * np.abs(slope[:, 3:]).max()
        steepens &= 1e-5 * h * np.abs(slope[:, 0]) > 1e-14 * np.abs(value[:, 0])  # not round-off
        powers = 1 + np.log10(np.abs(slope[:, 1] / slope[:, 0]))
        power = float(np.min(powers, where=steepens & np.isfinite(powers), initial=math.inf))
        # A narrow core shows as a change within one cell that the slopes outside cannot explain.
        change = np.abs(value[:, 3] - value[:, 2]) - 1e-9 * np.abs(value[:, 2])
        is_unexplained = bool((change > 3 * h * np.abs(slope[:, 3:]).max(axis=1)).any())
    narrow = found.narrow or (power > _LIPSCHITZ_POWER and is_unexplained)
    return Roughness(found.jump or core.jump, found.kink or core.kink, narrow, power)


def roughness_of_confinement(confinement: PotentialFunction, mesh: Mesh) -> Roughness:
    """Return the roughness of V, from scans along rows of cells: at most 64 per other axis."""
    scans = []
    for axis, (low, high) in enumerate(mesh.domain):
        rows = [centers[:: -(-len(centers) // 64)] for centers in mesh.centers]
        rows[axis] = np.zeros(1)
        start = np.reshape(np.broadcast_arrays(*open_grid(rows)), (mesh.dimension, -1, 1))
        direction = np.broadcast_to(np.eye(mesh.dimension)[axis, :, None, None], start.shape)
        first, last = (np.full(start.shape[1:], end) for end in (low, high))
        lines = _LineSampler(confinement, start, direction)
        with np.errstate(all="ignore"):
            scans.append(_scan_lines(lines, first, last, mesh.cells[axis]))
    return combined_roughness(scans)
