"""What the model gives at the times and the places of the data."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from aggsim.arrays import Array
from aggsim.errors import RunError
from aggsim.mesh import Mesh, describe_point
from aggsim.names import TOTAL
from aggsim.problem.rebinding import Rebinding
from aggsim.simulation import Simulation
from aggsim.storage.layout import State
from aggsim.storage.recorder import Recorder
from aggsim.studies.fitting.series import Series, spans

# The value at a point comes from so many cells along each axis. That is exact for degree 4, and
# so adds less error than any of the schemes.
STENCIL = 5


class Trial(NamedTuple):
    """One run of a fit."""

    values: tuple[float, ...]  # of the free numbers
    most_steps: float = np.inf  # it counts as failed beyond these
    refinement: float = 1.0  # the factor on the cells along each axis
    nudge: Array | None = None  # what is added to the initial densities


class Prediction(NamedTuple):
    """The model's value for each of the data, and the steps that the run took."""

    values: Array
    steps: int


class Predictor:
    """A function from a trial to its prediction. It can be sent to another process."""

    def __init__(self, rebinding: Rebinding, data: list[Series], threads: int | None) -> None:
        """Take an experiment that has a snapshot at each time of the data."""
        self._rebinding, self._data, self._threads = rebinding, data, threads
        times = np.array(rebinding.spec(rebinding.start).times)
        # Each value's snapshot, whose time may differ from its own by round-off.
        self._snapshots = [np.searchsorted((times[1:] + times[:-1]) / 2, one.t) for one in data]
        self._mesh: Mesh | None = None
        self._weights: list[sparse.csr_array | None] = []

    def __call__(self, trial: Trial) -> Prediction:
        """Run the model, or raise an AggsimError if it refuses the values or fails."""
        spec = self._rebinding.spec(trial.values)
        cells = tuple(round(n * trial.refinement) for n in spec.mesh.cells)
        mesh = spec.mesh.with_cells(cells)
        problem = self._rebinding.problem_of(spec, mesh)
        if trial.nudge is not None:
            # A density that is not negative stays so.
            lowest = np.where(problem.initial < 0, -np.inf, 0)
            problem = problem._replace(initial=np.maximum(problem.initial + trial.nudge, lowest))
        simulation = Simulation(spec, self._threads, mesh, problem=problem)
        predicted = np.full(sum(map(len, self._data)), np.nan)

        def watch(_: float) -> None:
            if simulation.steps > trial.most_steps:
                raise RunError("it takes far more steps than the runs before it")

        names = [one.name for one in spec.species]
        simulation.run(_Sampler(functools.partial(self._sample, mesh, names, predicted)), watch)
        for series, span in zip(self._data, spans(self._data), strict=True):
            if (wrong := ~np.isfinite(predicted[span])).any():
                cause = f"{series.name} is not a number at t = {series.t[wrong][0]:g}"
                raise RunError(f"{spec.document.name}: {cause}")
        return Prediction(predicted, simulation.steps)

    def _sample(
        self, mesh: Mesh, names: list[str], predicted: Array, snapshot: int, state: State
    ) -> None:
        """Fill in the predicted values that belong to one snapshot."""
        if mesh != self._mesh:
            self._weights = [
                point_weights(mesh, one.points) if one.species and not one.cells else None
                for one in self._data
            ]
            self._mesh = mesh
        densities = dict(zip(names, state.densities(), strict=True))
        densities[TOTAL] = state.densities().sum(axis=0)
        for series, span, snapshots, weights in zip(
            self._data, spans(self._data), self._snapshots, self._weights, strict=True
        ):
            rows = slice(*np.searchsorted(snapshots, [snapshot, snapshot + 1]))
            if rows.start == rows.stop:
                continue
            if series.species is None:
                predicted[span][rows] = state.diagnostics[series.name]
            elif weights is not None:
                predicted[span][rows] = weights[rows] @ densities[series.species].ravel()
            elif series.cells:
                smoothly = series.cells.domain == mesh.domain
                means = mesh.transfer(densities[series.species], series.cells, smoothly)
                predicted[span][rows] = np.resize(means, rows.stop - rows.start)


class _Sampler(Recorder):
    """A recorder that hands each snapshot to a function, with its number, and keeps nothing."""

    def __init__(self, take: Callable[[int, State], None]) -> None:
        super().__init__()
        self._take, self._count = take, 0

    def add_step(self, state: State) -> None:
        """Pass over a step."""

    def add_snapshot(self, state: State, is_steady: bool = False) -> None:
        """Hand a snapshot on."""
        self._take(self._count, state)
        self._count += 1

    def end(self, status: str, reason: str, state: State) -> None:
        """Pass over the end, since a run that fails also raises an error."""


def outside(mesh: Mesh, points: Array) -> str | None:
    """Return the first of some points that lies beyond a side that is not periodic, as text."""
    beyond = mesh.outside(np.where(mesh.wraps, np.mean(mesh.domain, axis=1), points))
    return describe_point(beyond[0]) if len(beyond) else None


def point_weights(mesh: Mesh, points: Array) -> sparse.csr_array:
    """Return the matrix that turns flat cell means into the values at points [point, axis].

    Along each axis it takes the polynomial that has the right mean in each of the nearest cells.
    """
    if place := outside(mesh, points):
        raise RunError(f"the data at {place} lie outside the domain")
    count = len(points)
    columns, weights = np.zeros((count, 1), np.intp), np.ones((count, 1))
    for axis in reversed(range(mesh.dimension)):
        n, width = mesh.cells[axis], min(STENCIL, mesh.cells[axis])
        position = (points[:, axis] - mesh.domain[axis][0]) / mesh.spacing[axis]
        first = np.floor(position).astype(np.intp) - width // 2
        first = first if mesh.wraps[axis] else first.clip(0, n - width)
        # The mean of each power of x in each cell of the stencil, whose middle is at x = 0.
        primitives = polynomial.polyvander(np.arange(width + 1) - width / 2, width)[:, 1:]
        means = np.diff(primitives, axis=0) / np.arange(1, width + 1)
        powers = polynomial.polyvander(position - first - width / 2, width - 1)
        own = np.einsum("pk,kc->pc", powers, np.linalg.inv(means))
        cells = (first[:, None] + np.arange(width)) % n
        columns = (columns[:, :, None] * n + cells[:, None, :]).reshape(count, -1)
        weights = (weights[:, :, None] * own[:, None, :]).reshape(count, -1)
    starts = np.arange(count + 1) * columns.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (count, mesh.size))
