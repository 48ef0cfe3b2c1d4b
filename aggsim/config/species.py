"""The species of an experiment, each with its own keys or else those at the top."""

import re
from collections.abc import Iterator
from typing import Any

from aggsim.config import schema, sections
from aggsim.config.document import POTENTIAL_KINDS, Document
from aggsim.config.nested.sides import rules_by_side
from aggsim.config.parameters import variable_name_error
from aggsim.config.values import suggest
from aggsim.engine.normal_form import Mobility, Nonlinearity, Reaction, Term
from aggsim.engine.open_form import Boundary, Fields
from aggsim.equation.terms import TERMS
from aggsim.equation.terms.boundary import BoundaryKey
from aggsim.formula.tokens import NAME_PATTERN
from aggsim.names import BOUNDARY, POTENTIAL, TOTAL, Key

# The largest number of species that an experiment may have.
MAX_SPECIES = 8
# The keys that a species may set for itself.
_OWN_KEYS = list(sections.SpeciesSection.model_fields)


class SpeciesSpec:
    """One species' part of a checked experiment. A key that it does not set comes from the top."""

    def __init__(
        self, name: str, own: sections.SpeciesSection | None, top: schema.Experiment
    ) -> None:
        self.name = name
        self._own = own.model_fields_set if own else set()
        values = {key: getattr(own if key in self._own else top, key) for key in _OWN_KEYS}
        self.keys = sections.SpeciesSection.model_construct(**values)
        self._is_named, self._names = own is not None, list(top.species or [TOTAL])
        found = {kind: getattr(self.keys if kind.per_species else top, kind.name) for kind in TERMS}
        # The value of each term's key that it has.
        self.given = {kind: value for kind, value in found.items() if value is not None}

    def key(self, name: str) -> Key:
        """Return where the key that holds for this species stands: under it, or at the top."""
        return ("species", self.name, name) if name in self._own else (name,)

    def missing_key(self, name: str) -> Key:
        """Return where a key that this species lacks should be written."""
        return ("species", self.name, name) if self._is_named else (name,)

    def key_of(self, *roles: type[Term]) -> Key:
        """Return the path in the config to its first term in one of these roles, or else ()."""
        for kind, value in self.given.items():
            if issubclass(kind.role, roles) and kind.acts(value):
                return self.key(kind.name)
        return ()

    def has(self, *roles: type[Term]) -> bool:
        """Whether the species has a term in one of these roles of the normal form."""
        return bool(self.key_of(*roles))

    @property
    def keeps_mass(self) -> bool:
        """Whether the species conserves its mass, as it does between walls without a reaction."""
        return not self.has(Reaction, Boundary)

    def has_rule(self, side: str) -> bool:
        """Whether the user has chosen what a side does, even if that is to be a wall."""
        own = self.keys.boundary
        return side in self.given.get(BoundaryKey, ()) or bool(own and own.given(side, "all"))

    @property
    def is_signed(self) -> bool:
        """Whether the values of the species may be negative."""
        return bool(self.keys.signed)

    @property
    def initial_terms(self) -> list[sections.InitialTermSection]:
        """The terms whose sum is the initial density of the species."""
        return self.keys.initial or []

    def potentials(self) -> Iterator[tuple[int, Key, sections.PotentialSection]]:
        """Yield each W that acts on the species: the index of its source, its key, its section."""
        given, key = self.keys.potential, self.key(POTENTIAL)
        for index, name in enumerate(self._names):
            if isinstance(given, sections.PotentialSection):
                yield index, key, given
            elif given and name in given:
                yield index, (*key, name), given[name]


def read_species(keys: schema.Experiment, document: Document) -> list[SpeciesSpec]:
    """Check the species of an experiment and return them. Without names there is one, rho."""
    named = keys.species or {}
    if keys.species is not None and not 0 < len(named) <= MAX_SPECIES:
        raise document.error(("species",), f"there are 1 to {MAX_SPECIES}, not {len(named)}")
    for name in named:
        if fault := _species_name_error(name, keys):
            raise document.error(("species", name), fault)
    species = [SpeciesSpec(name, own, keys) for name, own in named.items()]
    species = species or [SpeciesSpec(TOTAL, None, keys)]
    for one in species:
        by_species = one.keys.potential if isinstance(one.keys.potential, dict) else {}
        for name in by_species:
            if name not in named and name in sections.PotentialSection.model_fields:
                raise document.error((*one.key(POTENTIAL), name), "this key goes with a table")
            if name not in named:
                what = "there is no such species" if named else "unknown key"
                advice = suggest(name, named or POTENTIAL_KINDS)
                raise document.error((*one.key(POTENTIAL), name), f"{what}; {advice}")
        _resolve_boundary_rules(one, keys, document)
        _require_keys(one, keys, document)
        _refuse_shadowed_density(one, keys, document)
    roles = [kind.role for one in species for kind in one.given]
    if all(issubclass(role, Mobility | Nonlinearity | Fields) for role in roles):
        raise document.error((POTENTIAL,), "this key is required, as nothing else moves the mass")
    return species


