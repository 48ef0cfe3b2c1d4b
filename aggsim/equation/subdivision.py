"""Adaptive quadrature by bisection of boxes, and the Gauss rules that are applied on them.

`subdivide` is the one refinement loop. Each caller supplies its rule and its error indicator.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, Indices, Mask
from aggsim.formula import Formula
from aggsim.formula.evaluation import Bounds

Rule = tuple[Array, Array]  # the nodes and the weights of a quadrature rule on [0, 1]
AxisBits = NDArray[np.uint8]  # for each box, a set of axes with bit k for axis k

# The number of points at which a function is evaluated at once, which bounds the temporary arrays.
CHUNK_POINTS = 65_536


@functools.cache
def gauss_rule(points: int) -> Rule:
    """Return the nodes and weights of the Gauss–Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def tensor_rule(low: Array, width: Array, rule: Rule) -> tuple[list[Array], Array]:
    """Return the points and weights of the tensor product of a rule, on each of some boxes.

    The boxes' lower corners and widths are by [axis, box]. The coordinates broadcast to [node…,
    box], and the weights are a column that sums to 1.
    """
    nodes, weights = rule
    *grid, _ = np.ix_(*[nodes] * len(low), np.zeros(1))
    coordinates = [start + size * at for start, size, at in zip(low, width, grid, strict=True)]
    return coordinates, functools.reduce(np.multiply.outer, [weights] * len(low)).reshape(-1, 1)


class Boxes(NamedTuple):
    """Axis-aligned boxes, each of which is part of one cell."""

    cell: Indices  # the index of the cell that each box belongs to
    low: Array  # the lower corners by [axis, box], x first
    width: Array  # by [axis, box]

    @classmethod
    def of_cells(cls, edges: Sequence[Array], widths: Sequence[Array], cell: Indices) -> "Boxes":
        """Return the cells with some flat indices, given their lower edges and widths by axis."""
        index = np.unravel_index(cell, [len(axis) for axis in widths[::-1]])[::-1]
        return cls(cell, *(np.array(list(map(np.take, one, index))) for one in (edges, widths)))

    @classmethod
    def concatenate(cls, parts: Sequence["Boxes"]) -> "Boxes":
        """Return several lists of boxes as one."""
        return cls(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))

    def select(self, index: slice | Mask | Indices) -> "Boxes":
        """Return the boxes that a slice, a mask or some indices select."""
        return Boxes(self.cell[index], self.low[:, index], self.width[:, index])

    def bisect(self, axes: AxisBits, last_axis_first: bool = False) -> "Boxes":
        """Return the boxes halved along the given axes. This overwrites their widths.

        The order of the axes sets the order of the halves, and so the round-off of sums over them.
        """
        boxes = self
        for axis in sorted(range(len(self.low)), reverse=last_axis_first):
            is_cut = axes >> axis & 1 == 1
            boxes.width[axis, is_cut] /= 2
            upper = boxes.select(is_cut)
            upper.low[axis] += upper.width[axis]
            boxes, axes = Boxes.concatenate([boxes, upper]), np.append(axes, axes[is_cut])
        return boxes

    def map_chunks(self, function: Callable[["Boxes"], Sequence[Array]], points: int) -> Array:
        """Return a function's results by [result, box], for a rule of `points` nodes per axis.

        The boxes are passed in chunks, so that no call has more than `CHUNK_POINTS` nodes.
        """
        size = CHUNK_POINTS // points ** len(self.low)
        chunks = (self.select(slice(at, at + size)) for at in range(0, len(self.cell), size))
        return np.concatenate([function(chunk) for chunk in chunks], axis=-1)

    def unsampled_range(self, formula: Formula, least: Array, most: Array) -> tuple[Array, Bounds]:
        """Return a formula's range on each box where its samples may miss something, and else 0.

        `least` and `most` are the extremes of the samples. They may miss a jump or a kink, and a
        spike is suspected where the interval bounds, which are returned too, lie far outside them.
        """
        bounds = formula.bounds(self.low, self.low + self.width)
        lower, upper = bounds.range
        may_spike = np.maximum(upper - most, least - lower) > 4 * (most - least)
        return np.where((bounds.broken != 0) | may_spike, upper - lower, 0), bounds


class RefinementLimits(NamedTuple):
    """Where adaptive bisection gives up. Along a curved jump, the boxes multiply at each level."""

    depth: int  # the number of bisections of a cell
    per_level: float = math.inf  # the number of boxes that one level may create
    created: float = math.inf  # the number of boxes that all levels together may create
    added: float = math.inf  # how many more boxes the final partition may have than the first


def subdivide(
    boxes: Boxes,
    estimate: Callable[[Boxes, int], tuple[Array, AxisBits]],
    limits: RefinementLimits,
    bisect: Callable[[Boxes, AxisBits], Boxes] = Boxes.bisect,
) -> Iterator[tuple[Boxes, Array, Mask]]:
    """Bisect boxes until each is accurate, and yield the accepted ones level by level.

    `estimate(boxes, depth)` returns values by [..., box], and the axes along which each box must
    be halved: none if it is accurate. With the boxes come their values, and a mask of those that
    are not accurate and were accepted only because a limit was reached.
    """
    depth = created = added = 0
    while len(boxes.cell):
        values, axes = estimate(boxes, depth)
        is_split = axes != 0
        children = int((1 << np.bitwise_count(axes[is_split])).sum())
        depth, created = depth + 1, created + children
        added += children - int(is_split.sum())
        if not children or np.greater((depth, children, created, added), limits).any():
            yield boxes, values, is_split
            return
        yield boxes.select(~is_split), values[..., ~is_split], is_split[~is_split]
        boxes = bisect(boxes.select(is_split), axes[is_split])
