"""An experiment before it is checked: a tree of text, and where each value came from.

Scalars stay text until the schema says what they are, so YAML's own guesses (010 as octal, 1:30
as 90, off as false, 1e-3 as a word) never happen.
"""

import copy
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from aggsim.datafiles.cell_values import pack
from aggsim.errors import AggsimWarning, InputError
from aggsim.names import BOUNDARY, DIFFUSION, FIELDS, POTENTIAL, Key

# The greatest depth of a tree, which YAML's aliases could otherwise make endless.
MAX_NESTING = 12
# The largest number of values in a tree, after its aliases are expanded.
MAX_VALUES = 200_000
# The keys under `output` that set the times of the snapshots. Only one may be given.
OUTPUT_SCHEDULE_KEYS = ("snapshots", "every", "times")
# The ways to give a potential. Any other key under `potential` may be the name of a species.
POTENTIAL_KINDS = ("formula", "force", "table")
# The key that a lone value stands for, in sections that have others beside it.
SHORT_FORMS = {"output": "file", DIFFUSION: "coefficient", "noise": "amplitude"}
SHORT_FORMS |= {"agents": "count", BOUNDARY: "all"}
# The message for an invalid name of a parameter, a species or a measure.
NAME_RULE = "a name starts with a letter, and holds letters, digits and _"


def dotted(key: Key) -> str:
    """Return a key as the user writes it, such as grid.cells."""
    return ".".join(map(str, key))


def split_key(text: str, parent: Key = ()) -> Key:
    """Return the parts of a dotted key below `parent`: `Grid.Cells` is (grid, cells).

    Only the names that the user gives keep their case.
    """
    key = list(parent)
    for part in re.sub(r"\[([0-9]+)\]", r".\1", text.strip()).split("."):
        is_species = key[-1:] == [POTENTIAL] and part.lower() not in POTENTIAL_KINDS
        if is_species or key in (["parameters"], ["species"], ["measures"], [FIELDS]):
            key.append(part)
        else:
            index = re.fullmatch("[0-9]{1,6}", part)
            key.append(int(part) if index else re.sub("[- ]", "_", part.lower()))
    return tuple(key)


def _is_short_form(value: Any, inner: Key) -> bool:
    """Whether a section's value must be expanded before the key `inner` within it can be set."""
    if inner[0] == FIELDS or inner[:2] == ("grid", BOUNDARY):
        return False  # which only share their names with sections
    is_by_axis = inner[-2] == DIFFUSION and isinstance(value, list)
    return isinstance(value, str) or (is_by_axis and not isinstance(inner[-1], int))


@dataclass
class Document:
    """An unchecked experiment: a tree of text, with the line or flag that gave each key."""

    name: str  # for messages
    stem: str  # the default title and name of the output
    folder: Path  # input paths start here
    tree: dict[str, Any] = field(default_factory=dict)
    origins: dict[Key, str] = field(default_factory=dict)
    notes: list[AggsimWarning] = field(default_factory=list)  # held until `ignore` is known

    def describe(self, key: Key, cause: str) -> str:
        """Return a message that names the file, the line and the key, and then the cause."""
        known = (key[:length] for length in range(len(key), 0, -1) if key[:length] in self.origins)
        origin = next(map(self.origins.get, known), None)
        place = f"{self.name}, {origin}" if origin else self.name
        return ": ".join(filter(None, [place, dotted(key), cause]))

    def error(self, key: Key, cause: str) -> InputError:
        """Return the error to raise for a faulty key, which says where that key was given."""
        return InputError(self.describe(key, cause))

    def as_typed(self, key: Key) -> Key:
        """Return a key without the levels that the user left out by writing a short form."""
        typed: list[str | int] = []
        node: Any = self.tree
        for before, part in zip((None, *key), key, strict=False):
            is_flat_list = isinstance(node, list) and list not in map(type, node)
            if before in ("domain", "box") and is_flat_list:
                continue  # a lone interval
            present = range(len(node)) if isinstance(node, list) else node
            if isinstance(node, dict | list) and part in present:
                typed.append(part)
                node = node[part]  # type: ignore[index]
        return tuple(typed)

    def add(self, parent: dict[str, Any], key: Key, depth: int, value: Any) -> None:
        """Put a value into the mapping that stands at `key[:depth]`."""
        for part in key[depth:-1]:
            parent = parent.setdefault(str(part), {})
            if not isinstance(parent, dict):
                raise self.error(key, f"{part} is given twice")
        if str(key[-1]) in parent:
            raise self.error(key, "this key is given twice")
        parent[str(key[-1])] = value

    def changed(self, changes: Mapping[str, Any], origin: str = "") -> "Document":
        """Return a copy in which dotted keys have new values; messages name `origin` for them."""
        new = replace(self, tree=copy.deepcopy(self.tree), notes=list(self.notes))
        new.origins = dict(self.origins)
        for text, value in changes.items():
            key = split_key(text)
            if origin:
                new.origins = {k: at for k, at in new.origins.items() if k[: len(key)] != key}
                new.origins[key] = origin
            new._set_key(key, new.from_python(value, key))
        return new

    def _set_key(self, key: Key, value: Any) -> None:
        """Set one key in place, making the sections above it and expanding their short forms."""
        holder: Any = self.tree
        for depth, part in enumerate(key):
            if isinstance(holder, list):
                if not isinstance(part, int) or part >= len(holder):
                    cause = f"{dotted(key[:depth])} is a list with items 0 to {len(holder) - 1}"
                    raise self.error(key, cause)
            else:
                part = str(part)
                if key[:depth] == ("output",) and part in OUTPUT_SCHEDULE_KEYS:
                    holder.update({other: None for other in OUTPUT_SCHEDULE_KEYS if other != part})
                holder.setdefault(part, None)
            if depth == len(key) - 1:
                holder[part] = value
            elif part in SHORT_FORMS and _is_short_form(holder[part], key[: depth + 2]):
                holder[part] = {SHORT_FORMS[str(part)]: holder[part]}
            elif not isinstance(holder[part], dict | list):
                holder[part] = {}
            holder = holder[part]

    def from_python(self, value: Any, key: Key = ()) -> Any:
        """Return the tree of text for a Python value that stands at `key`."""
        if len(key) > MAX_NESTING:
            raise self.error(key[:1], f"the value is nested more than {MAX_NESTING} deep")
        if isinstance(value, Mapping):
            mapping: dict[str, Any] = {}
            for text, item in value.items():
                inner = split_key(str(text), key)
                self.add(mapping, inner, len(key), self.from_python(item, inner))
            return mapping
        if isinstance(value, np.ndarray) and value.size > 1 and value.dtype.kind in "biuf":
            # As a list, an array of cell means would be so many constant terms.
            own = key[2:] if key[:1] == ("species",) else key
            if own == ("initial",):
                return self.from_python([value], key)
            if own[:1] == ("initial",) and own[-1] == "values":
                return self.from_python(pack(value), key)
            if own[:1] == ("initial",) and isinstance(own[1], int) and len(own) == 2:
                return self.from_python({"values": value}, key)
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, list | tuple | range):
            if len(value) > MAX_VALUES:
                raise self.error(key, f"the list has more than {MAX_VALUES} items")
            return [self.from_python(item, (*key, index)) for index, item in enumerate(value)]
        if value is None:
            return None
        if isinstance(value, str | numbers.Real | os.PathLike):
            return str(value)
        raise self.error(key, f"text or a number is needed, not a {type(value).__name__}")
