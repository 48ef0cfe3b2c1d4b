"""The outcome of a run, whether it is in memory or in a file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aggsim.arrays import Array
from aggsim.config.stored import field_names, read_stored_experiment, species_names
from aggsim.datafiles.picks import PRINTED_TIME_ERROR
from aggsim.errors import InputError, warn
from aggsim.mesh import Mesh
from aggsim.names import TOTAL
from aggsim.particles import Particles
from aggsim.species import Mixture
from aggsim.storage import notebook
from aggsim.storage.layout import (
    NO_ACCURACY_REPORT,
    AccuracyReport,
    density_dataset_name,
    field_name,
)

if TYPE_CHECKING:
    import xarray

    from aggsim.config.checked import Spec

# The rows in one piece of `history_parts`, which bound its memory.
_HISTORY_PART_ROWS = 4096


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of a run: its snapshots, its history and the experiment that made it.

    `t` holds the times of the snapshots, and `rho` has the axes (t, x), (t, y, x) or (t, z, y, x).
    `path` is None for a result in memory. From a file, arrays are read when they are first used.
    """

    t: Array
    steps: int
    spec_text: str
    status: str
    stop_reason: str
    aggsim_version: str
    path: Path | None
    read_dataset: Callable[[str, int | slice], Array]  # snapshots, by their name in the file
    _read_history: Callable[[slice], dict[str, Array]]
    accuracy: AccuracyReport = NO_ACCURACY_REPORT
    _read_particles: Callable[[int], Particles] | None = None

    def __repr__(self) -> str:
        snapshots = f"{len(self.t)} snapshots to t = {self.t[-1]:g}"
        return f"<aggsim.Result {self.title!r}: {self.mesh.describe()}, {snapshots}, {self.status}>"

    def _repr_html_(self) -> str:
        """Return the summary that a notebook shows."""
        first, last = self.history_row(0), self.history_row(-1)
        masses = [f"mass_{name}" for name in self.species_names] or ["mass"]
        error = "not estimated"
        if self.error_estimate is not None:
            error = f"about {self.error_estimate:.2g} in d1"
        if "no-convergence" in self.warnings:
            error = "unknown, as the grids do not converge"
        fields = {
            "grid": self.mesh.describe(),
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
        """Return a Dataset of `rho`, each `rho_NAME` and each `field_NAME` over t and space."""
        densities = {TOTAL: self.rho} | self.species
        data: xarray.Dataset = notebook.dataset(
            {density_dataset_name(name): rho for name, rho in densities.items()}
            | {field_name(name): values for name, values in self.fields.items()},
            self.t,
            self.mesh.centers,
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
        """The estimated error at the last time in the Wasserstein distance d1, or None."""
        return self.accuracy.error_estimate

    @property
    def error_share(self) -> float | None:
        """The estimated error as a fraction of mass × spread, or None if there is no estimate."""
        estimate, scale = self.accuracy.error_estimate, self.accuracy.error_scale
        return estimate / scale if estimate is not None and scale else None

    @property
    def error_shares(self) -> dict[str, float | None]:
        """The estimated error of each species by name, as a fraction of its own mass × spread."""
        names = self.species_names or [TOTAL]
        return dict(zip(names, self.accuracy.error_shares or [None] * len(names), strict=True))

    @property
    def measure_errors(self) -> dict[str, float | None]:
        """The estimated error of each measure at the last time."""
        names = self.measure_names
        return dict(zip(names, self.accuracy.measure_errors or [None] * len(names), strict=True))

    @property
    def warnings(self) -> list[str]:
        """The names of the warnings that the run gave."""
        return list(self.accuracy.warnings)

    @cached_property
    def rho(self) -> Array:
        """The total density at every snapshot, as cell means [t, ..., x]."""
        return self.read_dataset(density_dataset_name(TOTAL), slice(len(self.t)))

    @property
    def species_names(self) -> list[str]:
        """The names of the species in order; none for a lone species without a name."""
        return species_names(self.spec)

    @cached_property
    def species(self) -> dict[str, Array]:
        """The snapshots [t, ..., x] of each species by name. A lone unnamed one is `rho`."""
        rows = slice(len(self.t))
        named = {
            name: self.read_dataset(density_dataset_name(name), rows) for name in self.species_names
        }
        return named or {TOTAL: self.rho}

    @property
    def field_names(self) -> list[str]:
        """The names of the fields in order."""
        return field_names(self.spec)

    @cached_property
    def fields(self) -> dict[str, Array]:
        """The snapshots [t, ..., x] of each field by name, as cell means."""
        rows = slice(len(self.t))
        return {name: self.read_dataset(field_name(name), rows) for name in self.field_names}

    def field_snapshot(self, index: int, name: str) -> Array:
        """Return a field at one snapshot, without reading the others."""
        if name not in self.field_names:
            known = ", ".join(self.field_names) or "none"
            raise InputError(f"{self.name}: there is no field {name!r}; it has {known}")
        return self.read_dataset(field_name(name), range(len(self.t))[index])

    @cached_property
    def mixture(self) -> Mixture:
        """The bounds and conservation properties of the species. A lone unnamed one is `rho`."""
        return self._checked.mixture()

    @cached_property
    def signed(self) -> dict[str, bool]:
        """Whether the values of each species may be negative. A lone unnamed one is `rho`."""
        # This is read from the keys, since `mixture` takes the slow check of the whole experiment.
        species, default = self.spec.get("species") or {TOTAL: {}}, self.spec.get("signed")
        return {name: own.get("signed", default) is True for name, own in species.items()}

    @property
    def measure_names(self) -> list[str]:
        """The names of the user's own measures, each of which is a column of the history."""
        return list(self.spec.get("measures") or ())

    @cached_property
    def _checked(self) -> "Spec":
        """The stored experiment, checked again, which gives access to its terms."""
        # The checks of an experiment are slow to import, and most uses of a result need none.
        from aggsim.config.checked import Spec
        from aggsim.config.loading import load_document

        return Spec(load_document(self.spec), [])

    @property
    def conserved(self) -> list[str]:
        """The names of the species that keep their mass, having no reaction and no open side."""
        return [one.name for one in self.mixture if one.conserves_mass]

    @property
    def mass_may_change(self) -> bool:
        """Whether any species has a reaction or an open side, so that its mass may change."""
        return not all(one.conserves_mass for one in self.mixture)

    def require_species(self, species: str) -> None:
        """Raise `InputError` unless a name is that of a species, or `rho` for the total."""
        if species not in (TOTAL, *self.species_names):
            known = ", ".join(self.species_names) or "none"
            raise InputError(f"{self.name}: there is no species {species!r}; it has {known}")

    def snapshot(self, index: int, species: str = TOTAL) -> Array:
        """Return the total density or a species' at one snapshot, without reading the others."""
        index = range(len(self.t))[index]
        if species == TOTAL and "rho" in vars(self):
            return np.asarray(self.rho[index])
        self.require_species(species)
        if "species" in vars(self) and species in self.species:
            return np.asarray(self.species[species][index])
        return self.read_dataset(density_dataset_name(species), index)

    def densities(self, index: int) -> Array:
        """Return the density of every species at one snapshot, as [species, ..., x]."""
        return np.array([self.snapshot(index, name) for name in self.species_names or [TOTAL]])

    @property
    def has_particles(self) -> bool:
        """Whether the run was made with particles or agents."""
        return self._read_particles is not None

    def particles(self, index: int = -1, species: str = TOTAL) -> tuple[Array, Array]:
        """Return the positions [particle, axis] and the masses of all or one species' particles.

        Each keeps its place in the list from snapshot to snapshot.
        """
        found, own = self.particle_state(index), slice(None)
        if species != TOTAL:
            self.require_species(species)
            own = found.members(len(self.species_names))[self.species_names.index(species)]
        return found.positions[:, own].T.copy(), found.masses[own].copy()

    def particle_state(self, index: int) -> Particles:
        """Return all that is stored of the particles at one snapshot, as the engine has it."""
        if self._read_particles is None:
            cause = "there are no particles; run it with `scheme: particles` or `agents`"
            raise InputError(f"{self.name}: {cause}")
        return self._read_particles(range(len(self.t))[index])

    @cached_property
    def history(self) -> dict[str, Array]:
        """Diagnostics by name, with a row for the start and one for each step."""
        return self._read_history(slice(self.steps + 1))

    def history_parts(self) -> Iterator[dict[str, Array]]:
        """Yield the history a piece at a time, in memory that does not grow with its length."""
        for start in range(0, self.steps + 1, _HISTORY_PART_ROWS):
            yield self._read_history(slice(start, min(start + _HISTORY_PART_ROWS, self.steps + 1)))

    def history_row(self, index: int) -> dict[str, Any]:
        """Return the diagnostics after one step, by name. Row 0 is the start, and −1 the end."""
        index = range(self.steps + 1)[index]
        return {name: rows[0] for name, rows in self._read_history(slice(index, index + 1)).items()}

    @cached_property
    def spec(self) -> dict[str, Any]:
        """The experiment with every default filled in; `aggsim.run` takes it as it is."""
        return read_stored_experiment(self.spec_text)

    @cached_property
    def energy_may_rise(self) -> bool:
        """Whether the equation itself, and not just the scheme, can raise the recorded energy."""
        return not self._checked.is_gradient_flow

    @cached_property
    def mesh(self) -> Mesh:
        """The mesh on which the run was made."""
        return Mesh.from_keys(self.spec["grid"])

    @property
    def grid(self) -> Mesh:
        """The same as `mesh`, under the name of the config's key `grid`."""
        return self.mesh

    @property
    def title(self) -> str:
        """The title of the experiment, which plots show."""
        return str(self.spec["title"])

    @property
    def name(self) -> str:
        """What messages call the result: its path, or its title if it is in memory."""
        return str(self.path or self.title)

    @property
    def x(self) -> Array:
        """The coordinates of the cell centres along x."""
        return self.mesh.centers[0]

    @property
    def y(self) -> Array | None:
        """The coordinates of the cell centres along y, or None in 1D."""
        return self.mesh.centers[1] if self.mesh.dimension > 1 else None

    @property
    def z(self) -> Array | None:
        """The coordinates of the cell centres along z, or None in 1D and 2D."""
        return self.mesh.centers[2] if self.mesh.dimension > 2 else None

    def index_at(self, time: float | None) -> int:
        """Return the index of the snapshot nearest to a time, or of the last for None.

        It warns if there is no snapshot at that time, and refuses a time outside the run.
        """
        if time is None:
            return len(self.t) - 1
        # Times are printed to six digits, and typed back that way.
        if not (0 <= time <= self.t[-1] * (1 + PRINTED_TIME_ERROR)):
            span = f"which has snapshots from 0 to {self.t[-1]:g}"
            raise InputError(f"{self.name}: time {time:g} is outside the run, {span}")
        index = int(np.abs(self.t - time).argmin())
        if abs(self.t[index] - time) > PRINTED_TIME_ERROR * abs(time):
            instead = f"the nearest, at t = {self.t[index]:g}, is used"
            warn("nearest-time", f"{self.name}: there is no snapshot at t = {time:g}; {instead}")
        return index
