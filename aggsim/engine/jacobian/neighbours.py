"""A preconditioner in 2D and 3D: I − Δt·L, where L is the part of J that couples neighbours.

L is measured from the scheme's own flux, with W ∗ ρ frozen. On each face, a change δρ moves

    δJ/h ≈ advection·(δρ_above + δρ_below)/2 + diffusion·(δρ_above − δρ_below).

The response to one Fourier mode gives both coefficients.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, Indices, along
from aggsim.engine.jacobian.banded import Solve, factorise_band, periodic_band_ordering
from aggsim.engine.schemes.base import Rate
from aggsim.mesh import Mesh

Shape = tuple[int, ...]
Periodic = tuple[bool, ...]

# Solving along each axis in turn is cheap, but wrong for stiff modes. Where Δt·D/h² is above this
# along every axis, a sparse LU factorisation of all axes together pays.
SPARSE_LU_STIFFNESS = 5
# The most unknowns for which that factorisation is affordable, by dimension.
MAX_SPARSE_UNKNOWNS = {1: 1_000_000, 2: 150_000, 3: 5_000}
# What a sparse factorisation costs, in evaluations of the rate.
SPARSE_WORK = 40
# What the banded factorisations along all axes cost, in the same unit.
BANDED_WORK = 3
# The wavelength of the probing mode in cells, midway between smooth densities and the finest modes.
PROBE_WAVELENGTH = 4


def factorise_nearest_neighbour_part(
    response: Callable[[Array], Rate], mesh: Mesh, scales: Array, increment: float, dt: float
) -> tuple[Solve, float]:
    """Return a solve with I − Δt·L and its cost, given the rate's `response` to a small change.

    The solve works on flat vectors, in which each species is divided by its scale.
    """
    parts = [part.ravel() * -dt for part in neighbour_entries(response, mesh, increment * scales)]
    species, shape = len(scales), (len(scales), *mesh.shape)
    size, own = species * mesh.size, np.diag_indices(species)
    stiffness = min(part.reshape(4, species, species, -1)[3][own].max() for part in parts)
    if size <= MAX_SPARSE_UNKNOWNS[mesh.dimension] and stiffness > SPARSE_LU_STIFFNESS:
        # The diagonal dominates each column, so no pivoting need spoil the symmetric order.
        return sparse_lu_solver(parts, shape, mesh.periodic, np.ones(size), 0.01), SPARSE_WORK
    solves = []
    for axis, part in enumerate(parts):
        order, position, width, places = _band_layout(shape, mesh.periodic, axis)
        band = np.bincount(places, part, size * (3 * width + 1)).reshape(size, -1)
        solves.append(factorise_band(np.asarray(band, float), order, position))
    return lambda vector: functools.reduce(lambda x, solve: solve(x), solves, vector), BANDED_WORK


def sparse_lu_solver(
    parts: list[Array], shape: Shape, periodic: Periodic, diagonal: Array, pivot_threshold: float
) -> Solve:
    """Return a solve with a diagonal plus the entries of all axes, by a sparse factorisation."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    size = int(np.prod(shape))
    by_axis = [_rows_and_columns(shape, periodic, axis) for axis in range(len(parts))]
    places = zip(*by_axis, (np.arange(size),) * 2, strict=True)
    entries = np.concatenate([*parts, diagonal])
    matrix = sparse.csc_matrix((entries, tuple(map(np.concatenate, places))))
    matrix.eliminate_zeros()
    options: dict[str, Any] = {
        "diag_pivot_thresh": pivot_threshold,
        "options": {"SymmetricMode": True},
    }
    try:
        return splu(matrix, "MMD_AT_PLUS_A", **options).solve  # type: ignore[no-any-return]
    except RuntimeError:  # It is singular. The iteration then fails, which shortens the step.
        return lambda x: x * np.nan


@functools.lru_cache(maxsize=1)
def _probing_mode(shape: Shape) -> tuple[NDArray[np.complex128], list[float]]:
    """Return a mode e^(iθ) that fits the mesh, and the step of θ from cell to cell on each axis."""
    steps = [2 * np.pi * max(1, round(n / PROBE_WAVELENGTH)) / max(n, 3) for n in shape]
    phase = sum(k * i for k, i in zip(steps, np.ix_(*map(np.arange, shape)), strict=True))
    return np.exp(1j * phase), steps


def neighbour_entries(
    response: Callable[[Array], Rate], mesh: Mesh, increments: Array
) -> list[Array]:
    """Return the entries of L for each axis, by [kind, species, the species that changes, cell…].

    The four kinds are the pairs of a row and a column among the cells below and above a face.
    """
    count, (mode, steps) = len(increments), _probing_mode(mesh.shape)
    parts = [np.empty((4, count, count, *mesh.shape)) for _ in mesh.shape]
    reaction = np.zeros((count, count, *mesh.shape))
    for species, unit in enumerate(np.eye(count).reshape(count, *increments.shape)):
        cosine, sine = (response(unit * increments * part) for part in (mode.real, mode.imag))
        if cosine.source is not None and sine.source is not None:
            derivatives = cosine.source * mode.real + sine.source * mode.imag
            reaction[:, species] = derivatives / increments
        for axis, (part, k) in enumerate(zip(parts, steps, strict=True)):
            # Over the mode on the face, the response is advection·cos(k/2) + 2i·diffusion·sin(k/2).
            ratio = (cosine.flux[axis] + 1j * sine.flux[axis]) * (mode.conj() * np.exp(-0.5j * k))
            advection, diffusion = ratio.real / np.cos(k / 2), ratio.imag / (2 * np.sin(k / 2))
            # Upwinding, where diffusion is too weak, keeps the solve from oscillating.
            diffusion[species] = np.maximum(diffusion[species], np.abs(advection[species]) / 2)
            # The flux through a cell's upper face, by the density below it and that above it.
            part[0, :, species] = (advection / 2 - diffusion) / increments
            part[1, :, species] = (advection / 2 + diffusion) / increments
    for part in parts:
        np.negative(part[:2], out=part[2:])
    parts[0][0] += reaction
    return parts


def _rows_and_columns(shape: Shape, periodic: Periodic, axis: int) -> tuple[Indices, Indices]:
    """Return where one axis' entries stand in the matrix. `shape` begins with the species."""
    low = np.arange(np.prod(shape)).reshape(shape)
    high = np.roll(low, -1, axis + 1)
    if not periodic[axis]:
        high[along(axis + 1, -1)] = low[along(axis + 1, -1)]
    rows, columns = np.array([low, low, high, high]), np.array([low, high, low, high])
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return rows.ravel(), columns.ravel()


@functools.lru_cache(maxsize=3)
def _band_layout(
    shape: Shape, periodic: Periodic, axis: int
) -> tuple[Indices, Indices, int, Indices]:
    """Return the order that makes one axis a band, its inverse, the width and the places."""
    index, n = np.arange(np.prod(shape)).reshape(shape), shape[axis + 1]
    walked = index.take(periodic_band_ordering(n), axis + 1) if periodic[axis] else index
    order = np.moveaxis(walked, (axis + 1, 0), (-2, -1)).ravel()
    position = np.argsort(order)
    rows, columns = (position[part] for part in _rows_and_columns(shape, periodic, axis))
    width = int(np.abs(rows - columns).max())
    return order, position, width, 3 * width * columns + 2 * width + rows
