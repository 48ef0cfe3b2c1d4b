"""Means of W or V over half cells. Whole cells around centres and around faces are made of these.

A cheap rule serves where the function is smooth. Elsewhere boxes are halved until two rules agree.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, along, open_grid
from aggsim.equation.quadrature import CHUNK_POINTS, gauss_rule, tensor_rule

Function = Callable[..., Array]


class Accuracy(NamedTuple):
    """How closely the means are worked out."""

    tolerance: float  # of a half cell's mean, as a share of how much the function varies across it
    shells: int  # how many nested shells are summed round the origin


# The coarse one is for a W that has no jump, and is not infinite at 0.
FINE, COARSE = Accuracy(1e-9, 36), Accuracy(1e-5, 10)
# The most halvings of a box, which place a jump to 1e-9 of its width.
MAX_DEPTH = 30
# Along a curved jump the boxes multiply, so refinement stops at so many points for each box at
# the start, and for few boxes at so many in all.
POINTS_PER_BOX, POINTS_AT_LEAST = 400, 300_000
# The five-point Gauss–Lobatto rule on [0, 1]. With nodes on a box's ends and in its middle, it
# disagrees with Gauss's rule about any jump.
_LOBATTO_NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


def lattice_means(
    function: Function,
    starts: Sequence[Array],
    widths: Sequence[float],
    singular: bool = False,
    accuracy: Accuracy = FINE,
) -> Array:
    """Return a function's means over a lattice of equal boxes, in an array with x last.

    `starts` holds the boxes' lower ends along each axis, x first. With `singular`, the first box
    has a corner at the origin, where the function may be infinite.
    """
    with np.errstate(all="ignore"):
        means = _two_point_means(function, starts, widths)
        suspect = _suspects(means)
        if singular:
            means.flat[0], suspect.flat[0] = _corner_mean(function, widths, accuracy), False
        if suspect.any():
            low = np.array([at[i] for at, i in zip(starts, suspect.nonzero()[::-1], strict=True)])
            means[suspect] = _refined(function, low, np.c_[list(widths)] + 0 * low, accuracy)
    return means


def _two_point_means(function: Function, starts: Sequence[Array], widths: Sequence[float]) -> Array:
    """Return the means over a lattice of boxes by Gauss's rule of two nodes along each axis."""
    means, nodes = np.zeros([len(axis) for axis in starts[::-1]]), gauss_rule(2)[0]
    rows = max(1, CHUNK_POINTS // means[0].size)
    for first in range(0, len(means), rows):
        part = [*starts[:-1], starts[-1][first : first + rows]]
        for shifts in itertools.product(nodes, repeat=len(starts)):
            point = [at + h * shift for at, h, shift in zip(part, widths, shifts, strict=True)]
            means[first : first + rows] += function(*open_grid(point))
    return np.asarray(means / 2 ** len(starts))


def _suspects(means: Array) -> NDArray[np.bool_]:
    """Mark the boxes near a fourth difference of the means that is not small beside the first.

    Small is a thousandth, plus round-off. A lattice too short to tell is marked throughout.
    """
    if min(means.shape) < 6:
        return np.ones(means.shape, bool)
    suspect = np.zeros(means.shape, bool)
    noise = 1e-13 * np.abs(means)
    for axis in range(means.ndim):
        noise += 1e-3 * np.abs(np.gradient(means, axis=axis))
    for axis, n in enumerate(means.shape):
        rough = ~(np.abs(np.diff(means, 4, axis)) <= noise[along(axis, slice(2, -2))])
        for shift in range(5):
            suspect[along(axis, slice(shift, n - 4 + shift))] |= rough
        # A jump just inside the last box leaves no trace in the differences.
        suspect[along(axis, 0)] |= means.ndim == 1
        suspect[along(axis, -1)] |= means.ndim == 1
    return suspect


def _apply_rule(function: Function, low: Array, width: Array, rule: tuple[Array, Array]) -> Array:
    """Return two rows: a rule's mean over each box, and the spread of the values at its nodes."""
    found, chunk = np.empty((2, low.shape[1])), CHUNK_POINTS // len(rule[0]) ** len(low)
    for first in range(0, low.shape[1], chunk):
        part = slice(first, first + chunk)
        point, weights = tensor_rule(low[:, part], width[:, part], rule)
        values = function(*point).reshape(len(weights), -1)
        found[:, part] = (values * weights).sum(axis=0), np.ptp(values, axis=0)
    return found


def _refined(function: Function, low: Array, width: Array, accuracy: Accuracy) -> Array:
    """Return the means over boxes given by [axis, box], halving them until two rules agree."""
    dimension, count = low.shape
    means, owner, allowed = np.zeros(count), np.arange(count), None
    corners = np.array(list(itertools.product((0, 1), repeat=dimension))).T
    most_points = max(POINTS_PER_BOX * count, POINTS_AT_LEAST)
    for depth in range(MAX_DEPTH + 1):
        share = 0.5 ** (dimension * depth)
        mean, _ = _apply_rule(function, low, width, gauss_rule(4))
        other, curvatures = _apply_rule(function, low, width, (_LOBATTO_NODES, _LOBATTO_WEIGHTS))
        if allowed is None:
            allowed = accuracy.tolerance * np.nan_to_num(curvatures, posinf=0) + 1e-14 * np.abs(
                mean
            )
        split = np.isfinite(mean) & ~(np.abs(mean - other) * share <= allowed[owner])
        if depth == MAX_DEPTH or split.sum() * 10**dimension > most_points:
            split[:] = False
        means += np.bincount(owner[~split], mean[~split] * share, count)
        if not split.any():
            break
        width = np.tile(width[:, split] / 2, 2**dimension)
        shifts = np.repeat(corners, split.sum(), 1) * width
        low = np.tile(low[:, split], 2**dimension) + shifts
        owner = np.tile(owner[split], 2**dimension)
    return means


def _corner_mean(function: Function, widths: Sequence[float], accuracy: Accuracy) -> float:
    """Return the mean over a box with a corner at the origin, or NaN if it diverges.

    It is summed over shells that halve in size. For a power of r, the rest is a geometric series,
    which is taken to diverge if its ratio reaches 0.999.
    """
    dimension = len(widths)
    corners = np.array(list(itertools.product((0, 1), repeat=dimension))[1:]).T
    sizes = np.c_[list(widths)] * 0.5 ** np.arange(1, accuracy.shells + 1)
    low = (sizes[:, :, None] * corners[:, None]).reshape(dimension, -1)
    width = np.repeat(sizes, corners.shape[1], axis=1)
    shells = _refined(function, low, width, accuracy).reshape(accuracy.shells, -1).sum(axis=1)
    shells *= 0.5 ** (dimension * np.arange(1, accuracy.shells + 1))
    ratio = shells[-1] / shells[-2] if shells[-2] else 0.0
    return float(shells.sum() + shells[-1] * ratio / (1 - ratio)) if ratio < 0.999 else math.nan


def half_cell_means(
    potential: Function,
    counts: Sequence[int],
    spacing: Sequence[float],
    radial: bool,
    accuracy: Accuracy = FINE,
) -> Array:
    """Return the means of W over `counts` half cells each way from the origin, with x last.

    Along x only the positive side is returned, as W is even. If W is `radial`, one orthant is
    worked out and mirrored.
    """
    widths = [h / 2 for h in spacing]
    starts: list[Array] = [
        width * np.arange(count, dtype=np.float64)
        for width, count in zip(widths, counts, strict=True)
    ]
    means = np.empty([*(2 * count for count in counts[:0:-1]), counts[0]])
    orthant = None
    for signs in itertools.product((1, -1), repeat=len(counts) - 1):
        if orthant is None or not radial:
            mirrored = functools.partial(_mirrored, potential, (1, *signs))
            orthant = lattice_means(mirrored, starts, widths, True, accuracy)
        sides = zip(signs[::-1], counts[:0:-1], strict=True)
        place = tuple(slice(n, None) if s > 0 else slice(n - 1, None, -1) for s, n in sides)
        means[place] = orthant
    return means


def _mirrored(function: Function, signs: Sequence[int], *point: Array) -> Array:
    """Evaluate a function with each coordinate multiplied by its sign."""
    return function(*(sign * part for sign, part in zip(signs, point, strict=True)))
