"""A convergence study: each scheme on each mesh, against a reference."""

import math
import operator
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.config.numbers import value_at
from aggsim.config.schema import SCHEMES
from aggsim.config.stored import SCHEME_KEYS
from aggsim.config.unused import warn_of_unused_overrides
from aggsim.distances.metrics import Distance, distance_of_states, require_metric
from aggsim.engine.normal_form import Reaction
from aggsim.errors import AggsimWarning, InputError, warn_once_each
from aggsim.mesh import Mesh
from aggsim.problem import resources
from aggsim.problem.assembly import input_files
from aggsim.simulation import Simulation, run_in_memory
from aggsim.studies.convergence import references
from aggsim.workers import Workers

Value = TypeVar("Value")


class ConvergenceRow(NamedTuple):
    """The error of one scheme on one mesh, with its observed order and its running time."""

    scheme: str
    cells: int
    error: Distance
    order: float | None  # against the row before
    seconds: float


class ConvergenceStudy(NamedTuple):
    """The outcome of a convergence study: a row for each scheme on each mesh."""

    title: str
    metric: str
    reference: str
    final_time: float
    rows: list[ConvergenceRow]

    def records(self) -> list[dict[str, Any]]:
        """Return the rows as plain dictionaries, with the bounds of each inexact error."""
        return [
            row._asdict() | {"error": float(row.error)} | row.error.bounds() for row in self.rows
        ]

    def by_scheme(self) -> dict[str, list[ConvergenceRow]]:
        """Return the rows grouped by the name of their scheme."""
        schemes = dict.fromkeys(row.scheme for row in self.rows)
        return {name: [row for row in self.rows if row.scheme == name] for name in schemes}


class _TimedRun(NamedTuple):
    """The final densities of one run, with its running time and its warnings."""

    rho: Array
    seconds: float
    notes: list[AggsimWarning]


def _solve(document: Document, threads: int, scheme: str, mesh: Mesh) -> _TimedRun:
    """Run an experiment with one named scheme on one mesh."""
    changes = SCHEMES.get(scheme, {}) | {"output.snapshots": 2, "stop_when_steady": None}
    notes: list[AggsimWarning] = []
    spec, started = Spec(document.changed(changes), notes), time.perf_counter()
    rho = run_in_memory(spec, threads, mesh=mesh).densities(-1)
    return _TimedRun(rho, time.perf_counter() - started, notes)


def _require_usable_metric(spec: Spec) -> None:
    """Raise InputError if the study's metric does not apply to the model."""
    metric, key = spec.keys.convergence.metric, ("convergence", "metric")
    try:
        require_metric(metric, spec.mesh)
    except InputError as misfit:
        raise spec.error(key, str(misfit)) from None
    if metric == "d2" and not spec.keeps_mass:
        why = "a reaction does" if spec.has(Reaction) else "open sides do"
        raise spec.error(key, f"d2 needs equal masses, which {why} not leave; use d1 or l1")
    if metric in ("d1", "d2") and not spec.mixture().all_densities:
        raise spec.error(key, f"{metric} moves mass, which a signed species does not have; use l1")


def _ignored_keys(spec: Spec) -> dict[str, str]:
    """Return the keys that a study passes over, each with the cause."""
    ignored = dict.fromkeys(
        ("output", "measures", "stop_when_steady"), "only the densities at the final time count"
    )
    ignored |= {"convergence": "", "tolerance": "the study has its own grids"}
    if names := spec.keys.convergence.schemes:
        fixed = set.intersection(*(set(SCHEMES[name]) for name in names))
        ignored |= dict.fromkeys(SCHEME_KEYS, "")
        ignored |= dict.fromkeys(fixed, "convergence.schemes or --schemes names the schemes")
    if spec.dimension == 1 and value_at(spec.document.tree, ("convergence", "cells")):
        ignored["grid.cells"] = "convergence.cells or --cells names the grids"
    return ignored


