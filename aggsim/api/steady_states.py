"""The functions `aggsim.steady` and `aggsim.bifurcation`."""

import numbers
from pathlib import Path
from typing import Any

from aggsim.api.arguments import (
    Config,
    KeyRange,
    Overrides,
    PathName,
    as_key_range,
    as_path,
    overrides_by_form,
)
from aggsim.api.progress import status_line
from aggsim.errors import InputError
from aggsim.storage.result import Result
from aggsim.studies.steady.experiment import read_experiment, require_variable
from aggsim.studies.steady.study import find_steady_state


def steady(
    spec: Config | Result,
    output: PathName | None = None,
    *,
    overrides: Overrides = None,
    start: PathName | Result | None = None,
    force: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Find the steady state near the initial data, and return what `aggsim steady --json` prints.

    `output` gets the state as an ordinary result. The last snapshot of the result `start` stands in
    for the initial data. Raises RunError if there is no steady state near.
    """
    checked = read_experiment(spec, *overrides_by_form(overrides), start=start)
    with status_line(progress) as show:
        return find_steady_state(checked, None if output is None else as_path(output), force, show)


def bifurcation(
    spec: Config | Result,
    vary: KeyRange,
    output: PathName,
    *,
    overrides: Overrides = None,
    start: PathName | Result | None = None,
    branches: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Follow steady states into a folder, and return what `aggsim bifurcation --json` prints.

    `vary` is a key with its range, such as ("parameters.K", 1, 5). At most so many `branches` are
    followed. The same call again resumes after an interruption.
    """
    from aggsim.studies.steady.branches.study import make_diagram, read_parameter_range

    def draw(path: Path) -> None:
        from aggsim.plotting.studies.bifurcation import plot_diagram

        plot_diagram(folder, path)

    if not (branches is None or (isinstance(branches, numbers.Integral) and branches > 0)):
        raise InputError(f"branches: a whole number of 1 or more is needed, not {branches!r}")
    key = vary.partition("=")[0].strip() if isinstance(vary, str) else as_key_range(vary, "vary")[0]
    checked = read_experiment(spec, *overrides_by_form(overrides), start=start, varied=key)
    asked = (
        read_parameter_range(checked, vary) if isinstance(vary, str) else as_key_range(vary, "vary")
    )
    require_variable(spec, checked, asked[0])
    folder = as_path(output)
    with status_line(progress) as show:
        return make_diagram(checked, asked, folder, force, branches, show, draw)
