"""The cells of a domain. Axes are counted x first here; arrays have x last."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from aggsim.names import BOUNDARY

Array = NDArray[np.float64]
Box = tuple[slice, ...]  # a rectangular block of an array

# A point this near a face, in cell widths, is on it, so that round-off does not pick its cell.
ON_FACE = 1e-9


class Potential(Protocol):
    """A function of position, such as W or V."""

    @property
    def variables(self) -> set[str]:
        """The names of the variables on which the function depends."""

    def __call__(self, *point: Array) -> Array:
        """Return the values at some points, given as one array for each coordinate."""

    def with_gradient(self, *point: Array) -> tuple[Array, list[Array]]:
        """Return the values at some points, and the derivative along each axis, x first."""


class Particles(NamedTuple):
    """The particles or agents of a run at one time, in the order of their species.

    Those that stand for a density were seeded on the sites of a lattice, which divides the domain
    into equal cells.
    """

    positions: Array  # [axis, particle], x first
    masses: Array
    species: NDArray[np.intp]
    sites: NDArray[np.intp]  # the flat index of each one's site, or −1 for a point mass or an agent
    lattice: tuple[int, ...]  # its sites along each axis, x first

    def members(self, count: int) -> list[slice]:
        """Return the particles of each of so many species."""
        ends = np.searchsorted(self.species, np.arange(count + 1)).tolist()
        return list(map(slice, ends, ends[1:]))


@dataclass(frozen=True)
class Grid:
    """A uniform Cartesian grid of cells on a box in one to three dimensions."""

    domain: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    wraps: tuple[bool, ...] = ()  # whether each axis is periodic; none by default

    def __post_init__(self) -> None:
        object.__setattr__(self, "wraps", self.wraps or (False,) * len(self.cells))

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "Grid":
        """Make the grid that the `grid` section of a checked experiment describes."""
        domain = tuple((low, high) for low, high in np.reshape(keys["domain"], (-1, 2)).tolist())
        cells = tuple(np.broadcast_to(keys["cells"], len(domain)).tolist())
        wraps = np.broadcast_to(keys[BOUNDARY], len(domain)) == "periodic"
        return cls(domain, cells, tuple(wraps.tolist()))

    @property
    def dimension(self) -> int:
        """The number of axes of space."""
        return len(self.cells)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value for each cell, which has x last."""
        return self.cells[::-1]

    @property
    def size(self) -> int:
        """The total number of cells."""
        return math.prod(self.cells)

    @property
    def lengths(self) -> tuple[float, ...]:
        """The length of the domain along each axis, x first."""
        return tuple(high - low for low, high in self.domain)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The cell width along each axis: Δx, Δy, Δz."""
        return tuple(length / n for length, n in zip(self.lengths, self.cells, strict=True))

    @property
    def volume(self) -> float:
        """The volume of one cell, which in 1D is its width and in 2D its area."""
        return math.prod(self.spacing)

    @property
    def largest_offsets(self) -> list[int]:
        """The largest distance in cells between two cells along each axis, by the shorter way."""
        return [n // 2 if wraps else n - 1 for n, wraps in zip(self.cells, self.wraps, strict=True)]

    @property
    def edges(self) -> list[Array]:
        """The n + 1 coordinates of the cell faces along each axis, x first."""
        return [np.linspace(*ends, n + 1) for ends, n in zip(self.domain, self.cells, strict=True)]

    @property
    def centers(self) -> list[Array]:
        """The n coordinates of the cell centres along each axis, x first."""
        return [(edges[:-1] + edges[1:]) / 2 for edges in self.edges]

    def faces(self, axis: int) -> list[Array]:
        """Return the coordinates of the middles of the n + 1 faces across an axis."""
        return mesh([*self.centers[:axis], self.edges[axis], *self.centers[axis + 1 :]])

    def ends_agree(self, axis: int, on_faces: Array) -> bool:
        """Whether values on the faces across an axis are the same at its two ends."""
        first, last = (on_faces[along(self.dimension - 1 - axis, end)] for end in (0, -1))
        # A thousandth of the values' range, and round-off for values that are constant.
        allowed = 1e-3 * np.ptp(on_faces) + 1e-12 * np.abs(on_faces).max()
        return bool(np.abs(first - last).max() <= allowed)

    def describe_cells(self) -> str:
        """Return the numbers of cells as text, such as "64 × 32 cells"."""
        return f"{' × '.join(map(str, self.cells))} cells"

    def describe(self) -> str:
        """Return the cells, the domain and any periodic axes as text for the user."""
        sides = " × ".join(f"[{low:g}, {high:g}]" for low, high in self.domain)
        text = f"{self.describe_cells()} on {sides}"
        if all(self.wraps):
            return f"{text}, periodic"
        periodic = [name for name, wraps in zip("xyz", self.wraps, strict=False) if wraps]
        return f"{text}, periodic in {' and '.join(periodic)}" if periodic else text

    def _in_cell_widths(self, points: Array) -> Array:
        """Return the positions of points in cell widths from the domain's lower corner."""
        return np.asarray((points - np.array(self.domain)[:, 0]) / np.array(self.spacing))

    def outside(self, points: Array) -> Array:
        """Return the points that lie outside the domain, from an array [point, axis]."""
        position = self._in_cell_widths(points)
        beyond = (position < -ON_FACE) | (position > np.array(self.cells) + ON_FACE)
        return np.asarray(points[beyond.any(axis=1)])

    def shortest(self, offsets: Array) -> Array:
        """Change offsets [axis, offset] to the shorter way round each periodic axis, in place."""
        for row, length, wraps in zip(offsets, self.lengths, self.wraps, strict=True):
            if wraps:
                row -= length * np.round(row / length)
        return offsets

    def deposit(self, points: Array, masses: Array) -> Array:
        """Return the mass in each cell, given point masses at positions [point, axis].

        A point on a face belongs to the lower cell.
        """
        index = np.ceil(self._in_cell_widths(points) - ON_FACE).astype(np.intp) - 1
        mode = tuple("wrap" if wraps else "clip" for wraps in self.wraps[::-1])
        flat = np.ravel_multi_index(tuple(index.T[::-1]), self.shape, mode=mode)  # type: ignore[arg-type]
        return np.asarray(np.bincount(flat, masses, self.size), float).reshape(self.shape)


