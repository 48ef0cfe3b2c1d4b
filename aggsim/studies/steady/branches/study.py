"""A bifurcation diagram from start to finish, in a folder from which it can go on."""

import hashlib
import math
import re
import time
from pathlib import Path
from typing import Any

from aggsim.config.checked import Spec
from aggsim.config.values import to_number
from aggsim.engine.threads import engine_settings
from aggsim.errors import InputError, Interrupted, RunError
from aggsim.problem.assembly import input_digest, input_files
from aggsim.problem.resources import require_memory
from aggsim.signals import deferred_signals
from aggsim.storage.layout import NO_VERDICT
from aggsim.storage.lock import writing_lock
from aggsim.storage.replacing import require_writable
from aggsim.studies.steady.branches import checkpoint
from aggsim.studies.steady.branches import folder as files
from aggsim.studies.steady.branches.checking import station_at
from aggsim.studies.steady.branches.continuation import Continuation
from aggsim.studies.steady.branches.diagram import Diagram
from aggsim.studies.steady.branches.family import Family
from aggsim.studies.steady.branches.report import doubts_of, report_of
from aggsim.studies.steady.newton import NotFound
from aggsim.studies.steady.search import search
from aggsim.studies.steady.study import Tell, write_states

# A large domain has hundreds of branches, and a picture can show about so many.
BRANCHES = 20
# The folder is brought up to date this often, in seconds, which bounds the work that a kill loses.
SAVE_SECONDS = 20.0


def read_range(spec: Spec, text: str) -> tuple[str, float, float]:
    """Parse KEY=START,END into the key and two numbers, which may use the spec's parameters."""
    key, _, ends = text.partition("=")
    if not key.strip() or ends.count(",") != 1:
        raise InputError(f"--vary {text}: write KEY=START,END, such as parameters.K=1,5")
    try:
        start, end = (to_number(one, spec.keys.parameters) for one in ends.split(","))
    except ValueError as error:
        raise InputError(f"--vary {text}: {error}") from None
    return key.strip(), start, end


def make_diagram(
    spec: Spec,
    vary: tuple[str, float, float],
    folder: Path,
    force: bool = False,
    branches: int | None = None,
    tell: Tell | None = None,
) -> dict[str, Any]:
    """Follow at most so many `branches` into a folder, or go on there, and return the report.

    `tell` hears how far the work has come. An interruption leaves the folder ready to go on.
    """
    key, start, end = vary
    if not (math.isfinite(end - start) and start != end):
        raise InputError(f"--vary {key}: START and END must be two different finite numbers")
    if spec.keys.tolerance is not None:
        cause = "a diagram is made on one grid; set grid.cells, and tolerance to off"
        raise spec.error(("tolerance",), cause)
    require_writable(folder / files.REPORT)
    require_memory(spec, spec.mesh)
    with engine_settings():
        work = _Work(spec, Family(spec, key, start, end), folder, tell or (lambda _: None))
        spec.release_warnings(work.family.rebinding.notes)
        # Bad input must leave nothing behind, not even a folder, so this comes before the lock.
        first = work.first() if force or not files.holds_diagram(folder) else None
        with writing_lock(folder / files.REPORT):
            report = work.finish(first, force, branches or BRANCHES)
    for name, text in report["doubts"]:
        spec.warn(name, (), text)
    return report


