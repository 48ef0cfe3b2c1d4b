"""Whether a formula is too gentle to hide a spike between the points at which it is sampled."""

from collections.abc import Sequence

import numpy as np

from aggsim.formula.evaluation import AXES, Formula
from aggsim.formula.operations import FUNCTIONS, OPERATORS, Operation, Range

_POLYNOMIAL = [OPERATORS[name] for name in ("+", "-", "*", "negative")]
_ENTIRE = [FUNCTIONS[name] for name in ("exp", "sin", "cos", "sinh", "cosh")]
# Seven Gauss nodes cannot miss a feature of such a function whose argument changes by this much.
WIDEST_ARGUMENT = 8
# Nor can they miss one of a whole power up to this.
HIGHEST_POWER = 4


def is_gentle(formula: Formula, sides: Sequence[Range]) -> bool:
    """Whether a formula is made of polynomials, waves and exponentials that vary little in a box.

    `sides` are the boxes' extents along each axis, x first. Bounds by interval arithmetic overshoot
    wherever the terms of a sum pull against each other, and would suggest a spike at each crest.
    """

    def apply(step: Operation, arguments: list[Range | None]) -> Range | None:
        ranges = [argument for argument in arguments if argument is not None]
        if len(ranges) < len(arguments) or not _keeps_gentle(step, ranges):
            return None
        return step.range(*ranges)

    variables: dict[str, Range | None] = dict.fromkeys(formula.variables)
    variables |= dict(zip(AXES, sides, strict=False))
    return formula.fold(lambda number: Range(number, number), variables, apply) is not None


def _keeps_gentle(step: Operation, arguments: list[Range]) -> bool:
    """Whether an operation on gentle arguments with these ranges is gentle too."""
    is_fixed = [np.ndim(argument.low) == 0 for argument in arguments]
    if all(is_fixed) or step in _POLYNOMIAL:
        return True
    if step is OPERATORS["/"]:
        return is_fixed[1]
    if step is OPERATORS["^"]:
        return is_fixed[1] and arguments[1].low in range(HIGHEST_POWER + 1)
    return step in _ENTIRE and bool(np.max(arguments[0].high - arguments[0].low) <= WIDEST_ARGUMENT)
