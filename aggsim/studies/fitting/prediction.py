"""The model's predictions at the times and the places of the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import sparse

from aggsim.arrays import Array
from aggsim.errors import RunError
from aggsim.mesh import Mesh, describe_point
from aggsim.names import TOTAL
from aggsim.problem.parametric import ParametricProblem
from aggsim.simulation import Simulation
from aggsim.storage.layout import RecordedState
from aggsim.storage.recorder import Recorder
from aggsim.studies.accuracy.richardson import width_ratio
from aggsim.studies.fitting.series import MeasuredSeries

# The value at a point comes from so many cells along each axis. That is exact for degree 4, and
# so adds less error than any of the schemes.
STENCIL_CELLS = 5


class RunRequest(NamedTuple):
    """The inputs of one run of the model within a fit."""

    values: Array  # of the free parameters
    max_steps: float = np.inf  # on the experiment's own cells; the run fails beyond these
    cells: tuple[int, ...] | None = None  # in place of the experiment's own
    perturbation: Array | None = None  # what is added to the initial densities


class Prediction(NamedTuple):
    """The model's value for each of the data, and the steps that the run took."""

    values: Array
    steps: int


class Predictor:
    """A picklable function that runs the model, and samples it where the data were measured."""

    def __init__(
        self, parametric: ParametricProblem, data: list[MeasuredSeries], threads: int | None
    ) -> None:
        """Take an experiment that has a snapshot at each time of the data."""
        self._parametric, self._data, self._threads = parametric, data, threads
        times = np.array(parametric.spec(parametric.start).times)
        # Each value's snapshot, whose time may differ from its own by round-off.
        self._snapshots = [np.searchsorted((times[1:] + times[:-1]) / 2, one.t) for one in data]
        self._weights: dict[int, tuple[Mesh, sparse.csr_array]] = {}  # by series, on the last mesh

    def __call__(self, request: RunRequest) -> Prediction:
        """Run the model, or raise an AggsimError if it refuses the values or fails."""
        problem = self._parametric.with_parameters(request.values, request.cells)
        spec, mesh, names = problem.spec, problem.model.mesh, problem.model.species.names
        if request.perturbation is not None:
            perturbed = problem.model.clip(problem.initial + request.perturbation)
            problem = problem._replace(initial=perturbed)
        simulation = Simulation(spec, self._threads, mesh, problem=problem)
        predicted = [np.full(len(series), np.nan) for series in self._data]
        # The time step may fall as the square of the cell width.
        max_steps = request.max_steps * width_ratio(mesh, spec.mesh) ** 2

        def limit_steps(_: float) -> None:
            if simulation.steps > max_steps:
                raise RunError("it takes far more steps than the runs before it")

        def sample(snapshot: int, state: RecordedState) -> None:
            densities = dict(zip(names, state.densities(), strict=False))
            densities[TOTAL] = state.densities().sum(axis=0)
            for index, series in enumerate(self._data):
                rows = slice(*np.searchsorted(self._snapshots[index], [snapshot, snapshot + 1]))
                if len(values := predicted[index][rows]) and series.species:
                    values[:] = self._density_at_data_points(
                        index, rows, densities[series.species], mesh
                    )
                elif len(values):
                    values[:] = state.diagnostics[series.name]

        simulation.run(_SnapshotCallback(sample), limit_steps)
        for series, values in zip(self._data, predicted, strict=True):
            if (wrong := ~np.isfinite(values)).any():
                cause = f"{series.name} is not a number at t = {series.t[wrong][0]:g}"
                raise RunError(f"{spec.document.name}: {cause}")
        return Prediction(np.concatenate(predicted), simulation.steps)

    def _density_at_data_points(self, index: int, rows: slice, rho: Array, mesh: Mesh) -> Array:
        """Return a density's values for some rows of one series, which belong to one snapshot."""
        series = self._data[index]
        if series.cells:
            means = mesh.transfer(rho, series.cells, smoothly=series.cells.domain == mesh.domain)
            return np.resize(means, rows.stop - rows.start)
        if index not in self._weights or self._weights[index][0] != mesh:
            self._weights[index] = mesh, interpolation_matrix(mesh, series.points)
        return np.asarray(self._weights[index][1][rows] @ rho.ravel())


class _SnapshotCallback(Recorder):
    """A recorder that calls a function with each snapshot's index and state, and keeps nothing."""

    def __init__(self, callback: Callable[[int, RecordedState], None]) -> None:
        super().__init__()
        self._callback, self._count = callback, 0

    def add_step(self, state: RecordedState) -> None:
        """Ignore a step, since a fit needs no history."""

    def add_snapshot(self, state: RecordedState, is_steady: bool = False) -> None:
        """Call the function with a snapshot."""
        self._callback(self._count, state)
        self._count += 1

    def end(self, status: str, reason: str, state: RecordedState) -> None:
        """Ignore the end, since a run that fails also raises an error."""


def first_point_outside(mesh: Mesh, points: Array) -> str | None:
    """Return the first of some points that lies beyond a side that is not periodic, as text."""
    beyond = mesh.outside(np.where(mesh.wraps, np.mean(mesh.domain, axis=1), points))
    return describe_point(beyond[0]) if len(beyond) else None


def interpolation_matrix(mesh: Mesh, points: Array) -> sparse.csr_array:
    """Return the matrix that turns flat cell means into the values at points [point, axis].

    Along each axis it takes the polynomial that has the right mean in each of the nearest cells.
    """
    if place := first_point_outside(mesh, points):
        raise RunError(f"the data at {place} lie outside the domain")
    count = len(points)
    columns, weights = np.zeros((count, 1), np.intp), np.ones((count, 1))
    for axis in reversed(range(mesh.dimension)):
        n, width = mesh.cells[axis], min(STENCIL_CELLS, mesh.cells[axis])
        edges, length = mesh.edges[axis], mesh.lengths[axis]
        x = points[:, axis]
        x = edges[0] + (x - edges[0]) % length if mesh.wraps[axis] else x
        first = np.searchsorted(edges, x, side="right") - 1 - width // 2
        first = first if mesh.wraps[axis] else first.clip(0, n - width)
        firsts, stencil = np.unique(first, return_inverse=True)
        periods, indices = np.divmod(firsts[:, None] + np.arange(width + 1), n)
        faces = edges[indices] + periods * length  # by [stencil, face]
        # The polynomial's variable runs from −1 to 1 across each stencil.
        middles, radii = (faces[:, -1] + faces[:, 0]) / 2, (faces[:, -1] - faces[:, 0]) / 2
        faces = (faces - middles[:, None]) / radii[:, None]
        primitives = polyvander(faces, width)[..., 1:] / np.arange(1, width + 1)
        means = np.diff(primitives, axis=1) / np.diff(faces)[..., None]  # by [stencil, cell, power]
        powers = polyvander((x - middles[stencil]) / radii[stencil], width - 1)
        own = np.einsum("pk,pkc->pc", powers, np.linalg.inv(means)[stencil])
        cells = indices[stencil, :-1]
        columns = (columns[:, :, None] * n + cells[:, None, :]).reshape(count, -1)
        weights = (weights[:, :, None] * own[:, None, :]).reshape(count, -1)
    starts = np.arange(count + 1) * columns.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (count, mesh.size))
