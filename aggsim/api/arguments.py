"""Checks and conversions of the arguments that several public functions take."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aggsim.errors import InputError

if TYPE_CHECKING:
    from aggsim.storage.result import Result


class Assignments(tuple[str, ...]):
    """KEY=VALUE texts from the command line, which a command passes in place of a mapping."""


PathName = str | os.PathLike[str]
# An experiment: a mapping of its keys, the path of a config, or the name of a shipped example.
Config = PathName | Mapping[str, Any]
Overrides = Mapping[str, Any] | Assignments | None
# A key and the ends of a range, as text, as a tuple or as a mapping.
KeyRange = str | tuple[str, float, float] | Mapping[str, Any]


def as_path(name: PathName) -> Path:
    """Return a path, with a leading ~ replaced by the home folder."""
    return Path(os.path.expanduser(name))


def overrides_by_form(overrides: Overrides) -> tuple[Sequence[str], dict[str, Any]]:
    """Return overrides as (KEY=VALUE texts, Python values by key), of which one is empty."""
    if isinstance(overrides, Assignments):
        return overrides, {}
    if not isinstance(overrides, Mapping | None):
        raise InputError("overrides: a mapping is needed, such as {'grid.cells': 512}")
    return (), dict(overrides or {})


def as_key_range(given: object, argument: str) -> tuple[str, float, float]:
    """Return (key, low, high), given that, or (key, (low, high)), or {key: (low, high)}."""
    match list(given.items()) if isinstance(given, Mapping) else given:
        case (str(key), low, high) | (str(key), (low, high)) | [(str(key), (low, high))] if (
            isinstance(low, numbers.Real) and isinstance(high, numbers.Real)
        ):
            return key, float(low), float(high)
    raise InputError(f"{argument}: a key and a range are needed, such as ('parameters.D', 0.1, 2)")


def as_result(item: object, caller: str) -> Result:
    """Return a result as it is, or open the one at a path. An error names `caller`."""
    from aggsim.storage.reader import open_result
    from aggsim.storage.result import Result

    if not isinstance(item, Result | str | os.PathLike):
        raise InputError(f"{caller}: results or paths are needed, not a {type(item).__name__}")
    return item if isinstance(item, Result) else open_result(as_path(item))
