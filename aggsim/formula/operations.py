"""Every operator and function: its value, its partial derivatives and its range on a box."""

import importlib
import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

Values = Any  # a float64 scalar or array


class Range(NamedTuple):
    """An interval [low, high], or an array of intervals."""

    low: Values
    high: Values


class Operation(NamedTuple):
    """An operator or function, with its partial derivatives and its interval arithmetic."""

    value: Callable[..., Values]
    partials: tuple[Callable[..., Values], ...]  # each takes the result, then the arguments
    range: Callable[..., Range]
    # Whether a jump or a kink may lie within the arguments' ranges.
    breaks: Callable[..., Values] | None = None


def hull(*values: Values) -> Range:
    """Return the least interval that holds all the values, ignoring any that are NaN."""
    return Range(reduce(np.fmin, values), reduce(np.fmax, values))


def holds_zero(a: Range) -> Values:
    """Whether 0 lies strictly inside an interval."""
    return (a.low < 0) & (a.high > 0)


def _overlap(a: Range, b: Range) -> Values:
    return (a.low < b.high) & (b.low < a.high)


def unbounded_where(test: Values, otherwise: Range) -> Range:
    """Return the interval (−∞, ∞) where a test holds, and a given interval elsewhere."""
    return Range(np.where(test, -np.inf, otherwise.low), np.where(test, np.inf, otherwise.high))


def magnitude(a: Range) -> Range:
    """Return the range of |a|, for a in an interval."""
    return Range(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _sum(a: Range, b: Range) -> Range:
    return Range(a.low + b.low, a.high + b.high)


def difference(a: Range, b: Range) -> Range:
    """Return the range of a − b, for a and b in two intervals."""
    return Range(a.low - b.high, a.high - b.low)


def product(a: Range, b: Range) -> Range:
    """Return the range of a × b, for a and b in two intervals."""
    return hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)


def quotient(a: Range, b: Range) -> Range:
    """Return the range of a / b, which is unbounded where b's interval has 0 inside."""
    corners = hull(a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high)
    return unbounded_where(holds_zero(b), corners)


def _power(a: Range, b: Range) -> Range:
    nearest_zero = np.clip(0.0, a.low, a.high)
    exponents = [b.low] if b.low is b.high else b
    return hull(*(base**exponent for base in (*a, nearest_zero) for exponent in exponents))


def special(name: str, *order: int) -> Callable[..., Values]:
    """Return a function of scipy.special, which is imported only when it is first called."""
    return lambda a: getattr(importlib.import_module("scipy.special"), name)(*order, a)


def monotone(
    value: Callable[..., Values],
    slope: Callable[..., Values],
    domain: tuple[float, float] = (-math.inf, math.inf),
) -> Operation:
    """Return the operation for a function that is monotone, so that its ends give its range."""
    return Operation(value, (slope,), lambda a: hull(*(value(np.clip(e, *domain)) for e in a)))


def wave(value: Callable[..., Values], slope: Callable[..., Values], bend: float = 1) -> Operation:
    """Return the operation for a function within ±1 whose second derivative is within ±`bend`."""

    def span(a: Range) -> Range:
        ends, sag = hull(value(a.low), value(a.high)), bend * (a.high - a.low) ** 2 / 8
        return Range(np.fmax(ends.low - sag, -1), np.fmin(ends.high + sag, 1))

    return Operation(value, (slope,), span)


def _tangent(a: Range) -> Range:
    ends = Range(np.tan(a.low), np.tan(a.high))
    return unbounded_where((a.high - a.low >= np.pi) | (ends.low > ends.high), ends)


def flat(*_: Values) -> float:
    """Return 0, the derivative of a function that is piecewise constant."""
    return 0.0


def _truth(test: np.ufunc) -> Callable[..., Values]:
    # An undefined operand makes the answer undefined, not false.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _comparison(test: np.ufunc) -> Operation:
    """Return the operation for a comparison, which is 1 where it holds and 0 elsewhere."""

    def span(a: Range, b: Range) -> Range:
        inside = _truth(test)(a.low / 2 + a.high / 2, b.low / 2 + b.high / 2)
        return Range(np.where(_overlap(a, b), 0, inside), np.where(_overlap(a, b), 1, inside))

    return Operation(_truth(test), (flat, flat), span, _overlap)


def _surely(a: Range) -> Values:
    """Whether every value in an interval counts as true, that is, is not 0."""
    return (a.low > 0) | (a.high < 0)


def _possibly(a: Range) -> Values:
    """Whether some value in an interval counts as true, that is, is not 0."""
    return (a.low != 0) | (a.high != 0)


def _connective(test: np.ufunc, settling: bool) -> Operation:
    """Return the operation for `and` or `or`.

    One operand with the truth value `settling` decides, even if the other is undefined.
    """

    def value(a: Values, b: Values) -> Values:
        settled = [(np.abs(side) > 0) if settling else (side == 0) for side in (a, b)]
        return np.where(settled[0] | settled[1], float(settling), _truth(test)(a, b))

    def span(a: Range, b: Range) -> Range:
        return Range(1.0 * test(_surely(a), _surely(b)), 1.0 * test(_possibly(a), _possibly(b)))

    return Operation(value, (flat, flat), span)


