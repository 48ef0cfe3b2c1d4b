"""Parsing the lists of values that `--vary` takes."""

import collections
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from aggsim.config.document import dotted, split_key
from aggsim.config.values import to_number
from aggsim.errors import InputError

# The largest number of runs in a sweep. All are planned and checked before the first one starts.
MAX_RUNS = 100_000
# A number with five or more decimals, which labels shorten.
_LONG_DECIMAL = r"-?[0-9]+\.[0-9]{5,}(e[-+]?[0-9]+)?"

Variations = dict[str, list[str]]  # values as typed, by key


def read_variations(options: Sequence[str], carry: bool = False) -> Variations:
    """Parse options of the form KEY=V1,V2,… into each key's list of values."""
    lists = []
    for option in options:
        name, equals, text = option.partition("=")
        if not (equals and name.strip() and all(_split_values(text))):
            raise InputError(f"--vary {option}: write KEY=V1,V2,... such as parameters.C=10,20")
        lists.append((name, read_value_list(name, text)))
    return checked_variations(lists, carry)


def checked_variations(lists: Sequence[tuple[str, list[str]]], carry: bool) -> Variations:
    """Return the lists by dotted key, refusing repeats, the output's name and too many runs."""
    variations: Variations = {}
    for number, (name, values) in enumerate(lists, 1):
        key = dotted(split_key(name))
        if key in variations:
            raise InputError(f"--vary {key}: the key is varied twice; give its values in one list")
        if key in ("output", "output.file"):
            raise InputError(f"--vary {key}: a sweep names its files itself")
        twice = [value for value, count in collections.Counter(values).items() if count > 1]
        if twice and not (carry and number == len(lists)):
            raise InputError(
                f"--vary {key}: {twice[0]} is listed twice; a decimal takes a point, "
                "and only the last list of a sweep with --carry may repeat a value"
            )
        variations[key] = values
    if (runs := math.prod(map(len, variations.values()))) > MAX_RUNS:
        raise InputError(f"--vary: these lists make {runs} runs, and the limit is {MAX_RUNS}")
    return variations


def read_value_list(name: str, text: str) -> list[str]:
    """Return the values of one comma-separated list, with linspace and geomspace expanded."""
    values = []
    for item in _split_values(text):
        call = re.fullmatch(r"(?:np\.|numpy\.)?(linspace|geomspace)\s*\((.*)\)", item, re.I | re.S)
        try:
            values += _spaced_values(call[1].lower(), _split_values(call[2])) if call else [item]
        except ValueError as error:
            raise InputError(f"--vary {name}: {item}: {error}") from None
    return values


def _spaced_values(kind: str, arguments: list[str]) -> list[str]:
    """Return the values of a call of `linspace` or `geomspace`, as texts."""
    if len(arguments) != 3:
        raise ValueError(f"write {kind}(first, last, how many)")
    first, last, count = (to_number(text, {}) for text in arguments)
    if count % 1 or not 1 <= count <= MAX_RUNS:
        raise ValueError(f"the count must be a whole number from 1 to {MAX_RUNS}, not {count:g}")
    if kind == "linspace":
        values = np.linspace(first, last, int(count))
        # A list that passes through 0 should meet it exactly.
        values[1:-1][np.abs(values[1:-1]) < 1e-14 * abs(first)] = 0
    elif np.sign(first) * np.sign(last) > 0:
        values = np.geomspace(first, last, int(count))
    else:
        raise ValueError("both ends must have the same sign, and neither may be 0")
    # Without round-off, so that a finer list, or the way back, meets the same values.
    return [f"{value:.12g}" for value in values]


def _split_values(text: str) -> list[str]:
    """Split text at the commas that are outside brackets and quotes."""
    values, depth = [""], 0
    for part in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (part in ("(", "[", "{")) - (part in (")", "]", "}"))
        if part == "," and depth == 0:
            values.append("")
        else:
            values[-1] += part
    return [value.strip() for value in values]


def as_numbers(values: Iterable[str]) -> list[float] | None:
    """Return the values as floats if all are numbers, such as 2 or pi/4, and else None."""
    try:
        return [to_number(value, {}) for value in values]
    except ValueError:
        return None


def abridged_labels(values: Sequence[str]) -> list[str]:
    """Return the values as labels, with long decimals shortened.

    They get the fewest digits, from four on, that keep them apart.
    """
    for digits in range(4, 17):
        short = [
            f"{float(value):.{digits}g}" if re.fullmatch(_LONG_DECIMAL, value) else value
            for value in values
        ]
        if len(set(short)) == len(set(values)):
            return short
    return list(values)
