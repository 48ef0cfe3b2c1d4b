"""Getting a spec from a file, a shipped example or a mapping, with overrides."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from aggsim.config.checked import Spec
from aggsim.config.document import Document, split_key
from aggsim.config.examples import examples
from aggsim.config.parameters import tree_uses_name
from aggsim.config.yaml_reader import read_document, read_value
from aggsim.errors import InputError

Source = str | os.PathLike[str] | Mapping[str, Any]


def load_spec(
    source: Source, settings: Iterable[str] = (), changes: Mapping[str, Any] | None = None
) -> Spec:
    """Read an experiment, apply overrides to it, and check it.

    `settings` are KEY=VALUE texts from the command line; `changes` are Python values.
    """
    return Spec(with_changes(with_assignments(load_document(source), settings), changes or {}))


def with_changes(document: Document, changes: Mapping[str, Any]) -> Document:
    """Return a document in which some dotted keys have other Python values."""
    changed = document.changed(changes, "as overridden")
    _require_known_parameters(document, changed)
    return changed


def load_document(source: Source) -> Document:
    """Return the unchecked experiment in a mapping, a file, or the shipped example of a name."""
    if isinstance(source, Mapping):
        document = Document("spec", "experiment", Path.cwd())
        document.tree = document.from_python(source)
        return document
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"spec: a path or a mapping is needed, not a {type(source).__name__}")
    path = Path(source)
    if not os.path.lexists(path) or os.path.isdir(path):
        path = examples().get(str(source), path)
    return read_document(path)


def with_assignments(document: Document, settings: Iterable[str], flag: str = "--set") -> Document:
    """Return a document with each KEY=VALUE applied in turn. Messages name `flag` for them."""
    changed = document
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals or not name.strip():
            raise InputError(f"{flag} {setting}: write KEY=VALUE, such as grid.cells=512")
        key = split_key(name)
        blame = Document(document.name, "", Path(), origins={key: flag})
        changed = changed.changed({name: read_value(text, key, blame)}, flag)
    _require_known_parameters(document, changed)
    return changed


def _require_known_parameters(original: Document, changed: Document) -> None:
    """Refuse a new parameter that nothing uses, as a misspelt name would change nothing."""
    known, given = (document.tree.get("parameters") or {} for document in (original, changed))
    if not isinstance(given, dict):
        return
    for name in given:
        if name not in known and not tree_uses_name(changed.tree, name):
            listed = f"it has {', '.join(map(str, known))}" if known else "it has none"
            cause = f"the experiment has no such parameter; {listed}"
            raise changed.error(("parameters", name), cause)
