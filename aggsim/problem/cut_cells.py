"""Integrals of formulas in the densities whose jumps or kinks cut through cells.

Each cell holds a polynomial reconstruction. The two-point Gauss rule integrates the formula on it,
in boxes that are bisected while interval arithmetic shows a jump or a kink in them. The boxes are
in a cell's reference coordinates, which run from −1/2 to 1/2.
"""

from collections.abc import Mapping

import numpy as np

from aggsim.arrays import Array, Indices
from aggsim.engine.nodes import gauss_node_offsets
from aggsim.equation.subdivision import AxisBits, Boxes, RefinementLimits, subdivide
from aggsim.formula import Formula
from aggsim.formula.evaluation import Bounds
from aggsim.formula.operations import Interval, Values
from aggsim.formula.parts import POSITION_VARIABLES, nonsmooth_variables
from aggsim.mesh import Mesh
from aggsim.names import TOTAL
from aggsim.problem.cell_polynomials import CellPolynomials
from aggsim.species import Mixture

# The maximum number of bisections of a cell.
MAX_DEPTH = 30
# The same for a discontinuity that moves, and so must be located again at every step.
MAX_DEPTH_IF_MOVING = 12
# Bisection may add one box for each cell and this many more; four times as many if nothing moves.
EXTRA_BOXES = 4096
# An error estimate affords this many times the extra boxes, and so shows what a run's rule misses.
THOROUGH_FACTOR = 8
# A bound that stands for infinity in interval arithmetic, where ∞ × 0 would be undefined.
_STAND_IN_FOR_INFINITY = 1e30


def is_piecewise(formula: Formula, mesh: Mesh) -> bool:
    """Whether a formula may jump or have a kink, as r = |x| itself has in 1D."""
    return bool(nonsmooth_variables(formula)) or (mesh.dimension == 1 and "r" in formula.variables)


class CutCellRule:
    """A quadrature rule over the domain that is refined at the jumps and kinks of a formula."""

    def __init__(
        self, formula: Formula, mesh: Mesh, rows: Mixture, species: int, thorough: bool = False
    ) -> None:
        """Take the `rows` of the state, of which so many are `species` and the rest are fields.

        A `thorough` rule locates a moving discontinuity more closely than each step can afford.
        """
        self._formula, self._mesh, self._rows, self._species = formula, mesh, rows, species
        self._moves = bool(nonsmooth_variables(formula) - POSITION_VARIABLES)
        depth = MAX_DEPTH_IF_MOVING if self._moves and not thorough else MAX_DEPTH
        extra = EXTRA_BOXES * (4 if not self._moves else THOROUGH_FACTOR if thorough else 1)
        self._limits = RefinementLimits(depth, added=mesh.size + extra)
        self._boxes: Boxes | None = None
        # Along each axis: its lower end, the cells' widths, and each centre's distance from that
        # end in the cell's own width. For equal cells that is i + 1/2 without round-off.
        self._axes = [
            (low, h, (h / h.max()).cumsum() / (h / h.max()) - 0.5)
            for (low, _), h in zip(mesh.domain, mesh.widths, strict=True)
        ]

    def samples(
        self, rho: Array, numbers: Mapping[str, Values], degree: int, shift: Array | None = None
    ) -> tuple[list[tuple[list[Array], Array]], Array, Array]:
        """Return the points and the densities at each Gauss node, their weights, and cell volumes.

        `rho` holds the cell means by [row, cell…], and `numbers` the formula's other variables. A
        weight is a fraction of its cell's volume. In the cut cells, `shift` moves each row by that
        multiple of the error bound of its polynomials, which have this `degree`.
        """
        polynomials = CellPolynomials(rho, self._mesh, self._rows, degree)
        if self._boxes is None or self._moves:
            self._boxes = self._adaptive_boxes(polynomials, numbers)
        if shift is not None:
            is_cut = (self._boxes.width < 1).any(axis=0)
            polynomials.perturb(shift, np.unique(self._boxes.cell[is_cut]))
            if self._moves:
                self._boxes = self._adaptive_boxes(polynomials, numbers)
        cell, low, width = self._boxes
        nodes = [low + width / 2 + width * node[:, None] for node in gauss_node_offsets(len(low))]
        values = [(self._coordinates(cell, at), polynomials.at(cell, at)) for at in nodes]
        return values, (width / 2).prod(axis=0), self._mesh.volumes.flat[cell]

    def width_at(self, point: Array) -> float:
        """Return the least width of the box that holds a point, for a formula of position."""
        empty = np.zeros((len(self._rows), *self._mesh.shape))
        cell, corner, width = self._adaptive_boxes(
            CellPolynomials(empty, self._mesh, self._rows, 2), {}
        )
        low, high = (np.array(self._coordinates(cell, at)) for at in (corner, corner + width))
        outside = np.maximum(low - point[:, None], point[:, None] - high).max(axis=0)
        return float((high - low)[:, outside.argmin()].min())

    def _coordinates(self, cell: Indices, position: Array) -> list[Array]:
        """Return the coordinates, x first, of points in their cells' reference coordinates."""
        index = np.unravel_index(cell, self._mesh.shape)[::-1]
        axes = zip(self._axes, index, position, strict=True)
        return [low + h[i] * (centres[i] + within) for (low, h, centres), i, within in axes]

    def _adaptive_boxes(self, polynomials: CellPolynomials, numbers: Mapping[str, Values]) -> Boxes:
        """Return boxes that tile the domain, and are small where the formula is not smooth."""

        def estimate(boxes: Boxes, depth: int) -> tuple[Array, AxisBits]:
            if depth == self._limits.depth:  # They cannot be bisected, so spare the bounds.
                return boxes.width, np.zeros(len(boxes.cell), np.uint8)
            return boxes.width, self._axes_crossed_by_jump(boxes, polynomials, numbers)

        ones = np.ones((self._mesh.dimension, self._mesh.size))
        cells = Boxes(np.arange(self._mesh.size), -ones / 2, ones)
        return Boxes.concatenate([boxes for boxes, *_ in subdivide(cells, estimate, self._limits)])

    def _axes_crossed_by_jump(
        self, boxes: Boxes, polynomials: CellPolynomials, numbers: Mapping[str, Values]
    ) -> AxisBits:
        """Return the axes along which a jump or a kink may cross each box."""
        cell, corner, width = boxes
        smooth, every_axis = np.uint8(0), 2 ** len(width) - 1
        if self._moves:
            low, high = polynomials.bounds_on_boxes(cell, corner + width / 2, width)
            ranges = {name: Interval(value, value) for name, value in numbers.items()}
        else:  # The boxes have to serve every later state.
            low = np.maximum(self._rows.lower_bounds[:, None], -_STAND_IN_FOR_INFINITY)
            high = np.full_like(low, _STAND_IN_FOR_INFINITY)
            ranges = dict.fromkeys(
                numbers, Interval(*np.array([-_STAND_IN_FOR_INFINITY, _STAND_IN_FOR_INFINITY]))
            )
        rows = {one.name: Interval(*ends) for one, *ends in zip(self._rows, low, high, strict=True)}
        rows[TOTAL] = Interval(*(ends[: self._species].sum(axis=0) for ends in (low, high)))
        others = {name: Bounds(span, 0, smooth) for name, span in ranges.items()}
        others |= {name: Bounds(span, every_axis, smooth) for name, span in rows.items()}
        lower, upper = (self._coordinates(cell, at) for at in (corner, corner + width))
        return np.broadcast_to(self._formula.bounds(lower, upper, others).broken, cell.shape)
