"""The mesh: the cells of a domain, their geometry, and integrals over them."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aggsim.arrays import Array, Box, along, open_grid
from aggsim.mesh.remapping import ON_FACE, remap, remap_sixth_order
from aggsim.names import BOUNDARY


@dataclass(frozen=True)
class Mesh:
    """A uniform Cartesian mesh of finite-volume cells, on a box in one to three dimensions.

    Axes are counted x first, as the user writes them, unless array order is stated.

    Only `spacing` and `cell_volume` rely on equal cells, and only the mesh, the schemes and the
    convolutions may read them. All other code goes through the rest of this interface.
    """

    domain: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    wraps: tuple[bool, ...] = ()  # whether each axis is periodic; none by default

    def __post_init__(self) -> None:
        object.__setattr__(self, "wraps", self.wraps or (False,) * len(self.cells))

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "Mesh":
        """Make the mesh that the `grid` section of a checked experiment describes."""
        domain = tuple((low, high) for low, high in np.reshape(keys["domain"], (-1, 2)).tolist())
        cells = tuple(np.broadcast_to(keys["cells"], len(domain)).tolist())
        wraps = np.broadcast_to(keys[BOUNDARY], len(domain)) == "periodic"
        return cls(domain, cells, tuple(wraps.tolist()))

    @cached_property
    def dimension(self) -> int:
        """The number of axes of space."""
        return len(self.cells)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value for each cell: `cells` in array order."""
        return self.cells[::-1]

    @cached_property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis of such an array is periodic: `wraps` in array order."""
        return self.wraps[::-1]

    @cached_property
    def size(self) -> int:
        """The total number of cells."""
        return math.prod(self.cells)

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        """The length of the domain along each axis."""
        return tuple(high - low for low, high in self.domain)

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        """The width of every cell along each axis: Δx, Δy, Δz."""
        return tuple(length / n for length, n in zip(self.lengths, self.cells, strict=True))

    @cached_property
    def cell_volume(self) -> float:
        """The volume of every cell, which in 1D is its width and in 2D its area."""
        return math.prod(self.spacing)

    @cached_property
    def edges(self) -> list[Array]:
        """The n + 1 coordinates of the cell faces along each axis."""
        return [np.linspace(*ends, n + 1) for ends, n in zip(self.domain, self.cells, strict=True)]

    @cached_property
    def centers(self) -> list[Array]:
        """The n coordinates of the cell centres along each axis."""
        return [(edges[:-1] + edges[1:]) / 2 for edges in self.edges]

    @property
    def points(self) -> list[Array]:
        """The coordinates of the cell centres, shaped so that they broadcast to `shape`."""
        return open_grid(self.centers)

    @property
    def widths(self) -> list[Array]:
        """The widths of the n cells along each axis."""
        return [np.full(n, h) for n, h in zip(self.cells, self.spacing, strict=True)]

    @cached_property
    def resolution(self) -> float:
        """The shortest length that the mesh resolves: the least width of any cell."""
        return min(self.spacing)

    @cached_property
    def volumes(self) -> Array:
        """The volume of each cell, as a read-only array of `shape`."""
        return np.broadcast_to(self.cell_volume, self.shape)

    @cached_property
    def total_volume(self) -> float:
        """The volume of the whole domain."""
        return self.cell_volume * self.size

    @property
    def largest_offsets(self) -> list[int]:
        """The largest distance in cells between two cells along each axis, by the shorter way."""
        return [n // 2 if wraps else n - 1 for n, wraps in zip(self.cells, self.wraps, strict=True)]

    def faces(self, axis: int) -> list[Array]:
        """Return the coordinates of the middles of the n + 1 faces across an axis."""
        return open_grid([*self.centers[:axis], self.edges[axis], *self.centers[axis + 1 :]])

    def integrate(self, values: Array) -> Any:
        """Return the integral over the domain of cell means by [..., cell…], as an array [...]."""
        flat = values.shape[: values.ndim - self.dimension]
        return (values.reshape(*flat, -1).sum(-1) if flat else values.sum()) * self.cell_volume

    def average(self, values: Array) -> Any:
        """Return the mean over the domain of cell means by [..., cell…], as an array [...]."""
        return values.mean(axis=tuple(range(-self.dimension, 0)))

    def weighted_sum(self, values: Array) -> Any:
        """Return the integral of cell means by [..., flat cell], over the mean cell volume."""
        return values.sum(axis=-1)

    def boundary_areas(self, axis: int, end: int) -> Array:
        """Return the areas of the faces on the lower (0) or upper (1) side across an array axis."""
        return self.volumes[along(axis, -end)] / self.spacing[-1 - axis]

    def divergence(self, flux: Array, source: Array | None = None) -> Array:
        """Return the cell means of div J, plus any source.

        `flux` is J times the area of each cell's upper face, over the mean cell volume, by
        [array axis, ..., cell…]. The last face along an axis stands for the first one too, since
        either the axis is periodic or both carry 0.
        """
        for axis, upper in enumerate(flux, start=-self.dimension):
            rest = (slice(None),) * (-1 - axis)
            lower = np.concatenate([upper[..., -1:, *rest], upper[..., :-1, *rest]], axis)
            net = np.subtract(upper, lower, out=lower)
            source = net if source is None else np.add(source, net, out=net)
        return np.asarray(source)

    def with_cells(self, cells: Iterable[int]) -> "Mesh":
        """Return the mesh of the same domain with other numbers of cells."""
        return dataclasses.replace(self, cells=tuple(cells))

    def refined(self, factors: float | Iterable[float]) -> "Mesh":
        """Return the mesh with so many times the cells along each axis, but at least two."""
        factors = factors if isinstance(factors, Iterable) else [factors] * self.dimension
        pairs = zip(self.cells, factors, strict=True)
        return self.with_cells(max(2, round(n * factor)) for n, factor in pairs)

    def within(self, box: Box) -> "Mesh":
        """Return the mesh of a box of these cells, which is given in array order."""
        pairs = zip(self.edges, box[::-1], strict=True)
        edges = [axis[side.start : side.stop + 1] for axis, side in pairs]
        domain = tuple((float(axis[0]), float(axis[-1])) for axis in edges)
        part = Mesh(domain, tuple(len(axis) - 1 for axis in edges), self.wraps)
        # Computing the geometry anew would round it differently.
        vars(part).update(edges=edges, spacing=self.spacing)
        return part

    def transfer(self, values: Array, target: "Mesh", smoothly: bool = False) -> Array:
        """Return cell means by [..., cell…] on another mesh, with the same integral.

        The reconstruction is limited, so that a density stays non-negative, and what lies outside
        `target` is dropped. With `smoothly` it is of sixth order and not limited, and the two
        domains must be the same.
        """
        move = remap_sixth_order if smoothly else remap
        pairs = zip(self.edges[::-1], target.edges[::-1], strict=True)
        for axis, (old, new) in enumerate(pairs, start=-self.dimension):
            if smoothly or not np.array_equal(old, new):
                values = np.moveaxis(move(np.moveaxis(values, axis, -1), old, new), -1, axis)
        return np.ascontiguousarray(values)

    def is_equal_at_both_ends(self, axis: int, on_faces: Array) -> bool:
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

    def in_cell_widths(self, points: Array) -> Array:
        """Return the positions of points in cell widths from the domain's lower corner."""
        return np.asarray((points - np.array(self.domain)[:, 0]) / np.array(self.spacing))

    def outside(self, points: Array) -> Array:
        """Return the points that lie outside the domain, from an array [point, axis]."""
        position = self.in_cell_widths(points)
        beyond = (position < -ON_FACE) | (position > np.array(self.cells) + ON_FACE)
        return np.asarray(points[beyond.any(axis=1)])

    def wrap_to_minimum_image(self, offsets: Array) -> Array:
        """Change offsets [axis, offset] to the shorter way round each periodic axis, in place."""
        for row, length, wraps in zip(offsets, self.lengths, self.wraps, strict=True):
            if wraps:
                row -= length * np.round(row / length)
        return offsets

    def deposit(self, points: Array, masses: Array) -> Array:
        """Return the mass in each cell, given point masses at positions [point, axis].

        A point on a face belongs to the lower cell.
        """
        index = np.ceil(self.in_cell_widths(points) - ON_FACE).astype(np.intp) - 1
        mode = tuple("wrap" if wraps else "clip" for wraps in self.wraps[::-1])
        flat = np.ravel_multi_index(tuple(index.T[::-1]), self.shape, mode=mode)  # type: ignore[arg-type]
        return np.asarray(np.bincount(flat, masses, self.size), float).reshape(self.shape)


def describe_point(point: Any) -> str:
    """Return a point as text for a message, such as "x = 0.5, y = 1"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip("xyz", point, strict=False))


def describe_sample(coordinates: list[Array], index: np.intp) -> str:
    """Return as text the point at a flat index of coordinates that broadcast together."""
    return describe_point(part.flat[index] + 0.0 for part in np.broadcast_arrays(*coordinates))
