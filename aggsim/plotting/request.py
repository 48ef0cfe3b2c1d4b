"""The kinds of plot, and what the user asks to have drawn, by the command or from Python."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aggsim.errors import InputError
from aggsim.storage.field_view import FieldView
from aggsim.storage.reader import open_result
from aggsim.storage.result import Result
from aggsim.studies.steady.branches.folder import PICTURE, holds_diagram

# The dimensions that each kind fits. An overview is the density above the energy.
DIMENSIONS_BY_KIND = {
    "overview": (1, 2, 3),
    "density": (1, 2, 3),
    "surface": (2,),
    "spacetime": (1,),
    "radial": (2, 3),
    "particles": (1, 2, 3),
}
# The kinds that draw quantities against time, and so fit any dimension.
HISTORY_KINDS = ("energy", "diagnostics", "measures")


class PlotRequest(NamedTuple):
    """What is to be drawn: results or the folders of studies, and the options of the plot."""

    sources: Sequence[Any]  # results and paths
    kind: str = "overview"
    times: Sequence[float] = ()
    species: str | None = None
    field: str | None = None
    log: bool = False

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
        results = [open_result(one) if isinstance(one, Path) else one for one in self.sources]
        if self.field is None:
            return results
        if self.species is not None:
            raise InputError("choose one of --field and --species")
        if self.kind in HISTORY_KINDS:
            raise InputError(f"--field: a plot of the {self.kind} shows no snapshots")
        return [FieldView(result, self.field) for result in results]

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