def run_study(
    spec: Spec, workers: Workers, progress: Callable[[float], Any] = lambda _: None
) -> ConvergenceStudy:
    """Run each scheme on each mesh, and return the errors and orders against the reference.

    `progress` is called with the fraction of the work that is done.
    """
    notes: list[AggsimWarning] = []
    spec = Spec(spec.document, notes)
    warn_of_unused_overrides(spec, _ignored_keys(spec))
    if spec.keys.agents:
        advice = "set `agents: off`, or sweep agents.count"
        raise spec.error(("agents",), f"their chance does not fall with the cells; {advice}")
    settings, base = spec.keys.convergence, spec.mesh
    meshes = [references.with_cells_along_x(base, n) for n in settings.cells or []]
    _require_usable_metric(spec)
    resources.require_memory(spec, meshes[-1], ("convergence", "cells"))
    # A fault in the experiment should not be reported as one of its reference.
    spec = Simulation(spec, 1, meshes[0]).spec
    # The experiment's own scheme may have no short name, as the paper's flux at order 4 has none.
    schemes = spec.keys.convergence.schemes or [f"{spec.keys.scheme}{spec.keys.order}"]
    reference = references.choose_reference(spec, base, meshes[-1].cells[0])
    if finer := reference.finer_mesh:
        resources.require_memory(spec, finer, references.REFERENCE_KEY)
    known = {mesh: reference.density(mesh) for mesh in meshes if reference.density}

    with workers:
        workers.require_shared(input_files(spec))
        # The longest first, so that no worker is left with one at the end.
        order = [(scheme, mesh) for mesh in [finer, *meshes[::-1]] if mesh for scheme in schemes]
        runs = [partial(_solve, spec.document, workers.threads, *case) for case in order]
        costs = [mesh.size * mesh.cells[0] for _, mesh in order]
        # Progress counts the runs as nine tenths of the work, and the distances as the rest.
        solved = _results_in_order(workers, runs, costs, lambda done: progress(0.9 * done))
        solutions = dict(zip(order, solved, strict=True))

        cases = [(scheme, mesh) for scheme in schemes for mesh in meshes]
        distances = []
        for scheme, mesh in cases:
            rho = solutions[scheme, mesh].rho
            if finer:
                truth = finer.transfer(solutions[scheme, finer].rho, mesh)
            else:
                rho, truth = rho.sum(axis=0, keepdims=True), known[mesh][np.newaxis]
            distances.append(partial(distance_of_states, settings.metric, rho, truth, mesh))
        costs = [mesh.size for _, mesh in cases]
        errors = _results_in_order(
            workers, distances, costs, lambda done: progress(0.9 + done / 10)
        )

    warn_once_each([*notes, *(note for solution in solved for note in solution.notes)])
    rows: list[ConvergenceRow] = []
    mass = sum(meshes[-1].integrate(solutions[cases[-1]].rho))
    round_off = 1e-13 * mass * max(base.lengths)  # errors below it have no order
    for (scheme, mesh), error in zip(cases, errors, strict=True):
        cells, rate = mesh.cells[0], None
        if rows and rows[-1].scheme == scheme and min(error, rows[-1].error) > round_off:
            rate = math.log(rows[-1].error / error) / math.log(cells / rows[-1].cells)
        rows.append(ConvergenceRow(scheme, cells, error, rate, solutions[scheme, mesh].seconds))
    title = spec.keys.title or ""
    return ConvergenceStudy(
        title, settings.metric, reference.description, spec.keys.final_time, rows
    )


def _results_in_order(
    workers: Workers,
    tasks: Sequence[Callable[[], Value]],
    costs: Sequence[int],
    progress: Callable[[float], Any],
) -> list[Value]:
    """Return the workers' results in the order of the tasks, and raise the first failure."""
    values: dict[int, Value] = {}
    for index, value in workers.map(operator.call, tasks):
        if isinstance(value, Exception):
            raise value
        values[index] = value
        progress(sum(costs[done] for done in values) / sum(costs))
    return [values[index] for index in range(len(tasks))]
