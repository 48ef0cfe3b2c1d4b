"""The function `aggsim.plot`: figures for scripts and notebooks."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aggsim.api.runs import as_results
from aggsim.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from aggsim.storage.result import Result


def plot(
    result: Result | str | os.PathLike[str] | Iterable[Result | str | os.PathLike[str]],
    kind: str | None = None,
    *,
    time: float | Iterable[float] | None = None,
    species: str | None = None,
    log: bool = False,
    ax: Axes | None = None,
    field: str | None = None,
) -> Figure:
    """Draw a result, a file or a folder, or compare a list of results or files.

    A list of a diagram's folder and a sweep's lays the sweep over the diagram.
    `kind` is by default the overview, or with `ax` the density. `species` names one to draw
    alone, or is `rho` for the total; `field` names a field to draw instead. With `ax` it draws into
    those axes, and returns their figure.
    """
    from aggsim.plotting import canvas, figures, into_axes
    from aggsim.studies.steady.branches.folder import holds_diagram

    kinds = [*figures.DIMENSIONS, *figures.HISTORIES]
    if kind is not None and kind not in kinds:
        raise InputError(f"kind: {kind!r} is no kind of plot; choose from {', '.join(kinds)}")
    given = result if isinstance(result, list | tuple) else [result]
    paths = [Path(one).expanduser() for one in given if isinstance(one, str | os.PathLike)]
    if any(map(holds_diagram, paths)) and kind in (None, "overview"):
        from aggsim.plotting.studies.bifurcation import draw_diagram

        if time is not None or ax is not None or field is not None or len(paths) < len(given):
            raise InputError(
                f"{paths[0]}: a diagram is drawn with folders alone, without time, field and ax"
            )
        with canvas.styled():
            return draw_diagram(paths, species, log)
    if isinstance(result, str | os.PathLike) and os.path.isdir(folder := Path(result).expanduser()):
        from aggsim.plotting.studies.sweep import draw_folder

        if time is not None or ax is not None:
            raise InputError(f"{folder}: a sweep's folder is drawn without time and ax")
        with canvas.styled():
            return draw_folder(folder, kind or "overview", species, log, field)
    results, times = (
        figures.of_field(kind or "density", _results(result), field, species),
        _times(time),
    )
    if ax is None:
        with canvas.styled():
            return figures.draw(kind or "overview", results, times, log, species)
    with canvas.styled(users_style=True):
        into_axes.draw_into(ax, kind or "density", results, times, log, species)
    return ax.figure.figure


def _results(given: Any) -> list[Result]:
    """Return the results that an argument stands for: a result, a path, or several of them."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | dict)
    items = list(given) if is_list else [given]
    if not items:
        raise InputError("plot: the list of results is empty")
    return as_results(items, "plot")


def _times(given: Any) -> list[float]:
    """Return the times that an argument stands for: None, a number, or several numbers."""
    if given is None:
        return []
    is_one = isinstance(given, str) or getattr(given, "ndim", None) == 0
    is_list = isinstance(given, Iterable) and not is_one
    try:
        return [float(t) for t in (given if is_list else [given])]
    except (TypeError, ValueError):
        raise InputError(f"time: a number or a list of numbers is needed, not {given!r}") from None
