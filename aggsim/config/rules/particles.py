"""What particles and agents can do. Whatever is not listed here is refused."""

from collections.abc import Iterator
from typing import Any, Protocol

from aggsim.config import schema
from aggsim.config.nested.section import Section
from aggsim.config.stored import PARTICLES, SCHEME_KEYS
from aggsim.equation.interface import SpecView
from aggsim.equation.profiles import ROUGHNESS_TEST_TIMES
from aggsim.equation.roughness import roughness_of_confinement
from aggsim.equation.terms import TERMS
from aggsim.equation.terms.base import TermKey
from aggsim.equation.terms.confinement import ConfinementKey
from aggsim.equation.terms.diffusion import DiffusionKey
from aggsim.equation.terms.drift import DriftKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.formula import Formula
from aggsim.formula.parts import POSITION_VARIABLES, nonsmooth_variables
from aggsim.names import BOUNDARY, Key

# The keys that particles obey, or that leave the equation as it is. Terms are checked one by one.
_SUPPORTED_KEYS = {
    *("title", "parameters", "species", "initial", "mass", "noise", "grid", "scheme", "agents"),
    *("tolerance", "final_time", "stop_when_steady", "measures", "ignore", "output", "convergence"),
    *SCHEME_KEYS,
    *(kind.name for kind in TERMS),
}
# The boundary conditions that particles support.
_SUPPORTED_SIDES = ("wall", "periodic")


class _TermsAndKeys(SpecView, Protocol):
    """A checked experiment, with all its keys and its terms."""

    keys: schema.Experiment
    terms: list[TermKey]


def clear_keys_for_particles(keys: schema.Experiment) -> None:
    """Switch the keys of the grid's schemes off, if the experiment is run by particles or agents.

    They say how to solve the equation and not which, so one file serves with every scheme.
    """
    if keys.agents or keys.scheme == PARTICLES:
        for name in SCHEME_KEYS:
            setattr(keys, name, None)
        keys.scheme, keys.order = PARTICLES, 2


def check_particles(spec: _TermsAndKeys) -> None:
    """Raise InputError for the first thing that an experiment's particles or agents cannot do."""
    if spec.keys.scheme == PARTICLES and (found := next(_unsupported_keys(spec), None)):
        key, what = found
        if spec.keys.agents:
            raise spec.error(key, f"agents cannot take {what}; leave it out, or set `agents: off`")
        remedy = "set `scheme: auto`"
        if what == DiffusionKey.name:
            remedy += ", or `agents` for individuals that diffuse at random"
        raise spec.error(key, f"`scheme: particles` cannot take {what}; {remedy}")


def could_take_particles(spec: _TermsAndKeys) -> bool:
    """Whether an experiment that runs on the grid could be run by particles instead."""
    return spec.keys.scheme != PARTICLES and next(_unsupported_keys(spec), None) is None


def _unsupported_keys(spec: _TermsAndKeys) -> Iterator[tuple[Key, str]]:
    """Yield the key of each thing that particles cannot do, and its description."""
    keys = spec.keys
    owners: list[tuple[Key, Section]] = [((), keys)]
    owners += [(("species", name), own) for name, own in (keys.species or {}).items()]
    for place, own in owners:
        yield from (((*place, name), name) for name in _other_set_keys(own, _SUPPORTED_KEYS))
    for name in _other_set_keys(keys.grid, {"domain", "cells", BOUNDARY}):
        yield ("grid", name), name
    for side in keys.grid.boundary:
        if side not in _SUPPORTED_SIDES:
            yield ("grid", BOUNDARY), f"{side} sides"
    for term in spec.terms:
        for index, (key, value) in enumerate(zip(term.keys, term.values, strict=True)):
            if (
                value is not None
                and term.acts(value)
                and (what := _describe_if_unsupported(spec, term, index))
            ):
                yield key, what
    if keys.agents and keys.tolerance:
        yield ("tolerance",), "a tolerance, as their chance does not fall with the cells"


def _other_set_keys(section: Section, known: set[str]) -> list[str]:
    """Return the keys of a section that are neither among those `known` nor at their defaults."""
    fields = type(section).model_fields
    unknown = (name for name in fields if name not in known and getattr(section, name))
    return [name for name in unknown if getattr(section, name) != fields[name].default]


def _describe_if_unsupported(spec: _TermsAndKeys, term: TermKey, species: int) -> str | None:
    """Return the description of one species' term if particles cannot do it, and else None."""
    if type(term) is InteractionKey:
        return None
    if type(term) is DiffusionKey and spec.keys.agents:
        value: Any = term.values[species]
        is_plain = isinstance(value.coefficient, float) and not _other_set_keys(
            value, {"coefficient"}
        )
        return None if is_plain else "any diffusion but a linear one with a constant coefficient"
    if not isinstance(term, ConfinementKey | DriftKey):
        return term.name
    used = {name for component in term.formulas for name in component[species].variables}
    if others := used - {*spec.space, "t"}:
        return f"a {term.name} that depends on {', '.join(sorted(others))}"
    if isinstance(term, ConfinementKey) and _confinement_has_jump(term.formulas[0][species], spec):
        return "a confinement that jumps, which has no slope to feel"
    return None


def _confinement_has_jump(confinement: Formula, spec: _TermsAndKeys) -> bool:
    """Whether V jumps in space, at any of a few times."""
    if not nonsmooth_variables(confinement) & POSITION_VARIABLES:
        return False
    fractions = ROUGHNESS_TEST_TIMES if "t" in confinement.variables else (0,)
    at_times = (confinement.at(t=fraction * spec.keys.final_time) for fraction in fractions)
    return any(roughness_of_confinement(one, spec.mesh).jump is not None for one in at_times)
