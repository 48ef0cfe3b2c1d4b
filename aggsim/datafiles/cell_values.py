"""Cell means that stand in the experiment itself, as the key `values`.

A few are nested lists. Many are packed as `{shape, base64}`, since the experiment is copied,
stored and parsed again many times, and YAML takes seconds for a large list.
"""

import base64
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Up to this many values stay readable in a stored experiment, at a few milliseconds a parse.
MOST_LISTED = 1024
# Doubles in a fixed byte order, so that a stored experiment means the same on any machine.
_PACKED_TYPE = "<f8"

Stored = list[Any] | dict[str, Any]


def pack(array: NDArray[Any]) -> Stored:
    """Return the form in which an experiment holds an array. No digit is lost."""
    numbers = np.ma.filled(array.astype(_PACKED_TYPE), np.nan)
    if numbers.size <= MOST_LISTED:
        return list(numbers.tolist())
    return {"shape": list(numbers.shape), "base64": base64.b64encode(numbers.tobytes()).decode()}


def unpack(stored: Stored) -> NDArray[np.float64]:
    """Return the array that `pack` was given."""
    if isinstance(stored, list):
        return np.array(stored, float)
    data = base64.b64decode(stored["base64"], validate=True)
    return np.frombuffer(data, _PACKED_TYPE).reshape([int(n) for n in stored["shape"]])


def read_values(value: Any, to_number: Callable[[Any], float]) -> Stored:
    """Check the value of the key `values`, and return it in its stored form."""
    if isinstance(value, dict) and value.keys() == {"shape", "base64"}:
        try:
            return pack(np.atleast_1d(unpack(value)))
        except (ValueError, TypeError, OverflowError):
            raise ValueError("base64 does not hold the 8-byte numbers of this shape") from None
    if not isinstance(value, list) or not value:
        raise ValueError("a list with a number for each cell is needed, or in 2D a list of rows")
    numbers = _numbers(value, to_number)
    try:
        return pack(np.array(numbers, float))
    except ValueError:
        raise ValueError("its rows differ in length") from None


def _numbers(item: Any, to_number: Callable[[Any], float]) -> Any:
    """Return nested lists of text as nested lists of numbers."""
    if isinstance(item, list):
        return [_numbers(inner, to_number) for inner in item]
    # Most items are plain numbers, for which the parser of formulas is needlessly slow.
    try:
        if "_" not in item and math.isfinite(number := float(item)):
            return number
    except (ValueError, TypeError):
        pass
    return to_number(item)
