"""Functions of position on the grid: sampled where they are smooth, and averaged where not.

Point values would lose a narrow source and move the edge of a habitat, on every grid alike.
"""

import functools
import math

import numpy as np

from aggsim.arrays import Array, along, open_grid
from aggsim.engine.nodes import gauss_node_offsets
from aggsim.equation.quadrature import IntegrandError, cell_means
from aggsim.equation.roughness import roughness_of_confinement
from aggsim.formula import Formula
from aggsim.formula.library import FUNCTIONS
from aggsim.formula.operations import OPERATORS, Operation, Values
from aggsim.formula.parts import POSITION_VARIABLES, WHERE_CELL_MEAN, nonsmooth_variables
from aggsim.mesh import Mesh

# A profile is rough if the Gauss nodes miss its mean in some cell by this fraction of its range.
ROUGHNESS_RTOL = 1e-3
# The subcells along each axis of a cell, by dimension, where one mean for the cell will not do.
SUBCELLS_BY_DIMENSION = {1: 8, 2: 4, 3: 2}
# The samples along each axis of a cell, by dimension, for a rough profile that depends on t.
TIME_DEPENDENT_SAMPLES = {1: 32, 2: 4, 3: 2}
# The fractions of the final time at which a formula in t is tested for roughness. They are
# irregular, so that they do not all meet the same phase of a periodic formula.
ROUGHNESS_TEST_TIMES = (0, 0.37, 0.71, 1)


