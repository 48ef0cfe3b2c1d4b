"""The formula language. A formula is data: it is parsed here, and never run as Python."""

from aggsim.spec.formula.evaluation import Formula
from aggsim.spec.formula.parser import RESERVED, names_in, parse
from aggsim.spec.formula.tokens import FormulaError

__all__ = ["RESERVED", "Formula", "FormulaError", "names_in", "parse"]
