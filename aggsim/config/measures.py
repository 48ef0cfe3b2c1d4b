"""The user's own quantities: their names, and their formulas."""

import re

from aggsim.config import schema
from aggsim.config.document import Document
from aggsim.equation.terms import TERMS
from aggsim.formula import RESERVED, FormulaError
from aggsim.formula.reductions import Reduced, parse_reduced
from aggsim.formula.tokens import NAME
from aggsim.names import TOTAL

_MOMENTS = ("mass", "min_density", "max_density", "second_moment", "center_of_mass")
# Also those that this run lacks, so that adding a term never makes a name clash.
_HISTORY = (
    *(
        "t",
        "dt",
        "axis",
        "order",
        "next_step",
        "explicit_until",
        "implicit_credit",
        *_MOMENTS,
        "energy",
    ),
    *(kind.energy_name for kind in TERMS),
)
_SUMMARY = (
    *("status", "seconds", "final_energy", "peak_density", "time_reached", "reason", "file"),
    *("error_estimate", "warnings", "steady", "carried_from"),
)


def read_measures(
    keys: schema.Experiment, space: list[str], document: Document
) -> dict[str, Reduced]:
    """Each may use those before it, unless the name already means something in a formula."""
    species = list(keys.species or ())
    history = {*_HISTORY, *(f"{moment}_{name}" for moment in _MOMENTS for name in species)}
    fields, numbers, measures = [*species, TOTAL, *space], ["t"], {}
    for name, text in (keys.measures or {}).items():
        key = ("measures", name)
        if not re.fullmatch(NAME, name):
            raise document.error(
                key, "a name starts with a letter, and holds letters, digits and _"
            )
        if name in history or name in _SUMMARY:
            place = "the history" if name in history else "a sweep's summary.csv"
            raise document.error(key, f"{place} uses this name itself; choose another")
        try:
            measures[name] = parse_reduced(text, keys.parameters, fields, numbers)
        except FormulaError as error:
            raise document.error(key, str(error)) from None
        if name not in RESERVED and name not in fields:
            numbers.append(name)
    return measures
