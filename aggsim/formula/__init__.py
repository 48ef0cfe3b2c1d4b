"""The formula language. A formula is data: it is parsed here, and never run as Python."""

from aggsim.formula.evaluation import Formula
from aggsim.formula.parser import RESERVED_NAMES, names_in, parse, reserved_name_message
from aggsim.formula.tokens import FormulaError

__all__ = [
    "RESERVED_NAMES",
    "Formula",
    "FormulaError",
    "names_in",
    "parse",
    "reserved_name_message",
]
