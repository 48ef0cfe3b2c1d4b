"""The boundary conditions: which uniform state they prescribe, and which modes satisfy them."""

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.open_form import FLUX, OPEN, VALUE
from aggsim.equation.terms.boundary import BoundaryKey
from aggsim.formula.parts import effective_variables
from aggsim.names import SIDES, Key
from aggsim.studies.stability.local_terms import NO_UNIFORM_STATE


class BoundaryConditions:
    """What the sides of the domain ask of a uniform state and of its perturbations.

    A perturbation vanishes on a side with a value (Dirichlet), and has no slope across any other
    (Neumann). Nothing may be advected across those, so an open side acts as a wall.
    """

    def __init__(self, spec: Spec) -> None:
        """Raises InputError if no uniform state, or no one family of modes, fits the sides."""
        self.state: Array | None = None  # the densities, if any side prescribes them
        self.key: Key = ()  # of one such side
        self.dirichlet_ends = np.zeros(spec.dimension, int)  # how many each axis has, x first
        self.wall_ends = np.full((spec.dimension, len(spec.species)), 2)  # the same, by species
        sides = next((key.rules for key in spec.terms if isinstance(key, BoundaryKey)), {})
        for side, rules in sides.items():
            keys, kinds, formulas = zip(*rules, strict=True)
            values = np.array([f.value_at(dict.fromkeys(f.variables, 1.0)) for f in formulas])
            for (key, kind, formula), value in zip(rules, values, strict=True):
                if effective_variables(formula) or (kind == FLUX and value):
                    cause = "`stability` takes a constant value on a side, and no flux but 0"
                    raise spec.error(key, cause)
            axis = SIDES.index(side) // 2
            self.wall_ends[axis] -= np.isin(kinds, (VALUE, OPEN))
            if VALUE not in kinds:
                continue
            self.key = keys[kinds.index(VALUE)]
            if set(kinds) != {VALUE}:
                cause = f"the species differ on the {side} side, so no one mode fits them all"
                raise spec.error(self.key, cause)
            if self.state is not None and (values != self.state).any():
                cause = f"another side has another value, {NO_UNIFORM_STATE}"
                raise spec.error(keys[(values != self.state).argmax()], cause)
            if spec.acting_parts:
                cause = "a perturbation that vanishes on this side is no Fourier mode of the fields"
                raise spec.error(self.key, cause)
            self.state = values
            self.dirichlet_ends[axis] += 1
