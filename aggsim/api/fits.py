"""The function `aggsim.fit`: the numbers of a model that explain measurements best."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from aggsim.api.arguments import Config, Overrides, PathName, as_path, overrides_by_form
from aggsim.api.progress import status_line
from aggsim.config.loading import load_document, with_assignments, with_changes
from aggsim.errors import InputError, RunError
from aggsim.storage.result import Result
from aggsim.studies.fitting import study
from aggsim.studies.fitting.columns import PickedColumns, read_columns_option
from aggsim.studies.fitting.free import read_free_parameters
from aggsim.workers import Workers


class FitNotConverged(RunError):
    """The error for a fit that has not converged. Its `report` describes the last values."""

    report: dict[str, Any]


def fit(
    spec: Config,
    data: PathName | Result | Mapping[str, Any],
    free: str | Iterable[Any] | Mapping[str, Sequence[float | None] | None],
    output: PathName | None = None,
    *,
    columns: Mapping[str, str | int | Sequence[str | int]] | str | None = None,
    overrides: Overrides = None,
    force: bool = False,
    max_runs: int | None = None,
    jobs: int = 1,
    threads: int | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Fit some numbers of an experiment to data, and return what `aggsim fit --json` prints.

    `data` is a path, a result, or a mapping of titles to arrays. `free` lists keys as `--free`
    takes them, or maps them to their bounds. `output` is a folder for the fitted config, its run
    and a picture. Raises RunError if the fit does not converge.
    """
    settings, changes = overrides_by_form(overrides)
    document = with_changes(with_assignments(load_document(spec), settings), changes)
    folder = None if output is None else as_path(output)
    workers = Workers(jobs, threads=threads)
    numbers, picked = read_free_parameters(free), _titles_by_quantity(columns)
    with status_line(progress) as show:
        found = study.fit(
            document, data, numbers, picked, workers, folder, force, max_runs, show, _save_picture
        )
    if found.failure:
        error = FitNotConverged(found.failure)
        error.report = found.report
        raise error
    return found.report


def _save_picture(found: study.Fit, path: Path) -> None:
    """Save the picture of a fit. Matplotlib is imported only if there is a folder for it."""
    from aggsim.plotting import canvas
    from aggsim.plotting.studies.fit import draw_fit

    with canvas.plot_style():
        canvas.save(draw_fit(found), path)


def _titles_by_quantity(columns: Any) -> PickedColumns:
    """Return the argument `columns` as a list of titles for each quantity."""
    if isinstance(columns, str):
        return read_columns_option([columns])
    if not isinstance(columns, Mapping | None):
        raise InputError("columns: a mapping is needed, such as {'x': 'Position'}")
    return {
        str(name): list(map(str, choice if isinstance(choice, list | tuple) else [choice]))
        for name, choice in (columns or {}).items()
    }
