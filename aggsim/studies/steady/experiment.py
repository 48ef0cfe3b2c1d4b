"""Reading an experiment whose steady states are sought, from a config or from a result."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py

from aggsim.config.checked import Spec
from aggsim.config.document import SCHEDULES, Document, dotted
from aggsim.config.loading import Source, load_document, with_changes, with_settings
from aggsim.config.numbers import find_number
from aggsim.config.sections import GIVEN
from aggsim.config.stored import SCHEME_KEYS
from aggsim.config.unused import warn_of_unused_overrides
from aggsim.errors import InputError
from aggsim.storage.reader import open_result
from aggsim.storage.result import Result

# The changes that reset a run's own scheme, since a steady state is always that of `scheme: auto`.
_SCHEME_RESET = {"scheme": "auto", "stop_when_steady": None} | dict.fromkeys(SCHEME_KEYS)
# Why a parameter of a result's own experiment must stay as it is.
_FROZEN_PARAMETERS = (
    "a result has lost track of which keys use its parameters; name the config, and give the "
    "result with --from"
)


def _is_result(source: Source | Result) -> bool:
    """Whether something that stands for an experiment is a result, and not a config."""
    if isinstance(source, str | os.PathLike):
        return os.path.isfile(source) and bool(h5py.is_hdf5(source))
    return isinstance(source, Result)


def read_experiment(
    source: Source | Result,
    settings: Iterable[str] = (),
    changes: Mapping[str, Any] | None = None,
    start: str | os.PathLike[str] | Result | None = None,
) -> Spec:
    """Return the checked experiment, with the last snapshot of any `start` as its initial data.

    A result as the `source` gives both the experiment and the start. No final time is needed.
    """
    stored = None
    if isinstance(source, Result) or _is_result(source):
        stored = _opened(source)
        original = load_document(stored.spec)
        original.name, original.stem = stored.name, Path(stored.name).stem
        original = original.changed({"output.file": None})
    else:
        original = load_document(source)
    document = with_changes(with_settings(original, settings), changes or {})
    if stored and document.tree.get("parameters") != original.tree.get("parameters"):
        raise document.error(("parameters",), _FROZEN_PARAMETERS)
    if document.tree.get("agents") not in (None, "off"):
        cause = "individuals never come to rest; leave this key out for the density's steady state"
        raise document.error(("agents",), cause)
    typed, final_time = document, document.tree.get("final_time") or 1
    document = document.changed(_SCHEME_RESET | {"final_time": final_time, "output.snapshots": 2})
    spec, first = Spec(document), stored if start is None else _opened(start)
    warn_of_unused_overrides(spec, _ignored_keys(spec, typed, first is not None), typed)
    if first:
        spec = Spec(_starting_from(document, first))
    for term in spec.terms:
        if term.depends_on_time:
            cause = "it depends on t, and only a model that does not can have a steady state"
            raise spec.error((term.name,), cause)
    return spec


def _ignored_keys(spec: Spec, typed: Document, has_start: bool) -> dict[str, str]:
    """Return the keys that the search for a steady state passes over, each with the cause."""
    of_scheme = [*SCHEME_KEYS, *["scheme"] * (typed.tree.get("scheme") != "auto")]
    of_time = ["final_time", "stop_when_steady", *(f"output.{name}" for name in SCHEDULES)]
    ignored = dict.fromkeys(of_scheme, "a steady state is always that of `scheme: auto`")
    ignored |= dict.fromkeys(of_time, "a steady state has no time")
    read = {one.key("mass") for one in spec.species if one.keeps_mass}
    read |= {
        one.key("initial") for one in spec.species if one.keeps_mass and one.keys.mass == GIVEN
    }
    for key in {one.key(name) for one in spec.species for name in ("initial", "mass", "noise")}:
        if has_start and key not in read:
            ignored[dotted(key)] = "the search starts from a result"
    return ignored


def require_variable(source: Source | Result, spec: Spec, name: str) -> None:
    """Raise InputError if a number cannot be varied, as it is a parameter frozen into a result."""
    if _is_result(source) and (key := find_number(spec, name).key)[0] == "parameters":
        raise spec.error(key, _FROZEN_PARAMETERS)


def _opened(given: object) -> Result:
    """Return a result that is given as itself or by its path."""
    if isinstance(given, Result):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"start: a result or a path is needed, not a {type(given).__name__}")
    return open_result(Path(given).expanduser())


def _starting_from(document: Document, result: Result) -> Document:
    """Return an experiment whose initial data are a result's last snapshot.

    A species that keeps its mass keeps the one that the experiment names.
    """
    spec = Spec(document, [])
    if list(spec.keys.species or ()) != result.species_names:
        names = ", ".join(result.species_names) or "one density without a name"
        raise spec.error(("species",), f"they are not those of {result.name}, which has {names}")
    if result.path is None and result.mesh != spec.mesh:
        raise spec.error(("grid",), "a result in memory can only start a search on its own grid")
    changes: dict[str, Any] = {}
    for one, rho in zip(spec.species, result.densities(-1), strict=True):
        prefix = f"species.{one.name}." if spec.keys.species else ""
        data = {"file": result.path.absolute()} if result.path else {"values": rho}
        changes |= {f"{prefix}initial": [data], f"{prefix}noise": "off"}
        if not one.keeps_mass:
            changes[f"{prefix}mass"] = GIVEN
    return document.changed(changes, "--from")
