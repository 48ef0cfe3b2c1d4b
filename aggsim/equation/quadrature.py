"""Integrals of a formula over the cells, by adaptive Gauss cubature.

A box is bisected while two rules disagree on it, or while interval arithmetic shows a jump, a kink
or a spike that the nodes may have missed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, Mask, open_grid
from aggsim.equation.subdivision import (
    CHUNK_POINTS,
    AxisBits,
    Boxes,
    RefinementLimits,
    gauss_rule,
    subdivide,
    tensor_rule,
)
from aggsim.formula import Formula
from aggsim.formula.operations import Interval
from aggsim.formula.smoothness import is_slowly_varying
from aggsim.mesh import Mesh, describe_point, describe_sample

# The maximum number of bisections of a cell, which leave a box 1.5e-11 of its width.
MAX_DEPTH = 36

# A function that is told the width of the boxes that a limit keeps from being bisected further.
LimitListener = Callable[[float], None]


class CubatureBudget(NamedTuple):
    """The tolerance of an adaptive cubature, and the function evaluations that it may use."""

    tolerance: float  # of a box's integral, relative to itself plus the mean integral of a cell
    points_per_level: int
    total_points: int


# Initial data set the error that every grid starts with.
INITIAL_DATA_BUDGET = CubatureBudget(1e-9, 6_000_000, 40_000_000)
# A coefficient needs only to be more accurate than the scheme is beside its jumps.
COEFFICIENT_BUDGET = CubatureBudget(1e-7, 600_000, 2_000_000)


class IntegrandError(ValueError):
    """The error for a negative, undefined or non-integrable formula. The caller adds the key."""


def cell_masses(
    formula: Formula,
    mesh: Mesh,
    expect_smooth: bool = False,
    always_bound: bool = True,
    on_limit: LimitListener | None = None,
) -> Array:
    """Return the integral of a density over each cell: Δx times ρ⁰ of the paper's (3.5).

    Raises BadDensity if the formula is negative, undefined or not integrable. `expect_smooth` is as
    accurate, and faster where the grid resolves the formula. Without `always_bound`, a formula that
    can have no spikes is spared the interval arithmetic, which changes the last digits.
    """
    with np.errstate(all="ignore"):
        starts, ends = (open_grid([edges[part] for edges in mesh.edges]) for part in np.s_[:-1, 1:])
        may_spike = always_bound or not is_slowly_varying(
            formula, list(map(Interval, starts, ends))
        )
    cubature = _Cubature(formula, mesh, INITIAL_DATA_BUDGET, expect_smooth, may_spike, on_limit)
    masses = cubature.integrate()
    lowest, place = cubature.lowest
    if lowest < -1e-12 * cubature.highest:  # more than round-off
        raise IntegrandError(f"it is negative ({lowest:.3g}) at {place}")
    return np.maximum(masses, 0)


def signed_cell_integrals(
    formula: Formula, mesh: Mesh, on_limit: LimitListener | None = None
) -> Array:
    """Return the integrals over the cells of initial data of either sign, or raise BadDensity."""
    return _Cubature(
        formula, mesh, INITIAL_DATA_BUDGET, expect_smooth=False, on_limit=on_limit
    ).integrate()


def cell_means(formula: Formula, mesh: Mesh) -> Array:
    """Return the cell means of a formula of any sign. Raises BadDensity if it has none."""
    return _Cubature(formula, mesh, COEFFICIENT_BUDGET).integrate() / mesh.volumes


def unconverged_width(formula: Formula, mesh: Mesh) -> float:
    """Return the width of the boxes at which `cell_means` gives up: 0 if none, ∞ if it fails."""
    widths = [0.0]
    try:
        _Cubature(formula, mesh, COEFFICIENT_BUDGET, on_limit=widths.append).integrate()
    except IntegrandError:
        return math.inf
    return widths[-1]


@dataclass
class _Cubature:
    """One adaptive integration of a formula over all the cells of a mesh."""

    formula: Formula
    mesh: Mesh
    budget: CubatureBudget
    expect_smooth: bool = True
    may_spike: bool = True  # whether interval arithmetic must check what the nodes miss
    on_limit: LimitListener | None = None
    highest: float = 0.0  # of the values sampled so far
    lowest: tuple[float, str] = (0.0, "")  # likewise, and where it was sampled

    @np.errstate(all="ignore")
    def integrate(self) -> Array:
        """Return the integral over each cell."""
        mesh, (_, per_level, total_points) = self.mesh, self.budget
        edges, widths, (masses, errors) = mesh.edges, mesh.widths, np.empty((2, mesh.size))
        # A first pass accepts most cells, without holding the boxes of all of them at once.
        for start in range(0, mesh.size, CHUNK_POINTS):
            cells = np.arange(start, min(start + CHUNK_POINTS, mesh.size))
            first = self._integrals_and_errors(
                Boxes.of_cells(edges, widths, cells), 3 + self.expect_smooth
            )
            masses[cells], errors[cells] = first[:2]
        finite = np.isfinite(masses)
        accepted = finite & self._is_accurate(masses, errors, np.abs(masses[finite]).sum())
        masses = np.where(accepted, masses, 0)

        def total_with(pending: Array) -> float:
            return float(np.abs(masses).sum() + np.abs(pending).sum())

        def estimate(boxes: Boxes, _: int) -> tuple[Array, AxisBits]:
            mass, error, _, axes = values = self._integrals_and_errors(boxes, 4)
            is_accurate = self._is_accurate(mass, error, total_with(mass))
            return values, np.where(is_accurate, 0, axes).astype(np.uint8)

        per_box = 3**mesh.dimension + 4**mesh.dimension
        limits = RefinementLimits(MAX_DEPTH, per_level // per_box, total_points // per_box)
        remaining = Boxes.of_cells(edges, widths, np.flatnonzero(~accepted))
        for boxes, values, unconverged in subdivide(remaining, estimate, limits):
            if unconverged.any():
                _require_small_remainder(boxes, values, unconverged, total_with(values[0]))
                if self.on_limit:
                    self.on_limit(float(boxes.width[:, unconverged].min(axis=0).max()))
            np.add.at(masses, boxes.cell, values[0])
        return masses.reshape(mesh.shape)

    def _is_accurate(self, masses: Array, errors: Array, total: float) -> Mask:
        """Mark the boxes whose error is within the tolerance, given the total mass."""
        return errors <= self.budget.tolerance * (np.abs(masses) + total / self.mesh.size)

    def _integrals_and_errors(self, boxes: Boxes, points: int) -> Array:
        """Integrate over each box by the Gauss rules of `points` nodes and of one fewer.

        The rows are the integral, its estimated error, the difference between the two rules, and
        the axes along which bisection can help, as bits.
        """

        def on_chunk(chunk: Boxes) -> list[Array]:
            volume = chunk.width.prod(axis=0)
            coarse = self._mean_and_range(chunk, points - 1)[0] * volume
            mean, lowest, highest = self._mean_and_range(chunk, points)
            difference = np.abs(mean * volume - coarse)
            # For a smooth function, the error of the better rule is far below that difference.
            error = difference / 100 if self.expect_smooth else difference
            if self.may_spike:
                missed, (_, used, broken) = chunk.unsampled_range(self.formula, lowest, highest)
                error, axes = np.maximum(error, missed * volume), np.where(broken, broken, used)
            else:
                axes = np.array(sum(2**k for k in range(3) if "xyz"[k] in self.formula.variables))
            return [mean * volume, error, difference, np.broadcast_to(axes, volume.shape)]

        return boxes.map_chunks(on_chunk, points)

    def _mean_and_range(self, boxes: Boxes, points: int) -> tuple[Array, Array, Array]:
        """Return the mean, the minimum and the maximum of the values at each box's Gauss nodes."""
        coordinates, weights = tensor_rule(boxes.low, boxes.width, gauss_rule(points))
        values = self.formula(*coordinates).reshape(len(weights), -1)
        low, high = values.min(axis=0), values.max(axis=0)

        # Odd rules hit a box's middle, where a removable singularity such as sin(x)/x may sit.
        if points == 4 and not np.isfinite(high - low).all():
            place = describe_sample(coordinates, np.isfinite(values).argmin())
            advice = "where(test, ..., 0) limits a formula to where it is defined"
            raise IntegrandError(f"it is not finite at {place}; {advice}")
        if math.isfinite(low.min()) and low.min() < self.lowest[0]:
            self.lowest = (float(low.min()), describe_sample(coordinates, values.argmin()))
        self.highest = max(self.highest, float(high.max(where=np.isfinite(high), initial=0)))
        return (values * weights).sum(axis=0), low, high


def _require_small_remainder(boxes: Boxes, values: Array, unconverged: Mask, total: float) -> None:
    """Raise BadDensity if the boxes that cannot be bisected further leave too large an error.

    `values` are the rows of `_Cubature._integrals_and_errors`. The limit is 0.1% of the total mass
    for boxes in which the formula has no bound, and 5% for all of them together.
    """
    errors, is_unbounded = np.nan_to_num(values[2]) * unconverged, np.isinf(values[1])
    if errors[is_unbounded].sum() > 1e-3 * total or errors.sum() > 0.05 * total:
        place = describe_point((boxes.low + boxes.width / 2)[:, errors.argmax()].round(9) + 0.0)
        raise IntegrandError(f"its mass is not finite, or too fine to resolve, near {place}")
