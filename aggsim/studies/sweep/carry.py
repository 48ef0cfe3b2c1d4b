"""Runs that start from the final state of the run before."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.config.parameters import tree_uses_name
from aggsim.config.sections import GIVEN
from aggsim.errors import InputError
from aggsim.problem.initial.densities import MASS_RTOL, initial_densities
from aggsim.problem.scheme import inherit_scheme
from aggsim.simulation import restart_point
from aggsim.storage.reader import UnreadableFile, open_result
from aggsim.storage.result import Result
from aggsim.storage.resuming import require_same_experiment
from aggsim.studies.sweep.plan import PlannedRun
from aggsim.studies.sweep.record import SweepRecord, curves
from aggsim.studies.sweep.summary import RunReport
from aggsim.studies.sweep.values import as_numbers

# A density is uniform if it varies by less than this fraction of its peak.
_UNIFORM_TOLERANCE = 1e-6


def starting_document(run: PlannedRun) -> Document:
    """Return a run's experiment, with the previous run's file as its initial data if carried."""
    if run.previous is None:
        return run.document
    spec, before = Spec(run.document, []), open_result(run.previous)
    if list(spec.keys.species or ()) != before.species_names:
        raise spec.error(("species",), "--carry needs the same species in every run")
    final = before.densities(-1)
    final_masses, norms = before.mesh.integrate(final), before.mesh.integrate(np.abs(final))
    changes: dict[str, Any] = {}
    for one, conserved, mass, norm in zip(
        spec.species, _conserved_masses(spec), final_masses, norms, strict=True
    ):
        prefix = f"species.{one.name}." if spec.keys.species else ""
        wanted, terms = mass if conserved is None else conserved, [{"file": str(run.previous)}]
        # A density gets a number, so that noise moves its mass about but adds none. A signed
        # species cannot be scaled to a mass, which may be 0, so a constant is added to it.
        changes[f"{prefix}mass"] = GIVEN if one.is_signed else wanted
        if one.is_signed and abs(wanted - mass) > MASS_RTOL * norm:
            terms.append({"formula": repr(float(wanted - mass) / spec.mesh.total_volume)})
        if one.is_signed or mass > 0:
            changes[f"{prefix}initial"] = terms
    return run.document.changed(changes, "--carry")


def _conserved_masses(spec: Spec) -> list[float | None]:
    """Return each species' mass as it would be without --carry; None if it is not conserved."""
    masses: list[Any] = [one.keys.mass for one in spec.species]
    if any(one.keys.mass == GIVEN and one.keeps_mass for one in spec.species):
        rho, norms = initial_densities(spec, spec.mesh)
        for row, (one, norm) in enumerate(zip(spec.species, norms, strict=True)):
            mass = float(spec.mesh.integrate(rho[row])) if one.is_signed else norm
            masses[row] = mass if abs(mass) > MASS_RTOL * norm else 0.0
    return [m if one.keeps_mass else None for one, m in zip(spec.species, masses, strict=True)]


def require_carried_key_matters(chain: Sequence[PlannedRun]) -> None:
    """Raise InputError if the carried key only shapes the initial data, and so changes nothing."""
    first = chain[0]
    others = [run for run in chain if run.values != first.values]
    start = _keys_and_masses(first)
    if others and all(_keys_and_masses(run) == start for run in others):
        raise InputError(
            f"--vary {list(first.values)[-1]}: with --carry its values would change nothing, as "
            "each run starts from the one before; the last --vary is the one that is carried along"
        )


def _keys_and_masses(run: PlannedRun) -> tuple[dict[str, Any], list[str]]:
    """Return what defines a run apart from its initial shape: its other keys, and its masses."""
    spec = Spec(run.document, [])
    tree = spec.as_dict()
    parameters = tree.pop("parameters") or {}
    for keys in (tree, *(tree["species"] or {}).values()):
        keys.update(initial=None, mass=None)
    tree["output"]["file"] = None
    tree["parameters"] = {name: v for name, v in parameters.items() if tree_uses_name(tree, name)}
    return tree, [f"{mass or 0:.9g}" for mass in _conserved_masses(spec)]


def is_stale(document: Document, path: Path) -> bool:
    """Whether a carried run's file cannot be resumed, since the run before it has changed."""
    try:
        restart_point(Spec(document, []), path, open_result(path))
    except UnreadableFile:
        return False  # missing, or damaged, which its run will report
    except InputError:
        return True
    return False


def has_same_start(document: Document, result: Result) -> bool:
    """Whether a finished, carried run began with the same numbers as it would now.

    The file before it need not be the same to the byte: the folder may have moved, say, or that
    file may have gained an attribute of the user's.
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


def warn_if_unstable_state_persists(
    record: SweepRecord, runs: Sequence[PlannedRun], reports: Sequence[RunReport]
) -> None:
    """Warn of a chain of carried runs that stays uniform even where that state is unstable."""
    key, members = curves(record.variations, record.carry)
    values = as_numbers(record.variations[key]) or []
    for chain, threshold in zip(members, record.thresholds, strict=False):
        if threshold is None or not record.carry:
            continue
        # A run that lies on the threshold, to six digits, is on neither side.
        sides = {
            np.sign(value - threshold)
            for value, index in zip(values, chain, strict=True)
            if abs(value - threshold) > 1e-6 * abs(threshold)
            and reports[index].steady  # which only a finished run is
            and _is_uniform(runs[index])
        }
        if len(sides) == 2:
            Spec(runs[chain[0]].document).warn(
                "steady-at-once",
                ("noise",),
                f"the carried state stays uniform on both sides of {key} = {threshold:.6g}, though "
                "on one it is unstable; set noise, which applies at each start, or raise it",
            )


def _is_uniform(run: PlannedRun) -> bool:
    """Whether every species is uniform at the end of a run."""
    return all(
        np.ptp(rho) <= _UNIFORM_TOLERANCE * rho.max() for rho in open_result(run.path).densities(-1)
    )
