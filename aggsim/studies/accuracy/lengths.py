"""The model's own length scales, compared with the width of a cell.

Three meshes that are all too coarse for one of them can agree on a wrong answer.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from aggsim.arrays import open_grid, species_peaks
from aggsim.config.checked import Spec
from aggsim.engine.normal_form import Diffusion, Interaction, Reaction, total_coefficient
from aggsim.engine.open_form import VariableDiffusion
from aggsim.equation.kernels.potential import reload_potentials
from aggsim.equation.terms.base import BuildContext
from aggsim.errors import AggsimError
from aggsim.formula.potential import PotentialFunction
from aggsim.mesh import Mesh
from aggsim.storage.result import Result

# A front is pinned to the mesh once a cell is about this many times √(D/growth) wide.
PINNING_CELL_WIDTH = 3.0
# A face lies in a front if a species changes across it by this fraction of its peak.
MIN_FRONT_JUMP = 0.1
# An attraction has a range of its own if that is below this fraction of the domain's length.
MAX_ATTRACTION_RANGE = 0.1
# The cells to a wavelength that a Fourier mode needs in order to grow.
MIN_CELLS_PER_WAVELENGTH = 4
# A mode that grows by so many e-folds within the run should have formed a pattern.
SIGNIFICANT_E_FOLDS = 3
# A result whose densities vary by less than this fraction has formed no pattern.
MIN_PATTERN_AMPLITUDE = 0.02


class UnresolvedLength(NamedTuple):
    """A length of the model that the mesh does not resolve, and the cell width that would."""

    name: str  # as a warning calls it
    value: float
    cell_width: float


def max_cell_width(mesh: Mesh) -> float:
    """Return the greatest width of any cell along any axis."""
    return float(max(widths.max() for widths in mesh.widths))


def shortest_unresolved_length(
    spec: Spec, result: Result, with_stability: bool
) -> UnresolvedLength | None:
    """Return the length that needs the finest cells, if the result's are too wide for any.

    `with_stability` adds the wavelength of the most unstable mode, which takes a stability
    analysis.
    """
    with np.errstate(all="ignore"):
        found = [*_front_widths(spec, result), *_attraction_ranges(spec, result.mesh)]
        if with_stability and not found:
            found = _unstable_wavelengths(spec, result)
    return min(found, key=lambda length: length.cell_width, default=None)


def _front_widths(spec: Spec, result: Result) -> Iterator[UnresolvedLength]:
    """Yield √(D/|∂R/∂ρ|), where a reaction makes a species grow within a steep front."""
    if not (spec.has(Diffusion) and spec.has(Reaction)):
        return
    mesh, rho, t = result.mesh, result.densities(-1), result.t[-1]
    peaks = species_peaks(np.abs(rho)).reshape(-1, *[1] * mesh.dimension)
    steep = []  # each axis, with its widest cell at a jump, the next cell's ρ, and where ρ jumps
    for axis, widths in enumerate(open_grid(mesh.widths)[::-1]):
        mode: Literal["wrap", "clip"] = "wrap" if mesh.periodic[axis] else "clip"
        beyond = rho.take(np.arange(mesh.shape[axis]) + 1, axis + 1, mode=mode)
        if (is_steep := np.abs(beyond - rho) > MIN_FRONT_JUMP * peaks).any():
            steep.append((axis, (widths * is_steep).max(), beyond, is_steep))
    if not steep:
        return
    keys = [key for key in spec.terms_on(mesh) if issubclass(key.role, Diffusion | Reaction)]
    terms = [term for key in keys for term in key.build(BuildContext(spec.scheme))]
    reaction = total_coefficient(terms, Reaction)
    assert reaction is not None
    for axis, h, beyond, is_steep in steep:
        for term in (term for term in terms if isinstance(term, Diffusion | VariableDiffusion)):
            index = term.species
            if isinstance(term, Diffusion):
                diffusivity = float(term.diffusivity(peaks[index].max()))
            else:
                sides = [term.diffusivities(own, t, axis)[index] for own in (rho, beyond)]
                diffusivity = float(np.max(sides, where=is_steep[index], initial=0))
            if not diffusivity > 0:
                continue
            # The densities that grow may lie between those of two cells.
            between = (rho + weight * (beyond - rho) for weight in (0, 0.25, 0.5, 0.75))
            slopes = [
                reaction.derivatives(own, t)[index, index][is_steep[index]] for own in between
            ]
            growth = float(np.nan_to_num(slopes, posinf=0).max(initial=0))
            if growth * h**2 > PINNING_CELL_WIDTH**2 * diffusivity:
                width = math.sqrt(diffusivity / growth)
                name = f"the width √(D/growth) of a front of {spec.species[index].name}"
                yield UnresolvedLength(name, width, width)


def _attraction_ranges(spec: Spec, mesh: Mesh) -> Iterator[UnresolvedLength]:
    """Yield the range of an attraction that acts within a cell."""
    for entry in reload_potentials(spec, mesh):
        for axis in range(1 if entry.potential.variables == {"x"} else mesh.dimension):
            reach = _range_of_attraction(entry.potential, mesh, axis)
            if reach < min(mesh.widths[axis].max(), MAX_ATTRACTION_RANGE * mesh.lengths[axis]):
                yield UnresolvedLength("the range of the attraction", reach, reach / 2)


def _range_of_attraction(potential: PotentialFunction, mesh: Mesh, axis: int) -> float:
    """Return the mean distance along an axis, weighted by the force times r^d, as in ∫W."""
    distances = np.geomspace(1e-3 * mesh.widths[axis].min(), 0.49 * mesh.lengths[axis], 200)
    values = potential(*(distances * (other == axis) for other in range(mesh.dimension)))
    weights = np.nan_to_num(np.diff(values)) * (distances[1:] / distances[-1]) ** mesh.dimension
    if not weights.sum() > 0:
        return math.inf
    return float(np.average(distances[1:], weights=np.abs(weights)))


def _unstable_wavelengths(spec: Spec, result: Result) -> list[UnresolvedLength]:
    """Return the most unstable wavelength, if the mesh is too coarse for the pattern it makes."""
    first, last = result.densities(0), result.densities(-1)
    is_uniform = all(np.ptp(own) <= MIN_PATTERN_AMPLITUDE * np.abs(own).max() for own in last)
    can_grow = spec.has(Interaction) or spec.acting_parts or (spec.has(Reaction) and len(last) > 1)
    is_perturbed = any(np.ptp(own) > 1e-12 * np.abs(own).max() for own in first)
    if not (is_uniform and can_grow and is_perturbed):
        return []
    from aggsim.studies.stability.analysis import analyse

    try:
        dispersion = analyse(Spec(spec.document, [])).dispersion
    except AggsimError:
        return []  # It has no uniform state.
    cells = np.divide(result.mesh.cells, np.abs(dispersion.modes[0])).min()
    e_folds = dispersion.growth[0] * result.t[-1]
    if e_folds < SIGNIFICANT_E_FOLDS or cells >= MIN_CELLS_PER_WAVELENGTH:
        return []
    wavelength = 2 * math.pi / float(dispersion.wave_numbers[0])
    # The advice is ten cells to a wavelength, well above the fewest that let it grow.
    return [UnresolvedLength("the wavelength that grows fastest", wavelength, wavelength / 10)]
