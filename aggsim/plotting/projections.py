"""The arrays that panels show of a snapshot: a profile along a line, or an image in a plane."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.mesh import Mesh
from aggsim.mesh.remapping import ON_FACE
from aggsim.names import TOTAL
from aggsim.plotting.selection import PlotSeries, is_over_time, species_to_draw
from aggsim.storage.result import Result

# Gives a curve's positions and densities, from a result, a snapshot's index and a species.
ProfileFunction = Callable[[Result, int, str], tuple[Array, Array]]
# The values that one panel shows, by the name of each species or of the total.
Layers = Mapping[str, Array]


def line_profile(result: Result, index: int, species: str = TOTAL) -> tuple[Array, Array]:
    """Return the cell centres and the density of one snapshot in 1D."""
    return result.x, result.snapshot(index, species)


def radial_profile(result: Result, index: int, species: str = TOTAL) -> tuple[Array, Array]:
    """Return the mean radius and the mean density of each shell round the centre of mass.

    Along a periodic axis the centre is at the peak. All species have the centre of their total. A
    shell is as thick as the longest side of a cell.
    """
    mesh, rho = result.mesh, result.snapshot(index)
    own = rho if species == TOTAL else result.snapshot(index, species)
    rho = np.abs(rho) if rho.any() else np.ones_like(rho)
    offsets = []
    for x, length, wraps in zip(mesh.points, mesh.lengths, mesh.wraps, strict=True):
        if wraps:
            offset = x - np.broadcast_to(x, rho.shape).flat[rho.argmax()]
            offsets.append(offset - length * np.round(offset / length))
        else:
            offsets.append(x - mesh.integrate(x * rho) / mesh.integrate(rho))
    radius = np.sqrt(sum(offset**2 for offset in offsets))
    shell = (radius.ravel() / max(map(np.max, mesh.widths))).astype(np.intp)
    volumes, radii, masses = (
        np.bincount(shell, (values * mesh.volumes).ravel()) for values in (1, radius, own)
    )
    filled = volumes > 0
    return radii[filled] / volumes[filled], masses[filled] / volumes[filled]


def profile_function(kind: str, result: Result) -> ProfileFunction | None:
    """Return the function that makes a curve of a snapshot, or None if the plot is a map."""
    if kind == "radial":
        return radial_profile
    return line_profile if result.mesh.dimension == 1 and not is_over_time(kind, result) else None


class PlaneView(NamedTuple):
    """The snapshots of one result in the plane of two axes, which make a row of panels.

    `across` and `up` count x as 0. A 3D density is integrated along the remaining axis.
    """

    series: PlotSeries
    across: int = 0
    up: int = 1

    def layers(self, index: int, shown: Iterable[str]) -> Layers:
        """Return one snapshot by [up, across], for each species `shown` or else for the total."""
        result, layers = self.series.result, {}
        for name in species_to_draw(result, shown):
            rho = result.snapshot(index, name)
            if rho.ndim == 3:
                hidden = 3 - self.across - self.up
                rho = np.moveaxis(rho, 2 - hidden, -1) @ result.mesh.widths[hidden]
            layers[name] = rho
        return layers


def plane_views(series: Sequence[PlotSeries]) -> list[PlaneView]:
    """Return the rows of a figure: each file's x–y plane, or three planes of a lone 3D file."""
    is_3d = series[0].result.mesh.dimension == 3
    planes = [(0, 1), (0, 2), (1, 2)] if is_3d and len(series) == 1 else [(0, 1)]
    return [PlaneView(one, *plane) for one in series for plane in planes]


def to_pixels(values: Array, mesh: Mesh, max_pixels: Mapping[int, int]) -> Array:
    """Return cell values on equal pixels that span the domain, as an image needs them.

    `max_pixels` has, in the order of the array's axes, the mesh's axis and its most pixels. Equal
    cells that are few enough are the pixels. Otherwise each pixel takes the value of the largest
    magnitude among its cells, since a mean would erase a spike.
    """
    for array_axis, (axis, count) in enumerate(max_pixels.items()):
        if mesh.cells[axis] > count or np.ptp(mesh.widths[axis]):
            corners = np.linspace(*mesh.domain[axis], count, endpoint=False)
            starts = np.searchsorted(mesh.edges[axis][1:], corners + ON_FACE * mesh.resolution)
            low, high = (f.reduceat(values, starts, array_axis) for f in (np.minimum, np.maximum))
            values = np.where(-low > high, low, high)
    return values
