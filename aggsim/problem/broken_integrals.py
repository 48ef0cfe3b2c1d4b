"""Integrals of formulas in the densities that jump or kink.

Each cell holds a polynomial that fits its own mean and its neighbours'. Gauss's rule integrates
the formula on it, in boxes that are halved while interval arithmetic shows a break in them.
Within a cell, positions run from -1/2 to 1/2.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.formula import Formula
from aggsim.formula.evaluation import Bounds
from aggsim.formula.operations import Range, Values
from aggsim.formula.parts import breaking_variables
from aggsim.mesh import Mesh
from aggsim.names import TOTAL
from aggsim.problem.cell_polynomials import CellPolynomials

# Halvings of a cell. Breaks that move are sought again at every step, so less closely.
DEPTH, MOVING_DEPTH = 30, 12
# Splitting may add one box for each cell and so many more; four times as many for fixed breaks.
SPARE_BOXES = 4096
# An estimate of the error affords so many times the boxes, and so shows what the fewer ones miss.
THOROUGH = 8
# The nodes of the two-point Gauss rule on [-1/2, 1/2].
_NODES = (-(12**-0.5), 12**-0.5)

Samples = tuple[list[Array], Array, Array]  # points, densities, and weights in cell volumes


class _Boxes(NamedTuple):
    """Boxes that each lie within one cell, measured in cell widths from its centre."""

    cell: NDArray[np.intp]
    middle: Array  # [axis, box]
    width: Array

    def part(self, chosen: NDArray[np.bool_]) -> "_Boxes":
        """Return the boxes that a mask picks."""
        return _Boxes(self.cell[chosen], self.middle[:, chosen], self.width[:, chosen])


def _joined(parts: Sequence[_Boxes]) -> _Boxes:
    return _Boxes(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))


def has_breaks(formula: Formula, mesh: Mesh) -> bool:
    """Whether a formula may jump or have a kink, as r = |x| itself has in 1D."""
    return bool(breaking_variables(formula)) or (mesh.dimension == 1 and "r" in formula.variables)


class BrokenIntegral:
    """A quadrature rule over the domain for a formula that jumps or has kinks."""

    def __init__(
        self,
        formula: Formula,
        mesh: Mesh,
        species: Sequence[str],
        fields: Sequence[str],
        signed: Sequence[bool],
        thorough: bool = False,
    ) -> None:
        """Take the names of the rows, the species first, and whether each may be negative.

        A `thorough` rule seeks moving breaks more closely than a run can afford at every step.
        """
        self._formula, self._mesh, self._species = formula, mesh, species
        self._rows, self._signed = [*species, *fields], np.array(signed)
        self._moves = bool(breaking_variables(formula) - set("xyzr"))
        self._depth = MOVING_DEPTH if self._moves and not thorough else DEPTH
        self._spare = SPARE_BOXES * (4 if not self._moves else THOROUGH if thorough else 1)
        self._boxes: _Boxes | None = None

    def samples(
        self, rho: Array, numbers: Mapping[str, Values], degree: int, shift: Array | None = None
    ) -> list[Samples]:
        """Return the points, densities and weights of the rule, for each Gauss node of the boxes.

        `rho` holds the cell means by [species, cell…], and `numbers` the formula's other variables.
        The weights are in cell volumes. A `shift` moves each row, in the cells that a break cuts,
        by that share of what its polynomials of this `degree` may miss.
        """
        polynomials = CellPolynomials(rho, self._mesh, self._signed, degree)
        if self._boxes is None or self._moves:
            self._boxes = self._split(polynomials, numbers)
        if shift is not None:
            is_cut = (self._boxes.width < 1).any(axis=0)
            polynomials.shift(shift, np.unique(self._boxes.cell[is_cut]))
            if self._moves:
                self._boxes = self._split(polynomials, numbers)
        cell, middle, width = self._boxes
        weights = (width / 2).prod(axis=0)
        nodes = itertools.product(_NODES, repeat=len(width))
        positions = (middle + width * np.c_[list(node)] for node in nodes)
        return [(self._point(cell, at), polynomials.at(cell, at), weights) for at in positions]

    def _point(self, cell: NDArray[np.intp], position: Array) -> list[Array]:
        """Return the coordinates, x first, of positions within cells."""
        mesh = self._mesh
        index = np.unravel_index(cell, mesh.shape)[::-1]
        axes = zip(mesh.domain, mesh.spacing, index, position, strict=True)
        return [low + h * (i + 0.5 + within) for (low, _), h, i, within in axes]

    def _split(self, polynomials: CellPolynomials, numbers: Mapping[str, Values]) -> _Boxes:
        """Return boxes that tile the domain, halved again and again where the formula breaks."""
        size, dimension = self._mesh.size, self._mesh.dimension
        boxes = _Boxes(np.arange(size), np.zeros((dimension, size)), np.ones((dimension, size)))
        settled, spare = [], size + self._spare
        for _ in range(self._depth):
            broken = self._broken_axes(boxes, polynomials, numbers)
            halvings = sum((broken >> k & 1).astype(int) for k in range(dimension))
            spare -= int((2**halvings - 1).sum())
            if spare < 0 or not broken.any():
                break
            settled.append(boxes.part(broken == 0))
            boxes, broken = boxes.part(broken != 0), broken[broken != 0]
            for axis in range(dimension):
                cut = broken >> axis & 1 == 1
                boxes.width[axis, cut] /= 2
                upper = boxes.part(cut)
                upper.middle[axis] += upper.width[axis] / 2
                boxes.middle[axis, cut] -= upper.width[axis] / 2
                boxes, broken = _joined([boxes, upper]), np.concatenate([broken, broken[cut]])
        return _joined([*settled, boxes])

    def _broken_axes(
        self, boxes: _Boxes, polynomials: CellPolynomials, numbers: Mapping[str, Values]
    ) -> NDArray[np.uint8]:
        """Return, for each box, a bit for each axis along which a jump or a kink may cross it."""
        cell, middle, width = boxes
        smooth, every_axis = np.uint8(0), 2 ** len(width) - 1
        if self._moves:
            low, high = polynomials.range_on(*boxes)
        else:  # The boxes have to serve every later density.
            low, high = -1e30 * self._signed[:, None], np.full((len(self._rows), 1), 1e30)
        ranges = dict(zip(self._rows, map(Range, low, high), strict=True))
        ranges[TOTAL] = Range(*(ends[: len(self._species)].sum(axis=0) for ends in (low, high)))
        others = {
            name: Bounds(Range(v, v) if self._moves else Range(*np.array([-1e30, 1e30])), 0, smooth)
            for name, v in numbers.items()
        } | {name: Bounds(span, every_axis, smooth) for name, span in ranges.items()}
        lower, upper = (self._point(cell, middle + side * width) for side in (-0.5, 0.5))
        return np.broadcast_to(self._formula.bounds(lower, upper, others).broken, cell.shape)
