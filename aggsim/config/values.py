"""The kinds of value that keys take: how each is read from text, and shown to editors."""

import difflib
import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, ValidationInfo, WithJsonSchema

from aggsim.formula import Formula, names_in, parse

# To editors a number may also be text, since it may be a formula such as 2*pi.
NUMBER_SCHEMA: dict[str, Any] = {"type": ["number", "string"]}
# The words that switch a key off.
_FALSE_WORDS = ("off", "none", "no", "false")
# The words that switch a key on.
_TRUE_WORDS = ("on", "yes", "true")


def parse_formula(
    text: str, parameters: Mapping[str, float], variables: Sequence[str] = ()
) -> Formula:
    """Parse a formula, or reuse the result for the same text and the same values of its names.

    A fit or a continuation checks its config again for each value of its parameters.
    """
    used = _names_in(text)
    # Unused names stay, as messages suggest them. Hexadecimal text tells −0 from 0.
    numbers = tuple((name, float(v if name in used else 0).hex()) for name, v in parameters.items())
    return _parse_cached(text, numbers, tuple(variables))


_names_in = functools.lru_cache(maxsize=256)(names_in)


@functools.lru_cache(maxsize=256)
def _parse_cached(
    text: str, numbers: tuple[tuple[str, str], ...], variables: tuple[str, ...]
) -> Formula:
    return parse(text, {name: float.fromhex(number) for name, number in numbers}, variables)


def to_text(value: Any) -> str:
    """Return a single value as stripped text, and refuse a list, a mapping or nothing."""
    if not isinstance(value, str):
        kind = "a list" if isinstance(value, list) else "a mapping" if value else "nothing"
        raise ValueError(f"one value is needed here, not {kind}")
    # A file name may hold bytes that are no text.
    return value.encode(errors="replace").decode().strip()


def to_number(value: Any, parameters: Mapping[str, float]) -> float:
    """Return the finite number that a value stands for, which may be a formula in parameters."""
    text = to_text(value)
    shown = text if len(text) < 40 else text[:37] + "..."
    if text not in parameters:
        if re.fullmatch(r"[-+]?\.?(nan|inf|infinity)", text, re.IGNORECASE):
            raise ValueError(f"{text} is not a finite number")
        if text.lower() in (*_FALSE_WORDS, *_TRUE_WORDS) or re.fullmatch("[0-9]+(:[0-9.]+)+", text):
            raise ValueError(f"{shown!r} is not a number")
    if re.fullmatch("[0-9]{1,3}(_[0-9]{3})+", text):
        text = text.replace("_", "")
    number = float(parse_formula(text, parameters).value_at({}))
    if not math.isfinite(number):
        raise ValueError(f"{shown} is not a finite number")
    return number


def _read_number(value: Any, info: ValidationInfo) -> float:
    """Read a number, with the parameters that pydantic carries as its context."""
    return to_number(value, info.context or {})


def count(value: Any, info: ValidationInfo, least: int = 2) -> int:
    """Read a whole number that is not below `least`, such as a number of cells."""
    number = _read_number(value, info)
    # A formula may miss a whole number by round-off.
    if abs(number - round(number)) > 1e-12 * abs(number):
        raise ValueError(f"a whole number is needed, not {number:g}")
    if number < least:
        raise ValueError(f"it must be at least {least}, not {number:g}")
    if number > 1e12:
        raise ValueError(f"{number:g} is far more than any machine can hold")
    return round(number)


def at_least(least: float, strictly: bool = False) -> AfterValidator:
    """Return a validator that refuses numbers below a bound, and if `strictly` also the bound."""

    def check(number: float) -> float:
        if number < least or (strictly and number == least):
            relation = "greater than" if strictly else "at least"
            raise ValueError(f"it must be {relation} {least:g}, not {number:g}")
        return number

    return AfterValidator(check)


def at_most(most: float) -> AfterValidator:
    """Return a validator that refuses numbers above a bound."""

    def check(number: float) -> float:
        if number > most:
            raise ValueError(f"it must be at most {most:g}, not {number:g}")
        return number

    return AfterValidator(check)


def seed(value: Any, info: ValidationInfo) -> int:
    """Read the seed of a random field, which is a whole number of 32 bits."""
    number = _read_number(value, info)
    if number != round(number) or not 0 <= number < 2**32:
        raise ValueError(f"a whole number from 0 to {2**32 - 1} is needed, not {number:g}")
    return round(number)


