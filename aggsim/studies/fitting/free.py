"""The free parameters of a fit, which are the numbers that it may change, with their bounds."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from aggsim.config.values import to_number
from aggsim.errors import InputError
from aggsim.problem.parametric import ParametricProblem

# The values at which the range of a key may end: D ≥ 0, m ≥ 1, an amplitude ≤ 1.
_KEY_LIMITS = (0.0, 1.0)
# A value this far past such a limit, relative to the parameter's scale, is clearly past it.
_LIMIT_MARGIN = 1e-9


class FreeParameter(NamedTuple):
    """A number to be fitted: its name as the user gave it, and its bounds."""

    name: str
    low: float = -math.inf
    high: float = math.inf

    def scale(self, value: float) -> float:
        """Return a typical magnitude: |value|, or for the value 0 a guess from the bounds."""
        width = self.high - self.low
        return abs(value) or (width / 10 if width < math.inf else 1.0)


def read_free_parameters(given: Any) -> list[FreeParameter]:
    """Read the free parameters: texts like KEY or KEY=LOW,HIGH, or a mapping of keys to bounds."""
    if isinstance(given, str):
        given = [given]
    if isinstance(given, Mapping):
        free = [_parse_bounds(name, bounds) for name, bounds in given.items()]
    else:
        free = [_read_free_parameter(item) for item in given] if isinstance(given, Iterable) else []
    if not free:
        raise InputError("free: name the numbers to fit, such as ['parameters.D']")
    return free


def _read_free_parameter(item: Any) -> FreeParameter:
    """Read one text as `--free` takes it, or a tuple of a key and its two bounds."""
    if isinstance(item, tuple | list) and item:
        return _parse_bounds(item[0], item[1:] or None)
    name, equals, bounds = str(item).partition("=")
    if "," in name:
        raise InputError(f"--free {item}: name one number at a time, and repeat --free")
    return _parse_bounds(name, bounds.strip(" []()").split(",") if equals else None)


def _parse_bounds(name: Any, bounds: Any) -> FreeParameter:
    """Return a free parameter, given None or its two bounds, of which either may be left open."""
    name = str(name).strip()
    ends = [None, None] if bounds is None else list(bounds) if isinstance(bounds, Iterable) else []
    if not name or len(ends) != 2 or isinstance(bounds, str):
        cause = "write KEY or KEY=LOW,HIGH, such as parameters.D=0,10; the config holds the start"
        raise InputError(f"--free {name}: {cause}")
    try:
        low, high = _parse_bound(ends[0], -math.inf), _parse_bound(ends[1], math.inf)
    except ValueError as error:
        raise InputError(f"--free {name}: {error}") from None
    if not low < high:
        raise InputError(f"--free {name}: the lower bound, {low:g}, must be below {high:g}")
    return FreeParameter(name, low, high)


def _parse_bound(value: Any, if_open: float) -> float:
    """Return a bound, which may be infinite or left out."""
    text = "" if value is None else str(value).strip()
    if re.fullmatch("[-+]?inf(inity)?", text, re.IGNORECASE):
        return float(text)
    return to_number(text, {}) if text else if_open


def with_bounds_from_schema(
    free: list[FreeParameter], parametric: ParametricProblem
) -> list[FreeParameter]:
    """Return the free parameters with their bounds narrowed to what their keys allow, as D ≥ 0.

    The limits are found by trial, since a parameter may stand in any key.
    """

    def is_refused(index: int, value: float) -> bool:
        values = [*parametric.start[:index], value, *parametric.start[index + 1 :]]
        try:
            parametric.with_parameters(values)
        except InputError:
            return True
        return False

    narrowed = []
    for index, (one, start) in enumerate(zip(free, parametric.start, strict=True)):
        low, high, scale = one.low, one.high, one.scale(start)
        for limit in _KEY_LIMITS:
            steps = [fraction * (limit or scale) for fraction in (_LIMIT_MARGIN, 0.5)]
            if low < limit <= start and all(is_refused(index, limit - step) for step in steps):
                low = limit
            if start <= limit < high and all(is_refused(index, limit + step) for step in steps):
                high = limit
        if not low < high:
            raise InputError(f"--free {one.name}: the model allows no other value in these bounds")
        narrowed.append(FreeParameter(one.name, low, high))
    return narrowed
