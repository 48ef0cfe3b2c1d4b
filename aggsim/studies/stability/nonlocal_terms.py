"""The nonlocal terms near a uniform state: the potentials W, and the nonlocal parts of the fields.

Each is a Fourier multiplier. A perturbation δf·exp(ik·x) of a part's operand changes the part by
T(k)·δf, where T is K̂ for a convolution, 1/(decay + diffusion·k²) for an elliptic equation, and
for an integral 0 unless k = 0.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, open_grid
from aggsim.config.checked import Spec
from aggsim.equation.interface import SchemeChoice
from aggsim.equation.kernels.of_fields import kernel_integral
from aggsim.equation.kernels.on_grid import build_kernel
from aggsim.equation.kernels.potential import PotentialEntry, load_potentials
from aggsim.equation.roughness import roughness_of_potential
from aggsim.equation.terms.fields import FieldsKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.errors import InputError
from aggsim.formula.convolutions import ELLIPTIC, NonlocalTerm
from aggsim.formula.parts import effective_variables
from aggsim.mesh import Mesh
from aggsim.names import TOTAL
from aggsim.studies.stability.local_terms import NO_UNIFORM_STATE, HomogeneousSpec

# The number of cells along each axis on which W is checked, whatever the experiment's mesh.
CELLS_FOR_CHECKS = 16
# The end of a message that refuses a convolution because the domain has walls.
_NEEDS_TORUS = f"one side only, {NO_UNIFORM_STATE}; set `grid.boundary: periodic`"


def periodic_potentials(spec: Spec) -> tuple[list[PotentialEntry], bool]:
    """Return the potentials that act, and whether any jumps or is more singular than Newton's.

    Raises InputError if one acts beside a wall, or if a run would refuse it.
    """
    mesh = spec.mesh.with_cells([CELLS_FOR_CHECKS] * spec.dimension)
    entries, any_rough = load_potentials(spec, spec.mesh), False
    for entry in entries:
        potential: Any = entry.potential
        try:
            acts, is_rough = _acts_and_is_rough(potential, mesh, spec.scheme)
        except InputError as error:
            raise spec.error(entry.key, str(error)) from None
        if all(mesh.wraps):
            any_rough |= is_rough
            for warning in InteractionKey(spec, spec.mesh).domain_warnings(entry):
                spec.warn(*warning)
        elif acts:
            raise spec.error(entry.key, f"beside a wall it pulls or pushes from {_NEEDS_TORUS}")
    return entries if all(mesh.wraps) else [], any_rough


@functools.lru_cache(maxsize=16)
def _acts_and_is_rough(potential: Any, mesh: Mesh, scheme: SchemeChoice) -> tuple[bool, bool]:
    """Return whether W exerts any force, and whether it jumps or is more singular than Newton's."""
    roughness = roughness_of_potential(potential, mesh)
    # These offsets show a W that changes only at a jump, or within a short range.
    offsets = open_grid([np.geomspace(1e-9, 0.9, 40) * length for length in mesh.lengths])
    acts = build_kernel(potential, mesh, roughness, scheme).acts() or np.ptp(potential(*offsets))
    return bool(acts), roughness.jump is not None or roughness.is_singular(mesh.dimension)


class UniformFields:
    """The nonlocal parts of the fields: their values on uniform states, and their responses."""

    def __init__(self, spec: Spec, parts: Mapping[str, NonlocalTerm]) -> None:
        """Raises InputError if uniform densities give a part that is not uniform and constant."""
        self._parts, self._dimension = [*parts.values()], spec.dimension
        self.keys = [spec.fields.keys[name] for name in parts]
        self.kernels = [part.kernel for part in self._parts if part.kernel]
        self._factors = np.full(len(self._parts), spec.mesh.total_volume)  # T(0)
        for row, (key, part) in enumerate(zip(self.keys, self._parts, strict=True)):
            if names := sorted(effective_variables(part.operand) & {*spec.space, "t"}):
                raise spec.error(key, f"it depends on {', '.join(names)}, {NO_UNIFORM_STATE}")
            if part.kind == ELLIPTIC:
                self._factors[row] = part.decay and 1 / part.decay
            elif part.kernel and all(spec.mesh.wraps):
                self._factors[row] = kernel_integral(part.kernel, spec.mesh)
            elif part.kernel:
                raise spec.error(key, f"beside a wall its kernel sees {_NEEDS_TORUS}")
        cell, self._species = HomogeneousSpec(spec), [one.name for one in spec.species]
        operands = [part.operand.at(**cell.fixed_variables) for part in self._parts]
        self._formulas = dict(zip(parts, operands, strict=True))
        self.operands = FieldsKey(cell, cell.mesh).make_coefficient(operands)

    def states_of(self, rho: Array) -> Array:
        """Return the states of uniform densities by [species, sample…], as [row, 1…, sample]."""
        state = rho.reshape(len(rho), *[1] * (self._dimension - 1), -1)
        if not self._parts:
            return state
        values = dict(zip(self._species, state, strict=True)) | {TOTAL: state.sum(axis=0)}
        state = np.concatenate([state, np.empty((len(self._parts), *state.shape[1:]))])
        for part, (name, operand) in enumerate(self._formulas.items()):
            values[name] = state[len(rho) + part] = self._factors[part] * operand.value_at(values)
        return state

    def multipliers(self, k: Array, transforms: NDArray[Any]) -> NDArray[Any]:
        """Return T by [mode, part], given k ≠ 0 by [mode, axis] and K̂ by [mode, kernel]."""
        found = np.zeros((len(k), len(self._parts)), transforms.dtype)
        found[:, [bool(part.kernel) for part in self._parts]] = transforms
        for column, part in zip(found.T, self._parts, strict=True):
            if part.kind == ELLIPTIC:
                column[:] = 1 / (part.decay + part.diffusion * (k * k).sum(axis=1))
        return found

    def eliminate(
        self, matrix: NDArray[Any], slopes: Array, multipliers: NDArray[Any] | None = None
    ) -> NDArray[Any]:
        """Return a matrix by [mode…, species, row] with the chain rule applied to its fields' rows.

        `slopes` are the operands' derivatives by [part, row]. The `multipliers` T are by
        [mode, part], and by default those of a uniform perturbation.
        """
        factors = self._factors if multipliers is None else multipliers
        # An operand uses earlier parts only.
        for part in reversed(range(len(self._parts))):
            response = factors[..., part, None, None] * slopes[part, : matrix.shape[-1] - 1]
            matrix = matrix[..., :-1] + matrix[..., -1:] * response
        return matrix
