"""Runs that start from the final state of the run before."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.config.parameters import mentions
from aggsim.config.sections import GIVEN
from aggsim.errors import InputError
from aggsim.problem.initial.densities import initial_densities
from aggsim.problem.scheme import inherit_scheme
from aggsim.simulation import restart_point
from aggsim.storage.reader import Unreadable, open_result
from aggsim.storage.result import Result
from aggsim.storage.resuming import require_same_experiment
from aggsim.studies.sweep.plan import PlannedRun


def starting_document(run: PlannedRun) -> Document:
    """Return a run's experiment, with the previous run's file as its initial data if carried."""
    if run.previous is None:
        return run.document
    spec, before = Spec(run.document, []), open_result(run.previous)
    names = [one.name for one in spec.species]
    if list(spec.keys.species or ()) != before.species_names:
        raise spec.error(("species",), "--carry needs the same species in every run")
    left = before.densities(-1).reshape(len(names), -1).sum(axis=1) * before.mesh.cell_volume
    changes: dict[str, Any] = {}
    signed = {one.name: one.is_signed for one in spec.species}
    for name, conserved, mass in zip(names, _conserved_masses(spec), left, strict=True):
        prefix = f"species.{name}." if spec.keys.species else ""
        if signed[name]:  # whose values have no mass to scale
            changes |= {f"{prefix}mass": GIVEN, f"{prefix}initial": [{"file": run.previous}]}
            continue
        # A number, and not `given`, so that noise moves mass about but adds none.
        changes[f"{prefix}mass"] = mass if conserved is None else conserved
        if mass > 0:
            changes[f"{prefix}initial"] = [{"file": run.previous}]
    return run.document.changed(changes, "--carry")


def _conserved_masses(spec: Spec) -> list[float | None]:
    """Return each species' mass as it would be without --carry; None if it is not conserved."""
    masses: Sequence[Any] = [one.keys.mass for one in spec.species]
    if any(one.keys.mass == GIVEN and one.keeps_mass for one in spec.species):
        masses = initial_densities(spec, spec.mesh)[1]
    return [m if one.keeps_mass else None for one, m in zip(spec.species, masses, strict=True)]


def require_effect(chain: Sequence[PlannedRun]) -> None:
    """Raise InputError if the carried key only shapes the initial data, and so changes nothing."""
    first = chain[0]
    others = [run for run in chain if run.values != first.values]
    start = _beyond_the_start(first)
    if others and all(_beyond_the_start(run) == start for run in others):
        raise InputError(
            f"--vary {list(first.values)[-1]}: with --carry its values would change nothing, as "
            "each run starts from the one before; the last --vary is the one that is carried along"
        )


def _beyond_the_start(run: PlannedRun) -> tuple[dict[str, Any], list[str]]:
    """Return what defines a run apart from its initial shape: its other keys, and its masses."""
    spec = Spec(run.document, [])
    tree = spec.as_dict()
    parameters = tree.pop("parameters") or {}
    for keys in (tree, *(tree["species"] or {}).values()):
        keys.update(initial=None, mass=None)
    tree["output"]["file"] = None
    tree["parameters"] = {name: v for name, v in parameters.items() if mentions(tree, name)}
    return tree, [f"{mass or 0:.9g}" for mass in _conserved_masses(spec)]


def is_stale(document: Document, path: Path) -> bool:
    """Whether a carried run's file cannot be resumed, since the run before it has changed."""
    try:
        restart_point(Spec(document, []), path, open_result(path))
    except Unreadable:
        return False  # missing, or damaged, which its run will report
    except InputError:
        return True
    return False


def still_holds(document: Document, result: Result) -> bool:
    """Whether a finished, carried run began with the same numbers as it would now.

    The file before it need not be the same to the byte: the folder may have moved, say, or that
    file may have gained a note.
    """
    spec = Spec(document, [])
    with contextlib.suppress(InputError):
        spec = inherit_scheme(spec, result.spec)
        tree = spec.as_dict()
        stored, wanted = ((t["species"] or {"": t}).values() for t in (result.spec, tree))
        for old, new in zip(stored, wanted, strict=False):
            new["initial"] = old.get("initial")
        require_same_experiment(result, tree)
        ends = tree["final_time"] == result.t[-1] or result.stop_reason == "steady"
        return ends and np.array_equal(initial_densities(spec, result.mesh)[0], result.densities(0))
    return False
