"""Cell means that are written in the config itself, under the key `values`.

A few are nested lists. Many are packed as `{shape, base64}`, since the experiment is copied,
stored and parsed again many times, and YAML takes seconds for a large list.
"""

import base64
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array

# Up to this many values stay readable in a stored experiment, at a few milliseconds a parse.
MAX_LISTED_VALUES = 1024
# Doubles in a fixed byte order, so that a stored experiment means the same on any machine.
_PACKED_TYPE = "<f8"

PackedValues = list[Any] | dict[str, Any]


def pack(array: NDArray[Any]) -> PackedValues:
    """Return an array as nested lists, or if it is large in base64. No digit is lost."""
    numbers = np.ma.filled(array.astype(_PACKED_TYPE), np.nan)
    if numbers.size <= MAX_LISTED_VALUES:
        return list(numbers.tolist())
    return {"shape": list(numbers.shape), "base64": base64.b64encode(numbers.tobytes()).decode()}


def unpack(stored: PackedValues) -> Array:
    """Return the array that nested lists or a mapping `{shape, base64}` stand for."""
    if isinstance(stored, list):
        return np.array(stored, float)
    data = base64.b64decode(stored["base64"], validate=True)
    return np.frombuffer(data, _PACKED_TYPE).reshape([int(n) for n in stored["shape"]])


def read_values(value: Any, to_number: Callable[[Any], float]) -> PackedValues:
    """Check the value of the key `values`, and return it in its stored form."""
    if isinstance(value, dict) and value.keys() == {"shape", "base64"}:
        try:
            return pack(np.atleast_1d(unpack(value)))
        except (ValueError, TypeError, OverflowError):
            raise ValueError("base64 does not hold the 8-byte numbers of this shape") from None
    if not isinstance(value, list) or not value:
        raise ValueError("a list with a number for each cell is needed, or in 2D a list of rows")
    numbers = _parse_numbers(value, to_number)
    try:
        return pack(np.array(numbers, float))
    except ValueError:
        raise ValueError("its rows differ in length") from None


def _parse_numbers(item: Any, to_number: Callable[[Any], float]) -> Any:
    """Return nested lists of text as nested lists of numbers."""
    if isinstance(item, list):
        return [_parse_numbers(inner, to_number) for inner in item]
    # Most items are plain numbers, for which the parser of formulas is needlessly slow.
    try:
        if "_" not in item and math.isfinite(number := float(item)):
            return number
    except (ValueError, TypeError):
        pass
    return to_number(item)
