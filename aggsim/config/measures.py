"""The key `measures`, which gives names and formulas to the user's own diagnostics."""

import re

from aggsim.config import schema
from aggsim.config.document import NAME_RULE, Document
from aggsim.config.fields import FieldDefinitions
from aggsim.equation.terms import TERMS
from aggsim.formula import RESERVED_NAMES, FormulaError
from aggsim.formula.reductions import ScalarFormula, parse_scalar_formula
from aggsim.formula.tokens import NAME_PATTERN
from aggsim.names import TOTAL

# The columns that the history has for the total, and again for each species.
_MOMENT_COLUMNS = ("mass", "min_density", "max_density", "second_moment", "center_of_mass")
# The columns of the history, also those that a run lacks, so that adding a term makes no clash.
_RESERVED_HISTORY_COLUMNS = (
    *("t", "dt", "axis", "order", "next_step", "explicit_until", "implicit_credit", "energy"),
    *_MOMENT_COLUMNS,
    *(kind.energy_name for kind in TERMS),
)
# The columns of a sweep's summary.csv, beside which the measures stand.
_RESERVED_SUMMARY_COLUMNS = (
    *("status", "seconds", "final_energy", "peak_density", "time_reached", "reason", "file"),
    *("error_estimate", "warnings", "steady", "carried_from"),
)


def read_measures(
    keys: schema.Experiment, space: list[str], named: FieldDefinitions, document: Document
) -> dict[str, ScalarFormula]:
    """Check the names of the measures, and return their parsed formulas by name.

    Each may use those before it, unless the name already means something in a formula. `space`
    holds the variables of position, and `named` the fields.
    """
    species = list(keys.species or ())
    history = {
        *_RESERVED_HISTORY_COLUMNS,
        *(f"{moment}_{name}" for moment in _MOMENT_COLUMNS for name in species),
    }
    varying = [name for name in named.formulas if name not in named.uniform]
    fields, numbers, measures = [*species, TOTAL, *space, *varying], ["t", *named.uniform], {}
    for name, text in (keys.measures or {}).items():
        key = ("measures", name)
        if not re.fullmatch(NAME_PATTERN, name):
            raise document.error(key, NAME_RULE)
        if name in history or name in _RESERVED_SUMMARY_COLUMNS:
            place = "the history" if name in history else "a sweep's summary.csv"
            raise document.error(key, f"{place} uses this name itself; choose another")
        try:
            measures[name] = parse_scalar_formula(text, keys.parameters, fields, numbers)
        except FormulaError as error:
            raise document.error(key, str(error)) from None
        if name not in RESERVED_NAMES and name not in fields:
            numbers.append(name)
    return measures
