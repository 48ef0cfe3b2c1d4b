"""The rules that join one key to another. They also fill in what follows from them."""

import os
from typing import Any

from aggsim.config import schema, sections
from aggsim.config.document import Document
from aggsim.config.species import SpeciesSpec
from aggsim.names import BOUNDARY, Key


def check_rules(keys: schema.Experiment, species: list[SpeciesSpec], document: Document) -> None:
    """Check the grid and the initial data against the dimension, and complete them in place.

    Paths become absolute, and the noise gets its default scale, a tenth of the longest side.
    """
    checks = _DimensionChecks(document, len(keys.grid.domain))
    checks.check_grid(keys.grid)
    for one in species:
        for _, _, potential in one.potentials():
            potential.table = checks.input_path(potential.table)
        for index, term in enumerate(one.initial_terms):
            checks.check_term(term, document.as_typed((*one.key("initial"), index, term.kind)))
        if noise := one.keys.noise:
            noise.scale = noise.scale or max(high - low for low, high in keys.grid.domain) / 10


class _DimensionChecks:
    """The checks that need the dimension of the domain or the folder of the experiment."""

    def __init__(self, document: Document, dimension: int) -> None:
        self.document, self.dimension = document, dimension

    def per_axis(self, key: Key, items: list[Any], one_for_all: bool = False) -> None:
        """Require one item for each axis. With `one_for_all`, a lone item is repeated in place."""
        if one_for_all and len(items) == 1:
            items *= self.dimension
        if len(items) != self.dimension:
            cause = f"{len(items)} given, but the domain is {self.dimension}D"
            raise self.document.error(key, cause)

    def input_path(self, text: str | None) -> str | None:
        """Return the absolute path of a data file that is named relative to the experiment."""
        if text is None:
            return None
        return os.path.abspath(self.document.folder / os.path.expanduser(text))

    def check_grid(self, grid: schema.Grid) -> None:
        """Refuse a grid with too many axes, or with cells that floating point cannot resolve."""
        if self.dimension > 3:
            cause = f"there are 1 to 3 axes, not {self.dimension}"
            raise self.document.error(("grid", "domain"), cause)
        self.per_axis(("grid", "cells"), grid.cells, one_for_all=True)
        self.per_axis(("grid", BOUNDARY), grid.boundary, one_for_all=True)
        for (low, high), cells in zip(grid.domain, grid.cells, strict=True):
            width, extent = (high - low) / cells, max(abs(low), abs(high))
            # Coordinates must keep about six digits within a cell, and powers of the width must
            # neither overflow nor underflow.
            if not (max(1e-10 * extent, 1e-50) < width < 1e50):
                key = ("grid", "cells" if cells > 1e9 else "domain")
                cause = f"cells {width:.3g} wide at {extent:.3g} are beyond floating-point numbers"
                raise self.document.error(key, cause)

    def check_term(self, term: sections.InitialTermSection, key: Key) -> None:
        """Refuse a term of the initial density that does not fit the dimension of the domain."""
        term.file = self.input_path(term.file)
        space = "xyz"[: self.dimension]
        if term.axes and set(term.axes) - {"t"} != set(space):
            cause = f"the domain is {self.dimension}D, so it names the axes {', '.join(space)}"
            raise self.document.error((*key[:-1], "axes"), cause)
        if surplus := term.picks.columns.keys() & set("xyz") - set(space):
            cause = f"the domain is {self.dimension}D"
            raise self.document.error((*key[:-1], "columns", min(surplus)), cause)
        if places := term.dirac or term.box:
            self.per_axis(key, places)
        if shape := term.gaussian or term.ball:
            self.per_axis((*key, "center"), shape.center)
        if term.gaussian:
            self.per_axis((*key, "sigma"), term.gaussian.sigma, one_for_all=True)
