"""Many runs of one experiment, into a folder."""

import contextlib
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from aggsim import host
from aggsim.config.checked import Spec
from aggsim.errors import (
    AggsimError,
    AggsimWarning,
    InputError,
    Interrupted,
    RunError,
    capturing_warnings,
    warn_once_each,
)
from aggsim.problem import resources
from aggsim.signals import deferred_signals
from aggsim.simulation import Simulation, restart_point
from aggsim.storage import layout
from aggsim.storage.lock import STALE_LOCK_SECONDS, FileLocked, is_held
from aggsim.storage.reader import UnreadableFile, is_result, open_result
from aggsim.studies.accuracy.estimate import run_and_estimate
from aggsim.studies.folder import StudyFolder, set_aside
from aggsim.studies.sweep import carry
from aggsim.studies.sweep.clock import Stopwatch
from aggsim.studies.sweep.plan import PlannedRun
from aggsim.studies.sweep.record import LAYOUT, PICTURE, RECORD, SweepRecord, curves
from aggsim.studies.sweep.summary import PENDING, SUMMARY, RunReport, Summary
from aggsim.workers import Workers
from aggsim.workers.tasks import WorkerDied

# How long a run waits for the worker that had it before to let go of its file.
LOCK_WAIT_SECONDS = STALE_LOCK_SECONDS + 30
# How long a sweep that is cut short waits for its runs to save their state.
SAVE_WAIT_SECONDS = 10


class _SweepTask(NamedTuple):
    """One run of a sweep, as it is sent to a worker."""

    run: PlannedRun
    threads: int
    estimate: bool
    token: Path  # a file whose existence shows a worker that it shares the folder and may go on
    to_replace: tuple[int, int] | None = None  # the size and time of a file that is to be replaced
    too_large: Exception | None = None  # the memory error or crash that its set-up caused

    @property
    def stopwatch(self) -> Stopwatch:
        """The timer that gives the run's working time even if it does not finish."""
        return Stopwatch(self.token, self.run.path)

    def replacing_file(self) -> "_SweepTask":
        """Return the task with its run's file, as that is now, marked to be replaced."""
        return self._replace(to_replace=_size_and_mtime(self.run.path))

    def starts_afresh(self) -> bool:
        """Whether the run's file is missing, or is still the one that is to be replaced.

        Once it has been replaced, a later worker resumes it.
        """
        return _size_and_mtime(self.run.path) in (None, self.to_replace)


class _RunOutcome(NamedTuple):
    """What a worker sends back: its working time, its warnings, and whether it replaced a file."""

    seconds: float = 0.0
    notes: Sequence[AggsimWarning] = ()
    replaced: bool = False


def _size_and_mtime(path: Path) -> tuple[int, int] | None:
    """Return a file's size and time of last change, or None if there is no file."""
    with contextlib.suppress(OSError):
        return (found := path.stat()).st_size, found.st_mtime_ns
    return None


def _disk_needed(task: _SweepTask) -> float:
    """Return the bytes of disk that a run still needs, and raise if it cannot start."""
    spec, path = Spec(task.run.document, []), task.run.path
    size = resources.estimated_output_bytes(spec, spec.mesh, 0)
    if not (task.starts_afresh() or task.run.previous):
        with contextlib.suppress(UnreadableFile):  # that run will fail, and the others need not
            restart_point(spec, path, open_result(path))
            return max(0, size - path.stat().st_size)
    Simulation(spec, 1)
    return max(0, size - (_size_and_mtime(path) or (0, 0))[0])


