"""Solving with I − Δt·L in 2D and 3D, where L is the part of the Jacobian that joins neighbours.

L is measured from the scheme's own flux, with W ∗ ρ held fixed. On each face, a change δρ moves

    δJ/h ≈ drift·(δρ_above + δρ_below)/2 + spread·(δρ_above − δρ_below).

The response to one wave shows both the drift and the spread. L need only be near the truth,
since it just speeds up an iteration.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, along
from aggsim.engine.operator import Operator, difference
from aggsim.engine.schemes.base import Balance
from aggsim.engine.timestepping.line_solver import NUDGE, Indices, Solve, factorise_band, ring_order

Shape = tuple[int, ...]
Periodic = tuple[bool, ...]

# Along each axis in turn, a solve is cheap but wrong for stiff ripples. A sparse factorisation is
# right, and pays above this stiffness while there are at most so many unknowns, by dimension.
STIFF = 20
MOST_UNKNOWNS = {1: 0, 2: 150_000, 3: 5_000}
# What a factorisation costs, in evaluations of the rate.
SPARSE_WORK, BANDED_WORK = 40, 3
# The cells in the probing wave: midway between smooth densities and the finest ripples.
WAVELENGTH = 4


class Preconditioner:
    """An approximate inverse of I − Δt·J, from the couplings between neighbouring cells.

    It works on flat vectors, in which each species is divided by its peak.
    """

    def __init__(self, operator: Operator, first: Balance, peaks: Array, dt: float) -> None:
        self._layout = operator.rho.shape, operator.model.mesh.periodic
        parts = [part.ravel() * -dt for part in _entries(operator, first, peaks)]
        size = operator.rho.size
        own = np.diag_indices(len(peaks))
        stiffness = min(part.reshape(4, len(peaks), len(peaks), -1)[3][own].max() for part in parts)
        if size <= MOST_UNKNOWNS[len(parts)] and stiffness > STIFF / 4:
            self._solves, self.work = [self._sparse(parts, size)], float(SPARSE_WORK)
            return
        self._solves, self.work = [], BANDED_WORK
        for axis, part in enumerate(parts):
            order, position, width, places = _band(*self._layout, axis)
            band = np.bincount(places, part, size * (3 * width + 1)).reshape(size, -1)
            self._solves.append(factorise_band(np.asarray(band, float), order, position))

    def solve(self, vector: Array) -> Array:
        """Return (I − Δt·L)⁻¹ times a vector."""
        return functools.reduce(lambda x, solve: solve(x), self._solves, vector)

    def _sparse(self, parts: list[Array], size: int) -> Solve:
        """Return a solve with I − Δt·L by a sparse LU factorisation of all axes together."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        by_axis = [_places(*self._layout, axis) for axis in range(len(parts))]
        places = zip(*by_axis, (np.arange(size),) * 2, strict=True)
        entries = np.concatenate([*parts, np.ones(size)])
        matrix = sparse.csc_matrix((entries, tuple(map(np.concatenate, places))))
        matrix.eliminate_zeros()
        # The diagonal dominates each column, so no pivoting need spoil the symmetric order.
        options: dict[str, Any] = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
        try:
            return splu(matrix, "MMD_AT_PLUS_A", **options).solve  # type: ignore[no-any-return]
        except RuntimeError:  # singular; the iteration then fails, which shortens the step
            return lambda x: x * np.nan


@functools.lru_cache(maxsize=1)
def _wave(shape: Shape) -> tuple[NDArray[np.complex128], list[float]]:
    """Return a wave e^(iθ) that fits the grid, and the step of θ from cell to cell on each axis."""
    steps = [2 * np.pi * max(1, round(n / WAVELENGTH)) / max(n, 3) for n in shape]
    phase = sum(k * i for k, i in zip(steps, np.ix_(*map(np.arange, shape)), strict=True))
    return np.exp(1j * phase), steps


def _entries(operator: Operator, first: Balance, peaks: Array) -> list[Array]:
    """Return the entries of L for each axis, by [kind, species, the species that changes, cell…].

    The four kinds are the pairs of a row and a column among the cells below and above a face.
    """
    rho, model = operator.rho, operator.model
    wave, steps = _wave(model.mesh.shape)
    parts = [np.empty((4, len(rho), *rho.shape)) for _ in model.mesh.shape]
    reaction = np.zeros((len(rho), *rho.shape))

    def response(species: int, change: Array) -> Balance:
        nudged = rho.copy()
        nudged[species] += NUDGE * peaks[species] * change
        return difference(operator.balance(nudged, operator.t, not operator.is_local), first)

    for species in range(len(rho)):
        cosine, sine = response(species, wave.real), response(species, wave.imag)
        if cosine.source is not None and sine.source is not None:
            slopes = cosine.source * wave.real + sine.source * wave.imag
            reaction[:, species] = slopes / (NUDGE * peaks)
        for axis, (part, k) in enumerate(zip(parts, steps, strict=True)):
            # Over the wave on the face, the response is drift·cos(k/2) + 2i·spread·sin(k/2).
            ratio = (cosine.flux[axis] + 1j * sine.flux[axis]) * (wave.conj() * np.exp(-0.5j * k))
            drift, spread = ratio.real / np.cos(k / 2), ratio.imag / (2 * np.sin(k / 2))
            # Upwinding, where diffusion is too weak, keeps the solve from making wiggles.
            spread[species] = np.maximum(spread[species], np.abs(drift[species]) / 2)
            # The flux through a cell's upper face, by the density below it and that above it.
            part[0, :, species] = (drift / 2 - spread) / (NUDGE * peaks)
            part[1, :, species] = (drift / 2 + spread) / (NUDGE * peaks)
    for part in parts:
        np.negative(part[:2], out=part[2:])
    parts[0][0] += reaction
    return parts


def _places(shape: Shape, periodic: Periodic, axis: int) -> tuple[Indices, Indices]:
    """Return the rows and columns of one axis's entries. `shape` begins with the species."""
    low = np.arange(np.prod(shape)).reshape(shape)
    high = np.roll(low, -1, axis + 1)
    if not periodic[axis]:
        high[along(axis + 1, -1)] = low[along(axis + 1, -1)]
    rows, columns = np.array([low, low, high, high]), np.array([low, high, low, high])
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return rows.ravel(), columns.ravel()


@functools.lru_cache(maxsize=3)
def _band(shape: Shape, periodic: Periodic, axis: int) -> tuple[Indices, Indices, int, Indices]:
    """Return an order that makes one axis a band, its inverse, the width and the places."""
    index, n = np.arange(np.prod(shape)).reshape(shape), shape[axis + 1]
    walked = index.take(ring_order(n), axis + 1) if periodic[axis] else index
    order = np.moveaxis(walked, (axis + 1, 0), (-2, -1)).ravel()
    position = np.argsort(order)
    rows, columns = (position[part] for part in _places(shape, periodic, axis))
    width = int(np.abs(rows - columns).max())
    return order, position, width, 3 * width * columns + 2 * width + rows
