"""Stepping an experiment into a recorder."""

import contextlib
import signal
from collections.abc import Callable

import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.schedule import remaining_output_times
from aggsim.config.stored import PARTICLES
from aggsim.distances.change import STEADY_TOLERANCE, relative_displacement
from aggsim.engine.convolution.fft import choose_transforms
from aggsim.engine.normal_form import Diffusion, Pressure, Reaction
from aggsim.engine.state import State
from aggsim.engine.time_loop import TimeLoop
from aggsim.engine.timestepping.stepper import Stepper
from aggsim.errors import AggsimError, Interrupted, RunError
from aggsim.host import default_threads
from aggsim.mesh import Mesh
from aggsim.names import POTENTIAL
from aggsim.problem import resources
from aggsim.problem.assembly import Problem, build_problem
from aggsim.problem.measures import Measures
from aggsim.problem.particles.assembly import start_particles
from aggsim.signals import deferred_signals
from aggsim.simulation.breakdown import BreakdownMonitor, why_ill_posed
from aggsim.simulation.departures import PERSISTENT_WARNINGS, DepartureMonitor
from aggsim.simulation.steadiness import is_slower_than, will_be_driven
from aggsim.storage import layout
from aggsim.storage.reader import Restart
from aggsim.storage.recorder import MemoryRecorder, Recorder
from aggsim.storage.result import Result

# Called with the time reached. Returning true stops the run as a signal would.
Progress = Callable[[float], bool | None]


