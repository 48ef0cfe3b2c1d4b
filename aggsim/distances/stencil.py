"""The graph on a regular lattice whose shortest paths approximate Euclidean distances."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Offset = tuple[int, ...]
Nodes = NDArray[Any]  # a value at each point of the lattice, in single or double precision

# The largest relative excess of a shortest path over the straight line, by dimension.
MAX_STRETCH = {2: 0.014, 3: 0.05}


class GraphStencil(NamedTuple):
    """The edges that join each point to its neighbours in the lattice graph, and their lengths."""

    offsets: list[Offset]  # one of each opposite pair
    lengths: list[float]
    max_stretch: float  # the largest relative excess of a shortest path over the straight line


def choose_stencil(reach: Sequence[int], spacing: Sequence[float]) -> GraphStencil:
    """Return a stencil whose shortest paths are within MAX_STRETCH of straight lines.

    It adds the shortest offset that paths serve badly, until none is left within `reach` cells.
    """
    squares = [(h * np.arange(r + 1)) ** 2 for r, h in zip(reach, spacing, strict=True)]
    straight = np.sqrt(sum(np.ix_(*squares)))
    paths = np.where(straight == 0, 0, np.inf)
    offsets, lengths = [], []
    while (bad := paths > straight * (1 + MAX_STRETCH[len(reach)] + 1e-12)).any():
        shortest = np.unravel_index(np.where(bad, straight, np.inf).argmin(), straight.shape)
        offset, length = tuple(map(int, shortest)), float(straight[shortest])
        _relax_edges(paths, offset, length, periodic=False)
        mirrored = set(itertools.product(*[(-k, k) for k in offset]))
        offsets += sorted(image for image in mirrored if image > (0,) * len(offset))
        lengths += [length] * (len(mirrored) // 2)
    return GraphStencil(offsets, lengths, float((paths.flat[1:] / straight.flat[1:]).max()) - 1)


def _values_at_edge_ends(values: Nodes, offset: Offset, periodic: bool) -> tuple[Nodes, Nodes]:
    """Return the values at the starts of the edges of one offset, and a view of their ends."""
    if periodic:
        return np.roll(values, offset, range(len(offset))), values
    sides = list(zip(offset, values.shape, strict=True))
    start, end = ([slice(max(0, s * k), n + min(0, s * k)) for k, n in sides] for s in (-1, 1))
    return values[*start], values[*end]


def _relax_edges(values: Nodes, offset: Offset, length: float, periodic: bool) -> None:
    """Lower `values` in place until they rise by at most `length` along the offset.

    The offset doubles with each pass, so that a few passes cross the grid.
    """
    while all(abs(k) < n for k, n in zip(offset, values.shape, strict=True)):
        start, end = _values_at_edge_ends(values, offset, periodic)
        np.minimum(end, start + length, out=end)
        offset, length = tuple(2 * k for k in offset), 2 * length


def lipschitz_envelope(values: Nodes, stencil: GraphStencil, periodic: bool) -> Nodes:
    """Return a function near `values` that changes along no edge by more than its length."""
    values, edges = values.copy(), list(zip(stencil.offsets, stencil.lengths, strict=True))
    # A few sweeps come close enough, since the steepness that is left is divided out.
    for _ in range(3):
        for offset, length in edges:
            _relax_edges(values, offset, length, periodic)
            _relax_edges(values, tuple(-k for k in offset), length, periodic)
        steepness = 1.0
        for offset, length in edges:
            start, end = _values_at_edge_ends(values, offset, periodic)
            steepness = max(steepness, float(np.abs(end - start).max()) / length)
        if steepness < 1.001:
            break
    return np.asarray(values / steepness)
