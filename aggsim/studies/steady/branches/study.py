"""A bifurcation diagram from start to finish, in a folder from which it can go on."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aggsim.config.checked import Spec
from aggsim.config.values import to_number
from aggsim.engine.threads import engine_settings
from aggsim.errors import InputError, RunError
from aggsim.problem.assembly import input_digest, input_files
from aggsim.problem.resources import require_memory
from aggsim.signals import uninterrupted
from aggsim.storage.layout import NO_VERDICT
from aggsim.studies.folder import StudyFolder, fingerprint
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
    draw: Callable[[Path], object] | None = None,
) -> dict[str, Any]:
    """Follow at most so many `branches` into a folder, or go on there, and return the report.

    `tell` hears how far the work has come. An interruption leaves the folder ready to go on.
    `draw` saves a picture of the folder's diagram at the path that it is given.
    """
    key, start, end = vary
    if not (math.isfinite(end - start) and start != end):
        raise InputError(f"--vary {key}: START and END must be two different finite numbers")
    if spec.keys.tolerance is not None:
        cause = "a diagram is made on one grid; set grid.cells, and tolerance to off"
        raise spec.error(("tolerance",), cause)
    require_memory(spec, spec.mesh)
    with StudyFolder.open(folder, files.LAYOUT, force) as output:
        with engine_settings():
            work = _Work(spec, Family(spec, key, start, end), output, tell or (lambda _: None))
            spec.release_warnings(work.family.rebinding.notes)
            report = work.finish(branches or BRANCHES)
        if draw:
            draw(output.draft / files.PICTURE)
            output.commit()
    for name, text in report["doubts"]:
        spec.warn(name, (), text)
    return report


class _Work:
    """A diagram and its folder."""

    def __init__(self, spec: Spec, family: Family, folder: StudyFolder, tell: Tell) -> None:
        self._spec, self.family, self._folder, self._tell = spec, family, folder, tell
        self._continuation = Continuation(family)
        ends = [family.equation(share).spec for share in (0.0, 1.0)]
        parts = [family.key, *(one.as_yaml() for one in ends), input_digest(spec)]
        self._experiment = fingerprint(parts)
        self._written = 0  # the number of branches whose files are final

    def first(self) -> Diagram:
        """Return the diagram with the steady state at START, or raise RunError if there is none."""
        try:
            return self._continuation.begin(search(self.family.equation(0.0), self._tell))
        except NotFound as cause:
            where = f"{self.family.key} = {self.family.value(0):.6g}"
            message = f"no steady state to start from at {where}: {cause}"
            raise RunError(self._spec.document.describe((), message)) from None

    def finish(self, most: int) -> dict[str, Any]:
        """Resume the folder's diagram or start a new one, and return the report."""
        folder = self._folder
        if folder.can_resume:
            earlier = files.read_report(folder.path)
            if earlier["experiment"] != self._experiment:
                cause = "it holds the diagram of another experiment or range; --force replaces it"
                raise InputError(f"{folder.path}: {cause}")
            if earlier["finished"]:
                return earlier
            diagram = checkpoint.load(folder.path / files.CHECKPOINT)
        else:
            folder.start_afresh(input_files(self._spec))
            diagram = self.first()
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
        except KeyboardInterrupt:
            with folder.resumable():
                self._save(diagram)
                raise
        return self._save(diagram, is_last=True)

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
        with uninterrupted():
            files.write_report(folder, report)
            if diagram.is_whole:
                folder.remove(files.CHECKPOINT)
            else:
                checkpoint.save(diagram, folder.draft / files.CHECKPOINT)
            for index, branch in list(enumerate(diagram.branches))[self._written :]:
                states = [
                    one.state or station_at(family, one.point).state for one in branch.stations
                ]
                equation = family.equation(branch.stations[0].point.share)
                path = folder.draft / files.branch_file(index)
                write_states(path, equation, [*filter(None, states)], NO_VERDICT)
                self._written = index + bool(branch.end)
            folder.commit()
        return report
