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
from aggsim.errors import AggsimWarning, InputError, Interrupted, listening
from aggsim.problem.assembly import input_files
from aggsim.problem.parametric import ParametricProblem
from aggsim.storage.reader import open_result
from aggsim.storage.result import Result
from aggsim.storage.writer import edit_spec_text
from aggsim.studies.accuracy.estimate import estimate_in_memory, run_and_estimate
from aggsim.studies.accuracy.refinement import second_meshes
from aggsim.studies.accuracy.richardson import two_mesh_error
from aggsim.studies.fitting import folder as files
from aggsim.studies.fitting.columns import Picked
from aggsim.studies.fitting.free import FreeParameter, within_limits
from aggsim.studies.fitting.intervals import FitIntervals
from aggsim.studies.fitting.prediction import Predictor, RunRequest
from aggsim.studies.fitting.preparation import FitInput, prepare
from aggsim.studies.fitting.search import LeastSquaresSearch
from aggsim.studies.fitting.series import Series, rms
from aggsim.studies.fitting.start import covariance_from_start
from aggsim.studies.fitting.uncertainty import LinearisedFit
from aggsim.studies.folder import StudyFolder
from aggsim.workers import Workers

# The default limit on a search's runs is this times one more than the number of free parameters.
RUNS_PER_PARAMETER = 100
# SciPy may stop early if the parameters have left their first scales, and is started this often.
MAX_SEARCH_ROUNDS = 3
# The run that shows the discretisation error has at most this many times the cells.
MAX_FINER_MESH_COST = 4


class Fit(NamedTuple):
    """A finished fit, whether or not it has converged."""

    report: dict[str, Any]  # what `--json` prints
    failure: str | None  # why it has not converged
    data: list[Series]
    predicted: Array  # the model's value for each of the data, concatenated
    used: Mask  # which of them were fitted
    result: Result  # the run with the best values


