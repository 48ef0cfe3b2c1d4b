"""Saving an unfinished diagram exactly, so that its work can go on as if it had never stopped."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from aggsim.engine.timestepping.stepper import State
from aggsim.errors import InputError
from aggsim.storage.replacing import replacing
from aggsim.studies.steady.branches.diagram import Branch, Diagram, Finding, Review, Station
from aggsim.studies.steady.branches.events import Event
from aggsim.studies.steady.branches.family import Point
from aggsim.studies.steady.eigenvalues import Spectrum

_PARTS: dict[str, Any] = {
    part.__name__: part
    for part in (Diagram, Branch, Station, Review, Finding, Event, Point, Spectrum)
}


def save(diagram: Diagram, path: Path) -> None:
    """Write a diagram as NumPy's archive: its arrays, and a tree in JSON that names them."""
    arrays: dict[str, Any] = {}

    def plain(part: Any) -> Any:
        if isinstance(part, State):
            return None
        if isinstance(part, np.ndarray):
            arrays[name := str(len(arrays))] = part
            return {"array": name}
        if isinstance(part, dict):
            return {"numbers": part}
        if hasattr(part, "_asdict"):
            fields = {name: plain(value) for name, value in part._asdict().items()}
            return {"part": type(part).__name__, "fields": fields}
        return [plain(item) for item in part] if isinstance(part, list | tuple) else part

    tree = json.dumps(plain(diagram))
    with replacing(path) as draft:
        np.savez(draft, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)


def load(path: Path) -> Diagram:
    """Return the diagram that `save` has written, or raise InputError if the file is damaged."""

    def whole(part: Any) -> Any:
        match part:
            case {"array": name}:
                return archive[name]
            case {"numbers": numbers}:
                return numbers
            case {"part": kind, "fields": fields}:
                return _PARTS[kind](**{name: whole(value) for name, value in fields.items()})
        return tuple(map(whole, part)) if isinstance(part, list) else part

    try:
        with path.open("rb") as file, np.load(file) as archive:
            if isinstance(diagram := whole(json.loads(archive["tree"].tobytes())), Diagram):
                return diagram
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
    ):
        pass
    raise InputError(f"{path}: the file is damaged; --force starts afresh")
