"""The distance between two results, which may be on different meshes."""

import math
from typing import NamedTuple

import numpy as np

from aggsim.config.sections import GIVEN
from aggsim.distances.metrics import Distance, distance_between, distance_of_states
from aggsim.errors import InputError, warn
from aggsim.mesh import Mesh
from aggsim.mesh.remapping import ON_FACE
from aggsim.names import TOTAL
from aggsim.storage.result import Result


class Comparison(NamedTuple):
    """The distance between two results, with the times and the mesh at which it was taken."""

    distance: Distance
    times: tuple[float, float]
    mesh: Mesh
    masses: dict[str, tuple[float, float]]  # of each species that is compared


def compare(
    first: Result, second: Result, time: float | None, metric: str, species: str | None = None
) -> Comparison:
    """Return the distance between two results at one time, on a mesh that covers both.

    Only the one `species` is compared if it is given. It warns if the snapshots' times differ.
    """
    names = _compared_species(first, second, species)
    sides = [(result, result.index_at(time)) for result in (first, second)]
    early, late = (float(result.t[index]) for result, index in sides)
    stacks = [np.array([result.snapshot(i, name) for name in names]) for result, i in sides]
    try:
        if metric in ("d1", "d2") and not all(_are_densities(one, names) for one, _ in sides):
            raise InputError(
                f"{metric} moves mass, which a signed species does not have; use the metric l1"
            )
        mesh = _common_mesh(first.mesh, second.mesh)
        one, other = first.mesh.transfer(stacks[0], mesh), second.mesh.transfer(stacks[1], mesh)
        if _has_one_fixed_mass(first) and _has_one_fixed_mass(second):
            distance = distance_between(metric, one[0], other[0], mesh)
        else:
            distance = distance_of_states(metric, one, other, mesh)
    except InputError as error:
        raise InputError(f"{first.name} and {second.name}: {error}") from None
    if not math.isclose(early, late, rel_tol=1e-9):
        message = f"{first.name} is taken at t = {early:g}, but {second.name} at t = {late:g}"
        warn("different-times", message)
    pairs = zip(mesh.integrate(one).tolist(), mesh.integrate(other).tolist(), strict=True)
    masses = dict(zip(names, pairs, strict=True))
    return Comparison(distance, (early, late), mesh, masses)


def _are_densities(result: Result, names: list[str]) -> bool:
    """Whether the named species, or all if the total is named, are non-negative."""
    return all(one.is_density for one in result.mixture if one.name in names or TOTAL in names)


def _has_one_fixed_mass(result: Result) -> bool:
    """Whether a result is of one species whose mass is set and conserved.

    Between two such results, a difference of mass is the user's mistake and not an outcome.
    """
    return not (result.species_names or result.mass_may_change or result.spec["mass"] == GIVEN)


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


def _common_mesh(first: Mesh, second: Mesh) -> Mesh:
    """Return a mesh with the coarser cells along each axis, extended to cover both domains."""
    if first.dimension != second.dimension:
        raise InputError(f"one is {first.dimension}D and the other {second.dimension}D")
    if first.wraps != second.wraps or any(
        wraps and first.domain[axis] != second.domain[axis]
        for axis, wraps in enumerate(first.wraps)
    ):
        raise InputError("a periodic result can only be compared with one on the same torus")
    domain, cells = [], []
    for axis in range(first.dimension):
        fine, coarse = sorted([first, second], key=lambda m: (m.widths[axis].max(), m.domain[axis]))
        widths, (low, high) = coarse.widths[axis].tolist(), coarse.domain[axis]
        # The cell at each end is repeated outwards.
        before = max(0, math.ceil((low - fine.domain[axis][0]) / widths[0] - ON_FACE))
        after = max(0, math.ceil((fine.domain[axis][1] - high) / widths[-1] - ON_FACE))
        domain.append((low - before * widths[0], high + after * widths[-1]))
        cells.append(before + coarse.cells[axis] + after)
    # The gap between distant domains would fill the memory with empty cells.
    if math.prod(cells) > max(10**7, 4 * (first.size + second.size)):
        raise InputError("their domains are too far apart to share a grid")
    return Mesh(tuple(domain), tuple(cells), first.wraps)
