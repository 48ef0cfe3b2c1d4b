"""The functions `aggsim.run`, `load`, `convergence` and `distance`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aggsim.api.progress import time_bar
from aggsim.errors import InputError

if TYPE_CHECKING:
    from aggsim.storage.result import Result

# `load` reads densities of up to this many bytes at once. Larger ones are read when `rho` is
# first used, or a snapshot at a time.
_EAGER_BYTES = 256e6


def checked_overrides(overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the argument `overrides` as a dict, and refuse anything but a mapping or None."""
    if not isinstance(overrides, Mapping | None):
        raise InputError("overrides: a mapping is needed, such as {'grid.cells': 512}")
    return dict(overrides or {})


def as_results(items: Sequence[Any], caller: str) -> list[Result]:
    """Return the items as results, opening those that are paths. An error names `caller`."""
    from aggsim.storage.reader import open_result
    from aggsim.storage.result import Result

    for item in items:
        if not isinstance(item, Result | str | os.PathLike):
            raise InputError(f"{caller}: results or paths are needed, not a {type(item).__name__}")
    return [
        one if isinstance(one, Result) else open_result(Path(one).expanduser()) for one in items
    ]


def run(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
    resume: bool = False,
    threads: int | None = None,
    estimate: bool = False,
    progress: bool = False,
) -> Result:
    """Run an experiment, given as a path or a mapping. Without `output` it stays in memory.

    `overrides` maps dotted keys to values, as `--set` does. `estimate` also runs two coarser
    grids, and gives the result its `error_estimate`. `progress` shows a bar.
    """
    from aggsim.config.loading import load_spec
    from aggsim.studies.accuracy.estimate import estimate_in_memory, run_and_estimate

    changes = checked_overrides(overrides)
    checked = load_spec(spec, changes=changes | ({} if output is None else {"output.file": output}))
    with time_bar(progress, checked.keys.final_time) as bar:
        if output is None:
            return estimate_in_memory(checked, threads, bar, estimate)
        run_and_estimate(checked, Path(output).expanduser(), force, resume, threads, bar, estimate)
    return load(output)


def load(path: str | os.PathLike[str]) -> Result:
    """Open an output file, even one that is still being written."""
    from aggsim.storage.reader import open_result

    result = open_result(Path(path).expanduser())
    if 8 * result.mesh.size * len(result.t) * (1 + len(result.species_names)) <= _EAGER_BYTES:
        _ = result.rho, result.species
    _ = result.history
    return result


def convergence(
    spec: str | os.PathLike[str] | Mapping[str, Any] = "table1",
    *,
    cells: Sequence[int] | None = None,
    schemes: Sequence[str] | None = None,
    metric: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Run a convergence study, and return its rows: scheme, cells, error, order and seconds.

    By default it is Table 1 of the paper. `cells`, `schemes` and `metric` replace those keys under
    `convergence`. The runs go to `jobs` processes, or to the Dask cluster at `scheduler`.
    """
    from aggsim.config.loading import load_spec
    from aggsim.studies.convergence.study import run_study
    from aggsim.workers import Workers

    asked = {"cells": cells, "schemes": schemes, "metric": metric}
    changes = {f"convergence.{key}": value for key, value in asked.items() if value is not None}
    checked = load_spec(spec, changes=checked_overrides(overrides) | changes)
    return run_study(checked, Workers(jobs, scheduler)).records()


def distance(
    a: Result | str | os.PathLike[str],
    b: Result | str | os.PathLike[str],
    *,
    time: float | None = None,
    metric: str = "d1",
    species: str | None = None,
) -> float:
    """Return the distance between two results at a time, or between their last snapshots.

    The number also has the attributes `lower` and `upper`, which bound it. It adds up over the
    species, unless `species` names one, or is `rho` for the totals.
    """
    from aggsim.studies.convergence.comparison import compare

    first, second = as_results([a, b], "distance")
    return compare(first, second, time, metric, species).distance
