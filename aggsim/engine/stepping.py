"""Time stepping: from a density to the states that follow it."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from aggsim.engine import diagnostics
from aggsim.engine.fft import Transforms
from aggsim.engine.integrators import INTEGRATORS
from aggsim.engine.layout import Array, Box, Layout
from aggsim.engine.model import Method, Model
from aggsim.engine.step_size import StepSize, StepTooLong, not_finite
from aggsim.engine.threads import engine_settings
from aggsim.engine.transport import Transport
from aggsim.engine.window import choose_window, whole_grid
from aggsim.errors import RunError

# Densities below this share of the mean underflow to zero. That keeps slow subnormal numbers
# out of the tails and lets the window close in; it costs less than this share of the mass a step.
UNDERFLOW = 1e-24


class State(NamedTuple):
    """The solution at one time. Its arrays are never written to again."""

    t: float
    dt: float  # of the step that led here
    is_output: bool
    moments: diagnostics.Moments
    energies: tuple[float, ...]
    shape: tuple[int, ...]
    box: Box
    cells: Array  # the density within the box; it is zero outside

    def density(self) -> Array:
        rho = np.zeros(self.shape)
        rho[self.box] = self.cells
        return rho


class Stepper:
    def __init__(
        self, model: Model, method: Method, rho: Array, t: float, fft: Transforms, threads: int = 1
    ) -> None:
        self._model = model
        self._method = method
        self._fft = fft
        self._threads = threads
        self._integrator = INTEGRATORS[method.integrator]
        self._step_size = StepSize(model, method)
        self._box = whole_grid(model)
        self._layout = Layout(model.shape, model.periodic)
        self._built: Transport | None = None
        self._rho = self._layout.field(rho)
        self.held_by_walls = 0.0  # the mass that would have left the domain so far
        with engine_settings():
            self.state = self._settle(t, 0.0, True)

    @property
    def _transport(self) -> Transport:
        if self._built is None:
            self._built = Transport(
                self._model, self._method, self._layout, self._fft, self._threads
            )
        return self._built

    def proposed_step(self) -> float:
        return self._step_size.propose(self._transport, self.state.moments.max_density)

    @property
    def speed(self) -> float:
        """The present c."""
        fixed = self._method.wave_speed
        return self._transport.speed if fixed is None else fixed

    def run(self, output_times: Iterable[float], last_output: float) -> Iterator[State]:
        """The state after each step, landing exactly on every output time still to come."""
        for target in output_times:
            while self.state.t < target:
                with engine_settings():
                    self.state = self._step(last_output, target)
                yield self.state
                if self.state.is_output:
                    last_output = target

    def _step(self, last_output: float, target: float) -> State:
        t, proposed = self.state.t, self.proposed_step()
        outflow = 0.0
        if not self._model.periodic:
            velocity = self._transport.velocity_cells
            outflow = diagnostics.wall_outflow(self._model, self.state.cells, velocity, t)
        while True:
            dt, lands = self._step_size.fit(proposed, t, target)
            if not t + dt > t:
                raise RunError(
                    f"at t = {t:.6g} the step has shrunk to {dt:.3g}, too short to advance the "
                    "time; the potential is too singular or too steep for this grid"
                )
            try:
                self._rho = self._attempt(t, dt)
                break
            except StepTooLong as retry:
                proposed = dt * retry.factor
                self._transport.evaluate(self._rho)
        self._rho[np.abs(self._rho) < UNDERFLOW * self._model.mean_density] = 0
        self.held_by_walls += outflow * dt
        if lands:
            t = target
        elif self._step_size.uniform:
            # Counting steps, unlike adding them up, gathers no round-off.
            t = last_output + (round((t - last_output) / dt) + 1) * dt
        else:
            t += dt
        return self._settle(t, dt, lands)

    def _attempt(self, t: float, dt: float) -> Array:
        transport, step_size = self._transport, self._step_size
        watched = step_size.begin(transport, dt)

        def stage_speed(rho: Array) -> float:
            if rho is not transport.rho:
                transport.evaluate(rho)
            return step_size.stage_speed(transport, t, dt)

        def euler(rho: Array) -> Array:
            return transport.euler_step(dt / self._integrator.ssp_coefficient, stage_speed(rho))

        # Strang splitting: diffusion's own small steps then cost no convolution.
        rho = self._diffuse(self._rho, dt / 2)
        rho = self._integrator.advance(euler, rho)
        if watched and self._integrator.stages == 1:
            stage_speed(rho)  # no later stage has shown how fast the velocity changes
        return self._diffuse(rho, dt / 2)

    def _diffuse(self, rho: Array, dt: float) -> Array:
        if not self._model.diffusion:
            return rho
        return self._layout.field(self._model.diffusion.advance(self._layout.cells(rho), dt))

    def _settle(self, t: float, dt: float, is_output: bool) -> State:
        """Measure the new density, and evaluate it for the first stage of the next step."""
        model = self._model
        cells = self._layout.cells(self._rho)
        sums = diagnostics.marginals(cells)
        moments = diagnostics.moments(model, self._box, cells, sums)
        if not 0 < moments.mass < math.inf:
            raise not_finite(t)
        self._move_window(choose_window(model, self._box, sums, self._integrator.stages + 1))
        cells = self._layout.cells(self._rho)
        transport = self._transport
        transport.confinement = model.confinement and model.confinement.within(self._box)
        interaction = transport.evaluate(self._rho, with_energy=True)
        energies = diagnostics.energies(model, self._box, cells, interaction)
        if not math.isfinite(energies[0] + moments.second_moment + transport.top_speed):
            raise not_finite(t)
        return State(t, dt, is_output, moments, energies, model.shape, self._box, cells)

    def _move_window(self, box: Box) -> None:
        if box == self._box:
            return
        rho = np.zeros(self._model.shape)
        rho[self._box] = self._layout.cells(self._rho)
        if rho[box].shape != self._layout.shape:
            self._built = None  # frees the old spectra before the new ones are made
            self._layout = Layout(rho[box].shape, self._model.periodic)
        self._box = box
        self._rho = self._layout.field(rho[box])


def rate_of_change(before: State, after: State) -> float:
    """∫|∂ρ/∂t| over the step between two states, as a share of the mass."""
    same_box = before.box == after.box
    change = after.cells - before.cells if same_box else after.density() - before.density()
    return float(np.abs(change).sum() / after.cells.sum()) / after.dt
