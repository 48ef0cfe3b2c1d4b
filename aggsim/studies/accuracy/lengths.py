"""The model's own lengths beside the width of a cell.

Three grids that are all too coarse for one of them can agree on a wrong answer.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.normal_form import Diffusion, Interaction, Reaction, total_coefficient
from aggsim.engine.open_form import VariableDiffusion
from aggsim.equation.kernels.potential import reload_potentials
from aggsim.errors import AggsimError
from aggsim.formula.potential import Potential
from aggsim.mesh import Mesh
from aggsim.storage.result import Result

# A front is pinned to the grid once a cell is about three times √(D/growth) wide.
WIDEST_FOR_A_FRONT = 3.0
# A face lies in a front if a species changes across it by this share of its peak.
STEEP = 0.1
# An attraction has a range of its own if that is below this share of the domain.
SHORT_RANGE = 0.1
# The cells that a growing wave needs, and the e-folds of growth that make it matter.
CELLS_PER_WAVE, NOTABLE_GROWTH = 4, 3
# A result whose densities vary by less than this share has formed no pattern.
UNIFORM = 0.02


class Length(NamedTuple):
    """A length of the model that the grid does not resolve, and the cell width that would."""

    what: str
    size: float
    cell: float  # the width that it needs


def shortest_unresolved(spec: Spec, result: Result, with_waves: bool) -> Length | None:
    """Return the length that needs the finest cells, if the result's are too wide for any."""
    with np.errstate(all="ignore"):
        found = [*_fronts(spec, result), *_attractions(spec, result.mesh)]
        if with_waves and not found:
            found = _growing_waves(spec, result)
    return min(found, key=lambda length: length.cell, default=None)


def _fronts(spec: Spec, result: Result) -> Iterator[Length]:
    """Yield √(D/|∂R/∂ρ|), where a reaction makes a species grow within a steep front."""
    if not (spec.has(Diffusion) and spec.has(Reaction)):
        return
    mesh, rho = result.mesh, result.densities(-1)
    peaks = np.abs(rho).max(axis=tuple(range(1, rho.ndim)), keepdims=True)
    steep = []  # each axis, with the width of a cell, the densities beyond it, and where they jump
    for axis, (h, wraps) in enumerate(zip(mesh.spacing[::-1], mesh.periodic, strict=True), 1):
        beyond = rho.take(np.arange(rho.shape[axis]) + 1, axis, mode="wrap" if wraps else "clip")
        if (is_steep := np.abs(beyond - rho) > STEEP * peaks).any():
            steep.append((axis - 1, h, beyond, is_steep))
    if not steep:
        return
    keys = [key for key in spec.terms_on(mesh) if issubclass(key.role, Diffusion | Reaction)]
    terms = [term for key in keys for term in key.build((), ())]
    reaction = total_coefficient(terms, Reaction)
    assert reaction is not None
    for axis, h, beyond, is_steep in steep:
        for term in (term for term in terms if isinstance(term, Diffusion | VariableDiffusion)):
            index, one = term.species, spec.species[term.species]
            if isinstance(term, Diffusion):
                diffusivity = float(term.diffusivity(peaks[index].max()))
            else:
                sides = [
                    term.diffusivities(own, result.t[-1], axis)[index] for own in (rho, beyond)
                ]
                diffusivity = float(np.max(sides, where=is_steep[index], initial=0))
            if not diffusivity > 0:
                continue
            # The densities that grow may lie between those of two cells.
            between = (rho + share * (beyond - rho) for share in (0, 0.25, 0.5, 0.75))
            slopes = [
                reaction.derivatives(own, result.t[-1])[index, index][is_steep[index]]
                for own in between
            ]
            growth = float(np.nan_to_num(slopes, posinf=0).max(initial=0))
            if growth * h**2 > WIDEST_FOR_A_FRONT**2 * diffusivity:
                width = math.sqrt(diffusivity / growth)
                yield Length(f"the width √(D/growth) of a front of {one.name}", width, width)


def _attractions(spec: Spec, mesh: Mesh) -> Iterator[Length]:
    """Yield the range of an attraction that acts within a cell."""
    for felt in reload_potentials(spec, mesh):
        spacing = mesh.spacing[:1] if felt.potential.variables == {"x"} else mesh.spacing
        for axis, h in enumerate(spacing):
            reach = _range_of_attraction(felt.potential, mesh, axis)
            if reach < min(h, SHORT_RANGE * mesh.lengths[axis]):
                yield Length("the range of the attraction", reach, reach / 2)


def _range_of_attraction(potential: Potential, mesh: Mesh, axis: int) -> float:
    """Return the mean distance along an axis, weighted by the force times r^d, as in ∫W."""
    distances: Array = np.geomspace(1e-3 * mesh.spacing[axis], 0.49 * mesh.lengths[axis], 200)
    values = potential(*(distances * (other == axis) for other in range(mesh.dimension)))
    weights = np.nan_to_num(np.diff(values)) * (distances[1:] / distances[-1]) ** mesh.dimension
    if not weights.sum() > 0:
        return math.inf
    return float(np.average(distances[1:], weights=np.abs(weights)))


def _growing_waves(spec: Spec, result: Result) -> list[Length]:
    """Return the fastest wave, if it should have made a pattern that the grid cannot hold."""
    first, last = result.densities(0), result.densities(-1)
    is_flat = all(np.ptp(own) <= UNIFORM * np.abs(own).max() for own in last)
    can_grow = spec.has(Interaction) or spec.acting_parts or (spec.has(Reaction) and len(last) > 1)
    if not (is_flat and can_grow and any(np.ptp(own) > 1e-12 * np.abs(own).max() for own in first)):
        return []
    from aggsim.studies.stability.analysis import analyse

    try:
        ripples = analyse(Spec(spec.document, [])).ripples
    except AggsimError:
        return []  # It has no uniform state.
    cells_per_wave = np.divide(result.mesh.cells, np.abs(ripples.modes[0])).min()
    if ripples.growth[0] * result.t[-1] < NOTABLE_GROWTH or cells_per_wave >= CELLS_PER_WAVE:
        return []
    wavelength = 2 * math.pi / float(ripples.wave_numbers[0])
    # The advice is ten cells to a wave, well above the fewest that let it grow.
    return [Length("the wavelength that grows fastest", wavelength, wavelength / 10)]
