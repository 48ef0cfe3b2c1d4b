"""The functions `aggsim.run`, `load`, `convergence` and `distance`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from aggsim.api.arguments import Config, Overrides, PathName, as_path, as_result, overrides_by_form
from aggsim.api.progress import progress_bar

if TYPE_CHECKING:
    from aggsim.storage.result import Result

# `load` reads densities of up to this many bytes at once. Larger ones are read when `rho` is
# first used, or a snapshot at a time.
_MAX_EAGER_BYTES = 256e6


def run(
    spec: Config,
    output: PathName | None = None,
    *,
    overrides: Overrides = None,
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
    from aggsim.config.unused import warn_of_unused_overrides
    from aggsim.studies.accuracy.estimate import estimate_in_memory, run_and_estimate

    settings, changes = overrides_by_form(overrides)
    checked = load_spec(
        spec, settings, changes | ({} if output is None else {"output.file": output})
    )
    in_memory = {"output.file": "only the argument `output` writes a file"}
    warn_of_unused_overrides(checked, in_memory if output is None else {})
    if resume and output is None:
        checked.warn("unused-key", (), "`resume` has no effect without an `output` to go on from")
    with progress_bar(progress, checked.keys.final_time) as bar:
        if output is None:
            return estimate_in_memory(checked, threads, bar, estimate)
        run_and_estimate(checked, as_path(output), force, resume, threads, bar, estimate)
    return load(output)


def load(path: PathName) -> Result:
    """Open an output file, even one that is still being written."""
    from aggsim.storage.reader import open_result

    result = open_result(as_path(path))
    if 8 * result.mesh.size * len(result.t) * (1 + len(result.species_names)) <= _MAX_EAGER_BYTES:
        _ = result.rho, result.species
    _ = result.history
    return result


def convergence(
    spec: Config = "table1",
    *,
    cells: Sequence[int] | None = None,
    schemes: Sequence[str] | None = None,
    metric: str | None = None,
    overrides: Overrides = None,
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
    settings, values = overrides_by_form(overrides)
    checked = load_spec(spec, settings, values | changes)
    return run_study(checked, Workers(jobs, scheduler)).records()


def distance(
    a: Result | PathName,
    b: Result | PathName,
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

    first, second = as_result(a, "distance"), as_result(b, "distance")
    return compare(first, second, time, metric, species).distance
