"""Comparing experiments, to check that a file may be resumed with one."""

import re
from collections.abc import Mapping
from typing import Any

from aggsim.config.stored import DATA_FILE_KEY, SCHEME_KEYS, field_names, species_names
from aggsim.errors import InputError
from aggsim.formula.tokens import NAME_PATTERN
from aggsim.storage.result import Result

# The keys that change no number in the file, and so may differ when a run is resumed.
_COSMETIC_KEYS = ("title", "output.file", "convergence", "ignore")


def flatten(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Return the values of a nested experiment by dotted keys. Lists of numbers stay whole."""
    if isinstance(tree, list) and any(isinstance(item, dict) for item in tree):
        tree = dict(enumerate(tree))
    if not isinstance(tree, dict):
        return {prefix.removesuffix("."): tree}
    parts = (flatten(item, f"{prefix}{key}.") for key, item in tree.items())
    return {key: value for part in parts for key, value in part.items()}


def differing_keys(specs: list[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Return the dotted keys on which some experiments disagree, with the value in each."""
    flat = [flatten(spec) for spec in specs]
    keys = dict.fromkeys(key for spec in flat for key in spec if not key.startswith(_COSMETIC_KEYS))
    values = {key: [spec.get(key) for spec in flat] for key in keys}
    return {key: row for key, row in values.items() if any(item != row[0] for item in row)}


def require_same_experiment(earlier: Result, spec: Mapping[str, Any]) -> None:
    """Refuse to resume a result with an experiment that differs by more than a later end."""
    end = earlier.spec["final_time"]
    # Numbers are stored evaluated, so only formulas still depend on parameters.
    in_formulas = {
        f"parameters.{name}"
        for key, text in flatten(spec).items()
        if not key.startswith((*_COSMETIC_KEYS, *SCHEME_KEYS)) and not DATA_FILE_KEY.fullmatch(key)
        for name in re.findall(NAME_PATTERN, str(text or ""))
    }
    found = []
    if (names := earlier.species_names) != species_names(spec):
        found.append(f"the species are {', '.join(names) or 'none'} in the file, in that order")
    if (names := earlier.field_names) != field_names(spec):
        found.append(f"the fields are {', '.join(names) or 'none'} in the file, in that order")
    for key, (old, new) in differing_keys([earlier.spec, spec]).items():
        if key == "final_time" and new > old:
            continue
        if key == "output.times" and old and new and old == [t for t in new if t <= end]:
            continue
        if not key.startswith("parameters.") or key in in_formulas:
            found.append(f"{key} is {_format_value(old)} in the file and {_format_value(new)} now")
    if found:
        raise InputError(
            f"{earlier.name}: cannot resume a different experiment: {'; '.join(found)}. "
            "Only a later final_time may differ; to start afresh, choose another output"
        )


def _format_value(value: Any) -> str:
    """Return the value of a key as short text for a message."""
    text = "not set" if value is None else str(value)
    return text if len(text) <= 200 else f"{text[:200]}…"  # cell means may take megabytes
