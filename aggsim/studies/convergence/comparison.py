"""The distance between two results, which may be on different grids."""

import math
from typing import NamedTuple

import numpy as np

from aggsim.config.sections import GIVEN
from aggsim.distances.metrics import Distance, measure, measure_species
from aggsim.errors import InputError, warn
from aggsim.mesh import Mesh
from aggsim.mesh.remapping import ON_FACE
from aggsim.names import TOTAL
from aggsim.storage.result import Result


class Comparison(NamedTuple):
    """The distance between two results, with the times and the grid at which it was taken."""

    distance: Distance
    times: tuple[float, float]
    mesh: Mesh
    masses: dict[str, tuple[float, float]]  # of each species that is compared


def compare(
    first: Result, second: Result, time: float | None, metric: str, species: str | None = None
) -> Comparison:
    """Return the distance between two results at one time, on a grid that covers both.

    Only the one `species` is compared if it is given. It warns if the snapshots' times differ.
    """
    names = _compared_species(first, second, species)
    sides = [(result, result.index_at(time)) for result in (first, second)]
    early, late = (float(result.t[index]) for result, index in sides)
    stacks = [np.array([result.snapshot(i, name) for name in names]) for result, i in sides]
    try:
        signed = (
            result.signed.get(name, any(result.signed.values()))
            for result, _ in sides
            for name in names
        )
        if metric in ("d1", "d2") and any(signed):
            raise InputError(
                f"{metric} moves mass, which a signed species does not have; use the metric l1"
            )
        mesh = common_grid(first.mesh, second.mesh)
        one, other = first.mesh.transfer(stacks[0], mesh), second.mesh.transfer(stacks[1], mesh)
        if _has_one_set_mass(first) and _has_one_set_mass(second):
            distance = measure(metric, one[0], other[0], mesh)
        else:
            distance = measure_species(metric, one, other, mesh)
    except InputError as error:
        raise InputError(f"{first.name} and {second.name}: {error}") from None
    if not math.isclose(early, late, rel_tol=1e-9):
        message = f"{first.name} is taken at t = {early:g}, but {second.name} at t = {late:g}"
        warn("different-times", message)
    masses = {
        name: (float(a.sum()) * mesh.cell_volume, float(b.sum()) * mesh.cell_volume)
        for name, a, b in zip(names, one, other, strict=True)
    }
    return Comparison(distance, (early, late), mesh, masses)


def _has_one_set_mass(result: Result) -> bool:
    """Whether a result is of one species whose mass is set and conserved.

    Between two such results, a difference of mass is a slip and not an outcome.
    """
    return not (result.species_names or result.has_reaction or result.spec["mass"] == GIVEN)


def _compared_species(first: Result, second: Result, species: str | None) -> list[str]:
    if species is not None:
        return [species]
    if not (first.species_names and second.species_names):
        return [TOTAL]
    if set(first.species_names) != set(second.species_names):
        has = [f"{one.name} has {', '.join(one.species_names)}" for one in (first, second)]
        raise InputError(
            f"the species differ: {', but '.join(has)}; "
            f"choose one with --species, or {TOTAL} for the totals"
        )
    return first.species_names


def common_grid(first: Mesh, second: Mesh) -> Mesh:
    """Return a grid with the coarser cells along each axis, continued to cover both domains."""
    if first.dimension != second.dimension:
        raise InputError(f"one is {first.dimension}D and the other {second.dimension}D")
    if first.wraps != second.wraps or any(
        wraps and first.domain[axis] != second.domain[axis]
        for axis, wraps in enumerate(first.wraps)
    ):
        raise InputError("a periodic result can only be compared with one on the same torus")
    domain, cells = [], []
    for axis in range(first.dimension):
        fine, coarse = sorted((first, second), key=lambda g: (g.spacing[axis], g.domain[axis]))
        h, (low, high) = coarse.spacing[axis], coarse.domain[axis]
        before = max(0, math.ceil((low - fine.domain[axis][0]) / h - ON_FACE))
        after = max(0, math.ceil((fine.domain[axis][1] - high) / h - ON_FACE))
        domain.append((low - before * h, high + after * h))
        cells.append(before + coarse.cells[axis] + after)
    # The gap between distant domains would fill the memory with empty cells.
    if math.prod(cells) > max(10**7, 4 * (first.size + second.size)):
        raise InputError("their domains are too far apart to share a grid")
    return Mesh(tuple(domain), tuple(cells), first.wraps)
