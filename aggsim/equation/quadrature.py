"""Integrals of a formula over the cells, by adaptive Gauss cubature.

A box is split while two rules disagree on it, or while interval arithmetic shows a jump, a kink
or a spike that the sample points may have missed.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, open_grid
from aggsim.formula import Formula
from aggsim.formula.operations import Range
from aggsim.formula.smoothness import is_gentle
from aggsim.mesh import Mesh, describe_point, describe_sample

# The most halvings of a cell, which leave a box 1.5e-11 of its width.
MAX_DEPTH = 36
# The points at which a function is evaluated at once, which bounds the temporary arrays.
CHUNK_POINTS = 65_536


class Effort(NamedTuple):
    """The limits on the refinement of boxes, which multiply at each level along a curved jump."""

    tolerance: float  # of a box, relative to its own mass plus that of the mean cell
    points_per_level: int
    points_in_all: int


# Initial data set the error that every grid starts with. A coefficient needs only to be nearer
# than the scheme is beside its jumps.
FOR_DENSITIES = Effort(1e-9, 6_000_000, 40_000_000)
FOR_COEFFICIENTS = Effort(1e-7, 600_000, 2_000_000)


class BadDensity(ValueError):
    """The error for a negative, undefined or non-integrable formula. The caller adds the key."""


@functools.cache
def gauss_rule(points: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the Gauss–Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def tensor_rule(low: Array, width: Array, rule: tuple[Array, Array]) -> tuple[list[Array], Array]:
    """Return the points and weights of a rule on [0, 1], taken along every axis of some boxes.

    The boxes' lower corners and widths are by [axis, box]. The coordinates broadcast to [node…,
    box], and the weights are a column that sums to 1.
    """
    nodes, weights = rule
    *spread, _ = np.ix_(*[nodes] * len(low), np.zeros(1))
    coordinates = [start + size * at for start, size, at in zip(low, width, spread, strict=True)]
    return coordinates, functools.reduce(np.multiply.outer, [weights] * len(low)).reshape(-1, 1)


class _Boxes(NamedTuple):
    """Boxes that each lie within one cell, whose flat index is `cell`."""

    cell: NDArray[np.intp]
    low: Array  # [axis, box]
    width: Array

    def part(self, index: slice | NDArray[np.bool_]) -> "_Boxes":
        """Return the boxes that a slice or a mask picks."""
        return _Boxes(self.cell[index], self.low[:, index], self.width[:, index])


class _Estimate(NamedTuple):
    """The integral over each box, with what is known of its error."""

    mass: Array
    disagreement: Array  # between the two rules
    doubt: Array  # how much mass may be wrong
    axes: NDArray[np.uint8]  # a bit for each axis along which a split can help


def cell_masses(
    formula: Formula, mesh: Mesh, expect_smooth: bool = False, is_paper: bool = True
) -> Array:
    """Return the integral of a density over each cell: Δx times ρ⁰ of the paper's (3.5).

    Raises BadDensity if the formula is negative, undefined or not integrable. `expect_smooth` is as
    accurate, and faster where the grid resolves the formula. Unless the bits of the paper's scheme
    must be kept, no spikes are sought in a formula that cannot have any.
    """
    with np.errstate(all="ignore"):
        starts, ends = (open_grid([edges[part] for edges in mesh.edges]) for part in np.s_[:-1, 1:])
        may_hide = is_paper or not is_gentle(formula, list(map(Range, starts, ends)))
        cubature = _Cubature(formula, mesh, expect_smooth, FOR_DENSITIES, may_hide)
        masses = cubature.run()
    cubature.require_non_negative()
    return np.maximum(masses, 0).reshape(mesh.shape)


def signed_masses(formula: Formula, mesh: Mesh) -> Array:
    """Return the integrals over the cells of initial data of either sign, or raise BadDensity."""
    with np.errstate(all="ignore"):
        return _Cubature(formula, mesh, False, FOR_DENSITIES).run().reshape(mesh.shape)


def cell_means(formula: Formula, mesh: Mesh) -> Array:
    """Return the cell means of a formula of any sign. Raises BadDensity if it has none."""
    with np.errstate(all="ignore"):
        masses = _Cubature(formula, mesh, True, FOR_COEFFICIENTS).run()
    return masses.reshape(mesh.shape) / mesh.cell_volume


class _Cubature:
    """One adaptive integration of a formula over all the cells of a grid."""

    def __init__(
        self,
        formula: Formula,
        mesh: Mesh,
        expect_smooth: bool,
        effort: Effort,
        may_hide_spikes: bool = True,
    ) -> None:
        self._expect_smooth, self._effort = expect_smooth, effort
        self._may_hide_spikes = may_hide_spikes
        self._formula = formula
        self._mesh = mesh
        self._highest = 0.0
        self._lowest: tuple[float, str] = (0.0, "")

    def run(self) -> Array:
        """Return the integral over each cell, as a flat array."""
        mesh = self._mesh
        masses, doubt = np.empty(mesh.size), np.empty(mesh.size)
        for start in range(0, mesh.size, CHUNK_POINTS):
            cells = np.arange(start, min(start + CHUNK_POINTS, mesh.size))
            points = 4 if self._expect_smooth else 3
            masses[cells], _, doubt[cells], _ = self._estimate(self._whole(cells), points)
        finite = np.isfinite(masses)
        settled = finite & (doubt <= self._allowed(masses, float(np.abs(masses[finite]).sum())))
        masses[~settled] = 0
        self._refine(self._whole(np.flatnonzero(~settled)), masses)
        return masses

    def require_non_negative(self) -> None:
        """Raise BadDensity if any value that was sampled is negative by more than round-off."""
        if self._lowest[0] < -1e-12 * self._highest:
            raise BadDensity(f"it is negative ({self._lowest[0]:.3g}) at {self._lowest[1]}")

    def _allowed(self, masses: Array, total: float) -> Array:
        """Return the error that is allowed in each box, given the total mass."""
        return self._effort.tolerance * (np.abs(masses) + total / self._mesh.size)

    def _whole(self, cells: NDArray[np.intp]) -> _Boxes:
        """Return the boxes that are the cells with these flat indices."""
        index = np.unravel_index(cells, self._mesh.shape)[::-1]
        low = np.array([edges[at] for edges, at in zip(self._mesh.edges, index, strict=True)])
        return _Boxes(cells, low, np.broadcast_to(np.c_[list(self._mesh.spacing)], low.shape))

    def _refine(self, boxes: _Boxes, masses: Array) -> None:
        """Split the boxes until their integrals are accurate, and add those to `masses`."""
        dimension, spent = self._mesh.dimension, 0
        _, per_level, in_all = self._effort
        for depth in range(MAX_DEPTH + 1):
            if not len(boxes.cell):
                return
            estimate = self._estimate(boxes, 4)
            total = float(np.abs(masses).sum() + np.abs(estimate.mass).sum())
            unsettled = ~(estimate.doubt <= self._allowed(estimate.mass, total))
            children = sum(estimate.axes[unsettled] >> axis & 1 for axis in range(dimension))
            points = int((2 ** np.asarray(children, int)).sum()) * (3**dimension + 4**dimension)
            spent += points
            if depth == MAX_DEPTH or points > per_level or spent > in_all:
                self._check_leftovers(boxes, estimate, unsettled, total)
                unsettled[:] = False
            np.add.at(masses, boxes.cell[~unsettled], estimate.mass[~unsettled])
            boxes = _split(boxes.part(unsettled), estimate.axes[unsettled])

    def _check_leftovers(
        self, boxes: _Boxes, estimate: _Estimate, unsettled: NDArray[np.bool_], total: float
    ) -> None:
        """Raise BadDensity if the boxes that cannot be split further leave too large an error.

        The limit is 0.1% of the total mass for boxes in which the formula has no bound, and 5% for
        all of them together.
        """
        errors = np.nan_to_num(estimate.disagreement) * unsettled
        if errors[np.isinf(estimate.doubt)].sum() > 1e-3 * total or errors.sum() > 0.05 * total:
            worst = errors.argmax()
            place = describe_point((boxes.low + boxes.width / 2)[:, worst].round(9) + 0.0)
            raise BadDensity(f"its mass is not finite, or too fine to resolve, near {place}")

    def _estimate(self, boxes: _Boxes, points: int) -> _Estimate:
        """Integrate over each box, comparing Gauss's rules of `points` and one node fewer."""
        chunk = CHUNK_POINTS // points**self._mesh.dimension
        parts = [
            self._estimate_chunk(boxes.part(slice(start, start + chunk)), points)
            for start in range(0, len(boxes.cell), chunk)
        ]
        return _Estimate(*map(np.concatenate, zip(*parts, strict=True)))

    def _estimate_chunk(self, boxes: _Boxes, points: int) -> _Estimate:
        volume = boxes.width.prod(axis=0)
        coarse = self._sample(boxes, points - 1)[0] * volume
        mean, least, most = self._sample(boxes, points)
        disagreement = np.abs(mean * volume - coarse)
        # The better of two smooth rules is far nearer the truth than they are to each other.
        trust = 100 if self._expect_smooth else 1
        if not self._may_hide_spikes:
            used = sum(1 << k for k, name in enumerate("xyz") if name in self._formula.variables)
            split = np.full(volume.shape, used, np.uint8)
            return _Estimate(mean * volume, disagreement, disagreement / trust, split)
        (floor, ceiling), axes, broken = self._formula.bounds(boxes.low, boxes.low + boxes.width)
        unseen = np.maximum(ceiling - most, least - floor)
        # Suspect a spike where the bounds pass the samples by several times their spread.
        hidden = (broken != 0) | (unseen > 4 * (most - least))
        doubt = np.maximum(disagreement / trust, np.where(hidden, (ceiling - floor) * volume, 0))
        split = np.broadcast_to(np.where(broken != 0, broken, axes), volume.shape)
        return _Estimate(mean * volume, disagreement, doubt, split.astype(np.uint8))

    def _sample(self, boxes: _Boxes, points: int) -> tuple[Array, Array, Array]:
        """Return the mean, the least and the greatest of the values at each box's Gauss nodes."""
        coordinates, weights = tensor_rule(boxes.low, boxes.width, gauss_rule(points))
        values = self._formula(*coordinates).reshape(len(weights), -1)
        least, most = values.min(axis=0), values.max(axis=0)

        # Odd rules hit a box's middle, where a harmless singularity such as sin(x)/x may sit.
        if points == 4 and not np.isfinite(most - least).all():
            place = describe_sample(coordinates, np.isfinite(values).argmin())
            advice = "where(test, ..., 0) limits a formula to where it is defined"
            raise BadDensity(f"it is not finite at {place}; {advice}")
        if math.isfinite(least.min()) and least.min() < self._lowest[0]:
            self._lowest = (float(least.min()), describe_sample(coordinates, values.argmin()))
        self._highest = max(self._highest, float(most.max(where=np.isfinite(most), initial=0)))
        return (values * weights).sum(axis=0), least, most


def _split(boxes: _Boxes, axes: NDArray[np.uint8]) -> _Boxes:
    """Halve each box along the axes whose bits are set for it in `axes`."""
    for axis in range(len(boxes.low)):
        cut = axes >> axis & 1 == 1
        boxes.width[axis, cut] /= 2
        upper = boxes.part(cut)
        upper.low[axis] += upper.width[axis]
        boxes = _Boxes(*(np.concatenate(pair, axis=-1) for pair in zip(boxes, upper, strict=True)))
        axes = np.concatenate([axes, axes[cut]])
    return boxes
