"""Means of W or V over half cells. Whole cells around centres and around faces are made of these.

A fixed rule serves where the function is smooth. Elsewhere boxes are bisected until two rules
agree.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, Mask, along, open_grid
from aggsim.equation.subdivision import (
    CHUNK_POINTS,
    AxisBits,
    Boxes,
    RefinementLimits,
    Rule,
    gauss_rule,
    subdivide,
    tensor_rule,
)

Function = Callable[..., Array]


class Accuracy(NamedTuple):
    """The accuracy to which the means of a potential over boxes are computed."""

    tolerance: float  # of a box's mean, relative to the function's variation across the box
    shells: int  # the number of nested shells that are summed around a singularity at the origin


# For any function.
FINE_ACCURACY = Accuracy(1e-9, 36)
# For a W that has no jump, and is finite at 0.
COARSE_ACCURACY = Accuracy(1e-5, 10)
# The maximum number of bisections of a box, which locate a jump to 1e-9 of its width.
MAX_DEPTH = 30
# One level of refinement may evaluate the function at this many points for each initial box.
POINTS_PER_BOX = 400
# It may always evaluate this many, however few the boxes are.
MIN_POINT_BUDGET = 300_000
# The five-point Gauss–Lobatto rule on [0, 1]. With nodes on a box's ends and in its middle, it
# disagrees with the Gauss rule about any jump.
_LOBATTO_RULE = (
    (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2,
    np.array([9, 49, 64, 49, 9]) / 180,
)


@np.errstate(all="ignore")
def lattice_means(
    function: Function,
    starts: Sequence[Array],
    widths: Sequence[Array | float],
    singular: bool = False,
    accuracy: Accuracy = FINE_ACCURACY,
) -> Array:
    """Return a function's means over a rectangular lattice of boxes, in an array with x last.

    `starts` and `widths` hold the boxes' lower edges and widths along each axis, x first. With
    `singular`, the first box has a corner at the origin, where the function may be infinite.
    """
    sides = [np.broadcast_to(h, at.shape) for at, h in zip(starts, widths, strict=True)]
    means = _two_point_means(function, starts, sides)
    is_rough = _needs_refinement(means)
    if singular:
        means.flat[0] = _singular_corner_mean(function, [h[0] for h in sides], accuracy)
        is_rough.flat[0] = False
    _, low, width = Boxes.of_cells(starts, sides, np.flatnonzero(is_rough))
    means[is_rough] = _adaptive_means(function, low, width, accuracy)
    return means


def _two_point_means(function: Function, starts: Sequence[Array], widths: Sequence[Array]) -> Array:
    """Return the means over a lattice of boxes, by the two-point Gauss rule along each axis."""
    means = np.zeros([len(axis) for axis in starts[::-1]])
    nodes = [at + h * gauss_rule(2)[0][:, None] for at, h in zip(starts, widths, strict=True)]
    count = max(1, CHUNK_POINTS // means[0].size)
    for first in range(0, len(means), count):
        rows = slice(first, first + count)
        for point in itertools.product(*nodes[:-1], nodes[-1][:, rows]):
            means[rows] += function(*open_grid(list(point)))
    return np.asarray(means / 2 ** len(starts))


def _needs_refinement(means: Array) -> Mask:
    """Mark the boxes near a fourth difference of the means that is not small beside the first.

    Small is a thousandth, plus round-off. A lattice too short for the test is marked throughout.
    """
    if min(means.shape) < 6:
        return np.ones(means.shape, bool)
    marked = np.zeros(means.shape, bool)
    threshold = 1e-13 * np.abs(means)
    for axis in range(means.ndim):
        threshold += 1e-3 * np.abs(np.gradient(means, axis=axis))
    for axis, n in enumerate(means.shape):
        is_large = ~(np.abs(np.diff(means, 4, axis)) <= threshold[along(axis, slice(2, -2))])
        for shift in range(5):
            marked[along(axis, slice(shift, n - 4 + shift))] |= is_large
    if means.ndim == 1:
        # A jump just inside the last box leaves no trace in the differences.
        marked[[0, -1]] = True
    return marked


def _adaptive_means(function: Function, low: Array, width: Array, accuracy: Accuracy) -> Array:
    """Return the means over boxes given by [axis, box], bisecting them until two rules agree."""
    dimension, count = low.shape
    means, allowed = np.zeros(count), np.empty(count)

    def mean_and_range(rule: Rule, boxes: Boxes) -> list[Array]:
        point, weights = tensor_rule(boxes.low, boxes.width, rule)
        values = function(*point).reshape(len(weights), -1)
        return [(values * weights).sum(axis=0), np.ptp(values, axis=0)]

    def estimate(boxes: Boxes, depth: int) -> tuple[Array, AxisBits]:
        (mean, _), (check, variation) = (
            boxes.map_chunks(functools.partial(mean_and_range, rule), len(rule[0]))
            for rule in (gauss_rule(4), _LOBATTO_RULE)
        )
        if depth == 0:
            allowed[:] = accuracy.tolerance * np.nan_to_num(variation, posinf=0) + 1e-14 * abs(mean)
        fraction = 0.5 ** (dimension * depth)  # of the initial box's volume
        is_split = np.isfinite(mean) & ~(np.abs(mean - check) * fraction <= allowed[boxes.cell])
        return mean * fraction, is_split * np.uint8(2**dimension - 1)

    max_boxes = max(POINTS_PER_BOX * count, MIN_POINT_BUDGET) // 5**dimension
    initial, limits = Boxes(np.arange(count), low, width), RefinementLimits(MAX_DEPTH, max_boxes)
    bisect = functools.partial(Boxes.bisect, last_axis_first=True)
    for boxes, parts, _ in subdivide(initial, estimate, limits, bisect):
        means += np.bincount(boxes.cell, parts, count)
    return means


def _singular_corner_mean(function: Function, widths: Sequence[float], accuracy: Accuracy) -> float:
    """Return the mean over a box with a corner at the origin, or NaN if it diverges.

    It is summed over shells that halve in size. For a power of r, the rest is a geometric series,
    which is taken to diverge if its ratio reaches 0.999.
    """
    dimension, scales = len(widths), 0.5 ** np.arange(1, accuracy.shells + 1)
    corners = np.array(list(itertools.product((0, 1), repeat=dimension))[1:]).T
    sizes = np.outer(widths, scales)
    low = (sizes[:, :, None] * corners[:, None]).reshape(dimension, -1)
    means = _adaptive_means(function, low, np.repeat(sizes, corners.shape[1], axis=1), accuracy)
    shells = means.reshape(accuracy.shells, -1).sum(axis=1) * scales**dimension
    ratio = shells[-1] / shells[-2] if shells[-2] else 0.0
    return float(shells.sum() + shells[-1] * ratio / (1 - ratio)) if ratio < 0.999 else math.nan


def half_cell_means(
    potential: Function,
    counts: Sequence[int],
    spacing: Sequence[float],
    radial: bool,
    accuracy: Accuracy = FINE_ACCURACY,
) -> Array:
    """Return the means of W over `counts` half cells each way from the origin, with x last.

    Along x only the positive side is returned, as W is even. If W is `radial`, one orthant is
    computed and reflected.
    """
    widths = [h / 2 for h in spacing]
    starts = [h * np.arange(float(count)) for h, count in zip(widths, counts, strict=True)]
    means = np.empty([*(2 * count for count in counts[:0:-1]), counts[0]])
    orthant = None
    for signs in itertools.product((1, -1), repeat=len(counts) - 1):
        if orthant is None or not radial:
            function = reflected(potential, (1, *signs))
            orthant = lattice_means(function, starts, widths, True, accuracy)
        sides = zip(signs[::-1], counts[:0:-1], strict=True)
        place = tuple(slice(n, None) if s > 0 else slice(n - 1, None, -1) for s, n in sides)
        means[place] = orthant
    return means


def reflected(function: Function, signs: Sequence[int]) -> Function:
    """Return the function with each coordinate multiplied by its sign."""
    return lambda *point: function(*map(np.multiply, signs, point))
