"""The key `fields`, which names quantities that follow from the densities at each instant."""

import re
from collections.abc import Iterable

from aggsim.config.document import NAME_RULE, Document
from aggsim.config.schema import Experiment
from aggsim.formula import RESERVED, Formula, FormulaError, names_in, why_reserved
from aggsim.formula.convolutions import ELLIPTIC, Nonlocal, parse_field
from aggsim.formula.reductions import INTEGRAL
from aggsim.formula.tokens import MAX_LENGTH, NAME
from aggsim.names import FIELDS, TOTAL, Key


class FieldDefinitions:
    """The fields of an experiment, each as a pointwise formula in the densities and some parts.

    A part is a convolution, an integral or the solution of an elliptic equation, and has a name
    such as "@0". A field's formula is substituted for its name in each term, so what is local in a
    field is local to the scheme too.
    """

    def __init__(self, keys: Experiment, space: list[str], document: Document) -> None:
        """Check and parse the fields. `space` holds the variables of position."""
        self.formulas: dict[str, Formula] = {}
        self.parts: dict[str, Nonlocal] = {}  # each may use those before it
        self.keys: dict[str, Key] = {}  # where each part is first written
        self._experiment, self._document = keys, document
        self._variables = [*(keys.species or ()), TOTAL, *space, "t"]
        self._given = getattr(keys, FIELDS) or {}
        for name in self._given:
            if fault := self._fault_of_name(name):
                raise document.error((FIELDS, name), fault)
        for name, given in self._given.items():
            key: Key = (FIELDS, name)
            if isinstance(given, str):
                self.formulas[name] = self._parse(key, given)
                continue
            source = self._parse((*key, "source"), given.source)
            part = Nonlocal(ELLIPTIC, source, None, given.diffusion, given.decay)
            self.formulas[name] = Formula((self._name_of(part, key),))

    def parts_in(self, formulas: Iterable[Formula]) -> dict[str, Nonlocal]:
        """Return the parts that some formulas need, directly or through other parts."""
        needed = set[str]().union(*(formula.variables for formula in formulas))
        for name, part in reversed(self.parts.items()):
            if name in needed:
                needed |= part.operand.variables
        return {name: part for name, part in self.parts.items() if name in needed}

    @property
    def uniform(self) -> list[str]:
        """The names of the fields that are the same everywhere, as an integral is."""
        numbers = {"t", *(name for name, part in self.parts.items() if part.kind == INTEGRAL)}
        return [name for name, formula in self.formulas.items() if formula.variables <= numbers]

    def _fault_of_name(self, name: str) -> str | None:
        """Return why a field cannot have a name, or None if it can."""
        if not re.fullmatch(NAME, name):
            return NAME_RULE
        if name in self._experiment.parameters:
            return "a parameter has this name; choose another"
        if name in (self._experiment.species or ()):
            return "a species has this name; choose another"
        # `u` is a variable in `nonlinearity` alone, and a common name for a velocity.
        if name in (RESERVED - {"u"}) or name.lower() in (TOTAL, "and", "or"):
            return why_reserved(name)
        return None

    def _parse(self, key: Key, text: str) -> Formula:
        """Return a formula with the fields above it substituted, or raise InputError."""
        variables = [*self._variables, *self.formulas]
        try:
            if waiting := names_in(text) & {*self._given} - {*self.formulas}:
                other = "itself" if key[1] in waiting else f"{min(waiting)}, which stands below it"
                raise FormulaError(f"it uses {other}; a field may use only those above it")
            parameters = self._experiment.parameters
            formula = parse_field(text, parameters, variables, lambda p: self._name_of(p, key))
        except FormulaError as error:
            raise self._document.error(key, str(error)) from None
        formula = formula.substituted(self.formulas)
        if len(formula.program) > MAX_LENGTH:
            raise self._document.error(key, "it is too long with the fields in it spelled out")
        return formula

    def _name_of(self, part: Nonlocal, key: Key) -> str:
        """Return the name of a part, which is added unless an equal one is known."""
        part = part._replace(operand=part.operand.substituted(self.formulas))
        name = next((name for name, known in self.parts.items() if known == part), None)
        name = name or f"@{len(self.parts)}"
        self.parts[name] = part
        self.keys.setdefault(name, key)
        return name
