"""The functions beyond the elementary ones. A parameter may take the name of any of them."""

import math

import numpy as np

from aggsim.formula import operations as ops
from aggsim.formula.operations import (
    Interval,
    Operation,
    Values,
    interval_abs,
    interval_hull,
    monotone_operation,
)

_gamma, _digamma, _erfc = map(ops.scipy_special, ("gamma", "digamma", "erfc"))
_j0, _j1, _i0, _i1, _k0, _k1 = map(ops.scipy_special, ("j0", "j1", "i0", "i1", "k0", "k1"))
_MIN, _MAX = ops.FUNCTIONS["min"], ops.FUNCTIONS["max"]


def _floor_range(a: Interval) -> Interval:
    """Return the range of floor(a) inside an interval: a step on its very end does not count."""
    return Interval(np.floor(a.low), np.maximum(np.ceil(a.high) - 1, np.floor(a.low)))


def _ceiling_range(a: Interval) -> Interval:
    """Return the range of ceil(a) inside an interval: a step on its very end does not count."""
    return Interval(np.minimum(np.floor(a.low) + 1, np.ceil(a.high)), np.ceil(a.high))


def _contains_integer(a: Interval) -> Values:
    """Whether a whole number lies strictly inside an interval."""
    return np.not_equal(*_floor_range(a))


def _mod_range(a: Interval, b: Interval) -> Interval:
    """Return the range of mod(a, b)."""
    times = _floor_range(ops.interval_quotient(a, b))
    within, whole = (
        ops.interval_difference(a, ops.interval_product(times, b)),
        interval_hull(0.0, *b),
    )
    return Interval(
        *(np.where(np.equal(*times), *ends) for ends in zip(within, whole, strict=True))
    )


def _gamma_range(a: Interval) -> Interval:
    """Return a range that holds Γ(a), which is unbounded if the interval has a pole."""
    turns = np.where(_digamma(a.low) * _digamma(a.high) < 0, 0.0, np.nan)
    pole = np.ceil(a.low) <= np.minimum(a.high, 0)
    return ops.unbounded_where(pole, interval_hull(_gamma(a.low), _gamma(a.high), turns))


def _sinc_slope(_: Values, a: Values) -> Values:
    """Return the derivative of sinc(a), in a form that does not cancel near 0."""
    return -math.pi * np.sign(a) * ops.scipy_special("spherical_jn", 1)(math.pi * np.abs(a))


def _step_function(a: Values, b: Values) -> Values:
    """Return 1 where a > b, ½ where they are equal, and 0 elsewhere."""
    return np.heaviside(a - b, 0.5)


def _heaviside_range(a: Interval, at_zero: Interval) -> Interval:
    """Return the range of heaviside(a, at_zero)."""
    ends = interval_hull(np.heaviside(a.low, 1), np.heaviside(a.high, 0))
    flat_at_zero = (a.low == 0) & (a.high == 0)
    reached = (a.low <= 0) & (a.high >= 0) & ((at_zero.low < 0) | (at_zero.high > 1))
    return interval_hull(*ends, *(np.where(flat_at_zero | reached, end, np.nan) for end in at_zero))


# These names are not reserved: a parameter of the same name shadows the function.
UNRESERVED_FUNCTIONS = {
    "pow": ops.OPERATORS["^"],
    "power": ops.OPERATORS["^"],
    "expm1": monotone_operation(np.expm1, lambda f, a: np.exp(a)),
    "log1p": monotone_operation(np.log1p, lambda f, a: 1 / (1 + a), (-1, math.inf)),
    "hypot": Operation(
        np.hypot,
        (lambda f, a, b: np.where(f > 0, a / f, 0), lambda f, a, b: np.where(f > 0, b / f, 0)),
        lambda a, b: Interval(*map(np.hypot, interval_abs(a), interval_abs(b))),
        lambda a, b: (interval_abs(a).low == 0) & (interval_abs(b).low == 0),
    ),
    "heaviside": Operation(
        np.heaviside,
        (ops.zero_derivative, lambda f, a, b: 1.0 * (a == 0)),
        _heaviside_range,
        lambda a, b: ops.contains_zero(a),
    ),
    "floor": Operation(np.floor, (ops.zero_derivative,), _floor_range, _contains_integer),
    "ceil": Operation(np.ceil, (ops.zero_derivative,), _ceiling_range, _contains_integer),
    "mod": Operation(
        np.mod,
        (lambda *_: 1.0, lambda f, a, b: -np.floor_divide(a, b)),
        _mod_range,
        lambda a, b: _contains_integer(ops.interval_quotient(a, b)),
    ),
    "clip": Operation(
        np.clip,
        (
            lambda f, a, low, high: _step_function(a, low) * _step_function(high, a),
            lambda f, a, low, high: _step_function(low, a) * _step_function(high, low),
            lambda f, a, low, high: _step_function(np.maximum(a, low), high),
        ),
        lambda a, low, high: _MIN.range(_MAX.range(a, low), high),
        lambda a, low, high: ops.intervals_overlap(a, low) | ops.intervals_overlap(a, high),
    ),
    "sinc": ops.bounded_oscillating_operation(np.sinc, _sinc_slope, curvature=math.pi**2 / 3),
    "erfc": monotone_operation(_erfc, lambda f, a: -2 / math.sqrt(math.pi) * np.exp(-a * a)),
    "gamma": Operation(_gamma, (lambda f, a: f * _digamma(a),), _gamma_range),
    "j0": ops.bounded_oscillating_operation(_j0, lambda f, a: -_j1(a)),
    "j1": ops.bounded_oscillating_operation(
        _j1, lambda f, a: np.where(a == 0, 0.5, _j0(a) - f / a)
    ),
    "i0": ops.even_operation(_i0, lambda f, a: _i1(a)),
    "i1": monotone_operation(_i1, lambda f, a: np.where(a == 0, 0.5, _i0(a) - f / a)),
    "k0": monotone_operation(_k0, lambda f, a: -_k1(a), (0, math.inf)),
    "k1": monotone_operation(_k1, lambda f, a: -_k0(a) - f / a, (0, math.inf)),
}
# Every function that a formula may call, by name.
FUNCTIONS = ops.FUNCTIONS | UNRESERVED_FUNCTIONS
