"""Time stepping: from a density to the states that follow it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from aggsim.arrays import Array, Box
from aggsim.engine import held_back
from aggsim.engine.clock import Clock, just_after, just_before
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.fourier.scheme import Spectral
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Interaction, Velocity
from aggsim.engine.open_form import Flow
from aggsim.engine.operator import Operator
from aggsim.engine.plan import Plan
from aggsim.engine.schemes import diagnostics
from aggsim.engine.schemes.base import (
    Evaluation,
    HandOver,
    Scheme,
    StepTooLong,
    TooSharp,
    not_finite,
)
from aggsim.engine.schemes.fourth_order import FourthOrder
from aggsim.engine.schemes.quadrature import Quadrature
from aggsim.engine.schemes.second_order import SecondOrder
from aggsim.engine.schemes.sharpness import suits
from aggsim.engine.state import State
from aggsim.engine.threads import engine_settings
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.engine.timestepping.base import Memory
from aggsim.engine.timestepping.budget import Budget
from aggsim.engine.timestepping.error_control import EXTINCT
from aggsim.engine.timestepping.exponential import integrator_for_modes
from aggsim.engine.timestepping.window import choose_window, whole_grid
from aggsim.errors import InputError, RunError
from aggsim.names import IN_MODES

# Densities below this share of the mean underflow to zero. That keeps slow subnormal numbers
# out of the tails and lets the window close in; it costs less than this share of the mass a step.
UNDERFLOW = 1e-24


class Stepper:
    """The time loop of a run, which turns a density into the states that follow it.

    It lands on the output times, repeats steps that were too long, keeps a window round the mass,
    and hands over from Fourier modes to order 4, and from that to order 2, when a scheme gives way.
    """

    def __init__(
        self,
        model: Model,
        plan: Plan,
        rho: Array,
        t: float,
        fft: Transforms,
        threads: int = 1,
        memory: Memory | None = None,
    ) -> None:
        """Start from densities by [species, cell…] at a time.

        `memory` is the diagnostics of the state that a run resumes from.
        """
        self.model, self._plan, self._fft, self._threads = model, plan, fft, threads
        # Each species' mass that would have left the domain so far, or have gone below ρ = 0.
        self.blocked_by_walls, self.clipped_mass = np.zeros((2, len(rho)))
        self.unmet_outflow = np.zeros(len(rho))  # what a given outflow found no mass for
        self._budget = Budget(model, memory or {})
        self.skipped_a_pulse = False  # as the steps of the paper's scheme may
        breakpoints = model.breakpoints if plan.lands_on_breakpoints else None
        self._lands_on_switches = bool(breakpoints and breakpoints.has_discontinuities)
        self._box, self._boxed = whole_grid(model), model
        self._scheme: Scheme[Any]
        self._now: Evaluation | None = None
        self._takes_modes = plan.spectral
        in_modes = self._takes_modes and (not memory or bool(memory.get(IN_MODES)))
        self._start_order(int((memory or {}).get("order", plan.order)), memory or {}, in_modes)
        self.clock = Clock(model, plan, bool(self._integrator.remembered()))
        with engine_settings():
            if self._phase.order == 4 and not memory and not suits(model, plan, rho, t):
                self._start_order(2, {})
            self.state = self._make_state(rho, None, t, 0.0, True)
            if (
                self._in_modes
                and not memory
                and not self._scheme.can_follow(self.now.rho, self.now)
            ):
                self._start_order(4, {})
                self.state = self._make_state(rho, None, t, 0.0, True)

    def _start_order(self, order: int, memory: Memory, in_modes: bool = False) -> None:
        """Start the integrator for an order in space. The next `_make_state` builds its scheme."""
        model, plan = self.model, self._plan
        controls = plan.controls_error
        self._integrator = INTEGRATORS[plan.integrator].started(order, memory, controls)
        self._phase = dataclasses.replace(plan, order=order)
        if order == 4:
            # An integrator may turn to another method here, and keeps its share of the bound.
            worth = self._integrator.ssp_coefficient
            cfl = plan.cfl * worth / plan.ssp_coefficient
            self._phase = dataclasses.replace(self._phase, cfl=cfl, ssp_coefficient=worth)
        # The history has the columns of finite volumes from the start, since they may take over.
        self._in_modes, self._columns = in_modes, self._integrator.remembered()
        if in_modes:
            self._integrator = integrator_for_modes(model, memory)
        self._now = None

    @property
    def now(self) -> Evaluation:
        """The scheme's evaluation of the present state."""
        assert self._now is not None
        return self._now

    def proposed_step(self, target: float) -> float:
        """Return the step that the integrator would take next, towards an output time."""
        return self._integrator.propose(self._scheme, self.now, target - self.state.t)

    def rate_in_time(self) -> Callable[[float], Array]:
        """Return dρ/dt of the present densities as a function of t; NaN where it has no value."""
        operator = Operator(self._scheme, self.now)

        def rate(t: float) -> Array:
            with engine_settings(), contextlib.suppress(InputError):
                return operator.rate(operator.rho, t)
            return np.full(operator.rho.shape, np.nan)

        return rate

    def stalled(self, symptom: str) -> RunError:
        """Return the error for steps that have become too short, with the likely remedy.

        The remedy is that of each term which may bound the step.
        """
        t, distance = self.state.t, self._plan.cfl * self.model.mesh.resolution
        remedies = []
        with engine_settings():
            # A bound within a factor of 100 of the last step counts as its cause.
            is_controlled = self._scheme.step_size.longest(self.now) > 100 * self.state.dt
            for term in self._boxed.terms:
                is_ruled = term.max_step(self.state.cells, t, distance) < 100 * self.state.dt
                if term.remedy and (is_ruled or (is_controlled and term.limits_step)):
                    remedies.append(term.remedy)
        if not remedies:  # The speeds bound the step, and a drift that changes may be the cause.
            changing = [term for term in self.model.in_role(Velocity) if term.limits_step]
            remedies = [term.remedy for term in (*changing, *self.model.in_role(Flow))]
            if self.model.in_role(Interaction) or not any(remedies):
                remedies.append("the potential is too singular or too steep for this grid")
        remedy = "; or else ".join(dict.fromkeys(filter(None, remedies)))
        return RunError(f"at t = {t:.6g} {symptom}; {remedy}")

    def run(self, output_times: Iterable[float], last_output: float) -> Iterator[State]:
        """Yield the state after each step, landing exactly on every output time still to come."""
        for target in output_times:
            while self.state.t < target:
                with engine_settings():
                    self.state = self._step(last_output, target)
                yield self.state
                if self.state.is_output:
                    last_output = target

    def _step(self, last_output: float, target: float) -> State:
        """Return the state after one step towards `target`, shortened until it is accepted."""
        t, proposed = self.state.t, self.proposed_step(target)
        outflow, unmet = held_back.wall_outflow(self._scheme, self.now), self.now.unmet
        refused = math.inf
        while True:
            dt, landing = self.clock.fit(proposed, t, target)
            # Within rounding of an output time, the clock stretches a refused step back again.
            if not t + dt > t or proposed < refused <= dt:
                symptom = f"the step has shrunk to {dt:.3g}, too short to advance the time"
                raise self.stalled(symptom)
            try:
                field = self._integrator.step(self._scheme, self.now, dt)
                if not self._scheme.can_follow(field, self.now):
                    raise TooSharp
                break
            except StepTooLong as retry:
                self._now = self._scheme.evaluate(self.now.rho, self.now.t, spent=self.now)
                proposed, refused = min(dt * retry.factor, self.proposed_step(target)), dt
            except HandOver:
                # For good, and from the last state that it could follow.
                self._start_order(4 if self._in_modes else 2, {})
                self._make_state(self.state.cells, None, t, 0.0, False)
                return self._step(last_output, target)
        cells = self._scheme.layout.cells(field)
        np.putmask(field, np.abs(field) < self._least_density(cells), 0)
        end = self.clock.after(t, dt, last_output) if landing is None else landing
        self.blocked_by_walls += outflow * dt
        self.clipped_mass += held_back.clipped_mass(self._boxed, cells, just_before(end), dt)
        if self._scheme.sides and unmet is not None:
            self._budget.add(self._scheme.sides)
            self.unmet_outflow += unmet.sum(axis=1) * (dt * self.model.mesh.cell_volume)
        breakpoints = self.model.breakpoints
        if (
            not self._plan.lands_on_breakpoints
            and breakpoints
            and (switch := breakpoints.next_discontinuity(t, end))
        ):
            self.skipped_a_pulse |= breakpoints.next_discontinuity(switch, end) is not None
        return self._make_state(cells, field, end, dt, landing == target)

    def _least_density(self, cells: Array) -> Array:
        """Return the density below which a cell is set to 0, by [species, 1].

        It is far lower with a reaction, which can revive a very thin tail.
        """
        model = self.model
        if not self._plan.keeps_thin_tails:
            return UNDERFLOW * self._scheme.mean_densities(self._scheme.masses(cells))
        return EXTINCT * model.species.scales[:, None]

    def _make_state(
        self, cells: Array, field: Array | None, t: float, dt: float, is_output: bool
    ) -> State:
        """Measure the new density, and evaluate it for the first stage of the next step."""
        model, weights, points = self.model, None, cells
        if self._phase.order == 4:
            field = self._move(self._box, cells) if field is None else field
            self._scheme.layout.wrap(field)
            points, weights = self._scheme.samples(field)
        volume = math.prod(model.mesh.spacing[::-1])
        weighted = None if weights is None else points * weights
        found, sums = diagnostics.moments(self._boxed, volume, cells, weighted)
        if not math.isfinite(found["mass"]):
            raise not_finite(t)
        if self._phase.order < 4:
            box = choose_window(model, self._box, sums, self._integrator.stages + 1)
            field = self._move(box, cells) if field is None or box != self._box else field
        assert field is not None
        onset = just_after(t) if self._lands_on_switches else t
        self._now = now = self._scheme.evaluate(field, onset, self._now, with_energy=True)
        cells = self._scheme.layout.cells(field)
        values = cells if weights is None else model.clip(points)
        found |= diagnostics.energies(self._boxed, volume, values, weights, t, now.energy)
        if not math.isfinite(found["energy"] + found["second_moment"] + now.top_speed):
            raise not_finite(t)
        if self._plan.order == 4:
            found["order"] = self._phase.order
        if self._takes_modes:
            found |= {IN_MODES: float(self._in_modes)} | self._columns
        found |= self._integrator.remembered() | self._budget.columns()
        quadrature = (
            None if weights is None else Quadrature(points, weights, model.mesh.cell_volume)
        )
        return State(t, dt, is_output, found, model.mesh, self._box, cells, quadrature)

    def _move(self, box: Box, cells: Array) -> Array:
        """Put the scheme on another box, and return the density as a field of its layout."""
        rho = np.zeros((len(cells), *self.model.mesh.shape))
        rho[:, *self._box] = cells
        self._box, self._boxed = box, self.model.within(box)
        fits = self._now and self._boxed.mesh.shape == self._scheme.layout.shape
        if fits and isinstance(self._scheme, SecondOrder):
            self._scheme = self._scheme.moved(self._boxed)
        else:
            # Free the old spectra before the new ones are made.
            self._now = None
            with contextlib.suppress(AttributeError):
                del self._scheme
            finite_volumes = FourthOrder if self._phase.order == 4 else SecondOrder
            scheme = Spectral if self._in_modes else finite_volumes
            self._scheme = scheme(self._boxed, self._phase, self._fft, self._threads)
        return self._scheme.layout.field(rho[:, *box])