class _Work:
    """A diagram and its folder."""

    def __init__(self, spec: Spec, family: Family, folder: Path, tell: Tell) -> None:
        self._spec, self.family, self._folder, self._tell = spec, family, folder, tell
        self._continuation = Continuation(family)
        ends = [family.equation(share).spec for share in (0.0, 1.0)]
        parts = [family.key, *(one.as_yaml() for one in ends), input_digest(spec)]
        self._experiment = hashlib.sha256("\n".join(parts).encode()).hexdigest()
        self._written = 0  # the number of branches whose files are final

    def first(self) -> Diagram:
        """Return the diagram with the steady state at START, or raise RunError if there is none."""
        try:
            return self._continuation.begin(search(self.family.equation(0.0), self._tell))
        except NotFound as cause:
            where = f"{self.family.key} = {self.family.value(0):.6g}"
            message = f"no steady state to start from at {where}: {cause}"
            raise RunError(self._spec.document.describe((), message)) from None

    def finish(self, first: Diagram | None, force: bool, most: int) -> dict[str, Any]:
        """Work from a `first` diagram, or from the folder's own, and return the report."""
        if first:
            self._clear(force)
        else:
            earlier = files.read_report(self._folder)
            if earlier["experiment"] != self._experiment:
                cause = "it holds the diagram of another experiment or range; --force replaces it"
                raise InputError(f"{self._folder}: {cause}")
            if earlier["finished"]:
                return earlier
        diagram = first or checkpoint.load(self._folder / files.CHECKPOINT)
        self.family.rescale(self.family.rho(diagram.branches[0].stations[0].point.place))
        saved = time.monotonic()
        try:
            while not diagram.is_whole:
                further = self._continuation.advance(diagram)
                if len(further.branches) > max(most, len(diagram.branches)):
                    break
                diagram = further
                self._tell(self._progress(diagram))
                if time.monotonic() - saved > SAVE_SECONDS:
                    self._save(diagram)
                    saved = time.monotonic()
        except KeyboardInterrupt as stop:
            self._save(diagram)
            if isinstance(stop, Interrupted):
                again = "without --force" if force else "again"
                stop.message = f"interrupted; the same command {again} goes on"
            raise
        return self._save(diagram, is_last=True)

    def _clear(self, force: bool) -> None:
        """Remove the files of an earlier diagram, or refuse if they may not go."""
        names = (files.REPORT, files.CHECKPOINT, files.BRANCHES, files.EVENTS, files.PICTURE)
        taken = [
            path
            for path in sorted(self._folder.iterdir())
            if path.name in names or re.fullmatch(r"branch_[0-9]+\.h5", path.name)
        ]
        inputs = [path for path in input_files(self._spec) if path.exists()]
        for path in taken:
            if path.exists() and any(map(path.samefile, inputs)):
                raise InputError(f"{path}: this is an input of the diagram; choose another folder")
            if not force:
                raise InputError(f"{path}: the file exists; --force replaces it")
        for path in taken:
            path.unlink()

    def _progress(self, diagram: Diagram) -> str:
        value = self.family.value(diagram.branches[-1].stations[-1].point.share)
        points = sum(len(branch.stations) for branch in diagram.branches)
        where = f"branch {len(diagram.branches) - 1} at {self.family.key} = {value:.5g}"
        return f"{where}; {points} points and {len(diagram.findings)} events so far"

    def _save(self, diagram: Diagram, is_last: bool = False) -> dict[str, Any]:
        """Bring the folder up to date, and return the report."""
        family, folder = self.family, self._folder
        report = report_of(self._spec, family, diagram)
        found = doubts_of(family, diagram, report) if is_last else ()
        doubts = [[name, text] for name, text in found if name not in self._spec.keys.ignore]
        names = dict.fromkeys([*self._spec.warned, *(name for name, _ in doubts)])
        report |= {"experiment": self._experiment, "warnings": list(names), "doubts": doubts}
        with deferred_signals() as signals:
            if not diagram.is_whole:
                checkpoint.save(diagram, folder / files.CHECKPOINT)
                files.write_report(folder, report)
            for index, branch in list(enumerate(diagram.branches))[self._written :]:
                states = [
                    one.state or station_at(family, one.point).state for one in branch.stations
                ]
                equation = family.equation(branch.stations[0].point.share)
                write_states(
                    folder / files.branch_file(index), equation, [*filter(None, states)], NO_VERDICT
                )
                self._written = index + bool(branch.end)
            # A diagram only counts as finished once all its states are on disk.
            if diagram.is_whole:
                files.write_report(folder, report)
                (folder / files.CHECKPOINT).unlink(missing_ok=True)
        if signals:
            raise Interrupted("interrupted", signals[0])
        return report
