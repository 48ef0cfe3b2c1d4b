"""A run with its verdict, on the experiment's own grid or on the one that its tolerance needs."""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path

from aggsim.config.checked import Spec
from aggsim.errors import Interrupted, RunError
from aggsim.mesh import Mesh
from aggsim.problem.scheme import inherit_scheme
from aggsim.simulation import Outcome, Progress, real_target, run_in_memory, run_to_file
from aggsim.storage.layout import Verdict
from aggsim.storage.lock import writing_lock
from aggsim.storage.reader import open_result, read_file
from aggsim.storage.result import Result
from aggsim.storage.writer import judge_file
from aggsim.studies.accuracy import other_runs, tolerance, verdict
from aggsim.studies.accuracy.lengths import shortest_unresolved
from aggsim.studies.accuracy.three_grids import Estimate, Solution
from aggsim.studies.accuracy.tolerance import Announce, Trial


def run_and_estimate(
    spec: Spec,
    path: Path,
    force: bool = False,
    resume: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    estimate: bool = True,
    announce: Announce | None = None,
) -> Outcome:
    """Run an experiment into a file, and add its error estimate and warnings to that.

    With a tolerance, finer grids replace the file until it is met. The file is finished and on disk
    before the estimate starts.
    """
    started, steps = time.perf_counter(), list[int]()

    def run(spec: Spec, mesh: Mesh) -> Result | None:
        flags = (True, False) if steps else (force, resume)
        steps.append(run_to_file(spec, path, *flags, threads, progress, mesh).steps)
        result = open_result(path)
        wanted = (estimate and not spec.keys.agents) or spec.keys.tolerance is not None
        is_judged = _is_judged(spec, result) or not wanted
        lacks_verdict = not is_judged and (_has_room(path) or spec.keys.tolerance)
        return result if steps[-1] or lacks_verdict else None

    def keep(result: Result, found: Verdict) -> None:
        with writing_lock(real_target(path)):
            now = open_result(path)
            is_same = (now.spec_text, now.steps) == (result.spec_text, result.steps)
            if is_same and found != now.verdict and _has_room(path):
                judge_file(real_target(path), found)

    _Refinement(spec, run, keep, threads, progress).finish(estimate, announce)
    return Outcome(steps[-1], time.perf_counter() - started)


def _is_judged(spec: Spec, result: Result) -> bool:
    """Whether a result already has an error estimate that serves the present tolerance."""
    asked, earlier = spec.keys.tolerance, result.spec.get("tolerance") or math.inf
    is_open = asked is not None and (asked < earlier or "tolerance" in result.warnings)
    return result.error_estimate is not None and not is_open


def _has_room(path: Path) -> bool:
    """Whether a file can take a verdict. A finished one of format version 1 cannot."""
    return read_file(path, lambda file: Verdict._fields[0] in file.attrs)


def estimate_in_memory(
    spec: Spec,
    threads: int | None = None,
    progress: Progress | None = None,
    estimate: bool = True,
    announce: Announce | None = None,
) -> Result:
    """Run an experiment without a file, and return the result with its estimate and warnings."""
    kept: dict[str, Result] = {}

    def keep(result: Result, found: Verdict) -> None:
        kept["last"], result.verdict = result, found

    def run(spec: Spec, mesh: Mesh) -> Result:
        return run_in_memory(spec, threads, mesh, progress)

    _Refinement(spec, run, keep, threads, progress).finish(estimate, announce)
    return kept["last"]


class _Refinement:
    """A run and its error estimate, repeated on finer grids until any tolerance is met."""

    def __init__(
        self,
        spec: Spec,
        run: Callable[[Spec, Mesh], Result | None],
        keep: Callable[[Result, Verdict], None],
        threads: int | None,
        progress: Progress | None,
    ) -> None:
        """Take the functions that `run` on a grid, and that `keep` a result's verdict.

        `run` gives None if there is nothing to add to what an earlier run has left.
        """
        self._spec, self._run, self._keep = spec, run, keep
        self._threads, self._progress = threads, progress
        self._trials: list[Trial] = []
        self._solutions: list[Solution] = []

    def finish(self, estimate: bool, announce: Announce | None) -> None:
        """Run on the spec's grid, or on finer and finer ones; raise RunError if none will do."""
        spec = self._spec
        if spec.keys.tolerance is None:
            # Agents are one sample of a random system, and have no limit on finer grids.
            self._attempt(spec.mesh, estimate and not spec.keys.agents)
            return
        mesh, known = tolerance.first_grid(spec), dict(spec.warned)
        try:
            while True:
                # Only the warnings of the run that is kept concern the user.
                spec.warned.clear()
                spec.warned.update(known)
                with spec.holding_warnings() as notes:
                    if self._attempt(mesh, True):
                        return
                mesh = tolerance.next_grid(self._spec, self._trials, announce)
        except tolerance.OutOfReach as limit:
            cause = f"{spec.keys.tolerance:g} is out of reach: {limit}"
            raise RunError(spec.document.describe(("tolerance",), cause)) from None
        finally:
            spec.release_warnings(notes)

    def _attempt(self, mesh: Mesh, estimate: bool) -> bool:
        """Run on one grid, keep the verdict, and return whether no finer grid is needed."""
        spec, started = self._spec, time.perf_counter()
        if (result := self._run(spec, mesh)) is None:
            return True
        # The scheme is chosen on the first grid, and stays for the finer ones.
        self._spec = spec = inherit_scheme(spec, result.spec)
        seconds, judged = time.perf_counter() - started, None
        try:
            if estimate:
                judged = self._estimate(result)
        except Interrupted as stop:
            stop.message = "the result is whole, but its error estimate was interrupted"
            raise
        found, self._solutions = judged or (None, [])
        unresolved = shortest_unresolved(spec, result, with_waves=estimate)
        is_met = spec.keys.tolerance is None or bool(
            found and not unresolved and tolerance.is_met(spec, result.mesh, found)
        )
        said = verdict.verdict_on(spec, result, found, unresolved)
        self._keep(
            result, said if is_met else said._replace(warnings=(*said.warnings, "tolerance"))
        )
        if found:
            self._trials.append(Trial(self._solutions[0], found, result.steps, seconds, unresolved))
        elif not is_met:
            raise tolerance.OutOfReach("without an error estimate no grid can be chosen")
        return is_met

    def _estimate(self, result: Result) -> tuple[Estimate, list[Solution]] | None:
        """Return a result's error estimate, from earlier grids of the search if they serve."""
        judge = functools.partial(
            other_runs.estimate, self._spec, result, self._threads, self._progress
        )
        # Cells that do not nest differ at every sharp edge, which shows as a low order.
        others = self._at_hand(result)
        if others and (judged := judge(others)) and judged[0].order > 0.6 * others[0].order:
            return judged
        return judge()

    def _at_hand(self, result: Result) -> list[Solution] | None:
        """Return the search's last two solutions, if they are smooth like this one and near it."""
        if not self._solutions or result.stop_reason != "final_time":
            return None
        before, own = self._solutions[:2], Solution.of(result)
        ratio = max(own.mesh.cells) / max(before[0].mesh.cells)
        is_alike = all(
            one.order == result.spec["order"] and not one.is_pointed for one in (own, *before)
        )
        # The ratio admits the largest refinement, with some room for rounding the cells up.
        return before if is_alike and ratio < 4.5 and self._trials[-1].estimate.converges else None
