"""Which uniform state the sides of the domain hold, and which ripples fit between them."""

from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.open_form import FLUX, VALUE
from aggsim.equation.terms.base import NO_UNIFORM_STATE
from aggsim.equation.terms.boundary import BoundaryKey
from aggsim.formula.parts import effective_variables
from aggsim.names import SIDES, Key


class HeldSides(NamedTuple):
    """The densities that some sides prescribe, and how many ends of each axis do so."""

    state: Array | None  # None if no side prescribes any
    ends: list[int]  # x first
    key: Key  # of one such side


def held_sides(spec: Spec) -> HeldSides:
    """Return what the sides prescribe, or raise InputError if no uniform state fits them.

    A ripple vanishes on a side with a value, and is level on any other. Nothing may flow across
    those, so an open side is as good as a wall.
    """
    found = HeldSides(None, [0] * spec.dimension, ())
    for term in (term for term in spec.terms if isinstance(term, BoundaryKey)):
        for side, rules in term.rules.items():
            for key, kind, formula in rules:
                if effective_variables(formula) or (
                    kind == FLUX and formula.at(**dict.fromkeys(formula.variables, 1.0))()
                ):
                    raise spec.error(
                        key, "`stability` takes a constant value on a side, and no flux but 0"
                    )
            held = [key for key, kind, _ in rules if kind == VALUE]
            if not held:
                continue
            if len(held) < len(rules):
                cause = f"the species differ on the {side} side, so no one wave fits them all"
                raise spec.error(held[0], cause)
            values = np.array([float(f.at(**dict.fromkeys(f.variables, 1.0))()) for *_, f in rules])
            if found.state is not None and (values != found.state).any():
                cause = f"another side has another value, {NO_UNIFORM_STATE}"
                raise spec.error(held[(values != found.state).argmax()], cause)
            if spec.acting_parts:
                raise spec.error(
                    held[0], "a ripple that vanishes on this side is no wave of the fields"
                )
            found.ends[SIDES.index(side) // 2] += 1
            found = found._replace(state=values, key=held[0])
    return found
