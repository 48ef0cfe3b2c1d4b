"""Every operator and function: its value, its partial derivatives and its range on a box."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

Values = Any  # a float64 scalar or array


class Interval(NamedTuple):
    """An interval [low, high], or an array of intervals."""

    low: Values
    high: Values


# Not a tuple, which NumPy would treat as an array when a constant of a program is compared with it.
@dataclass(frozen=True)
class Operation:
    """An operator or function, with its partial derivatives and its interval arithmetic."""

    value: Callable[..., Values]
    partials: tuple[Callable[..., Values], ...]  # each takes the result, then the arguments
    range: Callable[..., Interval]
    # Whether a jump or a kink may lie within the arguments' ranges.
    breaks: Callable[..., Values] | None = None


def interval_hull(*values: Values) -> Interval:
    """Return the least interval that holds all the values, ignoring any that are NaN."""
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def contains_zero(a: Interval) -> Values:
    """Whether 0 lies strictly inside an interval."""
    return (a.low < 0) & (a.high > 0)


def intervals_overlap(a: Interval, b: Interval) -> Values:
    """Whether the interiors of two intervals meet."""
    return (a.low < b.high) & (b.low < a.high)


def unbounded_where(test: Values, otherwise: Interval) -> Interval:
    """Return the interval (−∞, ∞) where a test holds, and a given interval elsewhere."""
    return Interval(np.where(test, -np.inf, otherwise.low), np.where(test, np.inf, otherwise.high))


def interval_abs(a: Interval) -> Interval:
    """Return the range of |a|, for a in an interval."""
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _interval_sum(a: Interval, b: Interval) -> Interval:
    """Return the range of a + b, for a and b in two intervals."""
    return Interval(a.low + b.low, a.high + b.high)


def interval_difference(a: Interval, b: Interval) -> Interval:
    """Return the range of a − b, for a and b in two intervals."""
    return Interval(a.low - b.high, a.high - b.low)


def interval_product(a: Interval, b: Interval) -> Interval:
    """Return the range of a × b, for a and b in two intervals."""
    return interval_hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)


def interval_quotient(a: Interval, b: Interval) -> Interval:
    """Return the range of a / b, which is unbounded where b's interval has 0 inside."""
    corners = interval_hull(a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high)
    return unbounded_where(contains_zero(b), corners)


def _power_range(a: Interval, b: Interval) -> Interval:
    """Return the range of a^b, for a and b in two intervals."""
    nearest_zero = np.clip(0.0, a.low, a.high)
    exponents = [b.low] if b.low is b.high else b
    return interval_hull(*(base**exponent for base in (*a, nearest_zero) for exponent in exponents))


def scipy_special(name: str, *order: int) -> Callable[..., Values]:
    """Return a function of scipy.special, which is imported only when it is first called."""
    return lambda a: getattr(importlib.import_module("scipy.special"), name)(*order, a)


def monotone_operation(
    value: Callable[..., Values],
    slope: Callable[..., Values],
    domain: tuple[float, float] = (-math.inf, math.inf),
) -> Operation:
    """Return the operation for a function that is monotone, so that its ends give its range."""
    return Operation(
        value, (slope,), lambda a: interval_hull(*(value(np.clip(e, *domain)) for e in a))
    )


def even_operation(value: Callable[..., Values], slope: Callable[..., Values]) -> Operation:
    """Return the operation for an even function that is monotone for positive arguments."""
    return Operation(value, (slope,), lambda a: interval_hull(*map(value, interval_abs(a))))


def bounded_oscillating_operation(
    value: Callable[..., Values], slope: Callable[..., Values], curvature: float = 1
) -> Operation:
    """Return the operation for a function f with |f| ≤ 1 and |f″| ≤ `curvature`."""

    def span(a: Interval) -> Interval:
        ends, margin = (
            interval_hull(value(a.low), value(a.high)),
            curvature * (a.high - a.low) ** 2 / 8,
        )
        return Interval(np.fmax(ends.low - margin, -1), np.fmin(ends.high + margin, 1))

    return Operation(value, (slope,), span)