def _extreme(pick: np.ufunc) -> Operation:
    """Return the operation for min or max. At a tie each argument has half the derivative."""

    def share(result: Values, a: Values, b: Values) -> Values:
        return np.where(a == b, 0.5, result == a)

    return Operation(
        pick,
        (share, lambda result, a, b: share(result, b, a)),
        lambda a, b: Range(pick(a.low, b.low), pick(a.high, b.high)),
        _overlap,
    )


def _choice(test: Range, a: Range, b: Range) -> Range:
    """Return the range of where(test, a, b)."""
    yes, maybe = _surely(test), _possibly(test)
    return hull(*(np.where(pick, x, y) for pick in (yes, maybe) for x, y in zip(a, b, strict=True)))


# The operators by symbol. In a partial derivative, f is the operation's own result.
OPERATORS = {
    "+": Operation(np.add, (lambda *_: 1.0, lambda *_: 1.0), _sum),
    "-": Operation(np.subtract, (lambda *_: 1.0, lambda *_: -1.0), difference),
    "*": Operation(np.multiply, (lambda f, a, b: b, lambda f, a, b: a), product),
    "/": Operation(np.divide, (lambda f, a, b: 1 / b, lambda f, a, b: -f / b), quotient),
    "^": Operation(
        lambda a, b: a**b,
        (
            lambda f, a, b: np.where(b == 0, 0, b * a ** (b - 1)),
            lambda f, a, b: np.where(f == 0, 0, f * np.log(a)),
        ),
        _power,
    ),
    "negative": Operation(np.negative, (lambda *_: -1.0,), lambda a: Range(-a.high, -a.low)),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "and": _connective(np.logical_and, settling=False),
    "or": _connective(np.logical_or, settling=True),
}

# The elementary functions, whose names are reserved. `library.py` has the others.
FUNCTIONS = {
    "where": Operation(
        lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test, a, b)),
        (flat, lambda f, test, a, b: 1.0 * (test != 0), lambda f, test, a, b: 1.0 * (test == 0)),
        _choice,
    ),
    "min": _extreme(np.minimum),
    "max": _extreme(np.maximum),
    "abs": Operation(np.abs, (lambda f, a: np.sign(a),), magnitude, holds_zero),
    "sign": monotone(np.sign, flat)._replace(breaks=holds_zero),
    "sqrt": monotone(np.sqrt, lambda f, a: 0.5 / f, (0, math.inf)),
    "exp": monotone(np.exp, lambda f, a: f),
    "log": monotone(np.log, lambda f, a: 1 / a, (0, math.inf)),
    "log10": monotone(np.log10, lambda f, a: 1 / (a * math.log(10)), (0, math.inf)),
    "erf": monotone(special("erf"), lambda f, a: 2 / math.sqrt(math.pi) * np.exp(-a * a)),
    "sin": wave(np.sin, lambda f, a: np.cos(a)),
    "cos": wave(np.cos, lambda f, a: -np.sin(a)),
    "tan": Operation(np.tan, (lambda f, a: 1 + f * f,), _tangent),
    "asin": monotone(np.arcsin, lambda f, a: 1 / np.sqrt(1 - a * a), (-1, 1)),
    "acos": monotone(np.arccos, lambda f, a: -1 / np.sqrt(1 - a * a), (-1, 1)),
    "atan": monotone(np.arctan, lambda f, a: 1 / (1 + a * a)),
    "atan2": Operation(
        np.arctan2,
        (lambda f, y, x: x / (x * x + y * y), lambda f, y, x: -y / (x * x + y * y)),
        lambda y, x: hull(
            *(np.arctan2(a, b) for a in y for b in x),
            *(np.where(holds_zero(y) & (x.low < 0), end, np.nan) for end in (-np.pi, np.pi)),
        ),
    ),
    "sinh": monotone(np.sinh, lambda f, a: np.cosh(a)),
    "cosh": Operation(
        np.cosh, (lambda f, a: np.sinh(a),), lambda a: Range(*map(np.cosh, magnitude(a)))
    ),
    "sech": Operation(
        lambda a: 1 / np.cosh(a),
        (lambda f, a: -f * np.tanh(a),),
        lambda a: hull(*(1 / np.cosh(end) for end in magnitude(a))),
    ),
    "tanh": monotone(np.tanh, lambda f, a: np.cosh(a) ** -2.0),
    "asinh": monotone(np.arcsinh, lambda f, a: 1 / np.sqrt(a * a + 1)),
    "acosh": monotone(np.arccosh, lambda f, a: 1 / np.sqrt(a * a - 1), (1, math.inf)),
    "atanh": monotone(np.arctanh, lambda f, a: 1 / (1 - a * a), (-1, 1)),
}

# Other spellings, so that formulas can be pasted from papers and from NumPy.
_SYNONYMS = {"ln": "log", "sgn": "sign", "minimum": "min", "maximum": "max", "fabs": "abs"}
FUNCTIONS |= {other: FUNCTIONS[name] for other, name in _SYNONYMS.items()}
_INVERTED = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
FUNCTIONS |= {f"arc{name}": FUNCTIONS[f"a{name}"] for name in _INVERTED}
