"""The outcome of a run, whether it is in memory or in a file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aggsim.config.stored import read_stored, species_names
from aggsim.errors import InputError, warn
from aggsim.grid import Array, Grid
from aggsim.names import TOTAL
from aggsim.storage import notebook
from aggsim.storage.layout import NO_VERDICT, Verdict, density_name

if TYPE_CHECKING:
    import xarray

    from aggsim.config.checked import Spec

_PART_ROWS = 4096


@dataclass(eq=False, repr=False)
class Result:
    """`rho` has the axes (t, x), (t, y, x) or (t, z, y, x)."""

    t: Array
    steps: int
    spec_text: str
    status: str
    stop_reason: str
    aggsim_version: str
    path: Path | None
    _read: Callable[[str, int | slice], Array]
    _read_history: Callable[[slice], dict[str, Array]]
    verdict: Verdict = NO_VERDICT

    def __repr__(self) -> str:
        snapshots = f"{len(self.t)} snapshots to t = {self.t[-1]:g}"
        return f"<aggsim.Result {self.title!r}: {self.grid.describe()}, {snapshots}, {self.status}>"

    def _repr_html_(self) -> str:
        first, last = self.history_row(0), self.history_row(-1)
        masses = [f"mass_{name}" for name in self.species_names] or ["mass"]
        error = "not estimated"
        if self.error_estimate is not None:
            error = f"about {self.error_estimate:.2g} in d1"
        if "no-convergence" in self.warnings:
            error = "unknown, as the grids do not converge"
        fields = {
            "grid": self.grid.describe(),
            "snapshots": f"{len(self.t)}, from t = 0 to {self.t[-1]:g}",
            "status": f"{self.status} after {self.steps} steps",
            "error": error,
            "warnings": ", ".join(self.warnings) or "none",
            "file": str(self.path or "none; it is in memory"),
        }
        for name in (*masses, "max_density", "energy", *self.measure_names):
            fields[f"history[{name!r}]"] = f"from {first[name]:.6g} to {last[name]:.6g}"
        return notebook.html_table(self.title, fields, self.spec_text)

    def to_xarray(self) -> "xarray.Dataset":
        """`rho` and each `rho_NAME` over t and the coordinates, as in the file."""
        densities = {TOTAL: self.rho} | self.species
        data: xarray.Dataset = notebook.dataset(
            {density_name(name): rho for name, rho in densities.items()},
            self.t,
            self.grid.centers,
            title=self.title,
            spec=self.spec_text,
            status=self.status,
            error_estimate=self.error_estimate,
            warnings=" ".join(self.warnings),
            aggsim_version=self.aggsim_version,
        )
        return data

    @property
    def error_estimate(self) -> float | None:
        """Of d1 at the last time."""
        return self.verdict.error_estimate

    @property
    def error_share(self) -> float | None:
        """The estimate as a share of mass × spread."""
        estimate, scale = self.verdict.error_estimate, self.verdict.error_scale
        return estimate / scale if estimate is not None and scale else None

    @property
    def error_shares(self) -> dict[str, float | None]:
        """Each species' estimate, as a share of its own mass × spread."""
        names = self.species_names or [TOTAL]
        return dict(zip(names, self.verdict.error_shares or [None] * len(names), strict=True))

    @property
    def measure_errors(self) -> dict[str, float | None]:
        """The estimated error of each measure at the last time."""
        names = self.measure_names
        return dict(zip(names, self.verdict.measure_errors or [None] * len(names), strict=True))

    @property
    def warnings(self) -> list[str]:
        return list(self.verdict.warnings)

    @cached_property
    def rho(self) -> Array:
        return self._read(density_name(TOTAL), slice(len(self.t)))

    @property
    def species_names(self) -> list[str]:
        return species_names(self.spec)

    @cached_property
    def species(self) -> dict[str, Array]:
        """Each one's snapshots, by name. A lone species without a name is `rho`."""
        rows, names = slice(len(self.t)), self.species_names
        return {name: self._read(density_name(name), rows) for name in names} or {TOTAL: self.rho}

    @property
    def measure_names(self) -> list[str]:
        return list(self.spec.get("measures") or ())

    @cached_property
    def _checked(self) -> "Spec":
        # The checks of an experiment are slow to import, and most uses of a result need none.
        from aggsim.config.checked import Spec
        from aggsim.config.loading import load_document

        return Spec(load_document(self.spec), [])

    @property
    def conserved(self) -> list[str]:
        """The species that have no reaction, and so keep their mass."""
        return [one.name for one in self._checked.species if one.keeps_mass]

    @property
    def has_reaction(self) -> bool:
        return len(self.conserved) < max(1, len(self.species_names))

    def require_species(self, species: str) -> None:
        if species not in (TOTAL, *self.species_names):
            known = ", ".join(self.species_names) or "none"
            raise InputError(f"{self.name}: there is no species {species!r}; it has {known}")

    def snapshot(self, index: int, species: str = TOTAL) -> Array:
        """One density, without reading the others: the total, or that of a species."""
        index = range(len(self.t))[index]
        if species == TOTAL and "rho" in vars(self):
            return np.asarray(self.rho[index])
        self.require_species(species)
        if "species" in vars(self) and species in self.species:
            return np.asarray(self.species[species][index])
        return self._read(density_name(species), index)

    def densities(self, index: int) -> Array:
        """One snapshot of every species, with the species as the first axis."""
        return np.array([self.snapshot(index, name) for name in self.species_names or [TOTAL]])

    @cached_property
    def history(self) -> dict[str, Array]:
        """Diagnostics by name, with a row for the start and one for each step."""
        return self._read_history(slice(self.steps + 1))

    def history_parts(self) -> Iterator[dict[str, Array]]:
        """The history a piece at a time, in memory that does not grow with its length."""
        for start in range(0, self.steps + 1, _PART_ROWS):
            yield self._read_history(slice(start, min(start + _PART_ROWS, self.steps + 1)))

    def history_row(self, index: int) -> dict[str, Any]:
        index = range(self.steps + 1)[index]
        return {name: rows[0] for name, rows in self._read_history(slice(index, index + 1)).items()}

    @cached_property
    def spec(self) -> dict[str, Any]:
        """The experiment with every default filled in; `aggsim.run` takes it as it is."""
        return read_stored(self.spec_text)

    @cached_property
    def energy_may_rise(self) -> bool:
        """Whether the equation itself, and not just the scheme, can raise the recorded energy."""
        return not self._checked.is_gradient_flow

    @cached_property
    def grid(self) -> Grid:
        return Grid.from_keys(self.spec["grid"])

    @property
    def title(self) -> str:
        return str(self.spec["title"])

    @property
    def name(self) -> str:
        """For messages."""
        return str(self.path or self.title)

    @property
    def x(self) -> Array:
        return self.grid.centers[0]

    @property
    def y(self) -> Array | None:
        return self.grid.centers[1] if self.grid.dimension > 1 else None

    @property
    def z(self) -> Array | None:
        return self.grid.centers[2] if self.grid.dimension > 2 else None

    def index_at(self, time: float | None) -> int:
        """The snapshot nearest to a time, or the last. It warns if the two differ."""
        if time is None:
            return len(self.t) - 1
        # Times are printed to six digits, and typed back that way.
        slack = 1e-5 * abs(time)
        if not (0 <= time <= self.t[-1] * (1 + 1e-5)):
            raise InputError(
                f"{self.name}: time {time:g} is outside the run, which has snapshots "
                f"from 0 to {self.t[-1]:g}"
            )
        index = int(np.abs(self.t - time).argmin())
        if abs(self.t[index] - time) > slack:
            warn(
                "nearest-time",
                f"{self.name}: there is no snapshot at t = {time:g}; "
                f"the nearest, at t = {self.t[index]:g}, is used",
            )
        return index