def _tan_range(a: Interval) -> Interval:
    """Return the range of tan(a), which is unbounded if the interval has a pole."""
    ends = Interval(np.tan(a.low), np.tan(a.high))
    return unbounded_where((a.high - a.low >= np.pi) | (ends.low > ends.high), ends)


def zero_derivative(*_: Values) -> float:
    """Return 0, the derivative of a function that is piecewise constant."""
    return 0.0


def _predicate_as_number(test: np.ufunc) -> Callable[..., Values]:
    """Return a test as a function that gives 1 or 0, and NaN if an operand is NaN."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _comparison(test: np.ufunc) -> Operation:
    """Return the operation for a comparison, which is 1 where it holds and 0 elsewhere."""

    def span(a: Interval, b: Interval) -> Interval:
        inside = _predicate_as_number(test)(a.low / 2 + a.high / 2, b.low / 2 + b.high / 2)
        return Interval(
            np.where(intervals_overlap(a, b), 0, inside),
            np.where(intervals_overlap(a, b), 1, inside),
        )

    return Operation(
        _predicate_as_number(test), (zero_derivative, zero_derivative), span, intervals_overlap
    )


def _all_true(a: Interval) -> Values:
    """Whether every value in an interval counts as true, that is, is not 0."""
    return (a.low > 0) | (a.high < 0)


def _any_true(a: Interval) -> Values:
    """Whether some value in an interval counts as true, that is, is not 0."""
    return (a.low != 0) | (a.high != 0)


def _logical_connective(test: np.ufunc, decisive: bool) -> Operation:
    """Return the operation for `and` or `or`.

    One operand with the truth value `decisive` decides, even if the other is undefined.
    """

    def value(a: Values, b: Values) -> Values:
        decided = [(np.abs(side) > 0) if decisive else (side == 0) for side in (a, b)]
        return np.where(decided[0] | decided[1], float(decisive), _predicate_as_number(test)(a, b))

    def span(a: Interval, b: Interval) -> Interval:
        return Interval(
            1.0 * test(_all_true(a), _all_true(b)), 1.0 * test(_any_true(a), _any_true(b))
        )

    return Operation(value, (zero_derivative, zero_derivative), span)


def _min_or_max(pick: np.ufunc) -> Operation:
    """Return the operation for min or max. At a tie each argument has half the derivative."""

    def weight(result: Values, a: Values, b: Values) -> Values:
        return np.where(a == b, 0.5, result == a)

    return Operation(
        pick,
        (weight, lambda result, a, b: weight(result, b, a)),
        lambda a, b: Interval(pick(a.low, b.low), pick(a.high, b.high)),
        intervals_overlap,
    )


def _where_range(test: Interval, a: Interval, b: Interval) -> Interval:
    """Return the range of where(test, a, b)."""
    yes, maybe = _all_true(test), _any_true(test)
    return interval_hull(
        *(np.where(pick, x, y) for pick in (yes, maybe) for x, y in zip(a, b, strict=True))
    )


# The operators by symbol. In a partial derivative, f is the operation's own result.
OPERATORS = {
    "+": Operation(np.add, (lambda *_: 1.0, lambda *_: 1.0), _interval_sum),
    "-": Operation(np.subtract, (lambda *_: 1.0, lambda *_: -1.0), interval_difference),
    "*": Operation(np.multiply, (lambda f, a, b: b, lambda f, a, b: a), interval_product),
    "/": Operation(np.divide, (lambda f, a, b: 1 / b, lambda f, a, b: -f / b), interval_quotient),
    "^": Operation(
        lambda a, b: a**b,
        (
            lambda f, a, b: np.where(b == 0, 0, b * a ** (b - 1)),
            lambda f, a, b: np.where(f == 0, 0, f * np.log(a)),
        ),
        _power_range,
    ),
    "negative": Operation(np.negative, (lambda *_: -1.0,), lambda a: Interval(-a.high, -a.low)),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "and": _logical_connective(np.logical_and, decisive=False),
    "or": _logical_connective(np.logical_or, decisive=True),
}

# The elementary functions, whose names are reserved. `library.py` has the others.
FUNCTIONS = {
    "where": Operation(
        lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test, a, b)),
        (zero_derivative, lambda f, c, a, b: 1.0 * (c != 0), lambda f, c, a, b: 1.0 * (c == 0)),
        _where_range,
    ),
    "min": _min_or_max(np.minimum),
    "max": _min_or_max(np.maximum),
    "abs": Operation(np.abs, (lambda f, a: np.sign(a),), interval_abs, contains_zero),
    "sign": replace(monotone_operation(np.sign, zero_derivative), breaks=contains_zero),
    "sqrt": monotone_operation(np.sqrt, lambda f, a: 0.5 / f, (0, math.inf)),
    "exp": monotone_operation(np.exp, lambda f, a: f),
    "log": monotone_operation(np.log, lambda f, a: 1 / a, (0, math.inf)),
    "log10": monotone_operation(np.log10, lambda f, a: 1 / (a * math.log(10)), (0, math.inf)),
    "erf": monotone_operation(
        scipy_special("erf"), lambda f, a: 2 / math.sqrt(math.pi) * np.exp(-a * a)
    ),
    "sin": bounded_oscillating_operation(np.sin, lambda f, a: np.cos(a)),
    "cos": bounded_oscillating_operation(np.cos, lambda f, a: -np.sin(a)),
    "tan": Operation(np.tan, (lambda f, a: 1 + f * f,), _tan_range),
    "asin": monotone_operation(np.arcsin, lambda f, a: 1 / np.sqrt(1 - a * a), (-1, 1)),
    "acos": monotone_operation(np.arccos, lambda f, a: -1 / np.sqrt(1 - a * a), (-1, 1)),
    "atan": monotone_operation(np.arctan, lambda f, a: 1 / (1 + a * a)),
    "atan2": Operation(
        np.arctan2,
        (lambda f, y, x: x / (x * x + y * y), lambda f, y, x: -y / (x * x + y * y)),
        lambda y, x: interval_hull(
            *(np.arctan2(a, b) for a in y for b in x),
            *(np.where(contains_zero(y) & (x.low < 0), end, np.nan) for end in (-np.pi, np.pi)),
        ),
    ),
    "sinh": monotone_operation(np.sinh, lambda f, a: np.cosh(a)),
    "cosh": even_operation(np.cosh, lambda f, a: np.sinh(a)),
    "sech": even_operation(lambda a: 1 / np.cosh(a), lambda f, a: -f * np.tanh(a)),
    "tanh": monotone_operation(np.tanh, lambda f, a: np.cosh(a) ** -2.0),
    "asinh": monotone_operation(np.arcsinh, lambda f, a: 1 / np.sqrt(a * a + 1)),
    "acosh": monotone_operation(np.arccosh, lambda f, a: 1 / np.sqrt(a * a - 1), (1, math.inf)),
    "atanh": monotone_operation(np.arctanh, lambda f, a: 1 / (1 - a * a), (-1, 1)),
}

# Other spellings, so that formulas can be pasted from papers and from NumPy.
_SYNONYMS = {"ln": "log", "sgn": "sign", "minimum": "min", "maximum": "max", "fabs": "abs"}
FUNCTIONS |= {other: FUNCTIONS[name] for other, name in _SYNONYMS.items()}
# The functions whose inverses may be spelled with arc as well as with a.
_FUNCTIONS_WITH_INVERSES = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
FUNCTIONS |= {f"arc{name}": FUNCTIONS[f"a{name}"] for name in _FUNCTIONS_WITH_INVERSES}
