"""Formulas for fields, in which variables stand for convolutions and integrals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aggsim.formula.evaluation import Formula
from aggsim.formula.parser import Parser
from aggsim.formula.parts import POSITION_VARIABLES
from aggsim.formula.reductions import INTEGRAL
from aggsim.formula.tokens import FormulaError

# The kinds of nonlocal part beside the integral: a convolution, and the solution of an equation.
CONVOLVE, ELLIPTIC = "convolve", "elliptic"


class NonlocalTerm(NamedTuple):
    """A linear operator on the whole domain, with the pointwise formula that it acts on."""

    kind: str
    operand: Formula
    kernel: Formula | None = None  # of a convolution
    diffusion: float = 0.0  # the coefficient of the Laplacian in an elliptic equation
    decay: float = 0.0  # the coefficient of the field itself in an elliptic equation


def parse_field(
    text: str,
    parameters: Mapping[str, float],
    variables: Sequence[str],
    name_of: Callable[[NonlocalTerm], str],
) -> Formula:
    """Parse a formula that may use convolve(K, f) and integral(f), or raise FormulaError.

    `name_of` is given each of those, the innermost first, and returns a variable to stand for it.
    """
    return _FieldParser(text, parameters, variables, name_of).formula()


@dataclass
class _FieldParser(Parser):
    """A parser that puts a variable in the place of each convolution or integral."""

    name_of: Callable[[NonlocalTerm], str]

    def _name(self, name: str, depth: int) -> None:
        kind = name.lower()
        if kind not in (CONVOLVE, INTEGRAL) or self._peek().text != "(":
            return super()._name(name, depth)
        if name in self.parameters:
            raise FormulaError(f"the parameter {name} hides the function; rename it")
        arguments = self._arguments(depth)
        if kind == INTEGRAL and len(arguments) != 1:
            raise FormulaError("integral takes one argument, and covers the whole domain")
        if kind == CONVOLVE and len(arguments) != 2:
            raise FormulaError("convolve takes a kernel and what it acts on, as convolve(K, rho)")
        kernel = arguments[0] if kind == CONVOLVE else None
        if kernel and kernel.variables - POSITION_VARIABLES:
            raise FormulaError(
                "the kernel K comes first in convolve(K, f), and may depend on position alone"
            )
        self._program.append(self.name_of(NonlocalTerm(kind, arguments[-1], kernel)))
        return None
