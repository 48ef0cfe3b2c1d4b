"""The key `fields`, which names quantities that follow from the densities at each instant."""

import functools
from collections.abc import Iterable

from aggsim.config.document import Document
from aggsim.config.parameters import variable_name_error
from aggsim.config.schema import Experiment
from aggsim.formula import Formula, FormulaError, names_in
from aggsim.formula.convolutions import ELLIPTIC, NonlocalTerm, parse_field
from aggsim.formula.reductions import INTEGRAL
from aggsim.formula.tokens import MAX_LENGTH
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
        self.parts: dict[str, NonlocalTerm] = {}  # each may use those before it
        self.keys: dict[str, Key] = {}  # where each part is first written
        self._parameters, self._document = keys.parameters, document
        self._variables = [*(keys.species or ()), TOTAL, *space, "t"]
        self._given = getattr(keys, FIELDS) or {}
        for name in self._given:
            if name in (keys.species or ()):
                raise document.error((FIELDS, name), "a species has this name; choose another")
            if fault := variable_name_error(name, keys.parameters):
                raise document.error((FIELDS, name), fault)
        for name, given in self._given.items():
            key: Key = (FIELDS, name)
            if isinstance(given, str):
                self.formulas[name] = self._parse(key, given)
                continue
            source = self._parse((*key, "source"), given.source)
            part = NonlocalTerm(ELLIPTIC, source, None, given.diffusion, given.decay)
            self.formulas[name] = Formula((self._register_nonlocal_part(part, key),))

    def parts_in(self, formulas: Iterable[Formula]) -> dict[str, NonlocalTerm]:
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

    def _parse(self, key: Key, text: str) -> Formula:
        """Return a formula with the fields above it substituted, or raise InputError."""
        variables = [*self._variables, *self.formulas]
        try:
            if waiting := names_in(text) & {*self._given} - {*self.formulas}:
                other = "itself" if key[1] in waiting else f"{min(waiting)}, which stands below it"
                raise FormulaError(f"it uses {other}; a field may use only those above it")
            name_part = functools.partial(self._register_nonlocal_part, key=key)
            formula = parse_field(text, self._parameters, variables, name_part)
        except FormulaError as error:
            raise self._document.error(key, str(error)) from None
        formula = formula.substituted(self.formulas)
        if len(formula.program) > MAX_LENGTH:
            raise self._document.error(key, "it is too long with the fields in it spelled out")
        return formula

    def _register_nonlocal_part(self, part: NonlocalTerm, key: Key) -> str:
        """Return the name of a part, which is added unless an equal one is known."""
        part = part._replace(operand=part.operand.substituted(self.formulas))
        name = next((name for name, known in self.parts.items() if known == part), None)
        name = name or f"@{len(self.parts)}"
        self.parts[name] = part
        self.keys.setdefault(name, key)
        return name
