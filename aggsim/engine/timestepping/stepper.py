"""Time stepping: from a density to the states that follow it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from aggsim.arrays import Array, Box
from aggsim.engine import diagnostics, held_back
from aggsim.engine.clock import Clock, just_after, just_before
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.fourier.scheme import Spectral, takes_modes
from aggsim.engine.model import Method, Model
from aggsim.engine.normal_form import Interaction, Velocity
from aggsim.engine.open_form import Flow
from aggsim.engine.operator import Operator
from aggsim.engine.schemes.base import (
    Evaluation,
    HandOver,
    Scheme,
    StepTooLong,
    TooSharp,
    not_finite,
)
from aggsim.engine.schemes.fourth_order import FourthOrder
from aggsim.engine.schemes.second_order import SecondOrder
from aggsim.engine.schemes.sharpness import suits
from aggsim.engine.threads import engine_settings
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.engine.timestepping.base import Memory
from aggsim.engine.timestepping.budget import Budget
from aggsim.engine.timestepping.error_control import EXTINCT
from aggsim.engine.timestepping.exponential import integrator_for_modes
from aggsim.engine.timestepping.window import choose_window, whole_grid
from aggsim.errors import InputError, RunError
from aggsim.names import IN_MODES
from aggsim.particles import Particles

# Densities below this share of the mean underflow to zero. That keeps slow subnormal numbers
# out of the tails and lets the window close in; it costs less than this share of the mass a step.
UNDERFLOW = 1e-24


class State(NamedTuple):
    """The solution at one time. Its arrays are never written to again."""

    t: float
    dt: float  # of the step that led here
    is_output: bool
    diagnostics: dict[str, Any]
    shape: tuple[int, ...]
    box: Box
    cells: Array  # each species' density within the box; it is zero outside
    quadrature: tuple[Array, Array] | None = None
    particles: Particles | None = None  # if the run has any; `cells` is then their density
    fields: Callable[[], dict[str, Array]] = dict  # gives the cell means of the fields by name

    def densities(self) -> Array:
        """Return the cell means on the whole grid, by [species, cell…]."""
        rho = np.zeros((len(self.cells), *self.shape))
        rho[:, *self.box] = self.cells
        return rho

    def samples(self) -> tuple[Array, Array]:
        """Return the densities at the cells' centres, and their quadrature weights.

        The weights integrate as well as the scheme, and are in units of a cell's volume.
        """
        return self.quadrature or (self.densities(), np.ones(self.shape))


class Stepper:
    """The time loop of a run, which turns a density into the states that follow it.

    It lands on the output times, repeats steps that were too long, keeps a window round the mass,
    and hands over from Fourier modes to order 4, and from that to order 2, when a scheme gives way.
    """

    def __init__(
        self,
        model: Model,
        method: Method,
        rho: Array,
        t: float,
        fft: Transforms,
        threads: int = 1,
        memory: Memory | None = None,
    ) -> None:
        """Start from densities by [species, cell…] at a time.

        `memory` is the diagnostics of the state that a run resumes from.
        """
        self.model, self._method, self._fft, self._threads = model, method, fft, threads
        # Each species' mass that would have left the domain so far, or have gone below ρ = 0.
        self.held_by_walls, self.held_at_zero = np.zeros((2, len(rho)))
        self.held_at_sides = np.zeros(len(rho))  # what a given outflow found no mass for
        self._budget = Budget(model, memory or {})
        self.has_passed_a_pulse = False  # as the steps of the paper's scheme may
        timetable = None if method.is_paper else model.timetable
        self._lands_on_switches = bool(timetable and timetable.has_switches)
        self._box, self._boxed = whole_grid(model), model
        self._scheme: Scheme[Any]
        self._now: Evaluation | None = None
        self._takes_modes = takes_modes(model, method)
        in_modes = self._takes_modes and (not memory or bool(memory.get(IN_MODES)))
        self._start_order(int((memory or {}).get("order", method.order)), memory or {}, in_modes)
        self.clock = Clock(model, method, bool(self._integrator.remembered()))
        with engine_settings():
            if self._phase.order == 4 and not memory and not suits(model, method, rho, t):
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
        model, method = self.model, self._method
        # No speed of the present state says how fast these terms will change it.
        beyond_speeds = model.sides or model.uneven or model.fields or model.flow
        controls = not method.is_paper and bool(model.timetable or model.reaction or beyond_speeds)
        self._integrator = INTEGRATORS[method.integrator].started(order, memory, controls)
        self._phase = dataclasses.replace(method, order=order)
        if order == 4:
            # An integrator may turn to another method here, and keeps its share of the bound.
            worth = self._integrator.ssp_coefficient
            cfl = method.cfl * worth / method.ssp_coefficient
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
        t, distance = self.state.t, self._method.cfl * min(self.model.spacing)
        remedies = []
        with engine_settings():
            # A bound within a factor of 100 of the last step counts as its cause.
            is_controlled = self._scheme.step_size.longest(self.now) > 100 * self.state.dt
            for term in self._boxed.terms:
                is_ruled = term.longest_step(self.state.cells, t, distance) < 100 * self.state.dt
                if term.remedy and (is_ruled or (is_controlled and term.bounds_step)):
                    remedies.append(term.remedy)
        if not remedies:  # The speeds bound the step, and a drift that changes may be the cause.
            changing = [term for term in self.model.in_role(Velocity) if term.bounds_step]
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
        self.held_by_walls += outflow * dt
        self.held_at_zero += held_back.clipped_mass(self._boxed, cells, just_before(end), dt)
        if self._scheme.sides and unmet is not None:
            self._budget.add(self._scheme.sides)
            self.held_at_sides += unmet.sum(axis=1) * (dt * self.model.volume)
        timetable = self.model.timetable
        if self._method.is_paper and timetable and (switch := timetable.next_switch(t, end)):
            self.has_passed_a_pulse |= timetable.next_switch(switch, end) is not None
        return self._make_state(cells, field, end, dt, landing == target)

    def _least_density(self, cells: Array) -> Array:
        """Return the density below which a cell is set to 0, by [species, 1].

        It is far lower with a reaction, which can revive a very thin tail.
        """
        model = self.model
        if not model.reaction or self._method.is_paper:
            return UNDERFLOW * model.mean_densities(model.masses(cells))
        return EXTINCT * model.first_densities[:, None]

    def _make_state(
        self, cells: Array, field: Array | None, t: float, dt: float, is_output: bool
    ) -> State:
        """Measure the new density, and evaluate it for the first stage of the next step."""
        model, weights, points = self.model, None, cells
        if self._phase.order == 4:
            field = self._move(self._box, cells) if field is None else field
            self._scheme.layout.wrap(field)
            points, weights = self._scheme.samples(field)
        weighted = None if weights is None else points * weights
        found, sums = diagnostics.moments(self._boxed, cells, weighted)
        if not math.isfinite(found["mass"]):
            raise not_finite(t)
        if self._phase.order < 4:
            box = choose_window(model, self._box, sums, self._integrator.stages + 1)
            field = self._move(box, cells) if field is None or box != self._box else field
        assert field is not None
        onset = just_after(t) if self._lands_on_switches else t
        self._now = now = self._scheme.evaluate(field, onset, self._now, with_energy=True)
        cells = self._scheme.layout.cells(field)
        values = cells if weights is None else model.clipped(points)
        found |= diagnostics.energies(self._boxed, values, weights, t, now.energy)
        if not math.isfinite(found["energy"] + found["second_moment"] + now.top_speed):
            raise not_finite(t)
        if self._method.order == 4:
            found["order"] = self._phase.order
        if self._takes_modes:
            found |= {IN_MODES: float(self._in_modes)} | self._columns
        found |= self._integrator.remembered() | self._budget.columns()
        quadrature = None if weights is None else (points, weights)
        return State(t, dt, is_output, found, model.shape, self._box, cells, quadrature)

    def _move(self, box: Box, cells: Array) -> Array:
        """Put the scheme on another box, and return the density as a field of its layout."""
        rho = np.zeros((len(cells), *self.model.shape))
        rho[:, *self._box] = cells
        self._box, self._boxed = box, self.model.within(box)
        fits = self._now and self._boxed.shape == self._scheme.layout.shape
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
