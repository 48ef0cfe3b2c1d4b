"""The function `aggsim.plot`, and the choice of figure that it and the command both make."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from aggsim.api.arguments import PathName, as_path, as_results
from aggsim.errors import InputError
from aggsim.storage.result import Result
from aggsim.studies.steady.branches.folder import PICTURE, holds_diagram

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    from aggsim.plotting import canvas, figures, into_axes

    kinds = [*figures.DIMENSIONS, *figures.HISTORIES]
    if kind is not None and kind not in kinds:
        raise InputError(f"kind: {kind!r} is no kind of plot; choose from {', '.join(kinds)}")
    kind = kind or ("overview" if ax is None else "density")
    request = PlotRequest(_as_sources(result), kind, _as_times(time), species, field, log)
    if ax is None:
        return request.draw()
    if request.folders:
        raise InputError(f"{request.folders[0]}: a folder is drawn without ax")
    with canvas.styled(users_style=True):
        into_axes.draw_into(ax, kind, request.results(), request.times, log, species)
    return ax.figure.figure


class PlotRequest(NamedTuple):
    """What is to be drawn: results or the folders of studies, and the options of the plot."""

    sources: Sequence[Any]  # results and paths
    kind: str
    times: Sequence[float]
    species: str | None
    field: str | None
    log: bool

    @property
    def folders(self) -> list[Path]:
        """The sources that are folders."""
        return [one for one in self.sources if isinstance(one, Path) and os.path.isdir(one)]

    @property
    def diagram(self) -> Path | None:
        """The folder of the bifurcation diagram, if that is what is to be drawn."""
        return next(filter(holds_diagram, self.folders), None) if self.kind == "overview" else None

    def results(self) -> Sequence[Result]:
        """Open the sources as results, with any chosen field in place of their density."""
        from aggsim.plotting.figures import of_field

        return of_field(self.kind, as_results(self.sources, "plot"), self.field, self.species)

    def default_path(self) -> Path:
        """Return where the picture is saved by default: in the folder, or beside the first file."""
        kind = None if self.kind == "overview" else self.kind
        if self.diagram:
            return self.diagram / PICTURE
        if self.folders:
            name = f"field_{self.field}" if self.field else kind or "summary"
            return self.folders[0] / f"{name}.png"
        first: Path = self.sources[0]
        parts = [first.stem, "compared" if self.sources[1:] else None, kind, self.field]
        return first.with_name("_".join(filter(None, parts)) + ".png")

    def draw(self) -> Figure:
        """Return the figure of a diagram, of a sweep or of results, according to the sources."""
        from aggsim.plotting import canvas, figures

        sources, kind, times, species, field, log = self
        with canvas.styled():
            if self.diagram:
                from aggsim.plotting.studies.bifurcation import draw_diagram

                if times or field is not None or not all(isinstance(one, Path) for one in sources):
                    cause = "a diagram is drawn with folders alone, without --time and --field"
                    raise InputError(f"{self.diagram}: {cause}")
                return draw_diagram(sources, species, log)
            if self.folders:
                from aggsim.plotting.studies.sweep import draw_folder

                if times or sources[1:]:
                    cause = "a sweep's folder is drawn alone, and without --time"
                    raise InputError(f"{self.folders[0]}: {cause}")
                return draw_folder(sources[0], kind, species, log, field)
            return figures.draw(kind, self.results(), times, log, species)


def _as_sources(given: Any) -> list[Any]:
    """Return the argument `result` as a list, in which each name of a file is a Path."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | dict)
    if not (items := list(given) if is_list else [given]):
        raise InputError("plot: the list of results is empty")
    return [as_path(one) if isinstance(one, str | os.PathLike) else one for one in items]


def _as_times(given: Any) -> list[float]:
    """Return the argument `time` as a list, given None, a number, or several numbers."""
    if given is None:
        return []
    is_one = isinstance(given, str) or getattr(given, "ndim", None) == 0
    is_list = isinstance(given, Iterable) and not is_one
    try:
        return [float(t) for t in (given if is_list else [given])]
    except (TypeError, ValueError):
        raise InputError(f"time: a number or a list of numbers is needed, not {given!r}") from None
