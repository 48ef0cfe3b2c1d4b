"""Saving an unfinished diagram exactly, so that it can be resumed as if it had never stopped."""

import contextlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from aggsim.engine.state import State
from aggsim.errors import InputError
from aggsim.storage.replacing import replacing
from aggsim.studies.formats import json_text
from aggsim.studies.steady.branches import diagram as parts
from aggsim.studies.steady.branches.diagram import Diagram
from aggsim.studies.steady.branches.events import BifurcationEvent
from aggsim.studies.steady.branches.family import ContinuationPoint
from aggsim.studies.steady.eigenvalues import Eigenpairs

# The named tuples of a diagram by their tags in the file. The tags and the order of the fields
# are part of the file format, while the names of the classes and of the fields are not.
_TYPES_BY_TAG: dict[str, Any] = {
    "Diagram": Diagram,
    "Branch": parts.Branch,
    "Station": parts.MeasuredPoint,
    "Review": parts.BranchSummary,
    "Finding": parts.CheckedEvent,
    "Event": BifurcationEvent,
    "Point": ContinuationPoint,
    "Spectrum": Eigenpairs,
}
_TAGS_BY_TYPE = {kind: tag for tag, kind in _TYPES_BY_TAG.items()}
# What reading a damaged archive may raise.
_DAMAGED_FILE_ERRORS = (
    OSError,
    ValueError,
    TypeError,
    LookupError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
)


def save(diagram: Diagram, path: Path) -> None:
    """Write a diagram as NumPy's archive: its arrays, and a tree in JSON that names them."""
    arrays: dict[str, Any] = {}

    def encode(part: Any) -> Any:
        if isinstance(part, State):
            return None
        if isinstance(part, np.ndarray):
            arrays[name := str(len(arrays))] = part
            return {"array": name}
        if isinstance(part, dict):
            return {"numbers": part}
        if hasattr(part, "_asdict"):
            fields = {name: encode(value) for name, value in part._asdict().items()}
            return {"part": _TAGS_BY_TYPE[type(part)], "fields": fields}
        return [encode(item) for item in part] if isinstance(part, list | tuple) else part

    tree = json_text(encode(diagram), indent=None)
    with replacing(path) as draft:
        np.savez(draft, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)


def load(path: Path) -> Diagram:
    """Return the diagram that `save` has written, or raise InputError if the file is damaged."""

    def decode(part: Any) -> Any:
        match part:
            case {"array": name}:
                return archive[name]
            case {"numbers": numbers}:
                return numbers
            case {"part": kind, "fields": fields}:
                return _TYPES_BY_TAG[kind](*map(decode, fields.values()))
        return tuple(map(decode, part)) if isinstance(part, list) else part

    with (
        contextlib.suppress(*_DAMAGED_FILE_ERRORS),
        path.open("rb") as file,
        np.load(file) as archive,
    ):
        if isinstance(diagram := decode(json.loads(archive["tree"].tobytes())), Diagram):
            return diagram
    raise InputError(f"{path}: the file is damaged; --force starts afresh")