class Profile:
    """A function of position, and perhaps of t, whose arrays broadcast to the grid's shape."""

    def __init__(self, formula: Formula, mesh: Mesh, final_time: float) -> None:
        self._formula, self._mesh, self._final_time = formula, mesh, final_time
        self.moves = "t" in formula.variables

    @functools.cached_property
    def is_rough(self) -> bool:
        """Whether the function jumps, or changes within a cell."""
        formula, mesh = self._formula, self._mesh
        if len(formula.program) == 1:
            return False
        if self.moves and nonsmooth_variables(formula) & POSITION_VARIABLES:
            return True
        times = [part * self._final_time for part in ROUGHNESS_TEST_TIMES] if self.moves else [0.0]
        return any(_is_rough(formula.at(t=t), mesh) for t in times)

    def in_cells(self, t: float) -> Array:
        """Return the function's cell means if it is rough, else its values at the centres."""
        return self._refined_means(t, 1) if self.is_rough else self._sampled(self._mesh.points, t)

    def in_subcells(self, t: float) -> Array:
        """Return the function's mean over the subcells of each cell, by [subcell, cell…]."""
        count = SUBCELLS_BY_DIMENSION[self._mesh.dimension]
        if self.is_rough:
            return _group_by_subcell(self._refined_means(t, count), count)
        return _group_by_subcell(self._sampled(self._mesh.refined(count).points, t), count)

    def at_nodes(self, t: float) -> Array:
        """Return the function's values at the Gauss nodes, by [node, cell…]."""
        if not self.is_rough:
            return _at_nodes(self._formula.at(t=t), self._mesh)
        # The linear function that has the same means over the halves of the cell.
        halves = _group_by_subcell(self._refined_means(t, 2), 2)
        offsets = gauss_node_offsets(self._mesh.dimension)
        slopes = np.einsum("nk,n...->k...", np.sign(offsets), halves) * (4 / len(halves))
        return np.asarray(halves.mean(axis=0) + np.einsum("nk,k...->n...", offsets, slopes))

    def on_faces(self, t: float, axis: int) -> Array:
        """Return the function's values on the n + 1 faces across an axis, counted x first."""
        mesh = self._mesh
        if not self.is_rough:
            return self._sampled(mesh.faces(axis), t)
        # The mean from the centre of one cell to that of the next.
        rows, volumes = np.arange(-1, 2 * mesh.cells[axis] + 1), mesh.refined(2).volumes
        halves, weights = (
            _group_by_subcell(
                one.take(rows, -1 - axis, mode="wrap" if mesh.wraps[axis] else "clip"), 2
            )
            for one in (self._refined_means(t, 2), volumes / volumes.max())
        )
        return np.asarray((halves * weights).sum(axis=0) / weights.sum(axis=0))

    def _sampled(self, point: list[Array], t: float) -> Array:
        return np.asarray(self._formula(*point, t=np.float64(t)))

    def _refined_means(self, t: float, count: int) -> Array:
        """Return the means on a grid that is `count` times finer."""
        if not self.moves:
            return _time_independent_means(self._formula, self._mesh.refined(count))
        # Adaptive cubature would be too slow to repeat in every stage.
        samples = max(count, TIME_DEPENDENT_SAMPLES[self._mesh.dimension])
        values = _with_volume_fractions(self._formula.at(t=t), self._mesh.refined(samples))
        return np.asarray(_group_by_subcell(values, samples // count).mean(axis=0))


class SampledProfile(Profile):
    """A profile that is sampled at points however rough it is, as the paper's scheme does."""

    is_rough = False


def _group_by_subcell(fine: Array, count: int) -> Array:
    """Rearrange values on a grid that is `count` times finer, by [subcell, cell…]."""
    split = fine.reshape([size for n in fine.shape for size in (n // count, count)])
    subcells_first = split.transpose([*range(1, split.ndim, 2), *range(0, split.ndim, 2)])
    return subcells_first.reshape(count**fine.ndim, *split.shape[::2])


def _at_nodes(formula: Formula, mesh: Mesh) -> Array:
    """Return a formula's values at the Gauss nodes, by [node, cell…]."""
    centres, widths = mesh.points, open_grid(mesh.widths)
    nodes = (
        zip(centres, widths, node[::-1], strict=True) for node in gauss_node_offsets(mesh.dimension)
    )
    return np.array([formula(*(x + h * offset for x, h, offset in node)) for node in nodes])


@functools.lru_cache(maxsize=64)
def _is_rough(formula: Formula, mesh: Mesh) -> bool:
    """Whether the Gauss nodes miss a formula's mean in some cell, or the formula jumps."""
    with np.errstate(all="ignore"):
        try:
            means = cell_means(formula, mesh)
        except IntegrandError:
            return False  # It has no means, like 1/x at a wall, so it can only be sampled.
        error = np.abs(means - _at_nodes(formula, mesh).mean(axis=0)).max()
        if error > ROUGHNESS_RTOL * np.ptp(means) + 1e-12 * np.abs(means).max():
            return True
        # A jump on a face leaves every mean right, but has no value there.
        return roughness_of_confinement(formula, mesh).jump is not None


@functools.lru_cache(maxsize=16)
def _time_independent_means(formula: Formula, mesh: Mesh) -> Array:
    """Return the cell means of a formula without t, or its values at the centres if it has none."""
    try:
        return cell_means(formula, mesh)
    except IntegrandError:
        return np.asarray(formula(*mesh.points))


def _with_volume_fractions(formula: Formula, mesh: Mesh) -> Array:
    """Evaluate a formula in the cells, with each comparison replaced by its volume fraction.

    The result changes continuously as a discontinuity moves, which error control in time needs.
    """

    def positive_fraction(level_set: Values) -> Values:
        level_set = np.broadcast_to(level_set, mesh.shape)
        change = np.zeros(mesh.shape)
        for axis in range(mesh.dimension):
            rises = np.abs(np.diff(level_set, axis=axis))
            # The smaller of the two differences beside a cell, in case the other is a jump.
            rises = np.concatenate([rises[along(axis, np.s_[:1])], rises], axis)
            change += np.minimum(rises, np.roll(rises, -1, axis))
        return np.where(change > 0, np.clip(0.5 + level_set / change, 0, 1), level_set > 0)

    def apply(operation: Operation, arguments: list[Values]) -> Values:
        if not any(map(np.ndim, arguments)):
            return operation.value(*arguments)
        if operation in (OPERATORS[">"], OPERATORS[">="]):
            return positive_fraction(arguments[0] - arguments[1])
        if operation in (OPERATORS["<"], OPERATORS["<="]):
            return positive_fraction(arguments[1] - arguments[0])
        if operation is FUNCTIONS["heaviside"]:
            return positive_fraction(arguments[0])
        if operation is FUNCTIONS["sign"]:
            return 2 * positive_fraction(arguments[0]) - 1
        tests = [np.minimum(np.abs(argument), 1) for argument in arguments[:2]]
        if operation is FUNCTIONS["where"]:
            return WHERE_CELL_MEAN.value(tests[0], *arguments[1:])
        if operation is OPERATORS["and"]:
            return math.prod(tests)
        if operation is OPERATORS["or"]:
            return 1 - math.prod(1 - test for test in tests)
        return operation.value(*arguments)

    variables = formula.named(mesh.points, {})
    return np.broadcast_to(formula.fold(lambda number: number, variables, apply), mesh.shape)
