"""The numbers that a fit may change, with their bounds."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from aggsim.config.values import to_number
from aggsim.errors import InputError
from aggsim.problem.rebinding import Rebinding

# The values at which the range of a key may end: D ≥ 0, m ≥ 1, an amplitude ≤ 1.
_LIMITS_OF_KEYS = (0.0, 1.0)
# A value this far past such a limit, as a share of the number's size, is clearly past it.
_JUST_PAST = 1e-9


class Free(NamedTuple):
    """A number to be fitted: its name as the user gave it, and the range that it may take."""

    name: str
    low: float = -math.inf
    high: float = math.inf

    def size(self, value: float) -> float:
        """Return the size of a value of this number. That of 0 can only be guessed."""
        width = self.high - self.low
        return abs(value) or (width / 10 if width < math.inf else 1.0)


def read_free(given: Any) -> list[Free]:
    """Read the free numbers: texts like KEY or KEY=LOW,HIGH, or a mapping of keys to bounds."""
    if isinstance(given, str):
        given = [given]
    if isinstance(given, Mapping):
        free = [_with_bounds(name, bounds) for name, bounds in given.items()]
    else:
        free = [_from_item(item) for item in given] if isinstance(given, Iterable) else []
    if not free:
        raise InputError("free: name the numbers to fit, such as ['parameters.D']")
    return free


def _from_item(item: Any) -> Free:
    """Read one text as `--free` takes it, or a tuple of a key and its two bounds."""
    if isinstance(item, tuple | list) and item:
        return _with_bounds(item[0], item[1:] or None)
    name, equals, bounds = str(item).partition("=")
    if "," in name:
        raise InputError(f"--free {item}: name one number at a time, and repeat --free")
    return _with_bounds(name, bounds.strip(" []()").split(",") if equals else None)


def _with_bounds(name: Any, bounds: Any) -> Free:
    """Return a free number, given None or its two bounds, of which either may be left open."""
    name = str(name).strip()
    ends = [None, None] if bounds is None else list(bounds) if isinstance(bounds, Iterable) else []
    if not name or len(ends) != 2 or isinstance(bounds, str):
        cause = "write KEY or KEY=LOW,HIGH, such as parameters.D=0,10; the config holds the start"
        raise InputError(f"--free {name}: {cause}")
    try:
        low, high = _bound(ends[0], -math.inf), _bound(ends[1], math.inf)
    except ValueError as error:
        raise InputError(f"--free {name}: {error}") from None
    if not low < high:
        raise InputError(f"--free {name}: the lower bound, {low:g}, must be below {high:g}")
    return Free(name, low, high)


def _bound(value: Any, if_open: float) -> float:
    """Return a bound, which may be infinite or left out."""
    text = "" if value is None else str(value).strip()
    if re.fullmatch("[-+]?inf(inity)?", text, re.IGNORECASE):
        return float(text)
    return to_number(text, {}) if text else if_open


def within_limits(free: list[Free], rebinding: Rebinding) -> list[Free]:
    """Return the free numbers with their bounds drawn in to what their keys allow, such as D ≥ 0.

    The limits are found by asking, since a parameter may stand in any key.
    """

    def is_refused(index: int, value: float) -> bool:
        try:
            rebinding.problem([*rebinding.start[:index], value, *rebinding.start[index + 1 :]])
        except InputError:
            return True
        return False

    narrowed = []
    for index, (one, start) in enumerate(zip(free, rebinding.start, strict=True)):
        low, high, size = one.low, one.high, one.size(start)
        for limit in _LIMITS_OF_KEYS:
            steps = [share * (limit or size) for share in (_JUST_PAST, 0.5)]
            if low < limit <= start and all(is_refused(index, limit - step) for step in steps):
                low = limit
            if start <= limit < high and all(is_refused(index, limit + step) for step in steps):
                high = limit
        if not low < high:
            raise InputError(f"--free {one.name}: the model allows no other value in these bounds")
        narrowed.append(Free(one.name, low, high))
    return narrowed
