"""A fit from start to finish: the search, its checks, and what it leaves behind."""

import contextlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.config.numbers import find_number
from aggsim.errors import AggsimWarning, InputError, Interrupted, listening
from aggsim.problem.assembly import input_files
from aggsim.problem.rebinding import Rebinding
from aggsim.storage.reader import open_result
from aggsim.storage.result import Result
from aggsim.storage.writer import edit_spec_text
from aggsim.studies.accuracy.estimate import estimate_in_memory, run_and_estimate
from aggsim.studies.fitting import folder as files
from aggsim.studies.fitting.columns import Picked
from aggsim.studies.fitting.free import Free, within_limits
from aggsim.studies.fitting.prediction import Predictor, Trial
from aggsim.studies.fitting.preparation import Prepared, prepare
from aggsim.studies.fitting.search import Search
from aggsim.studies.fitting.series import Series, rms, spans
from aggsim.studies.fitting.start import covariance_from_start
from aggsim.studies.fitting.uncertainty import Linearisation
from aggsim.studies.fitting.verdict import Verdict
from aggsim.studies.folder import StudyFolder
from aggsim.workers import Workers

# The runs that a search may take by default, for each free number and one more.
RUNS_FOR_EACH = 100
# SciPy may stop early if the numbers have left their first sizes, and is started this often.
MOST_ROUNDS = 3
# The factor on the cells of the run that shows the grid's error, by dimension.
REFINEMENT = {1: 2.0, 2: 2.0, 3: 1.5}


class Fit(NamedTuple):
    """A finished fit, whether or not it has converged."""

    report: dict[str, Any]  # what `--json` prints
    failure: str | None  # why it has not converged
    data: list[Series]
    predicted: Array  # the model's value for each of the data, joined end to end
    used: NDArray[np.bool_]  # which of them were fitted
    result: Result  # the run with the best values


def fit(
    document: Document,
    source: Any,
    free: list[Free],
    picked: Picked,
    workers: Workers,
    folder: Path | None = None,
    force: bool = False,
    most_runs: int | None = None,
    progress: Callable[[str], None] = lambda _: None,
    draw: Callable[[Fit, Path], object] | None = None,
) -> Fit:
    """Fit some numbers of an experiment to data, and write the outcome into any folder.

    `source` is a table, a result, or the path of one. `progress` is told how the search stands.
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
        rebinding = _rebinding(spec, free)

        def tell(search: Search) -> None:
            progress(f"run {search.runs}: rms {search.rms:.4g} at {search.describe()}")

        predictor = Predictor(rebinding, prepared.data, workers.threads)
        free = within_limits(free, rebinding)
        search = Search(predictor, prepared.data, free, rebinding.start, workers, tell)
        most_runs = most_runs or RUNS_FOR_EACH * (len(free) + 1)
        try:
            linear = _find_best(search, most_runs)
            is_spent, best = search.runs >= most_runs, rebinding.spec(search.values)
            last_failure = search.failures[-1:]
            from_start = covariance_from_start(search, linear, best, prepared.started_from_data)
            verdict = Verdict(search, linear, _grid_error(search, best), from_start)
            failure = None if verdict.has_converged else _failure(search, is_spent, last_failure)
            fitted = rebinding.document(search.values)
            result = _final_run(spec, fitted, prepared, output, bool(failure), workers.threads)
        except Interrupted as stop:
            stop.message = f"interrupted; the best values so far are {search.describe()}"
            raise
        spec = spec.with_defaults({"scheme": best.keys.scheme})
        verdict.give_warnings(spec)
        report, used = _report(search, verdict, list(spec.warned)), search.weights > 0
        found = Fit(report, failure, search.data, search.best.values, used, result)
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


def _rebinding(spec: Spec, free: list[Free]) -> Rebinding:
    """Return the experiment with its free numbers as variables, which start within their bounds."""
    numbers = [find_number(spec, one.name) for one in free]
    for number in numbers:
        if number.key == ("final_time",):
            raise spec.error(number.key, "the data set this, so it cannot be fitted")
    spec = Spec(spec.document.changed({}), [])
    if spec.keys.tolerance is not None:
        # The grid that meets the tolerance at the start serves for all trials.
        spec = spec.changed({"grid.cells": estimate_in_memory(spec).mesh.cells})
    names = [one.name for one in free]
    rebinding = Rebinding(spec, names)
    pairs = list(zip(free, rebinding.start, strict=True))
    for (one, start), key in zip(pairs, rebinding.keys, strict=True):
        if not one.low <= start <= one.high:
            cause = f"the fit starts from {start:g}, outside the bounds {one.low:g} to {one.high:g}"
            raise spec.error(key, f"{cause}; change it here or with --set")
    if all(rebinding.start):
        return rebinding
    # A term that starts at 0 must have its say in the choice of the scheme.
    typical = [start or one.size(0) * (1 if one.high > 0 else -1) for one, start in pairs]
    try:
        return Rebinding(spec, names, typical)
    except InputError:
        return rebinding


def _find_best(search: Search, most_runs: int) -> Linearisation:
    """Improve the values until they have converged or cannot, and linearise the model there."""
    count, wanted = int(np.sum(search.weights > 0)), len(search.free)
    if count <= wanted:
        cause = f"the data have {count} value(s) to fit, and more than {wanted} are needed"
        raise InputError(f"--free: {cause}")
    if len(search.data) > 1 and any(series.errors is None for series in search.data):
        search.descend(most_runs)
        search.balance()
    for _ in range(MOST_ROUNDS):
        search.descend(most_runs)
        linear = Linearisation(search)
        if linear.has_converged() or search.runs >= most_runs:
            break
    return linear


def _grid_error(search: Search, spec: Spec) -> Array | None:
    """Return the grid's error in each predicted value, or None if the finer run fails."""
    factor = REFINEMENT[spec.dimension]
    (finer,) = search.run([Trial(tuple(search.values), refinement=factor)])
    # Richardson's estimate for order 2 is within a half of that for any order from 1 up.
    return None if finer is None else (search.best.values - finer.values) / (1 - factor**-2)


def _failure(search: Search, is_spent: bool, last_failure: list[str]) -> str:
    """Return the message for a search that has not converged."""
    if is_spent:
        cause = "it has used up its runs; start it from these values, or raise --max-runs"
    elif last_failure:
        cause = f"runs near there fail, such as with: {last_failure[0]}"
    else:
        cause = "no step improves on that, although the slope says that one should; "
        cause += "try other starting values, bounds, or more cells"
    return f"the fit has not converged. It got as far as {search.describe()}, but {cause}"


def _final_run(
    spec: Spec,
    fitted: Document,
    prepared: Prepared,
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


def _report(search: Search, verdict: Verdict, warnings: list[str]) -> dict[str, Any]:
    """Return the outcome of a fit as JSON."""
    misses, used = search.best.values - search.measured, search.weights > 0
    return {
        "parameters": verdict.parameters(),
        "correlations": verdict.correlations(),
        "rms": search.rms,
        "quantities": {
            series.name: {
                "values": int(used[span].sum()),
                "rms": rms(misses[span][used[span]]),
                "has_errors": series.errors is not None,
            }
            for series, span in zip(search.data, spans(search.data), strict=True)
        },
        "converged": verdict.has_converged,
        "runs": search.runs,
        "failed_runs": len(search.failures),
        "warnings": warnings,
    }
