"""Whether a formula varies too slowly to hide a spike between the points at which it is sampled."""

from collections.abc import Sequence

import numpy as np

from aggsim.formula.evaluation import AXES, Formula
from aggsim.formula.operations import FUNCTIONS, OPERATORS, Interval, Operation

# The operations under which polynomials stay polynomials.
_POLYNOMIAL_OPERATORS = [OPERATORS[name] for name in ("+", "-", "*", "negative")]
# The functions that are analytic in the whole complex plane.
_ENTIRE_FUNCTIONS = [FUNCTIONS[name] for name in ("exp", "sin", "cos", "sinh", "cosh")]
# Seven Gauss nodes resolve an entire function whose argument changes by up to this in a box.
MAX_ARGUMENT_CHANGE = 8
# Seven Gauss nodes resolve an integer power up to this.
MAX_POWER = 4


def is_slowly_varying(formula: Formula, sides: Sequence[Interval]) -> bool:
    """Whether a formula is built of polynomials, sines and exponentials that vary little in a box.

    `sides` are the boxes' extents along each axis, x first. Bounds by interval arithmetic overshoot
    wherever the terms of a sum cancel, and would suggest a spike at each maximum.
    """

    def apply(step: Operation, arguments: list[Interval | None]) -> Interval | None:
        ranges = [argument for argument in arguments if argument is not None]
        is_slow = len(ranges) == len(arguments) and _preserves_slow_variation(step, ranges)
        return step.range(*ranges) if is_slow else None

    variables: dict[str, Interval | None] = dict.fromkeys(formula.variables)
    variables |= dict(zip(AXES, sides, strict=False))
    return formula.fold(lambda number: Interval(number, number), variables, apply) is not None


def _preserves_slow_variation(step: Operation, arguments: list[Interval]) -> bool:
    """Whether an operation on slowly varying arguments with these ranges varies slowly too."""
    is_fixed = [np.ndim(argument.low) == 0 for argument in arguments]
    if all(is_fixed) or step in _POLYNOMIAL_OPERATORS:
        return True
    if step is OPERATORS["/"]:
        return is_fixed[1]
    if step is OPERATORS["^"]:
        return is_fixed[1] and arguments[1].low in range(MAX_POWER + 1)
    low, high = arguments[0]
    return step in _ENTIRE_FUNCTIONS and bool(np.max(high - low) <= MAX_ARGUMENT_CHANGE)
