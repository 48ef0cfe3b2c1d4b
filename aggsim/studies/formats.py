"""The conventions that all studies follow in their JSON and their tables."""

import json
import math
from collections.abc import Sequence
from typing import Any


def json_text(data: Any, indent: int | None = 2, ensure_ascii: bool = True) -> str:
    """Return data as JSON with a final newline. With `indent=None` it is a single line."""
    return json.dumps(data, indent=indent, ensure_ascii=ensure_ascii) + "\n"


def without_nan(value: Any) -> Any:
    """Replace NaN and infinities by None, also in nested dicts, since JSON has no such numbers."""
    if isinstance(value, dict):
        return {name: without_nan(part) for name, part in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def error_column_titles(measures: Sequence[str], keys: Sequence[str] = ()) -> dict[str, str]:
    """Return the title of the column for each measure's error.

    It is `NAME_error`, or `NAME error` if a measure or one of the `keys` has that name.
    """
    taken = {*measures, *keys}
    return {name: f"{name}{' ' if f'{name}_error' in taken else '_'}error" for name in measures}
