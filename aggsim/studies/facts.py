"""The summary of a result as plain data, which the commands print and the functions return."""

from typing import TYPE_CHECKING, Any

from aggsim.config.stored import SCHEME_KEYS
from aggsim.names import SPECTRAL_COLUMN
from aggsim.studies.formats import without_nan

if TYPE_CHECKING:
    from aggsim.storage.result import Result


def _mass_error(result: "Result") -> float | None:
    """Return the greatest relative change of a conserved mass, or None if none is conserved."""
    first = result.history_row(0)
    # The mass of a signed species may be 0, so it is measured against ∫|ρ|.
    conserved = [one for one in result.mixture if one.conserves_mass]
    norms = {one.column("mass"): first[one.norm_column] for one in conserved}
    changes = (
        float(abs(part[column] - first[column]).max() / (norm or 1))
        for part in result.history_parts()
        for column, norm in norms.items()
    )
    return max(changes, default=None)


def _last_time_with(result: "Result", column: str, value: int) -> float | None:
    """Return the last time at which a column of the history has some value, or None if never."""
    parts = result.history_parts() if column in result.history_row(0) else ()
    times = (t for part in parts for t in part["t"][part[column] == value][-1:].tolist())
    return max(times, default=None)


def facts(result: "Result") -> dict[str, Any]:
    """Return the summary of a result that `aggsim info --json` prints."""
    from aggsim.studies.accuracy.steadiness import is_steady

    first, last = result.history_row(0), result.history_row(-1)
    fell_back = last.get("order") == 2 and "order" not in result.measure_names
    handover = _last_time_with(result, "order", 4) if fell_back else None
    # A run that falls back before its first step has never used the order that its spec names.
    used = {"order": 2} if fell_back and not handover else {}
    species = {
        name: {
            "initial_mass": first[f"mass_{name}"],
            "final_mass": last[f"mass_{name}"],
            "peak_density": last[f"max_density_{name}"],
            "error_share": result.error_shares[name],
        }
        for name in result.species_names
    }
    found = {
        "file": result.name,
        "title": result.title,
        "status": result.status,
        "stop_reason": None if result.status == "running" else result.stop_reason,
        "steady": is_steady(result) if result.status == "finished" else None,
        "cells": result.mesh.cells,
        "domain": result.mesh.domain,
        "time": last["t"],
        "final_time": result.spec["final_time"],
        "snapshots": len(result.t),
        "steps": result.steps,
        "mass_error": _mass_error(result),
        "initial_mass": first["mass"],
        "final_mass": last["mass"],
        "species": species,
        "measures": {name: last[name] for name in result.measure_names},
        "measure_errors": result.measure_errors,
        "initial_energy": first["energy"],
        "final_energy": last["energy"],
        "peak_density": last["max_density"],
        "scheme": scheme_keys_of(result.spec | used),
        "particles": len(result.particles(0)[1]) if result.has_particles else None,
        "fourier_until": _last_time_with(result, SPECTRAL_COLUMN, 1) or None,
        "handover_time": handover,
        "error_estimate": result.error_estimate,
        "error_share": result.error_share,
        "warnings": result.warnings,
        "aggsim_version": result.aggsim_version,
    }
    return dict(without_nan(found))


def scheme_keys_of(keys: dict[str, Any]) -> dict[str, Any]:
    """Return those of an experiment's keys that choose the numerical scheme."""
    agents = {"agents": keys["agents"]} if keys.get("agents") else {}
    return {name: keys[name] for name in ("scheme", *SCHEME_KEYS)} | agents