def _run(task: _SweepTask) -> _RunOutcome:
    """Start, resume or skip one run of a sweep, on a worker."""
    if not task.token.exists():
        raise RunError(f"its worker does not share the folder {task.run.path.parent}")
    if task.too_large:
        raise task.too_large
    notes: list[AggsimWarning] = []
    document = carry.starting_document(task.run)
    if task.run.previous and not task.starts_afresh() and carry.is_stale(document, task.run.path):
        found = open_result(task.run.path)
        is_whole = found.error_estimate is not None or not task.estimate
        if found.status == layout.FINISHED and is_whole and carry.has_same_start(document, found):
            return _RunOutcome()
        task = task.replacing_file()
    spec, started = Spec(document, notes), time.monotonic()
    looked, earlier = started, task.stopwatch.start()

    def is_cancelled(_: float) -> bool:
        # A signal to the sweep does not reach a cluster's workers. They look for its token instead,
        # but only four times a second, to spare the file system.
        nonlocal looked
        if time.monotonic() - looked < 0.25:
            return False
        looked = time.monotonic()
        return not task.token.exists()

    while True:
        try:
            force = task.to_replace is not None and task.starts_afresh()
            if force and task.run.path.is_file() and not is_result(task.run.path):
                notes.append(set_aside(task.run.path))
            options = (force, not force, task.threads, is_cancelled, task.estimate)
            outcome = run_and_estimate(spec, task.run.path, *options, keep_additions=True)
            return _RunOutcome(earlier + (outcome.seconds if outcome.steps else 0), notes, force)
        except FileLocked:
            if time.monotonic() - started > LOCK_WAIT_SECONDS or not task.token.exists():
                raise
            time.sleep(0.2)
        except UnreadableFile as damage:
            raise RunError(f"{damage}; delete it to run it again") from None
        except Interrupted:
            if task.token.exists():
                raise
            raise RunError("the sweep was cancelled") from None


def run_sweep(
    runs: Sequence[PlannedRun],
    folder: Path,
    workers: Workers,
    record: SweepRecord,
    progress: Callable[[float], object],
    force: bool,
    estimate: bool,
    draw: Callable[[Path, list[RunReport]], object],
) -> list[RunReport]:
    """Carry out the planned runs on the workers, write summary.csv, and return their reports.

    Finished runs are skipped and the others resumed, unless `force` starts all afresh.
    `draw` saves the picture of the reports in the folder that it is given.
    """
    chains = curves(record.variations, True)[1] if record.carry else []
    for chain in chains:
        carry.require_carried_key_matters([runs[index] for index in chain])
    successors = {index: index + 1 for chain in chains for index in chain[:-1]}
    with StudyFolder.open(folder, LAYOUT, force) as output, output.resumable():
        inputs = sorted({file for run in runs for file in run.inputs})
        if (folder / SUMMARY).exists() and SUMMARY not in output.own_files():
            output.start_afresh(inputs)
        token = output.draft / f".sweep-{uuid.uuid4().hex}"
        output.write_text(token.name, "")
        with workers:
            workers.require_shared([token, *filter(Path.exists, inputs)])
            tasks = [_SweepTask(run, workers.threads, estimate, token) for run in runs]
            if force:
                tasks = [task.replacing_file() for task in tasks]
            tasks, summary = _validate_tasks(tasks, folder, workers), Summary(output, runs)
            if record.carry or runs[0].measures or summary.holds_other_sweeps:
                output.write_json(RECORD, record._asdict())
            else:  # the summary has all that a picture needs
                output.remove(RECORD)
            reports = [
                RunReport(seconds=0 if force else summary.earlier_seconds(run)) for run in runs
            ]
            output.remove(PICTURE)
            notes = _run_all(tasks, successors, workers, reports, summary, progress)
        draw(output.draft, reports)
        output.commit()
    with capturing_warnings(notes.append):
        carry.warn_if_unstable_state_persists(record, runs, reports)
    warn_once_each(notes, listed_in=SUMMARY)
    return reports


