"""Avoiding catastrophic cancellation near the origin, in formulas such as (1 - cos(r))/r^2.

Each subexpression that meets a pole or a root at 0 is compared with its series, which replaces it
inside the radius at which the two begin to agree. Elsewhere, and in other formulas, no bit changes.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aggsim.formula import series
from aggsim.formula.evaluation import AXES, Formula, Step
from aggsim.formula.operations import FUNCTIONS, OPERATORS, Operation, Values
from aggsim.formula.series import PowerSeries

# A subexpression agrees with its series where their relative difference is at most this.
SERIES_TOLERANCE = 1e-9
# A formula with more steps is left as it is, since the work grows with their square.
MAX_PROGRAM_LENGTH = 400
# The radii at which a subexpression is compared with its series, in units of a typical distance.
_TEST_RADII = 1.1 * 1.3 ** np.arange(-160.0, 80)
# How many radii in a row must agree. A short run may be chance, so long ones are tried first.
_RUN_LENGTHS = (20, 12, 6)
# The three rays on which a subexpression is compared with its series, as columns.
_TEST_DIRECTIONS = np.array(
    [[1, -0.6, 0.28], [0, 0.64, -0.576], [0, 0.48, 0.768]]
)  # [axis, direction]
# The functions whose slope is infinite at 0, so that they magnify round-off there.
_STEEP_AT_ZERO = [FUNCTIONS[name] for name in ("sqrt", "log", "log10")]


class _Subterm(NamedTuple):
    """A subexpression, with its series in r if it has one."""

    program: tuple[Step, ...]
    series: PowerSeries | None  # along the x axis


def restricted_to_ray(formula: Formula, direction: Sequence[float]) -> Formula:
    """Return a formula in the coordinates as one in r, along the ray with this unit direction."""
    lines = (Formula(("r", np.float64(part), OPERATORS["*"])) for part in direction)
    return formula.substituted(dict(zip(AXES, lines, strict=False)))


@functools.lru_cache(maxsize=32)
def without_cancellation(formula: Formula, dimension: int, length: float) -> Formula:
    """Return the formula with series in place of the subexpressions that cancel near 0.

    `length` is a typical small distance. A formula that needs no help is returned itself.
    """
    if len(formula.program) > MAX_PROGRAM_LENGTH:
        return formula
    unit = 2.0 ** round(math.log2(length))

    def apply(operation: Operation, parts: list[_Subterm]) -> _Subterm:
        known, result = [part.series for part in parts if part.series is not None], None
        if len(known) == len(parts):
            with contextlib.suppress(ArithmeticError):
                result = series.apply(operation, known)
        risky = _amplifies_round_off(operation, parts)
        if risky:
            parts = [_with_series_near_zero(part, dimension, unit) for part in parts]
        whole = _Subterm((*(step for part in parts for step in part.program), operation), result)
        return _with_series_near_zero(whole, dimension, unit) if risky else whole

    variables = {n: _Subterm((n,), series.monomial(unit * (n in "xr"), 1.0)) for n in (*AXES, "r")}
    program = formula.fold(lambda c: _Subterm((c,), series.monomial(float(c))), variables, apply)[0]
    return formula if len(program) == len(formula.program) else Formula(program)


def _amplifies_round_off(operation: Operation, arguments: list[_Subterm]) -> bool:
    """Whether an operation may amplify the round-off in its arguments without bound near 0."""
    leads = [one.series.leading_power if one.series else 0 for one in arguments]
    if operation is OPERATORS["/"] and leads[1] > 0:
        return True
    return min(leads) < 0 or (leads[0] > 0 and operation in (OPERATORS["^"], *_STEEP_AT_ZERO))


def _with_series_near_zero(part: _Subterm, dimension: int, unit: float) -> _Subterm:
    """Return the subexpression with its series used near 0, or unchanged if that is of no help."""
    expansion = part.series
    if expansion is None or not expansion.terms or len(part.program) == 1:
        return part
    derivative = expansion.derivative()

    def value(r: Values) -> Values:
        return expansion.at(r / unit)

    def slope(r: Values) -> Values:
        return derivative.at(r / unit) / unit

    # Several directions, so that only what is radial is replaced.
    rays = _TEST_DIRECTIONS[:dimension] / np.linalg.norm(_TEST_DIRECTIONS[:dimension], axis=0)
    r = unit * _TEST_RADII
    values, gradient = Formula(part.program).with_gradient(*(rays[..., None] * r))
    value_radius = _agreement_radius(r, values - value(r), value(r))
    slope_radius = _agreement_radius(r, np.array(gradient) - rays[..., None] * slope(r), slope(r))
    if value_radius is None or not (value_radius or slope_radius):
        return part
    slope_radius = value_radius if slope_radius is None else slope_radius
    patch = Operation(
        lambda direct, r: _replace_near_origin(value_radius, r, value, direct),
        (
            lambda f, direct, r: 1.0 * (r >= slope_radius),
            lambda f, direct, r: _replace_near_origin(slope_radius, r, slope, 0.0),
        ),
        lambda direct, r: direct,
    )
    return _Subterm((*part.program, "r", patch), expansion)


def _agreement_radius(r: Values, errors: Values, scales: Values) -> float | None:
    """Return the least radius that starts a run of small errors: 0 if it is the first, or None."""
    close = (np.abs(errors) <= SERIES_TOLERANCE * np.abs(scales)).reshape(-1, len(r)).all(axis=0)
    for run in _RUN_LENGTHS:
        if len(starts := np.flatnonzero(np.convolve(close, np.ones(run), "valid") == run)):
            return float(r[starts[0]]) if starts[0] else 0.0
    return None


def _replace_near_origin(
    radius: float, r: Values, near: Callable[[Values], Values], far: Values
) -> Values:
    """Return near(r) inside a radius, and the values `far` outside it."""
    inside = np.asarray(r < radius)
    if not inside.any():
        return far
    result = np.array(np.broadcast_to(far, inside.shape))
    result[inside] = near(np.asarray(r)[inside])
    return result
