"""Completing a config from its data, into an experiment with a snapshot at each measured time."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.config.examples import example_data
from aggsim.config.schedule import MAX_SNAPSHOTS, SAME_TIME
from aggsim.errors import InputError, warn
from aggsim.names import TOTAL
from aggsim.storage.reader import open_result
from aggsim.storage.result import Result
from aggsim.studies.fitting.columns import ModelQuantities, PickedColumns
from aggsim.studies.fitting.prediction import first_point_outside
from aggsim.studies.fitting.profile import InitialProfile, Interpolation
from aggsim.studies.fitting.series import MeasuredSeries, series_of_result
from aggsim.studies.fitting.start import measured_density_of
from aggsim.studies.fitting.table import read_series


class FitInput(NamedTuple):
    """An experiment and the data that it is to be fitted to."""

    document: Document
    data: list[MeasuredSeries]
    data_file: Path | None
    started_from_data: dict[str, Interpolation]  # the species that start from measured densities
    start_files: list[Path]  # the files of initial data that were made for those


def prepare(document: Document, source: Any, picked: PickedColumns, scratch: Path) -> FitInput:
    """Read the data, and complete the experiment from them. `scratch` is a folder for files."""
    # Until the data are read, placeholders stand for the keys that they will supply.
    changes: dict[str, Any] = {"final_time": 1, "output": None, "stop_when_steady": None}
    lacking = _species_without_initial(document)
    for prefix in lacking.values():
        changes |= {f"{prefix}initial": 1, f"{prefix}mass": "given"}
    spec = Spec(document.changed(changes), [])
    if isinstance(source, str | os.PathLike):
        source = Path(source).expanduser()
        source = source if source.is_file() else example_data().get(str(source), source)
    file = source.path if isinstance(source, Result) else source
    file = file if isinstance(file, Path) else None
    name, data = str(file or "data"), _read_measured_series(spec, source, picked)
    for series in data:
        if series.species and (place := first_point_outside(spec.mesh, series.points)):
            cause = f"{name} has {series.name} at {place}, outside it; are both in the same units?"
            raise spec.error(("grid", "domain"), cause)

    picked_times = _times_picked_from(spec, file) if file else {}
    origins = set(picked_times.values())
    if lacking:
        origins.add(min((float(one.t[0]) for one in data if one.species), default=0.0))
    if len(origins) > 1:
        raise spec.error(("initial",), f"the species start from different times of {name}")
    data = _with_time_origin(data, max(origins, default=0.0), name)

    times = _distinct_times(data, name)
    changes = {"final_time": times[-1], "output": {"times": times}, "stop_when_steady": None}
    files = []
    for species, prefix in lacking.items():
        files.append(scratch / f"start_{species}.csv")
        _write_initial_profile(spec, data, species, files[-1])
        changes[f"{prefix}initial"] = [{"file": files[-1]}]
        if _configured_value(document, species, "mass") is None:
            changes[f"{prefix}mass"] = "given"
    started: dict[str, Interpolation] = dict.fromkeys(picked_times, "linear")
    started |= dict.fromkeys(lacking, "spline")
    # A result has no noise, and no gaps between its cells.
    return FitInput(document.changed(changes), data, file, {} if data[0].cells else started, files)


def _read_measured_series(spec: Spec, source: Any, picked: PickedColumns) -> list[MeasuredSeries]:
    """Return the series in a table or a result."""
    species = list(spec.keys.species or ())
    if isinstance(source, Path) and source.suffix.lower() in (".h5", ".hdf5"):
        source = open_result(source)
    if not isinstance(source, Result):
        quantities = ModelQuantities(spec.dimension, species, list(spec.measures), picked)
        return read_series(source, quantities)
    if picked:
        raise InputError(f"--columns picks from a table, but {source.name} is a result")
    return series_of_result(source, species, spec.dimension)


def _configured_value(document: Document, species: str, key: str) -> Any:
    """Return what the config gives a species for a key, under its name or else at the top."""
    named = document.tree.get("species")
    own = named.get(species) if isinstance(named, dict) else None
    return (own.get(key) if isinstance(own, dict) else None) or document.tree.get(key)


def _species_without_initial(document: Document) -> dict[str, str]:
    """Return the species that have no initial data, each with the prefix of its dotted keys."""
    is_named = isinstance(document.tree.get("species"), dict)
    return {
        name: f"species.{name}." if is_named else ""
        for name in (document.tree["species"] if is_named else [TOTAL])
        # A species with the mass 0 starts empty.
        if _configured_value(document, name, "initial") is None
        and _configured_value(document, name, "mass") != "0"
    }


def _times_picked_from(spec: Spec, file: Path) -> dict[str, float]:
    """Return the time for each species whose `initial` picks one time from the data's own file."""
    return {
        one.name: term.time
        for one in spec.species
        for term in one.initial_terms
        if term.file and term.time is not None and Path(term.file).resolve() == file.resolve()
    }


def _with_time_origin(data: list[MeasuredSeries], origin: float, name: str) -> list[MeasuredSeries]:
    """Return the data with their times measured from the `origin`, at which the run starts."""
    earliest = min(float(series.t[0]) for series in data)
    if not origin:
        if earliest < 0:
            raise InputError(f"{name}: it has data at t = {earliest:g}, but a run starts at t = 0")
        return data
    left_out = ", and earlier rows are left out" if earliest < origin else ""
    cause = f"the run starts from the data at t = {origin:g}, so its t counts from there{left_out}"
    warn("data-file", f"{name}: {cause}")
    later = (series.rows(series.t >= origin) for series in data)
    return [dataclasses.replace(series, t=series.t - origin) for series in later if len(series)]


def _distinct_times(data: list[MeasuredSeries], name: str) -> list[float]:
    """Return the times of the data after 0. Those that differ by round-off are one."""
    times = np.unique(np.concatenate([[0.0], *(series.t for series in data)]))
    times = times[1:][np.diff(times) > 2 * SAME_TIME * times[-1]]
    if not len(times):
        raise InputError(f"{name}: it has no data after the start, so there is nothing to fit")
    if len(times) >= MAX_SNAPSHOTS:
        raise InputError(f"{name}: it has {len(times)} times, and the limit is {MAX_SNAPSHOTS}")
    return list(map(float, times))


def _write_initial_profile(
    spec: Spec, data: list[MeasuredSeries], species: str, path: Path
) -> None:
    """Write a species' first measured profile as a file of initial data."""
    row = [one.name for one in spec.species].index(species)
    try:
        if (series := measured_density_of(data, species, spec)) is None:
            raise InputError("the data hold no density of it to start from")
        if series.cells:
            raise InputError("a result is no table; name it as `initial: [{file: NAME, time: 0}]`")
        InitialProfile(series, spec.mesh).write(path, spec.mixture()[row].lower_bound)
    except InputError as error:
        cause = f"this key is required, since {error}"
        raise spec.error(spec.species[row].missing_key("initial"), cause) from None
