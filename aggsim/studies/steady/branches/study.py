"""A bifurcation diagram from start to finish, in a folder from which it can be resumed."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aggsim.config.checked import Spec
from aggsim.config.values import to_number
from aggsim.engine.threads import numpy_settings_for_stepping
from aggsim.errors import InputError, RunError
from aggsim.problem.assembly import input_digest, input_files
from aggsim.problem.resources import require_memory
from aggsim.signals import uninterrupted
from aggsim.storage.layout import NO_ACCURACY_REPORT
from aggsim.storage.reader import open_result
from aggsim.studies.accuracy.tolerance import Announce
from aggsim.studies.folder import StudyFolder, fingerprint
from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady.branches import checkpoint
from aggsim.studies.steady.branches import folder as files
from aggsim.studies.steady.branches.checking import with_measures
from aggsim.studies.steady.branches.continuation import Continuation
from aggsim.studies.steady.branches.diagram import Diagram
from aggsim.studies.steady.branches.family import EquationFamily
from aggsim.studies.steady.branches.report import diagram_report, diagram_warnings
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.search import search
from aggsim.studies.steady.study import write_states

# A large domain has hundreds of branches, and a picture can show about so many.
DEFAULT_MAX_BRANCHES = 20
# The folder is brought up to date this often, in seconds, which bounds the work that a kill loses.
CHECKPOINT_SECONDS = 20.0


def read_parameter_range(spec: Spec, text: str) -> tuple[str, float, float]:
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
    announce: Announce = lambda _: None,
    draw: Callable[[Path], object] | None = None,
) -> dict[str, Any]:
    """Follow at most so many `branches` into a folder, or resume there, and return the report.

    `announce` receives progress messages. An interruption leaves the folder ready to resume.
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
        with numpy_settings_for_stepping():
            family = EquationFamily(spec, key, start, end)
            spec.release_warnings(family.problem.notes)
            run = _DiagramRun(spec, family, output)
            report = run.complete(branches or DEFAULT_MAX_BRANCHES, announce)
        if draw:
            draw(output.draft / files.PICTURE)
            output.commit()
    for name, text in report["doubts"]:
        spec.warn(name, (), text)
    return report


class _DiagramRun:
    """The computation of one diagram, which is saved into its folder as it goes."""

    def __init__(self, spec: Spec, family: EquationFamily, folder: StudyFolder) -> None:
        self._spec, self._family, self._folder = spec, family, folder
        ends = [family.equation(fraction).spec.as_yaml() for fraction in (0.0, 1.0)]
        self._fingerprint = fingerprint([family.key, *ends, input_digest(spec)])
        self._final_files = 0  # the number of branches whose files need no more writing

    def complete(self, max_branches: int, announce: Announce) -> dict[str, Any]:
        """Resume the folder's diagram or start a new one, and return the report."""
        family, folder, continuation = self._family, self._folder, Continuation(self._family)
        if folder.can_resume:
            earlier = files.read_report(folder.path)
            if earlier["experiment"] != self._fingerprint:
                cause = "it holds the diagram of another experiment or range; --force replaces it"
                raise InputError(f"{folder.path}: {cause}")
            if earlier["finished"]:
                return earlier
            diagram = checkpoint.load(folder.path / files.CHECKPOINT)
        else:
            folder.start_afresh([Path(self._spec.document.name), *input_files(self._spec)])
            try:
                diagram = continuation.begin(search(family.equation(0.0), announce))
            except NewtonFailure as failure:
                message = f"no steady state to start from at {family.describe(0)}: {failure}"
                raise RunError(self._spec.document.describe((), message)) from None
        family.set_min_scales(family.rho(diagram.branches[0].points[0].point.unknowns))
        saved = time.monotonic()
        try:
            while not diagram.is_finished:
                further = continuation.advance(diagram)
                if len(further.branches) > max(max_branches, len(diagram.branches)):
                    break
                announce(self._describe_progress(diagram := further))
                if time.monotonic() - saved > CHECKPOINT_SECONDS:
                    self._save(diagram)
                    saved = time.monotonic()
        except KeyboardInterrupt:
            with folder.resumable():
                self._save(diagram)
                raise
        return self._save(diagram, is_last=True)

    def _describe_progress(self, diagram: Diagram) -> str:
        value = self._family.value(diagram.branches[-1].points[-1].point.fraction)
        points = sum(len(branch.points) for branch in diagram.branches)
        where = f"branch {len(diagram.branches) - 1} at {self._family.key} = {value:.5g}"
        return f"{where}; {points} points and {len(diagram.events)} events so far"

    def _earlier_file(self, name: str, equation: SteadyEquation) -> Path | None:
        """Return a branch's file from an earlier save, whose additions by the user pass on."""
        path = self._folder.path / name
        with contextlib.suppress(InputError):
            is_same = open_result(path).spec_text == equation.spec.as_yaml(equation.mesh.cells)
            if is_same and name in self._folder.own_files():
                self._folder.adopt(name)
                return path
        return None

    def _save(self, diagram: Diagram, is_last: bool = False) -> dict[str, Any]:
        """Bring the folder up to date, and return the report."""
        family, folder = self._family, self._folder
        report = diagram_report(self._spec, family, diagram)
        found = diagram_warnings(family, diagram, report) if is_last else ()
        warnings = [[name, text] for name, text in found if name not in self._spec.keys.ignore]
        names = dict.fromkeys([*self._spec.warned, *(name for name, _ in warnings)])
        report |= {"experiment": self._fingerprint, "warnings": list(names), "doubts": warnings}
        with uninterrupted():
            files.write_report(folder, report)
            folder.remove(files.PICTURE)  # it shows an earlier state
            if diagram.is_finished:
                folder.remove(files.CHECKPOINT)
            else:
                checkpoint.save(diagram, folder.draft / files.CHECKPOINT)
            for index in range(self._final_files, len(diagram.branches)):
                points, _, end, _ = diagram.branches[index]
                states = [p.snapshot or with_measures(family, p.point).snapshot for p in points]
                equation = family.equation(points[0].point.fraction)
                name, found_states = files.branch_file(index), [*filter(None, states)]
                earlier = self._earlier_file(name, equation)
                write_states(
                    folder.draft / name, equation, found_states, NO_ACCURACY_REPORT, earlier
                )
                self._final_files = index + bool(end)
            folder.commit()
        return report