def _resolve_boundary_rules(one: SpeciesSpec, keys: schema.Experiment, document: Document) -> None:
    """Give a species the rule of each side that is no wall, from its own key or the grid's."""
    of_axes, dimension = keys.grid.boundary, len(keys.grid.domain)
    of_axes = of_axes * dimension if len(of_axes) == 1 else of_axes
    one.given.pop(BoundaryKey, None)
    if len(of_axes) != dimension:
        return  # The rules of the grid refuse that.
    if rules := rules_by_side(one.keys.boundary, of_axes, one.key(BOUNDARY), document):
        one.given[BoundaryKey] = rules


def _species_name_error(name: str, keys: schema.Experiment) -> str | None:
    """Return why a species cannot have a name, or None if it can."""
    if name in ("x", "y", "z", "r", "t"):
        return "this is the name of a coordinate; choose another"
    fault = variable_name_error(name, keys.parameters)
    if not fault and (name.lower() in POTENTIAL_KINDS or name.endswith("energy")):
        return "aggsim uses this name itself; choose another"
    return fault


def _require_keys(one: SpeciesSpec, keys: schema.Experiment, document: Document) -> None:
    """Refuse a species that lacks a mass or initial data that it needs. The default mass is 1."""
    if one.is_signed and one.has(Mobility):
        cause = "a signed species has no crowding; let its `drift` depend on the densities instead"
        raise document.error(one.key_of(Mobility), cause)
    if one.keys.mass is None and one.is_signed:
        one.keys.mass = sections.GIVEN
        if not keys.species:
            keys.mass = sections.GIVEN
    if one.keys.mass is None:
        densities = {TOTAL} - keys.parameters.keys()
        scaled = [
            kind.name for kind, value in one.given.items() if kind.sets_scale(value, densities)
        ]
        if reasons := keys.given("species") + scaled:
            raise document.error(
                one.missing_key("mass"),
                f"this key is required with {reasons[0]}, since the size of the density matters; "
                "give a number, or `given` to take the initial data as written",
            )
        one.keys.mass = keys.mass = 1.0
    if one.keys.mass == 0 and one.keeps_mass and not keys.species:
        raise document.error(one.key("mass"), "it must be greater than 0, not 0")
    if one.keys.initial is None and one.keys.mass != 0:
        raise document.error(one.missing_key("initial"), "this key is required")


def _refuse_shadowed_density(one: SpeciesSpec, keys: schema.Experiment, document: Document) -> None:
    """Refuse a formula in rho if a parameter named rho hides the density and makes it constant."""
    for name in (kind.name for kind in one.given if kind.takes_densities):
        used = set(re.findall(NAME_PATTERN, getattr(one.keys, name)))
        if TOTAL in used and TOTAL in keys.parameters and not used & set(keys.species or ()):
            cause = "rho is a parameter here, which hides the density; rename the parameter"
            raise document.error(one.key(name), cause)


def stored_form(keys: sections.SpeciesSection) -> dict[str, Any]:
    """Return a species' keys, or the defaults for all species, as a file stores them.

    Each takes its shortest form: `potential: r`, not `potential: {formula: r}`.
    """
    tree = keys.model_dump(exclude_none=True, include=set(_OWN_KEYS))
    if isinstance(keys.potential, dict):
        tree[POTENTIAL] = {
            name: _potential_in_short_form(one) for name, one in keys.potential.items()
        }
    elif keys.potential:
        tree[POTENTIAL] = _potential_in_short_form(keys.potential)
    if keys.initial and keys.initial == [keys.initial[0].model_copy(update={"weight": 1.0})]:
        tree["initial"] = keys.initial[0].formula or tree["initial"]
    return tree


def _potential_in_short_form(potential: sections.PotentialSection) -> Any:
    """Return a potential as its formula if it has one, and else as a mapping."""
    return potential.formula or potential.model_dump(exclude_none=True)
