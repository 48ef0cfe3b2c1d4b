"""Formulas that turn fields into a number, by integral(...) and maximum(...)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from aggsim.formula.evaluation import AXES, Formula
from aggsim.formula.library import FUNCTIONS
from aggsim.formula.parser import Parser
from aggsim.formula.tokens import FormulaError

# The names of the two reductions, as a formula calls them.
INTEGRAL, MAXIMUM = "integral", "maximum"


class Reduction(NamedTuple):
    """The integral or the maximum of a formula over the domain."""

    kind: str
    field: Formula


class ScalarFormula(NamedTuple):
    """A formula for a number, in which variables stand for integrals and maxima over the domain."""

    formula: Formula
    # By the variables that stand for them. Each may use those before it.
    reductions: dict[str, Reduction]


def parse_scalar_formula(
    text: str, parameters: Mapping[str, float], fields: Sequence[str], numbers: Sequence[str]
) -> ScalarFormula:
    """Parse a formula that may use integral(...) and maximum(...), or raise FormulaError.

    The variables in `fields` vary in space, and so may stand only inside those two. The variables
    in `numbers` may stand anywhere.
    """
    densities = set(fields) - {*AXES, "r", *FUNCTIONS}
    parser = _ReducingParser(text, parameters, [*fields, *numbers], densities)
    formula = parser.formula()
    if loose := [name for name in fields if name in formula.variables]:
        raise FormulaError(f"{loose[0]} varies in space; put it in integral(...) or maximum(...)")
    return ScalarFormula(formula, parser.reductions)


@dataclass
class _ReducingParser(Parser):
    """A parser that puts a new variable in the place of each integral or maximum."""

    densities: set[str]
    reductions: dict[str, Reduction] = field(default_factory=dict)
    _nesting = 0  # how many integrals and maxima are open

    def _name(self, name: str, depth: int) -> None:
        kind, is_call = name.lower(), self._peek().text == "("
        if name in self.parameters:
            if kind == INTEGRAL and is_call:
                raise FormulaError(f"the parameter {name} hides the function; rename it")
        elif is_call and kind in (INTEGRAL, MAXIMUM) and self._has_one_argument():
            return self._parse_reduction(kind, depth)
        elif kind == INTEGRAL and name not in self.variables:
            raise FormulaError("integral takes one argument, and covers the whole domain")
        elif is_call and kind in ("max", "min", "minimum") and self._has_one_argument():
            raise FormulaError("the extremes over the domain are maximum(f) and -maximum(-f)")
        elif is_call and name in self.densities and not self._nesting:
            raise FormulaError(
                f"{name} is no function; for its value at a point such as x = 0.5, take the mean "
                f"over a narrow window: integral({name}*(abs(x - 0.5) < 1e-4))/"
                "integral(abs(x - 0.5) < 1e-4)"
            )
        return super()._name(name, depth)

    def _has_one_argument(self) -> bool:
        """Whether the brackets that come next hold no comma at their top level."""
        level = 0
        for token in self._tokens[self._index :]:
            level += (token.text == "(") - (token.text == ")")
            if level == 0 or (level == 1 and token.text == ","):
                return level == 0
        return True

    def _parse_reduction(self, kind: str, depth: int) -> None:
        """Parse the argument of an integral or a maximum, and emit a variable in its place."""
        self._nesting += 1
        (argument,) = self._arguments(depth)
        self._nesting -= 1
        variable = f"#{len(self.reductions)}"
        self.reductions[variable] = Reduction(kind, argument)
        self._program.append(variable)
