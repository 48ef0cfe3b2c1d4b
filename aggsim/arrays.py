"""The types of arrays, and the indexing and finite differences that every layer uses.

An array of cell values has x last: its axes are (x), (y, x) or (z, y, x). This is *array order*.
The axis of the species, if there is one, comes before those of the cells.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Box = tuple[slice, ...]  # a rectangular block of an array


def along(axis: int, index: slice | int) -> tuple[slice | int, ...]:
    """Return an index that picks `index` along one axis of an array, and all along the others."""
    return (*[slice(None)] * axis, index)


def species_index(index: slice | int | None, cell_axes: int) -> Any:
    """Return an index that picks `index` along the species axis of [..., species, cells]."""
    return (..., index) + (slice(None),) * cell_axes


def flat_by_species(values: Array) -> Array:
    """Return an array by [species, cell…] with one flat row for each species."""
    return values.reshape(len(values), -1)


def species_peaks(values: Array) -> Array:
    """Return each species' largest value, from an array by [species, cell…]."""
    return np.asarray(flat_by_species(values).max(axis=1))


def marginals(rho: Array) -> list[Array]:
    """Return, for each axis of an array, the sum over all the other axes."""
    if rho.ndim == 1:
        return [rho]
    return [*marginals(rho.sum(axis=-1)), rho.sum(axis=tuple(range(rho.ndim - 1)))]


def differences(values: Array, order: int, axis: int) -> Array:
    """Return `np.diff(values, order, axis)`, but faster, by treating the array as one flat row."""
    count, stride = values.shape[axis] - order, math.prod(values.shape[axis:][1:])
    if count <= 0:
        return values[along(axis, slice(0))]
    flat = values.ravel()
    for _ in range(order):
        flat = flat[stride:] - flat[:-stride]
    shape = (*values.shape[:axis], count, *values.shape[axis + 1 :])
    strides = [flat.itemsize * math.prod(values.shape[k + 1 :]) for k in range(values.ndim)]
    return np.ndarray(shape, flat.dtype, flat, 0, strides)


def variation(rho: Array, order: int, axis: int, wraps: bool = False) -> float:
    """Return Σ|δ^order ρ| along one axis of an array. For order 1 it is the total variation."""
    if wraps:
        rho = np.concatenate([rho, rho[along(axis, slice(order))]], axis)
    return float(np.abs(differences(rho, order, axis)).sum())


def oscillation_indicator(rho: Array) -> float:
    """Return the oscillation indicator Σ|δ⁴ρ|/(16Σρ) of a density, along its worst axis.

    It is near 0 if the grid resolves ρ, and 1 for a point mass.
    """
    worst = max(variation(rho, 4, axis) for axis in range(rho.ndim))
    return worst / (16 * float(np.abs(rho).sum())) if worst else 0.0


def open_grid(axes: list[Array]) -> list[Array]:
    """Return coordinates, x first, shaped as by `np.ogrid` to broadcast to an array with x last."""
    return list(np.ix_(*axes[::-1]))[::-1]