def fit(
    document: Document,
    source: Any,
    free: list[FreeParameter],
    picked: Picked,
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
        opening = StudyFolder.open(folder, files.LAYOUT, force) if folder else None
        output = stack.enter_context(opening) if opening else None
        scratch = output.draft if output else stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(workers)
        notes: list[AggsimWarning] = []
        with listening(notes.append):
            prepared = prepare(document, source, picked, Path(scratch))
        spec = Spec(prepared.document)
        spec.release_warnings(notes)
        if output:
            inputs = [Path(document.name), *input_files(spec), *filter(None, [prepared.data_file])]
            output.start_afresh(inputs, [file.name for file in prepared.start_files])
        parametric = _parametric_problem(spec, free)

        def show(search: LeastSquaresSearch) -> None:
            progress(f"run {search.runs}: rms {search.rms:.4g} at {search.describe()}")

        predictor = Predictor(parametric, prepared.data, workers.threads)
        free = within_limits(free, parametric)
        search = LeastSquaresSearch(predictor, prepared.data, free, parametric.start, workers, show)
        max_runs = max_runs or RUNS_PER_PARAMETER * (len(free) + 1)
        try:
            linear = _find_best(search, max_runs)
            # The runs that follow are no part of the search, so its state is described first.
            best, message = parametric.spec(search.values), _failure_message(search, max_runs)
            from_start = covariance_from_start(linear, best, prepared.started_from_data)
            intervals = FitIntervals(linear, _grid_error(search, best), from_start)
            failure = None if intervals.has_converged else message
            fitted = parametric.document(search.values)
            result = _final_run(spec, fitted, prepared, output, bool(failure), workers.threads)
        except Interrupted as stop:
            stop.message = f"interrupted; the best values so far are {search.describe()}"
            raise
        spec = spec.with_defaults({"scheme": best.keys.scheme})
        intervals.give_warnings(spec)
        report = _report(search, intervals, list(spec.warned))
        found = Fit(report, failure, search.data, search.best.values, search.used, result)
        return _save(found, output, draw) if output else found


def _save(found: Fit, folder: StudyFolder, draw: Callable[[Fit, Path], object] | None) -> Fit:
    """Commit a fit to its folder and then add its picture. Return it with the committed run."""
    folder.write_json(files.REPORT, found.report)
    rows = files.residual_rows(found.data, found.predicted, found.used, found.result.mesh.dimension)
    folder.write_csv(files.RESIDUALS, rows)
    folder.commit()
    found = found._replace(result=open_result(folder.path / files.RUN))
    if draw:
        draw(found, folder.draft / files.PICTURE)
        folder.commit()
    return found


def _parametric_problem(spec: Spec, free: list[FreeParameter]) -> ParametricProblem:
    """Return the experiment as a function of its free parameters, which start within bounds."""
    numbers = [find_number(spec, one.name) for one in free]
    for number in numbers:
        if number.key == ("final_time",):
            raise spec.error(number.key, "the data set this, so it cannot be fitted")
    spec = Spec(spec.document.changed({}), [])
    if spec.keys.tolerance is not None:
        # The mesh that meets the tolerance at the start serves for all runs.
        spec = spec.changed({"grid.cells": estimate_in_memory(spec).mesh.cells})
    names = [one.name for one in free]
    parametric = ParametricProblem(spec, names)
    pairs = list(zip(free, parametric.start, strict=True))
    for (one, start), key in zip(pairs, parametric.keys, strict=True):
        if not one.low <= start <= one.high:
            cause = f"the fit starts from {start:g}, outside the bounds {one.low:g} to {one.high:g}"
            raise spec.error(key, f"{cause}; change it here or with --set")
    if all(parametric.start):
        return parametric
    # A term that starts at 0 must still count in the choice of the scheme.
    typical = [start or one.scale(0) * (1 if one.high > 0 else -1) for one, start in pairs]
    try:
        return ParametricProblem(spec, names, typical)
    except InputError:
        return parametric


def _find_best(search: LeastSquaresSearch, max_runs: int) -> LinearisedFit:
    """Improve the values until they have converged or cannot, and linearise the model there."""
    count, wanted = int(search.used.sum()), len(search.free)
    if count <= wanted:
        cause = f"the data have {count} value(s) to fit, and more than {wanted} are needed"
        raise InputError(f"--free: {cause}")
    if len(search.data) > 1 and any(series.errors is None for series in search.data):
        search.minimise(max_runs)
        search.reweight_by_scatter()
    for _ in range(MAX_SEARCH_ROUNDS):
        search.minimise(max_runs)
        linear = LinearisedFit(search)
        if linear.has_converged() or search.runs >= max_runs:
            break
    return linear


def _grid_error(search: LeastSquaresSearch, spec: Spec) -> Array | None:
    """Return the discretisation error of each predicted value, or None if the finer run fails."""
    finer = second_meshes(spec.mesh, MAX_FINER_MESH_COST)[0]
    (run,) = search.run([RunRequest(tuple(search.values), cells=finer.cells)])
    if run is None:
        return None
    return two_mesh_error(search.best.values - run.values, spec.mesh, finer, spec.keys.order or 2)


def _failure_message(search: LeastSquaresSearch, max_runs: int) -> str:
    """Return the message for a search that has not converged."""
    if search.runs >= max_runs:
        cause = "it has used up its runs; start it from these values, or raise --max-runs"
    elif search.failures:
        cause = f"runs near there fail, such as with: {search.failures[-1]}"
    else:
        cause = "no step improves on that, although the slope says that one should; "
        cause += "try other starting values, bounds, or more cells"
    return f"the fit has not converged. It got as far as {search.describe()}, but {cause}"


def _final_run(
    spec: Spec,
    fitted: Document,
    prepared: FitInput,
    folder: StudyFolder | None,
    has_failed: bool,
    threads: int,
) -> Result:
    """Run the fitted config, into the folder if there is one, and pass its warnings to `spec`."""
    notes: list[AggsimWarning] = []
    if folder:
        state = "NOT CONVERGED: the last values of a fit" if has_failed else "Fitted"
        remark = f"{state} to {prepared.data_file.name if prepared.data_file else 'data'}."
        files.write_config(fitted, folder, prepared.start_files, remark)
        path = folder.draft / files.RUN
        run_and_estimate(Spec(fitted.changed({"output.file": path}), notes), path, threads=threads)
        edit_spec_text(path, folder.without_draft)
        result = open_result(path)
    else:
        result = estimate_in_memory(Spec(fitted, notes), threads)
    spec.release_warnings(notes)
    return result


def _report(
    search: LeastSquaresSearch, intervals: FitIntervals, warnings: list[str]
) -> dict[str, Any]:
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
        "warnings": warnings,
    }