class Simulation:
    """One experiment on one grid, ready to be stepped to its final time.

    Making one checks all that can be checked, and writes nothing.
    """

    def __init__(
        self,
        spec: Spec,
        threads: int | None = None,
        mesh: Mesh | None = None,
        restart: Restart | None = None,
        problem: Problem | None = None,
    ) -> None:
        """Build the model and the stepper, from the initial data or from a `restart`.

        `mesh` stands in for the spec's own. `problem` is that on this mesh, if it is built already.
        """
        self.spec = spec
        self.mesh = mesh = mesh or spec.mesh
        resources.require_memory(spec, mesh)
        self.fft = choose_transforms(restart and restart.provenance.fft_library)
        self.stepper: TimeLoop
        if spec.keys.scheme == PARTICLES:
            self.spec = spec = spec.with_defaults({})
            self.stepper = start_particles(spec, mesh, restart)
        else:
            problem = problem or build_problem(spec, mesh)
            self.spec = spec = problem.spec
            self.stepper = self._start_on_mesh(problem, threads, restart)
        model = self.stepper.model
        t, particles = self.stepper.state.t, self.stepper.state.particles
        self.particle_count = len(particles.masses) if particles else None
        self.names = model.species.names
        self._norm_columns = [one.norm_column for one in model.species]
        with np.errstate(all="ignore"):
            proposed = self.stepper.proposed_step(remaining_output_times(spec.times, t)[0])
            self.first_step = min(proposed, spec.keys.final_time)
        self._measures = Measures(spec, mesh)
        self.stepper.state = self._measures.added_to(self.stepper.state)
        self.expected_steps = self._estimate_step_count()
        self.steps = 0
        self._breakdown = BreakdownMonitor(spec, self.stepper, self.first_step)
        self._departures = DepartureMonitor(spec, self.stepper)
        self._recorded = layout.NO_ACCURACY_REPORT
        self._max_norms = np.array(model.species.initial_masses)

    def _start_on_mesh(
        self, problem: Problem, threads: int | None, restart: Restart | None
    ) -> Stepper:
        """Return the stepper of a scheme that moves cell means."""
        model, plan, initial, spec = problem
        with np.errstate(all="ignore"):
            t, rho = (restart.t, restart.rho) if restart else (0.0, initial)
            if cause := why_ill_posed(spec, model, initial, 0.0):
                raise spec.error(spec.key_of(Pressure) or spec.key_of(Diffusion), cause)
            threads, last_row = threads or default_threads(), restart and restart.diagnostics
            try:
                return Stepper(model, plan, rho, t, self.fft, threads, last_row)
            except RunError:
                cause = "the energy overflows; rescale potential, mass and domain nearer to 1"
                raise spec.error((POTENTIAL,), cause) from None

    def _estimate_step_count(self) -> int:
        """Return the steps needed if all were as long as the first, and refuse far too many."""
        gaps = np.diff(np.maximum(self.spec.times, self.stepper.state.t))
        with np.errstate(all="ignore"):
            steps = float(np.nansum(np.ceil(gaps / self.first_step - 1e-9)))
        # Diffusion's first steps are its shortest by far; they say little about the rest.
        is_stiff = self.spec.has(Diffusion, Pressure, Reaction)
        margin = 1e4 if is_stiff or self.spec.keys.integrator == "implicit" else 1
        if steps > margin * resources.MAX_STEPS:
            raise resources.too_many_steps(self.spec, steps, self.first_step)
        return int(steps)

    def run(
        self, recorder: Recorder, progress: Progress | None = None, earlier: Result | None = None
    ) -> None:
        """Step to the end, and give the recorder each step, the snapshots and how the run ended.

        `earlier` is the result that is being resumed. Raises RunError if the run fails, and
        Interrupted after a signal.
        """
        with deferred_signals() as signals:
            try:
                reason = self._step_to_end(recorder, signals, progress, earlier)
            except (AggsimError, MemoryError) as error:
                # A formula in t may turn out to be bad input only now.
                cause = str(error) if isinstance(error, AggsimError) else "the memory ran out"
                cause = cause.removeprefix(self.spec.document.name).lstrip(",: ")
                with contextlib.suppress(RunError):
                    recorder.end(layout.FAILED, cause, self.stepper.state)
                raise RunError(f"{self.spec.document.name}: {cause}") from None
            state = self.stepper.state
            is_driven = reason == "final_time" and self._will_be_driven(STEADY_TOLERANCE / state.t)
            self._record_warnings(recorder, earlier, is_driven)
            if reason:
                recorder.end(layout.FINISHED, reason, state)
                return
            recorder.end(layout.INTERRUPTED, signal.Signals(signals[0]).name, state)
            raise Interrupted(f"interrupted at t = {state.t:.6g}", signals[0])

    def in_memory(self, progress: Progress | None = None) -> Result:
        """Run to the end without a file, and return the result."""
        spec, mesh = self.spec, self.mesh
        resources.require_space_for_snapshots(spec, mesh, None, self.particle_count)
        recorder = MemoryRecorder(spec.as_yaml(mesh.cells), self.names, mesh.shape, len(spec.times))
        self.run(recorder, progress)
        return recorder.result()

    def _step_to_end(
        self,
        recorder: Recorder,
        signals: list[int],
        progress: Progress | None,
        earlier: Result | None,
    ) -> str | None:
        """Take the steps, and return the reason for having finished, or None after a signal."""
        keys, before = self.spec.keys, self.stepper.state
        if earlier is None:
            recorder.add_step(before)
            recorder.add_snapshot(before)
        self._record_warnings(recorder, earlier)
        for part in earlier.history_parts() if earlier else ():
            masses = [
                part[name][part["t"] <= before.t].max(initial=0) for name in self._norm_columns
            ]
            self._max_norms = np.maximum(self._max_norms, masses)
        last_output = float(earlier.t[-1]) if earlier else 0.0
        for state in self.stepper.run(
            remaining_output_times(self.spec.times, last_output), last_output
        ):
            state = self._measures.added_to(state)
            self.steps += 1
            self._breakdown.check(state, self.steps)
            masses = [state.diagnostics[name] for name in self._norm_columns]
            self._max_norms = np.maximum(self._max_norms, masses)
            is_steady = self._is_steady(before, state)
            recorder.add_step(state._replace(is_output=True) if is_steady else state)
            if state.is_output or is_steady:
                recorder.add_snapshot(state, is_steady)
            if self._departures.warn(state, self._max_norms):
                self._record_warnings(recorder, earlier)
            if is_steady and before.t == 0:
                self.spec.warn(
                    "steady-at-once",
                    ("stop_when_steady",),
                    "it is met by the very first step, before any instability could grow; "
                    "lower it if the initial data is not meant to be steady",
                )
            if is_steady:
                return "steady"
            if progress and progress(state.t):
                signals.append(signal.SIGTERM)
            if signals and state.t < keys.final_time:
                return None
            before = state
        return "final_time"

    def _is_steady(self, before: State, state: State) -> bool:
        """Whether a step has met `stop_when_steady`, and no formula in t will undo that."""
        if (threshold := self.spec.keys.stop_when_steady) is None:
            return False
        is_slow = is_slower_than(threshold, before, state, self._max_norms)
        if is_slow and before.particles and state.particles:
            displacement = relative_displacement(before.particles, state.particles, self.mesh)
            is_slow = displacement < threshold * state.dt
        return is_slow and not self._will_be_driven(threshold)

    def _will_be_driven(self, threshold: float) -> bool:
        """Whether formulas in t will yet change the present state faster than a threshold."""
        return will_be_driven(self.stepper, threshold, self._max_norms, self.spec.final_time)

    def _record_warnings(
        self, recorder: Recorder, earlier: Result | None, is_driven: bool = False
    ) -> None:
        """Give the recorder the names of the warnings so far, if they have changed."""
        # The other warnings concern the end of the earlier run, and do not hold for this one.
        lasting = [name for name in PERSISTENT_WARNINGS if earlier and name in earlier.warnings]
        names = tuple(dict.fromkeys([*self.spec.warned, *lasting]))
        if (
            accuracy := layout.AccuracyReport(warnings=names, still_driven=is_driven)
        ) != self._recorded:
            self._recorded = accuracy
            recorder.store_accuracy(accuracy)


def run_in_memory(
    spec: Spec,
    threads: int | None = None,
    mesh: Mesh | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run an experiment without a file, and return its result.

    `mesh` stands in for the spec's own, whose .npy data is then regridded.
    """
    return Simulation(spec, threads, mesh).in_memory(progress)
