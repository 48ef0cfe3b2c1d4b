"""Reading an experiment whose steady states are sought, from a config or from a result."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.document import OUTPUT_SCHEDULE_KEYS, Document, dotted
from aggsim.config.loading import Source, load_document, with_assignments, with_changes
from aggsim.config.numbers import find_number
from aggsim.config.sections import GIVEN
from aggsim.config.stored import SCHEME_KEYS
from aggsim.config.unused import warn_of_unused_overrides
from aggsim.errors import InputError
from aggsim.problem.initial.densities import MASS_RTOL, initial_densities, initial_terms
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
    varied: str | None = None,
) -> Spec:
    """Return the checked experiment, with the last snapshot of any `start` as its initial data.

    A result as the `source` gives both the experiment and the start. No final time is needed.
    `varied` names the number that a diagram will vary.
    """
    stored = None
    if isinstance(source, Result) or _is_result(source):
        stored = _as_open_result(source)
        original = load_document(stored.spec)
        original.name, original.stem = stored.name, Path(stored.name).stem
        original = original.changed({"output.file": None})
    else:
        original = load_document(source)
    document = with_changes(with_assignments(original, settings), changes or {})
    if stored and document.tree.get("parameters") != original.tree.get("parameters"):
        raise document.error(("parameters",), _FROZEN_PARAMETERS)
    if document.tree.get("agents") not in (None, "off"):
        cause = "individuals never come to rest; leave this key out for the density's steady state"
        raise document.error(("agents",), cause)
    typed, final_time = document, document.tree.get("final_time") or 1
    document = document.changed(_SCHEME_RESET | {"final_time": final_time, "output.snapshots": 2})
    spec, first = Spec(document), stored if start is None else _as_open_result(start)
    warn_of_unused_overrides(spec, _ignored_keys(spec, typed, first is not None), typed)
    if first:
        # A result has its own masses already, and the files of its initial data may be gone.
        is_own = start is None and _initial_data(typed) == _initial_data(original)
        if varied and not is_own:
            _require_fixed_masses(spec, varied)
        spec = Spec(_with_initial_data_from(document, first, {} if is_own else _given_masses(spec)))
    for term in spec.terms:
        if term.depends_on_time:
            cause = "it depends on t, and only a model that does not can have a steady state"
            raise spec.error((term.name,), cause)
    return spec


def _ignored_keys(spec: Spec, typed: Document, has_start: bool) -> dict[str, str]:
    """Return the keys that the search for a steady state passes over, each with the cause."""
    of_scheme = [*SCHEME_KEYS, *["scheme"] * (typed.tree.get("scheme") != "auto")]
    of_time = [
        "final_time",
        "stop_when_steady",
        *(f"output.{name}" for name in OUTPUT_SCHEDULE_KEYS),
    ]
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


def _as_open_result(given: object) -> Result:
    """Return a result that is given as itself or by its path."""
    if isinstance(given, Result):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"start: a result or a path is needed, not a {type(given).__name__}")
    return open_result(Path(given).expanduser())


def _initial_data(document: Document) -> list[object]:
    """Return the key `initial` of an experiment, and then that of each species."""
    sections = [document.tree, *(document.tree.get("species") or {}).values()]
    return [(section or {}).get("initial") for section in sections]


def _given_masses(spec: Spec) -> dict[int, float]:
    """Return the conserved masses that the initial data decide, by the index of the species.

    Initial data that are 0 only hold the place of a result's, and decide nothing.
    """
    rows = [k for k, one in enumerate(spec.species) if one.keeps_mass and one.keys.mass == GIVEN]
    quiet, masses = Spec(spec.document, []), {}
    for row in rows:
        terms = [term.density(spec.mesh) for term in initial_terms(quiet, row)]
        if np.any(terms):
            masses[row] = float(spec.mesh.integrate(np.sum(terms, axis=0)))
    return masses


def _require_fixed_masses(spec: Spec, varied: str) -> None:
    """Raise InputError if a parameter changes a mass through the initial data alone."""
    key, value = find_number(spec, varied)
    if key[0] != "parameters" or value is None or not (masses := _given_masses(spec)):
        return
    nearby = spec.document.changed({dotted(key): value + 0.01 * (value or 1)})
    others = _given_masses(Spec(nearby, []))
    norms = initial_densities(Spec(spec.document, []), spec.mesh)[1]
    for row, mass in masses.items():
        if abs(others.get(row, 0.0) - mass) > MASS_RTOL * norms[row]:
            cause = "it sets a mass through the initial data, which --from replaces"
            raise spec.error(key, f"{cause}; leave out --from, or use the parameter in `mass`")


def _with_initial_data_from(
    document: Document, result: Result, masses: Mapping[int, float]
) -> Document:
    """Return an experiment whose initial data are a result's last snapshot.

    A species that keeps its mass keeps the one that the experiment names, or that in `masses`.
    """
    spec = Spec(document, [])
    if list(spec.keys.species or ()) != result.species_names:
        names = ", ".join(result.species_names) or "one density without a name"
        raise spec.error(("species",), f"they are not those of {result.name}, which has {names}")
    if result.path is None and result.mesh != spec.mesh:
        raise spec.error(("grid",), "a result in memory can only start a search on its own grid")
    changes: dict[str, Any] = {}
    for row, (one, rho) in enumerate(zip(spec.species, result.densities(-1), strict=True)):
        prefix = f"species.{one.name}." if spec.keys.species else ""
        mass, norm = map(float, result.mesh.integrate(np.array([rho, np.abs(rho)])))
        rho = rho if one.is_signed else rho.clip(0)  # a steady state may have an undershoot
        data = {"file": result.path.absolute()} if result.path else {"values": rho}
        changes |= {f"{prefix}initial": [data], f"{prefix}noise": "off"}
        if not one.keeps_mass:
            changes[f"{prefix}mass"] = GIVEN
        elif abs(lack := masses.get(row, mass) - mass) > MASS_RTOL * norm:
            # A species that is signed or absent cannot be scaled to a mass, so it is shifted.
            if one.is_signed or not norm:
                shift = {"formula": repr(lack / spec.mesh.total_volume)}
                changes[f"{prefix}initial"] = [data, shift] if norm else [shift]
            else:
                changes[f"{prefix}mass"] = masses[row]
    return document.changed(changes, "--from")
