"""The time loop on a mesh: from a density to the states that follow it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array, Box
from aggsim.engine import blocked_mass
from aggsim.engine.clock import Clock, just_before
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.jacobian import Jacobian
from aggsim.engine.model import Model
from aggsim.engine.plan import Plan
from aggsim.engine.schemes import diagnostics
from aggsim.engine.schemes.base import Evaluation
from aggsim.engine.schemes.quadrature import Quadrature
from aggsim.engine.schemes.smoothness import suits_order_4
from aggsim.engine.state import State
from aggsim.engine.step_control import FallBack, StepRejected, not_finite_error
from aggsim.engine.system import System
from aggsim.engine.threads import numpy_settings_for_stepping
from aggsim.engine.time_loop import TimeLoop
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.engine.timestepping.base import IntegratorMemory, StepResult
from aggsim.engine.timestepping.budget import MassBudget
from aggsim.engine.timestepping.error_control import EXTINCT_FRACTION
from aggsim.engine.timestepping.exponential import spectral_integrator
from aggsim.engine.timestepping.stall import explain_stall
from aggsim.engine.timestepping.window import choose_window, whole_mesh_window
from aggsim.errors import InputError, RunError
from aggsim.names import SPECTRAL_COLUMN

# Densities below this fraction of the mean are flushed to 0. That keeps slow subnormal numbers out
# of the tails and lets the window shrink; it costs less than this fraction of the mass in a step.
UNDERFLOW_FRACTION = 1e-24
# A step is far from a collapse if it is at least this fraction of the longest so far.
SOUND_STEP_FRACTION = 0.1


class Stepper(TimeLoop):
    """The time loop of a run on a mesh.

    It keeps a window round the mass, and falls back from the spectral scheme to order 4, and from
    that to order 2, when a scheme no longer resolves the density.
    """

    system: System  # on the present window, and at the present order

    def __init__(
        self,
        model: Model,
        plan: Plan,
        rho: Array,
        t: float,
        fft: Transforms,
        threads: int = 1,
        memory: IntegratorMemory | None = None,
    ) -> None:
        """Start from densities by [species, cell…] at a time.

        `memory` is the diagnostics of the state that a run resumes from.
        """
        super().__init__(model)
        self._plan, self._fft, self._threads, memory = plan, fft, threads, memory or {}
        self._budget = MassBudget(model, memory)
        self._box, self._windowed = whole_mesh_window(model), model
        spectral = plan.spectral and bool(memory.get(SPECTRAL_COLUMN, not memory))
        self._start_integrator(int(memory.get("order", plan.order)), spectral, memory)
        has_fixed_speed = bool(plan.wave_speed and plan.order < 4 and not self._integrator.memory())
        # The steady state of a split step depends on Δt, so short landings would keep perturbing
        # it.
        is_limited = any(term.limits_step for term in model.terms)
        self.clock = Clock(
            model.breakpoints if plan.lands_on_breakpoints else None,
            divides_equally=is_limited,
            has_fixed_speed=has_fixed_speed,
            has_equal_steps=has_fixed_speed
            and not (is_limited or model.pressure or model.mobility),
        )
        with numpy_settings_for_stepping():
            if plan.order == 4 and not memory and not suits_order_4(model, plan, rho, t):
                self._start_integrator(2, False, {})
            self.state = self._make_state(rho, None, t, 0.0, True)
            is_unproven = self._phase.spectral and not memory
            if is_unproven and not self.system.scheme.resolves(self.now.rho, self.now):
                self._start_integrator(4, False, {})
                self.state = self._make_state(rho, None, t, 0.0, True)
        # The last state that a long step has led to, against which a collapse is diagnosed.
        self._sound_state, self._longest_step = self.state, 0.0

    def _start_integrator(self, order: int, spectral: bool, memory: IntegratorMemory) -> None:
        """Start the integrator for a scheme. The next `_make_state` builds the system."""
        plan = dataclasses.replace(self._plan, order=order, spectral=spectral)
        self._integrator = INTEGRATORS[plan.integrator].started(order, memory, plan.controls_error)
        if order == 4:
            # `auto` takes another method here, at the same fraction of its positivity bound.
            coefficient = self._integrator.ssp_coefficient
            cfl = plan.cfl * coefficient / plan.ssp_coefficient
            plan = dataclasses.replace(plan, cfl=cfl, ssp_coefficient=coefficient)
        # The history has the columns of finite volumes from the start, since they may take over.
        self._phase, self._columns = plan, self._integrator.memory()
        if spectral:
            self._integrator = spectral_integrator(self.model, memory)
        self._now: Evaluation | None = None

    @property
    def now(self) -> Evaluation:
        """The scheme's evaluation of the present state."""
        assert self._now is not None
        return self._now

    @property
    def speed(self) -> float:
        """The present wave speed c."""
        return self.now.speed

    def proposed_step(self, target: float) -> float:
        """Return the step that the integrator would take next, towards an output time."""
        return self._integrator.propose(self.system, self.now, target - self.state.t)

    def forcing_change(self) -> Callable[[float], Array]:
        """Return each species' ∫|rate(ρ, t) − rate(ρ, now)| at fixed ρ, as a function of t."""
        jacobian = Jacobian(self.system.scheme, self.now)

        def rate(t: float) -> Array:
            with numpy_settings_for_stepping(), contextlib.suppress(InputError):
                return jacobian.rate(jacobian.y, t).total()
            return np.full(jacobian.y.shape, np.nan)

        present = rate(just_before(self.state.t))  # since a discontinuity may lie on t itself
        return lambda t: self._windowed.mesh.integrate(np.abs(rate(t) - present))

    def stall_error(self, symptom: str) -> RunError:
        """Return the error for steps that have become too short, with their cause and a remedy."""
        t = self.state.t
        # The spectral scheme keeps no velocities in its cells.
        system = System(self.model, dataclasses.replace(self._phase, spectral=False), self._fft)
        with numpy_settings_for_stepping():
            dt = min(self.state.dt or math.inf, self.proposed_step(math.inf)) or math.ulp(t)
            cause = explain_stall(system, self._sound_state, self.state, dt)
        return RunError(f"at t = {t:.6g} {symptom}; {cause}")

    def _step(self, last_output: float, target: float) -> State:
        """Return the state after one step towards `target`."""
        self._longest_step = max(self._longest_step, self.state.dt)
        if self.state.dt >= SOUND_STEP_FRACTION * self._longest_step:
            self._sound_state = self.state
        t, scheme, boundary = self.state.t, self.system.scheme, self.now.boundary
        outflow = blocked_mass.wall_outflow(scheme, self.now)

        def attempt(dt: float, end: float) -> StepResult:
            try:
                step = self._integrator.step(self.system, self.now, dt, target - t)
            except StepRejected:  # The stages have recycled the evaluation.
                self._now = scheme.evaluate(self.now.rho, self.now.t, recycled=self.now)
                raise
            if not scheme.resolves(step.rho, self.now, step.inflows):
                raise FallBack
            return step

        try:
            step, dt, end = self._retry_until_accepted(attempt, last_output, target)
        except FallBack:  # for good, and from the last state that the scheme resolved
            self._start_integrator(4 if self._phase.spectral else 2, False, {})
            self._make_state(self.state.cells, None, t, 0.0, False)
            return self._step(last_output, target)
        cells = scheme.layout.cells(step.rho)
        np.putmask(step.rho, np.abs(step.rho) < self._underflow_density(cells), 0)
        self.blocked_by_walls += outflow * dt
        self.clipped_mass += blocked_mass.clipped_mass(self._windowed, cells, just_before(end), dt)
        if scheme.sides and boundary and step.crossed is not None:
            self._budget.totals += scheme.sides.masses(step.crossed)
            self.unmet_outflow += dt * scheme.sides.masses(boundary.unmet)[0].sum(axis=0)
        passed = None if self.clock.breakpoints else self.model.breakpoints
        if passed and (first := passed.next_discontinuity(t, end)):
            self.skipped_a_pulse |= passed.next_discontinuity(first, end) is not None
        return self._make_state(cells, step.rho, end, dt, end == target)

    def _underflow_density(self, cells: Array) -> Array:
        """Return the density below which a cell is set to 0, by [species, 1]."""
        if self._plan.keeps_thin_tails:
            return EXTINCT_FRACTION * self.model.species.scales[:, None]
        scheme = self.system.scheme
        return UNDERFLOW_FRACTION * scheme.mean_densities(scheme.masses(cells))

    def _make_state(
        self, cells: Array, padded: Array | None, t: float, dt: float, is_output: bool
    ) -> State:
        """Compute a new density's diagnostics, and evaluate it for the next step's first stage."""
        model, weights, points = self.model, None, cells
        if self._phase.order == 4:
            padded = self._move_window(self._box, cells) if padded is None else padded
            self.system.scheme.layout.fill_ghosts(padded)
            points, weights = self.system.scheme.point_values(padded)
        weighted = None if weights is None else points * weights
        found, sums = diagnostics.moments(self._windowed, cells, weighted)
        if not math.isfinite(found["mass"]):
            raise not_finite_error(t)
        if self._phase.order < 4:
            box = choose_window(model, self._box, sums, self._integrator.stages + 1)
            padded = self._move_window(box, cells) if padded is None or box != self._box else padded
        assert padded is not None
        scheme, onset = self.system.scheme, self.clock.first_stage_time(t)
        self._now = now = scheme.evaluate(padded, onset, self._now, with_energy=True)
        cells = scheme.layout.cells(padded)
        values = cells if weights is None else model.clip(points)
        found |= diagnostics.energies(self._windowed, values, weights, t, now.energy)
        if not math.isfinite(found["energy"] + found["second_moment"] + now.max_speed):
            raise not_finite_error(t)
        if self._plan.order == 4:
            found["order"] = self._phase.order
        if self._plan.spectral:
            found |= {SPECTRAL_COLUMN: float(self._phase.spectral)} | self._columns
        found |= self._integrator.memory() | self._budget.columns()
        quadrature = (
            None if weights is None else Quadrature.with_weights(model.mesh, points, weights)
        )
        return State(t, dt, is_output, found, model.mesh, self._box, cells, quadrature)

    def _move_window(self, box: Box, cells: Array) -> Array:
        """Put the system on another box, and return the density padded by its layout."""
        rho = np.zeros((len(cells), *self.model.mesh.shape))
        rho[:, *self._box] = cells
        self._box, self._windowed = box, self.model.within(box)
        if self._now and self._windowed.mesh.shape == self.system.model.mesh.shape:
            self.system = self.system.moved(self._windowed)
        else:
            # Free the old spectra before the new ones are made.
            self._now = None
            vars(self).pop("system", None)
            self.system = System(self._windowed, self._phase, self._fft, self._threads)
        return self.system.scheme.layout.pad(rho[:, *box])
