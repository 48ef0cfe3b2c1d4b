"""A fit from start to finish: the search, its checks, and the files that it writes."""

import contextlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from aggsim.arrays import Array, Mask
from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.config.numbers import find_number
from aggsim.config.unused import warn_of_unused_overrides
from aggsim.errors import AggsimWarning, InputError, Interrupted, RunError, capturing_warnings
from aggsim.problem.assembly import input_files
from aggsim.problem.parametric import ParametricProblem
from aggsim.signals import uninterrupted
from aggsim.storage.reader import open_result
from aggsim.storage.result import Result
from aggsim.storage.writer import edit_spec_text
from aggsim.studies.accuracy.estimate import estimate_in_memory, run_and_estimate
from aggsim.studies.accuracy.refinement import candidate_comparison_meshes
from aggsim.studies.accuracy.richardson import two_mesh_error
from aggsim.studies.fitting import folder as files
from aggsim.studies.fitting.columns import PickedColumns
from aggsim.studies.fitting.free import FreeParameter, with_bounds_from_schema
from aggsim.studies.fitting.intervals import FitIntervals
from aggsim.studies.fitting.prediction import RunRequest
from aggsim.studies.fitting.preparation import prepare
from aggsim.studies.fitting.search import LeastSquaresSearch
from aggsim.studies.fitting.series import MeasuredSeries, rms
from aggsim.studies.fitting.start import covariance_from_start
from aggsim.studies.fitting.uncertainty import LinearisedFit
from aggsim.studies.folder import StudyFolder, fingerprint
from aggsim.workers import Workers

# SciPy may stop early if the parameters have left their first scales, and is started this often.
MAX_SEARCH_ROUNDS = 3
# The run that shows the discretisation error has at most this many times the cells.
MAX_FINER_MESH_COST = 4


class Fit(NamedTuple):
    """A finished fit, whether or not it has converged."""

    report: dict[str, Any]  # what `--json` prints
    failure: str | None  # why it has not converged
    data: list[MeasuredSeries]
    predicted: Array  # the model's value for each of the data, concatenated
    used: Mask  # which of them were fitted
    result: Result  # the run with the best values


def fit(
    document: Document,
    source: Any,
    free: list[FreeParameter],
    picked: PickedColumns,
    workers: Workers,
    folder: Path | None = None,
    force: bool = False,
    max_runs: int | None = None,
    progress: Callable[[str], None] = lambda _: None,
    draw: Callable[[Fit, Path], object] | None = None,
) -> Fit:
    """Fit some numbers of an experiment to data, and write the outcome into any folder.

    `source` is a table, a result, or the path of one. `progress` gets a line after each run.
    `draw` saves a picture of the fit at a path.
    """
    with contextlib.ExitStack() as stack:
        output = folder and stack.enter_context(StudyFolder.open(folder, files.LAYOUT, force))
        scratch = output.draft if output else stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(workers)
        notes: list[AggsimWarning] = []
        with capturing_warnings(notes.append):
            prepared = prepare(document, source, picked, Path(scratch))
        spec = Spec(prepared.document)
        spec.release_warnings(notes)
        timed = dict.fromkeys(
            ("final_time", "stop_when_steady", "output"), "the data set the times"
        )
        warn_of_unused_overrides(spec, timed, document)
        if output:
            inputs = [Path(document.name), *input_files(spec), *filter(None, [prepared.data_file])]
            values = [series.values.tolist() for series in prepared.data]
            work = fingerprint(map(repr, (document.tree, values, free, picked, max_runs, force)))
            output.start_afresh(inputs, [file.name for file in prepared.start_files], work)
        parametric = _parametric_problem(spec, free)
        free = with_bounds_from_schema(free, parametric)
        search = LeastSquaresSearch(parametric, prepared.data, free, workers, max_runs, progress)
        try:
            linear = _minimise_and_linearise(search)
            # The runs that follow are no part of the search, so its state is described first.
            best, message = parametric.spec(search.values), _failure_message(search)
            from_start = covariance_from_start(linear, best, prepared.started_from_data)
            intervals = FitIntervals(linear, _grid_error(search, best), from_start)
            failure = None if intervals.has_converged else message
            fitted = parametric.document(search.values)
            with spec.capturing_warnings():
                if output:
                    files.write_config(fitted, output, prepared, has_failed=bool(failure))
                    result = _run_fitted_config(output, fitted, workers.threads)
                else:
                    result = estimate_in_memory(Spec(fitted), workers.threads)
        except Interrupted as stop:
            stop.message = f"interrupted; the best values so far are {search.describe()}"
            raise
        spec = spec.with_defaults({"scheme": best.keys.scheme})
        intervals.give_warnings(spec)
        report = _json_report(search, intervals, spec)
        found = Fit(report, failure, search.data, search.best.values, search.used, result)
        return _save(found, output, draw) if output else found


