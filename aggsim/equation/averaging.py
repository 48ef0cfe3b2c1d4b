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

from aggsim.equation.quadrature import gauss_rule
from aggsim.grid import Array, along, mesh

Function = Callable[..., Array]


class Care(NamedTuple):
    tolerance: float  # of a half cell's mean, as a share of how much the function varies across it
    shells: int  # round the origin


# The second is for a W that has no jump, and is not infinite at 0.
THOROUGH, BRISK = Care(1e-9, 36), Care(1e-5, 10)
MAX_DEPTH = 30
# Along a curved jump the boxes multiply, so refinement stops at so many points for each box at
# the start, and for few boxes at so many in all.
POINTS_PER_BOX, POINTS_AT_LEAST = 400, 300_000
_CHUNK_POINTS = 65_536
# With points on a box's ends and in its middle, it disagrees with Gauss about any jump.
_LOBATTO = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


def lattice_means(
    function: Function,
    starts: Sequence[Array],
    widths: Sequence[float],
    singular: bool = False,
    care: Care = THOROUGH,
) -> Array:
    """Means over the boxes whose lower ends along each axis are `starts`, with x last.

    With `singular`, the first box has a corner at the origin, where the function may be infinite.
    """
    with np.errstate(all="ignore"):
        means = _rough_means(function, starts, widths)
        suspect = _suspects(means)
        if singular:
            means.flat[0], suspect.flat[0] = _corner_mean(function, widths, care), False
        if suspect.any():
            low = np.array([at[i] for at, i in zip(starts, suspect.nonzero()[::-1], strict=True)])
            means[suspect] = _refined(function, low, np.c_[list(widths)] + 0 * low, care)
    return means


def _rough_means(function: Function, starts: Sequence[Array], widths: Sequence[float]) -> Array:
    means, nodes = np.zeros([len(axis) for axis in starts[::-1]]), gauss_rule(2)[0]
    rows = max(1, _CHUNK_POINTS // means[0].size)
    for first in range(0, len(means), rows):
        part = [*starts[:-1], starts[-1][first : first + rows]]
        for shifts in itertools.product(nodes, repeat=len(starts)):
            point = [at + h * shift for at, h, shift in zip(part, widths, shifts, strict=True)]
            means[first : first + rows] += function(*mesh(point))
    return np.asarray(means / 2 ** len(starts))


def _suspects(means: Array) -> NDArray[np.bool_]:
    """Boxes near a fourth difference that is not small beside the first ones."""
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


def _rule(function: Function, low: Array, width: Array, nodes: Array, weights: Array) -> Array:
    """The mean in each box, and how far the values in it are apart."""
    *spread, _ = np.ix_(*[nodes] * len(low), np.zeros(1))
    product = functools.reduce(np.multiply.outer, [weights] * len(low)).reshape(-1, 1)
    found, chunk = np.empty((2, low.shape[1])), _CHUNK_POINTS // len(product)
    for first in range(0, low.shape[1], chunk):
        part = slice(first, first + chunk)
        point = (a[part] + h[part] * at for a, h, at in zip(low, width, spread, strict=True))
        values = function(*point).reshape(len(product), -1)
        found[:, part] = (values * product).sum(axis=0), np.ptp(values, axis=0)
    return found


def _refined(function: Function, low: Array, width: Array, care: Care) -> Array:
    """For boxes given by [axis, box]."""
    dimension, count = low.shape
    means, owner, allowed = np.zeros(count), np.arange(count), None
    corners = np.array(list(itertools.product((0, 1), repeat=dimension))).T[:, :, None]
    most_points = max(POINTS_PER_BOX * count, POINTS_AT_LEAST)
    for depth in range(MAX_DEPTH + 1):
        share = 0.5 ** (dimension * depth)
        mean, _ = _rule(function, low, width, *gauss_rule(4))
        other, variation = _rule(function, low, width, _LOBATTO, _LOBATTO_WEIGHTS)
        if allowed is None:
            allowed = care.tolerance * np.nan_to_num(variation, posinf=0) + 1e-14 * np.abs(mean)
        split = np.isfinite(mean) & ~(np.abs(mean - other) * share <= allowed[owner])
        if depth == MAX_DEPTH or split.sum() * 10**dimension > most_points:
            split[:] = False
        means += np.bincount(owner[~split], mean[~split] * share, count)
        if not split.any():
            break
        width = np.tile(width[:, split] / 2, 2**dimension)
        low = (
            np.tile(low[:, split], 2**dimension)
            + np.repeat(corners[..., 0], split.sum(), 1) * width
        )
        owner = np.tile(owner[split], 2**dimension)
    return means


def _corner_mean(function: Function, widths: Sequence[float], care: Care) -> float:
    """By shells that halve in size. What they leave is a geometric series, for a power of r."""
    dimension = len(widths)
    corners = np.array(list(itertools.product((0, 1), repeat=dimension))[1:]).T
    sizes = np.c_[list(widths)] * 0.5 ** np.arange(1, care.shells + 1)
    low = (sizes[:, :, None] * corners[:, None]).reshape(dimension, -1)
    width = np.repeat(sizes, corners.shape[1], axis=1)
    shells = _refined(function, low, width, care).reshape(care.shells, -1).sum(axis=1)
    shells *= 0.5 ** (dimension * np.arange(1, care.shells + 1))
    ratio = shells[-1] / shells[-2] if shells[-2] else 0.0
    return float(shells.sum() + shells[-1] * ratio / (1 - ratio)) if ratio < 0.999 else math.nan


def half_cell_means(
    potential: Function,
    counts: Sequence[int],
    spacing: Sequence[float],
    radial: bool,
    care: Care = THOROUGH,
) -> Array:
    """W on `counts` half cells each way from the origin; along x on the positive side alone."""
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
            orthant = lattice_means(mirrored, starts, widths, True, care)
        sides = zip(signs[::-1], counts[:0:-1], strict=True)
        means[tuple(slice(n, None) if s > 0 else slice(n - 1, None, -1) for s, n in sides)] = (
            orthant
        )
    return means


def _mirrored(function: Function, signs: Sequence[int], *point: Array) -> Array:
    return function(*(sign * part for sign, part in zip(signs, point, strict=True)))