def suggest(word: str, known: Iterable[str]) -> str:
    """Return advice for an unknown word: the nearest known one, or else the list of them all."""
    options = list(known)
    nearest = difflib.get_close_matches(word[:100], options, 1)
    return f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(options)}"


def pick(value: Any, names: Iterable[str], synonyms: Mapping[str, str] | None = None) -> str:
    """Return the one of `names` that a value spells, whatever its case, dashes and spaces."""

    def plain(name: str) -> str:
        return re.sub(r"[-–_ ]", "", name.lower())

    text = to_text(value)
    spellings = {plain(name): name for name in names} | dict(synonyms or {})
    if plain(text) not in spellings:
        raise ValueError(f"{text[:40]!r} is not known; {suggest(text.lower(), names)}")
    return spellings[plain(text)]


class Choice:
    """The annotation of a key that takes one of some names, in any letter case."""

    def __init__(self, names: Iterable[str], **synonyms: str) -> None:
        self._names, self._synonyms = list(names), synonyms

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        reader = BeforeValidator(lambda value: pick(value, self._names, self._synonyms))
        return reader.__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {"enum": [*self._names, *self._synonyms]}


def as_list(value: Any) -> Any:
    """Return a list as it is and a lone value as a list of one. An empty list is refused."""
    if value == []:
        raise ValueError("the list is empty")
    return value if isinstance(value, list) else [value]


def as_names(value: Any) -> Any:
    """Split text at its commas into a list of names, and leave any other value as it is."""
    return value.split(",") if isinstance(value, str) else value


def _as_interval_list(value: Any) -> Any:
    """Return a list of intervals, also for a lone [a, b]."""
    return value if isinstance(value, list) and any(isinstance(v, list) for v in value) else [value]


def _require_two_ends(value: Any) -> Any:
    """Refuse an interval that is not a list of two items."""
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("an interval is written [a, b], two axes [[a, b], [c, d]], a decimal 0.5")
    return value


def _require_positive_length(interval: list[float]) -> list[float]:
    """Refuse an interval whose length is not positive and finite."""
    low, high = interval
    if not 0 < high - low < math.inf:
        raise ValueError(f"[{low:g}, {high:g}] is no interval: the first end must be the lower")
    return interval


def is_off(value: Any) -> bool:
    """Whether a value is a word that switches a key off, such as `off` or `none`."""
    return isinstance(value, str) and value.strip().lower() in _FALSE_WORDS


def truth(value: Any) -> bool:
    """Read a key that is either true or false."""
    if not is_off(value) and to_text(value).lower() not in _TRUE_WORDS:
        raise ValueError(f"it is true or false, not {to_text(value)[:40]!r}")
    return not is_off(value)


def _none_if_off(value: Any) -> Any:
    """Return None for a value that switches its key off, and any other as it is."""
    return None if is_off(value) else value


def one_or_many(item: dict[str, Any], least: int = 1) -> WithJsonSchema:
    """Return the JSON schema of a key that takes one item, or a list of `least` or more."""
    return WithJsonSchema({"anyOf": [item, {"type": "array", "items": item, "minItems": least}]})


MayBeOff = BeforeValidator(_none_if_off)
Text = Annotated[str, BeforeValidator(to_text)]
FormulaText = Annotated[Text, WithJsonSchema(NUMBER_SCHEMA)]
Number = Annotated[float, BeforeValidator(_read_number), WithJsonSchema(NUMBER_SCHEMA)]
Positive = Annotated[Number, at_least(0, strictly=True)]
NonNegative = Annotated[Number, at_least(0)]
Count = Annotated[int, BeforeValidator(count), WithJsonSchema(NUMBER_SCHEMA)]
Counts = Annotated[list[Count], BeforeValidator(as_list), one_or_many(NUMBER_SCHEMA)]
Point = Annotated[list[Number], BeforeValidator(as_list), one_or_many(NUMBER_SCHEMA)]
Widths = Annotated[list[Positive], BeforeValidator(as_list), one_or_many(NUMBER_SCHEMA)]
Interval = Annotated[
    list[Number], BeforeValidator(_require_two_ends), AfterValidator(_require_positive_length)
]
Intervals = Annotated[
    list[Interval],
    BeforeValidator(_as_interval_list),
    one_or_many({"type": "array", "items": NUMBER_SCHEMA, "minItems": 2, "maxItems": 2}),
]