def _run_all(
    tasks: Sequence[_SweepTask],
    successors: dict[int, int],
    workers: Workers,
    reports: list[RunReport],
    summary: Summary,
    progress: Callable[[float], object],
) -> list[AggsimWarning]:
    """Run the tasks, keep the reports and the summary up to date, and return the runs' warnings."""
    notes, written = list[AggsimWarning](), 0.0
    try:
        summary.write(reports)  # the old rows must go before the files that they describe
        with contextlib.closing(workers.map(_run, tasks, successors)) as outcomes:
            for done, (index, outcome) in enumerate(outcomes, start=1):
                reports[index] = _report(tasks[index], reports[index].seconds, outcome)
                tasks[index].stopwatch.discard()
                notes += [] if isinstance(outcome, Exception) else outcome.notes
                while isinstance(outcome, Exception) and index in successors:
                    index = successors[index]
                    reports[index] = RunReport(layout.FAILED, reason="a run before it failed")
                progress(done / len(tasks))
                # The whole summary is rewritten, so at most once a second.
                if time.monotonic() - written > 1:
                    summary.write(reports)
                    written = time.monotonic()
    finally:
        with deferred_signals() as signals:
            tasks[0].token.unlink(missing_ok=True)
            _report_unfinished(tasks, reports, signals)
            summary.write(reports)
    return notes


def _report_unfinished(
    tasks: Sequence[_SweepTask], reports: list[RunReport], signals: list[int]
) -> None:
    """Fill in the reports that are pending when a sweep is cut short, from the runs' files."""
    deadline = time.monotonic() + SAVE_WAIT_SECONDS
    for index, task in enumerate(tasks):
        if reports[index].status == PENDING:
            while is_held(task.run.path) and time.monotonic() < deadline and not signals:
                time.sleep(0.05)
            if not task.starts_afresh() and _belongs_to_this_sweep(task.run, reports[index - 1]):
                so_far = _RunOutcome(task.stopwatch.seconds())
                reports[index] = _report(task, reports[index].seconds, so_far)


def _belongs_to_this_sweep(run: PlannedRun, before: RunReport) -> bool:
    """Whether a run's file belongs to this sweep, and not to a chain that has changed since."""
    if run.previous is None:
        return True
    with contextlib.suppress(InputError):
        return before.status == layout.FINISHED and not carry.is_stale(
            carry.starting_document(run), run.path
        )
    return False


def _validate_tasks(
    tasks: Sequence[_SweepTask], folder: Path, workers: Workers
) -> list[_SweepTask]:
    """Check every task, and return them with those too large marked to fail alone.

    Bad input, or too little disk, ends the sweep at once.
    """
    needed, marked = 0.0, list(tasks)
    for index, size in workers.map(_disk_needed, tasks):
        if isinstance(size, WorkerDied | MemoryError):
            marked[index] = tasks[index]._replace(too_large=size)
        elif isinstance(size, Exception):
            raise size
        else:
            needed += size
    if needed > (free := host.free_disk(folder / SUMMARY)):
        raise InputError(
            f"{folder}: the sweep needs {resources.format_bytes(needed)} of disk, but "
            f"{resources.format_bytes(free)} is free; lower output.snapshots"
        )
    return marked


def _report(task: _SweepTask, seconds: float, outcome: _RunOutcome | Exception) -> RunReport:
    """Return the report of a run that has ended; `seconds` is its time in earlier sweeps."""
    run = task.run
    if isinstance(outcome, Exception):
        seconds += task.stopwatch.seconds()
        reason = str(outcome) if isinstance(outcome, AggsimError) else repr(outcome)
        if isinstance(outcome, WorkerDied | MemoryError):
            spec = Spec(run.document, [])
            needed = resources.format_bytes(resources.memory_needed(spec, spec.mesh))
            reason = "the memory ran out" if isinstance(outcome, MemoryError) else reason
            reason += f"; a worker needs about {needed} of memory for it"
        reason = reason.removeprefix(f"{run.document.name}: ")
        return RunReport(layout.FAILED, seconds, reason=reason.removeprefix(f"{run.path}: "))
    total = outcome.seconds if outcome.replaced else outcome.seconds + seconds
    try:
        return RunReport.of(open_result(run.path), total)
    except InputError as error:
        return RunReport(layout.FAILED, seconds, reason=str(error))