def along(axis: int, index: slice | int) -> tuple[slice | int, ...]:
    """Return an index that picks `index` along one axis of an array, and all along the others."""
    return (*[slice(None)] * axis, index)


def of_species(index: slice | int | None, cell_axes: int) -> Any:
    """Return an index that picks `index` along the species axis of [..., species, cells]."""
    return (..., index) + (slice(None),) * cell_axes


def by_species(values: Array) -> Array:
    """Return an array by [species, cell…] with one flat row for each species."""
    return values.reshape(len(values), -1)


def species_peaks(values: Array) -> Array:
    """Return each species' largest value, from an array by [species, cell…]."""
    return np.asarray(by_species(values).max(axis=1))


def marginals(rho: Array) -> list[Array]:
    """Return, for each axis of an array, the sum over all the other axes."""
    if rho.ndim == 1:
        return [rho]
    return [*marginals(rho.sum(axis=-1)), rho.sum(axis=tuple(range(rho.ndim - 1)))]


def differences(values: Array, order: int, axis: int) -> Array:
    """Return `np.diff(values, order, axis)`, sooner: it works on the array as one flat row."""
    count, stride = values.shape[axis] - order, math.prod(values.shape[axis:][1:])
    if count <= 0:
        return values[along(axis, slice(0))]
    flat = values.ravel()
    for _ in range(order):
        flat = flat[stride:] - flat[:-stride]
    shape = (*values.shape[:axis], count, *values.shape[axis + 1 :])
    strides = [flat.itemsize * math.prod(values.shape[k + 1 :]) for k in range(values.ndim)]
    return np.ndarray(shape, flat.dtype, flat, 0, strides)


def bends(rho: Array, order: int, axis: int, wraps: bool = False) -> float:
    """Return Σ|δ^order ρ|, the summed size of the finite differences along one axis of an array."""
    if wraps:
        rho = np.concatenate([rho, rho[along(axis, slice(order))]], axis)
    return float(np.abs(differences(rho, order, axis)).sum())


def wiggle(rho: Array) -> float:
    """Return the roughness of a density on its grid, Σ|δ⁴ρ|/(16Σρ) along the worst axis.

    It is near 0 if the grid resolves ρ, and 1 for a point mass.
    """
    worst = max(bends(rho, 4, axis) for axis in range(rho.ndim))
    return worst / (16 * float(np.abs(rho).sum())) if worst else 0.0


def snap_to_faces(positions: Array) -> Array:
    """Return positions in cell widths, with those within `ON_FACE` of a face moved onto it."""
    return np.where(np.abs(positions - positions.round()) < ON_FACE, positions.round(), positions)


def mesh(axes: list[Array]) -> list[Array]:
    """Return coordinates, x first, shaped so that they broadcast to an array with x last."""
    return list(np.ix_(*axes[::-1]))[::-1]


def describe_point(point: Any) -> str:
    """Return a point as text for a message, such as "x = 0.5, y = 1"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip("xyz", point, strict=False))


def describe_sample(coordinates: list[Array], index: np.intp) -> str:
    """Return as text the point at a flat index of coordinates that broadcast together."""
    return describe_point(part.flat[index] + 0.0 for part in np.broadcast_arrays(*coordinates))
