"""The functions `aggsim.steady` and `aggsim.bifurcation`."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aggsim.api.linear import checked_range
from aggsim.api.progress import status_line
from aggsim.api.runs import checked_overrides
from aggsim.errors import InputError

if TYPE_CHECKING:
    from aggsim.storage.result import Result


def steady(
    spec: str | os.PathLike[str] | Mapping[str, Any] | Result,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    start: str | os.PathLike[str] | Result | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Find the steady state near the initial data, and return what `aggsim steady --json` prints.

    `output` gets the state as an ordinary result. The last snapshot of the result `start` stands in
    for the initial data. Raises RunError if there is no steady state near.
    """
    from aggsim.studies.steady.experiment import read_experiment
    from aggsim.studies.steady.study import find_steady_state

    checked = read_experiment(spec, changes=checked_overrides(overrides), start=start)
    return find_steady_state(checked, None if output is None else Path(output).expanduser(), force)


def bifurcation(
    spec: str | os.PathLike[str] | Mapping[str, Any] | Result,
    vary: str | tuple[str, float, float] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    start: str | os.PathLike[str] | Result | None = None,
    branches: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Follow steady states into a folder, and return what `aggsim bifurcation --json` prints.

    `vary` is a key with its range, such as ("parameters.K", 1, 5). At most so many `branches` are
    followed. The same call again goes on after an interruption.
    """
    from aggsim.plotting.studies.bifurcation import plot_diagram
    from aggsim.studies.steady.branches.study import make_diagram, read_range
    from aggsim.studies.steady.experiment import read_experiment, require_variable

    if not (branches is None or (isinstance(branches, numbers.Integral) and branches > 0)):
        raise InputError(f"branches: a whole number of 1 or more is needed, not {branches!r}")
    checked = read_experiment(spec, changes=checked_overrides(overrides), start=start)
    asked = read_range(checked, vary) if isinstance(vary, str) else checked_range(vary, "vary")
    require_variable(spec, checked, asked[0])
    folder = Path(output).expanduser()
    with status_line(progress) as tell:
        return make_diagram(
            checked, asked, folder, force, branches, tell, lambda path: plot_diagram([folder], path)
        )
