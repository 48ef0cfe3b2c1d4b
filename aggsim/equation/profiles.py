"""Functions of position on the grid: sampled where they are smooth, and averaged where not.

Point values would lose a narrow source and move the edge of a habitat, on every grid alike.
"""

import functools
import math

import numpy as np

from aggsim.arrays import Array, along, open_grid
from aggsim.engine.nodes import node_offsets
from aggsim.equation.quadrature import BadDensity, cell_means
from aggsim.equation.roughness import roughness_of_confinement
from aggsim.formula import Formula
from aggsim.formula.library import FUNCTIONS
from aggsim.formula.operations import OPERATORS, Operation, Values
from aggsim.formula.parts import BLEND, POSITION, breaking_variables
from aggsim.mesh import Mesh

# A profile is rough if Gauss's nodes miss its mean in some cell by this share of its range.
MISSED_SHARE = 1e-3
# The pieces along each axis of a cell, by dimension, where one mean for the cell will not do.
PIECES = {1: 8, 2: 4, 3: 2}
# The samples along each axis of a cell, by dimension, for a rough profile that moves.
MOVING_SAMPLES = {1: 32, 2: 4, 3: 2}
# The shares of a run at which a moving profile is examined. They are uneven, to meet no period.
EXAMINED_TIMES = (0, 0.37, 0.71, 1)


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
        if self.moves and breaking_variables(formula) & POSITION:
            return True
        times = [share * self._final_time for share in EXAMINED_TIMES] if self.moves else [0.0]
        return any(_is_rough(formula.at(t=t), mesh) for t in times)

    def in_cells(self, t: float) -> Array:
        """Return the function's cell means if it is rough, else its values at the centres."""
        return self._means(t, 1) if self.is_rough else self._sampled(self._mesh.centers, t)

    def in_pieces(self, t: float) -> Array:
        """Return the function's mean over equal pieces of each cell, by [piece, cell…]."""
        count = PIECES[self._mesh.dimension]
        if self.is_rough:
            return _by_piece(self._means(t, count), count)
        return _by_piece(self._sampled(_refined(self._mesh, count).centers, t), count)

    def at_nodes(self, t: float) -> Array:
        """Return the function's values at Gauss's nodes, by [node, cell…]."""
        if not self.is_rough:
            return _at_nodes(self._formula.at(t=t), self._mesh)
        # The linear function that has the same means over the halves of the cell.
        halves = _by_piece(self._means(t, 2), 2)
        offsets = node_offsets(self._mesh.dimension)
        slopes = np.einsum("nk,n...->k...", np.sign(offsets), halves) * (4 / len(halves))
        return np.asarray(halves.mean(axis=0) + np.einsum("nk,k...->n...", offsets, slopes))

    def on_faces(self, t: float, axis: int) -> Array:
        """Return the function's values on the n + 1 faces across an axis, counted x first."""
        mesh = self._mesh
        if not self.is_rough:
            return np.asarray(self._formula(*mesh.faces(axis), t=np.float64(t)))
        # The mean from the centre of one cell to that of the next.
        own = mesh.dimension - 1 - axis
        rims = [(int(other == own),) * 2 for other in range(mesh.dimension)]
        halves = np.pad(self._means(t, 2), rims, "wrap" if mesh.wraps[axis] else "edge")
        return np.asarray(_by_piece(halves, 2).mean(axis=0))

    def _sampled(self, axes: list[Array], t: float) -> Array:
        return np.asarray(self._formula(*open_grid(axes), t=np.float64(t)))

    def _means(self, t: float, count: int) -> Array:
        """Return the means on a grid that is `count` times finer."""
        if not self.moves:
            return _fixed_means(self._formula, _refined(self._mesh, count))
        # Adaptive cubature would be too slow to repeat in every stage.
        samples = max(count, MOVING_SAMPLES[self._mesh.dimension])
        values = _softened(self._formula.at(t=t), _refined(self._mesh, samples))
        return np.asarray(_by_piece(values, samples // count).mean(axis=0))


class SampledProfile(Profile):
    """A profile that is taken at points however rough it is, as the paper's scheme does."""

    is_rough = False


def _refined(mesh: Mesh, count: int) -> Mesh:
    return mesh.refined(count)


def _by_piece(fine: Array, count: int) -> Array:
    """Rearrange values on a grid that is `count` times finer, by [piece, cell…]."""
    split = fine.reshape([size for n in fine.shape for size in (n // count, count)])
    pieces_first = split.transpose([*range(1, split.ndim, 2), *range(0, split.ndim, 2)])
    return pieces_first.reshape(count**fine.ndim, *split.shape[::2])


def _at_nodes(formula: Formula, mesh: Mesh) -> Array:
    """Return a formula's values at Gauss's nodes, by [node, cell…]."""
    shifts = node_offsets(mesh.dimension)[:, ::-1] * mesh.spacing
    axes = ([c + s for c, s in zip(mesh.centers, shift, strict=True)] for shift in shifts)
    return np.array([formula(*open_grid(one)) for one in axes])


@functools.lru_cache(maxsize=64)
def _is_rough(formula: Formula, mesh: Mesh) -> bool:
    """Whether Gauss's nodes miss a formula's mean in some cell, or the formula jumps."""
    with np.errstate(all="ignore"):
        try:
            means = cell_means(formula, mesh)
        except BadDensity:
            return False  # It has no means, like 1/x at a wall, so points are all there is.
        missed = np.abs(means - _at_nodes(formula, mesh).mean(axis=0)).max()
        if missed > MISSED_SHARE * np.ptp(means) + 1e-12 * np.abs(means).max():
            return True
        # A jump on a face leaves every mean right, but has no value there.
        return roughness_of_confinement(formula, mesh).jump is not None


@functools.lru_cache(maxsize=16)
def _fixed_means(formula: Formula, mesh: Mesh) -> Array:
    """Return the cell means of a formula without t, or its values at the centres if it has none."""
    try:
        return cell_means(formula, mesh)
    except BadDensity:
        return np.asarray(formula(*mesh.points))


def _softened(formula: Formula, mesh: Mesh) -> Array:
    """Evaluate a formula in the cells, with each test replaced by the share in which it holds.

    The result changes continuously as an edge moves, which error control in time needs.
    """

    def share_above_zero(excess: Values) -> Values:
        excess = np.broadcast_to(excess, mesh.shape)
        change = np.zeros(mesh.shape)
        for axis in range(mesh.dimension):
            steps = np.abs(np.diff(excess, axis=axis))
            # The smaller of the two steps beside a cell, in case the other is a jump.
            steps = np.concatenate([steps[along(axis, np.s_[:1])], steps], axis)
            change += np.minimum(steps, np.roll(steps, -1, axis))
        return np.where(change > 0, np.clip(0.5 + excess / change, 0, 1), excess > 0)

    def apply(operation: Operation, arguments: list[Values]) -> Values:
        if not any(map(np.ndim, arguments)):
            return operation.value(*arguments)
        if operation in (OPERATORS[">"], OPERATORS[">="]):
            return share_above_zero(arguments[0] - arguments[1])
        if operation in (OPERATORS["<"], OPERATORS["<="]):
            return share_above_zero(arguments[1] - arguments[0])
        if operation is FUNCTIONS["heaviside"]:
            return share_above_zero(arguments[0])
        if operation is FUNCTIONS["sign"]:
            return 2 * share_above_zero(arguments[0]) - 1
        tests = [np.minimum(np.abs(argument), 1) for argument in arguments[:2]]
        if operation is FUNCTIONS["where"]:
            return BLEND.value(tests[0], *arguments[1:])
        if operation is OPERATORS["and"]:
            return math.prod(tests)
        if operation is OPERATORS["or"]:
            return 1 - math.prod(1 - test for test in tests)
        return operation.value(*arguments)

    variables = formula.named(mesh.points, {})
    return np.broadcast_to(formula.fold(lambda number: number, variables, apply), mesh.shape)