def _save(found: Fit, folder: StudyFolder, draw: Callable[[Fit, Path], object] | None) -> Fit:
    """Commit a fit to its folder, and return it with the committed run."""
    with uninterrupted():
        folder.write_json(files.REPORT, found.report)
        dimension = found.result.mesh.dimension
        rows = files.residual_rows(found.data, found.predicted, found.used, dimension)
        folder.write_csv(files.RESIDUALS, rows)
        try:
            if draw:
                draw(found, folder.draft / files.PICTURE)
        except Exception as error:
            if not isinstance(
                error, RunError
            ):  # a picture that cannot be drawn must not cost the fit
                folder.commit()
            raise
        folder.commit()
    return found._replace(result=open_result(folder.path / files.RUN))


def _parametric_problem(spec: Spec, free: list[FreeParameter]) -> ParametricProblem:
    """Return the experiment as a function of its free parameters, which start within bounds."""
    names = [one.name for one in free]
    if ("final_time",) in [find_number(spec, name).key for name in names]:
        raise spec.error(("final_time",), "the data set this, so it cannot be fitted")
    spec = Spec(spec.document.changed({}), [])
    if spec.keys.tolerance is not None:
        # The mesh that meets the tolerance at the start serves for all runs.
        spec = spec.changed({"grid.cells": estimate_in_memory(spec).mesh.cells})
    parametric = ParametricProblem(spec, names)
    pairs = list(zip(free, parametric.start, strict=True))
    for (one, start), key in zip(pairs, parametric.keys, strict=True):
        if not one.low <= start <= one.high:
            cause = f"the fit starts from {start:g}, outside the bounds {one.low:g} to {one.high:g}"
            raise spec.error(key, f"{cause}; change it here or with --set")
    if not all(parametric.start):
        # A term that starts at 0 must still count in the choice of the scheme.
        typical = [start or one.scale(0) * (1 if one.high > 0 else -1) for one, start in pairs]
        with contextlib.suppress(InputError):
            return ParametricProblem(spec, names, typical)
    return parametric


def _minimise_and_linearise(search: LeastSquaresSearch) -> LinearisedFit:
    """Improve the values until they have converged or cannot, and linearise the model there."""
    count, wanted = int(search.used.sum()), len(search.free)
    if count <= wanted:
        cause = f"the data have {count} value(s) to fit, and more than {wanted} are needed"
        raise InputError(f"--free: {cause}")
    if len(search.data) > 1 and any(series.errors is None for series in search.data):
        search.minimise()
        search.reweight_by_scatter()
    for _ in range(MAX_SEARCH_ROUNDS):
        search.minimise()
        linear = LinearisedFit(search)
        if linear.has_converged() or search.runs >= search.max_runs:
            break
    return linear


def _grid_error(search: LeastSquaresSearch, spec: Spec) -> Array | None:
    """Return the discretisation error of each predicted value, or None if the finer run fails."""
    finer = candidate_comparison_meshes(spec.mesh, MAX_FINER_MESH_COST)[0]
    (run,) = search.run([RunRequest(search.values, cells=finer.cells)])
    if run is None:
        return None
    return two_mesh_error(search.best.values - run.values, spec.mesh, finer, spec.keys.order or 2)


def _failure_message(search: LeastSquaresSearch) -> str:
    """Return the message for a search that has not converged."""
    if search.runs >= search.max_runs:
        cause = "it has used up its runs; start it from these values, or raise --max-runs"
    elif search.failures:
        cause = f"runs near there fail, such as with: {search.failures[-1]}"
    else:
        cause = "no step improves on that, although the slope says that one should; "
        cause += "try other starting values, bounds, or more cells"
    return f"the fit has not converged. It got as far as {search.describe()}, but {cause}"


def _run_fitted_config(folder: StudyFolder, fitted: Document, threads: int) -> Result:
    """Run the fitted config into the folder's draft, as if it were run in the folder itself."""
    path = folder.draft / files.RUN
    run_and_estimate(Spec(fitted.changed({"output.file": files.RUN})), path, threads=threads)
    edit_spec_text(path, folder.without_draft)
    return open_result(path)


def _json_report(search: LeastSquaresSearch, intervals: FitIntervals, spec: Spec) -> dict[str, Any]:
    """Return the outcome of a fit as JSON."""
    return {
        "parameters": intervals.parameters(),
        "correlations": intervals.correlations(),
        "rms": search.rms,
        "quantities": {
            series.name: {
                "values": int(search.used[span].sum()),
                "rms": rms(search.misfits[span][search.used[span]]),
                "has_errors": series.errors is not None,
            }
            for series, span in search.parts
        },
        "converged": intervals.has_converged,
        "runs": search.runs,
        "failed_runs": len(search.failures),
        "warnings": list(spec.warned),
    }
