"""The local terms of a model, built by their own keys for uniform states on a mesh of one cell."""

from collections.abc import Sequence

import numpy as np

from aggsim.config.checked import Spec
from aggsim.engine.normal_form import PointwiseTerm, Term
from aggsim.engine.symbol import Symbol
from aggsim.equation.terms.base import BuildContext, TermKey
from aggsim.equation.terms.boundary import BoundaryKey
from aggsim.equation.terms.confinement import ConfinementKey
from aggsim.equation.terms.fields import FieldsKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.equation.terms.nonlinearity import NonlinearityKey
from aggsim.formula import Formula
from aggsim.formula.parts import effective_variables
from aggsim.names import Key

# The end of a message that refuses a model because no uniform state is steady.
NO_UNIFORM_STATE = "so there is no uniform steady state"
# The end of a message that refuses a term because it has no derivative at the uniform state.
NO_GROWTH_RATE = "so small perturbations have no growth rate"


class HomogeneousSpec(Spec):
    """An experiment on one cell, whose formulas have numbers in the place of position and t."""

    def __init__(self, spec: Spec) -> None:
        vars(self).update(vars(spec))
        self.mesh = spec.mesh.with_cells([1] * spec.dimension)
        self.fixed_variables = dict.fromkeys(spec.space, 1.0) | {"t": 0.0}

    def formula(self, key: Key, text: str, variables: Sequence[str] = (), **more: float) -> Formula:
        """Parse the formula of a key, and fix position and t in it."""
        return super().formula(key, text, variables, **more).at(**self.fixed_variables)


def local_terms(spec: Spec, masses: tuple[float, ...]) -> list[tuple[TermKey, Term]]:
    """Return every term but W, the fields and the sides, each with the key that has built it.

    Raises InputError if one depends on position or on time.
    """
    homogeneous = HomogeneousSpec(spec)
    keys, found = homogeneous.terms_on(homogeneous.mesh), list[tuple[TermKey, Term]]()
    for original, key in zip(spec.terms, keys, strict=True):
        if isinstance(key, NonlinearityKey):
            found.append((key, TangentNonlinearity(key)))
        elif not isinstance(key, InteractionKey | FieldsKey | BoundaryKey):
            _require_homogeneous(original)
            others = tuple(other for other in keys if isinstance(other, key.uses_keys))
            found += [(key, term) for term in key.build(BuildContext(spec.scheme, others, masses))]
    return found


def _require_homogeneous(key: TermKey) -> None:
    """Raise InputError if a formula of a key depends on position or on time."""
    is_confinement = isinstance(key, ConfinementKey)  # which exerts no force if it has t alone
    for place, formula in key.keyed_formulas():
        if names := effective_variables(formula) & {*key.spec.space, *["t"] * (not is_confinement)}:
            what = "position" if names - {"t"} else "time"
            so = "so no uniform state has modes with constant growth rates"
            if what == "position" and (is_confinement or issubclass(key.role, PointwiseTerm)):
                so = NO_UNIFORM_STATE
            raise key.spec.error(place, f"it depends on {what} ({', '.join(sorted(names))}), {so}")


class TangentNonlinearity(Term):
    """The nonlinear velocity a(u) to first order at u = 0, since a uniform state has no force."""

    def __init__(self, key: NonlinearityKey) -> None:
        """Find a(0) and a′(0), or raise InputError if a has no derivative there."""
        ((formula,),), u = key.formulas, np.array([-1e-9, 0, 1e-9, 1e-2])
        values, slopes = formula.value_and_derivatives({"u": u}, "u")
        values, slope = values + 0 * u, slopes.get("u", 0) + 0 * u
        # The slopes on the two sides of 0 must agree to a thousandth, and a must not jump.
        allowed = 1e-3 * (abs(slope[1]) + abs(values[3] - values[1]) / u[3])
        jump = abs(values[2] - values[0] - 2e-9 * slope[1]) - 1e-14 * abs(values[1])
        if not (np.isfinite(allowed) and np.ptp(slope[:3]) <= allowed and jump <= 2e-9 * allowed):
            raise key.spec.error(key.keys[0], f"it has no slope at u = 0, {NO_GROWTH_RATE}")
        self._value, self._slope = values[1], slope[1]

    def add_to_symbol(self, symbol: Symbol) -> None:
        """Add the velocity −a(0). W is the only other force, so a′(0) acts as a mobility."""
        symbol.add_velocity(-self._value)
        symbol.mobility *= self._slope
