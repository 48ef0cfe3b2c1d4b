"""Strong-stability-preserving Runge–Kutta methods, as convex combinations of Euler steps.

A method with SSP coefficient C takes Euler steps of Δt/C, so it keeps whatever they keep. None
holds more than two states beside the one that it started from.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.clock import last_stage_time
from aggsim.engine.schemes.base import Evaluation
from aggsim.engine.step_control import MIN_STEP_FACTOR, StepController, StepRejected
from aggsim.engine.system import System
from aggsim.engine.timestepping.base import Integrator, IntegratorMemory, StepResult
from aggsim.engine.timestepping.error_control import StepTolerance

# An Euler step of Δt/C into a new array, from a state that is so many such steps into Δt.
Euler = Callable[[Array, float], Array]
# The history's column for the next step size. No measure or species can have this name.
NEXT_STEP_COLUMN = "next-explicit-step"


@dataclass
class Explicit(Integrator):
    """An SSP Runge–Kutta method whose steps the scheme bounds, with optional error control.

    `error_weights` are its weights less those of an embedded method of one order less, as Conde,
    Fekete and Shadid (2018) give them. Euler's method looks one stage ahead for its error.
    """

    advance: Callable[[Euler, Array], Array]
    order: int
    stages: int
    ssp_coefficient: float
    error_weights: tuple[float, ...] = ()
    controller: StepController | None = None

    def started(self, order: int, memory: IntegratorMemory, controls_error: bool) -> Integrator:
        """Return a copy for one run, with a step-size controller if `controls_error` is set."""
        controller = StepController(memory.get(NEXT_STEP_COLUMN, 0.0)) if controls_error else None
        return dataclasses.replace(self, controller=controller)

    def memory(self) -> dict[str, float]:
        """Return the step that error control has planned, or nothing without error control."""
        return {NEXT_STEP_COLUMN: self.controller.next_step} if self.controller else {}

    def propose(self, system: System, now: Evaluation, horizon: float) -> float:
        """Return the longest stable step, or the shorter one that error control has planned."""
        planned = self.controller.next_step if self.controller else 0.0
        return min(system.step_bounds.max_step(now), planned or math.inf)

    def step(self, system: System, now: Evaluation, dt: float, horizon: float) -> StepResult:
        """Take a step, or raise StepRejected."""
        try:
            return self._attempt_step(system, now, dt, horizon)
        except StepRejected as rejection:
            if self.controller:
                # What a late stage has met may lie far ahead, so it is approached by degrees.
                rejection.factor = max(rejection.factor, MIN_STEP_FACTOR)
                self.controller.next_step = dt * rejection.factor
            raise

    def _attempt_step(
        self, system: System, now: Evaluation, dt: float, horizon: float
    ) -> StepResult:
        """Run the stages of one step, check each, and estimate the local error."""
        scheme, controller, substep = system.scheme, self.controller, dt / self.ssp_coefficient
        check, must_look_ahead = system.step_bounds.stage_check(now, dt)
        last_time = last_stage_time(system.model.breakpoints if controller else None, now.t, dt)
        error, weights = np.zeros(now.rho.shape if controller else ()), iter(self.error_weights)
        latest, crossings = now, []  # what each Euler step has let in through the sides

        def stage(rho: Array, elapsed: float) -> Evaluation:
            nonlocal latest
            if rho is not latest.rho:
                latest = scheme.evaluate(rho, min(now.t + elapsed * substep, last_time), latest)
            check(latest)
            return latest

        def euler(rho: Array, elapsed: float) -> Array:
            result, crossed = scheme.euler(stage(rho, elapsed), substep)
            crossings.append(crossed)
            if controller:
                error[...] += (result - rho) * (next(weights) * self.ssp_coefficient)
            return result

        # Strang splitting: diffusion's own small steps then cost no convolution.
        rho = self.advance(euler, scheme.advance_split_terms(now.rho, dt / 2))
        # Euler's method has no later stage of its own that would show its error or be checked.
        if self.stages == 1 and controller:
            euler(rho, 1)
        elif self.stages == 1 and must_look_ahead:
            stage(rho, 1)
        if controller:
            start, end, estimate = map(scheme.layout.cells, (now.rho, rho, error))
            tolerance = StepTolerance(system, start, now.t, dt, horizon)
            order = max(self.order, 2)  # of the estimate, in Δt
            controller.update(dt, tolerance.l1_norm(end, estimate, min(1, order / 3)), order)
        rho = scheme.advance_split_terms(rho, dt / 2)
        if not latest.boundary:
            return StepResult(rho)
        kept = _euler_weights(self.advance, self.stages)
        crossed = np.einsum("i,i...->...", kept, np.array(crossings[: self.stages]))
        return StepResult(rho, crossed, latest.boundary.inflows)


@functools.cache
def _euler_weights(advance: Callable[[Euler, Array], Array], stages: int) -> Array:
    """Return the weight of each Euler step's increment in the result of an SSP method."""
    increments = iter(np.eye(stages))
    return advance(lambda state, _: state + next(increments), np.zeros(stages))


def _convex_combination(kept: Array, other: Array, weight: float) -> Array:
    """Return (kept + weight × other)/(1 + weight), in the memory of `other`.

    Weights are exact in binary. Rounded ones, such as ⅓ and ⅔, would let the mass drift.
    """
    if weight != 1:
        other *= weight
    other += kept
    other /= 1 + weight
    return other


def _repeated_euler_steps(euler: Euler, rho: Array, times: int, elapsed: int = 0) -> Array:
    """Return the state after several Euler steps in a row."""
    for done in range(times):
        rho = euler(rho, elapsed + done)
    return rho


def forward_euler(euler: Euler, rho: Array) -> Array:
    """Take a step of the forward Euler method: one stage, order 1."""
    return euler(rho, 0)


def heun(euler: Euler, rho: Array) -> Array:
    """Take a step of Heun's method: two stages, order 2."""
    return _convex_combination(rho, _repeated_euler_steps(euler, rho, 2), 1)


def ssprk3(euler: Euler, rho: Array) -> Array:
    """Take a step of Shu and Osher's SSP method: three stages, order 3."""
    return _convex_combination(
        rho, euler((3 * rho + _repeated_euler_steps(euler, rho, 2)) / 4, 0.5), 2
    )


def ssprk52(euler: Euler, rho: Array) -> Array:
    """Take a step of SSPRK(5,2): five stages, order 2, SSP coefficient 4."""
    return _convex_combination(rho, _repeated_euler_steps(euler, rho, 5), 4)


def ssprk43(euler: Euler, rho: Array) -> Array:
    """Take a step of SSPRK(4,3): four stages, order 3, SSP coefficient 2."""
    return euler(_convex_combination(rho, _repeated_euler_steps(euler, rho, 3), 0.5), 1)


def ssprk104(euler: Euler, rho: Array) -> Array:
    """Take a step of Ketcheson's SSPRK(10,4): ten stages, order 4, SSP coefficient 6."""
    fifth = _repeated_euler_steps(euler, rho, 5)
    last = _repeated_euler_steps(euler, (3 * rho + 2 * fifth) / 5, 5, elapsed=2)
    return _convex_combination(_convex_combination(rho, fifth, 9), last, 1.5)
