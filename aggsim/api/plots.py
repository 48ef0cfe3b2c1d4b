"""The function `aggsim.plot`, and the choice of figure that it and the command both make."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from aggsim.api.arguments import PathName, as_path, as_result
from aggsim.errors import InputError
from aggsim.storage.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from aggsim.plotting.request import PlotRequest


def plot(
    result: Result | PathName | Iterable[Result | PathName],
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
    from aggsim.plotting import canvas, figures
    from aggsim.plotting.request import DIMENSIONS_BY_KIND, HISTORY_KINDS, PlotRequest

    kinds = [*DIMENSIONS_BY_KIND, *HISTORY_KINDS]
    if kind is not None and kind not in kinds:
        raise InputError(f"kind: {kind!r} is no kind of plot; choose from {', '.join(kinds)}")
    kind = kind or ("overview" if ax is None else "density")
    request = PlotRequest(_as_source_list(result), kind, _as_time_list(time), species, field, log)
    if ax is None:
        return make_figure(request)
    if request.folders:
        raise InputError(f"{request.folders[0]}: a folder is drawn without ax")
    with canvas.plot_style(users_style=True):
        figures.draw_into_axes(ax, request)
    return ax.figure.figure


def make_figure(request: PlotRequest) -> Figure:
    """Return the figure of a diagram, of a sweep or of results, according to the sources."""
    from aggsim.plotting import canvas, figures

    sources, kind, times, species, field, log = request
    with canvas.plot_style():
        if request.diagram:
            from aggsim.plotting.studies.bifurcation import draw_diagram

            if times or field is not None or any(isinstance(one, Result) for one in sources):
                cause = "a diagram is drawn with folders alone, without --time and --field"
                raise InputError(f"{request.diagram}: {cause}")
            return draw_diagram(sources, species, log)
        if request.folders:
            from aggsim.plotting.studies.sweep import draw_folder

            return draw_folder(request)
        return figures.draw(kind, request.results(), times, log, species)


def _as_source_list(given: Any) -> list[Any]:
    """Return the argument `result` as a list, in which each name of a file is a Path."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | dict)
    if not (items := list(given) if is_list else [given]):
        raise InputError("plot: the list of results is empty")
    return [
        as_path(one) if isinstance(one, str | os.PathLike) else as_result(one, "plot")
        for one in items
    ]


def _as_time_list(given: Any) -> list[float]:
    """Return the argument `time` as a list, given None, a number, or several numbers."""
    if given is None:
        return []
    is_one = isinstance(given, str) or getattr(given, "ndim", None) == 0
    is_list = isinstance(given, Iterable) and not is_one
    try:
        return [float(t) for t in (given if is_list else [given])]
    except (TypeError, ValueError):
        raise InputError(f"time: a number or a list of numbers is needed, not {given!r}") from None
