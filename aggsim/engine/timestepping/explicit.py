"""Strong-stability-preserving Runge–Kutta methods, as convex combinations of Euler steps.

A method with SSP coefficient C takes Euler steps of Δt/C, so it keeps whatever they keep. None
holds more than two states beside the one that it started from.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.clock import last_stage_time
from aggsim.engine.schemes.base import Evaluation, Scheme, StepTooLong
from aggsim.engine.timestepping.base import Integrator, Memory
from aggsim.engine.timestepping.budget import euler_weights
from aggsim.engine.timestepping.error_control import MOST_SHRINKING, Allowance, step_factor

# An Euler step of Δt/C into a new array, from a state that is so many such steps into Δt.
Euler = Callable[[Array, float], Array]
# A column of the history. No measure or species can have this name.
NEXT_STEP = "next-explicit-step"


@dataclass
class Explicit(Integrator):
    """An SSP Runge–Kutta method whose steps the scheme bounds, with optional error control.

    `differences` are its weights less those of an embedded method of one order less, as Conde,
    Fekete and Shadid (2018) give them. Euler's method looks one stage ahead for its error.
    """

    advance: Callable[[Euler, Array], Array]
    order: int
    stages: int
    ssp_coefficient: float
    differences: tuple[float, ...] = ()
    next_step: float | None = None  # None without error control, and 0 before the first step
    horizon: float = math.inf

    def started(self, order: int, memory: Memory, controls: bool) -> Integrator:
        """Return a copy for one run, which controls its error if `controls` is set."""
        return dataclasses.replace(self, next_step=memory.get(NEXT_STEP, 0.0) if controls else None)

    def remembered(self) -> dict[str, float]:
        """Return the step that error control has planned, or nothing without error control."""
        return {} if self.next_step is None else {NEXT_STEP: self.next_step}

    def propose(self, scheme: Scheme[Any], now: Evaluation, remaining: float) -> float:
        """Return the scheme's longest step, or the shorter one that error control has planned."""
        self.horizon = remaining
        return min(scheme.step_size.longest(now), self.next_step or math.inf)

    def step(self, scheme: Scheme[Any], now: Evaluation, dt: float) -> Array:
        """Return the field at the end of a step, or raise StepTooLong."""
        try:
            return self._attempt(scheme, now, dt)
        except StepTooLong as retry:
            if self.next_step is None:
                raise
            # What a late stage has met may lie far ahead, so it is approached by degrees.
            factor = max(retry.factor, MOST_SHRINKING)
            self.next_step = dt * factor
            raise StepTooLong(factor) from None

    def _attempt(self, scheme: Scheme[Any], now: Evaluation, dt: float) -> Array:
        """Run the stages of one step, check each, and gather the estimate of the error."""
        check, must_look_ahead = scheme.step_size.guard(now, dt)
        latest, substep, is_controlled = now, dt / self.ssp_coefficient, self.next_step is not None
        last_time = last_stage_time(scheme.model, now.t, dt) if is_controlled else math.inf
        error, weights = np.zeros(now.rho.shape if is_controlled else ()), iter(self.differences)
        crossings: list[Array] = []  # what each Euler step has let in through the sides

        def stage(rho: Array, elapsed: float) -> Evaluation:
            nonlocal latest
            if rho is not latest.rho:
                latest = scheme.evaluate(rho, min(now.t + elapsed * substep, last_time), latest)
            check(latest)
            return latest

        def euler(rho: Array, elapsed: float) -> Array:
            result = scheme.euler(stage(rho, elapsed), substep)
            if scheme.sides:
                crossings.append(scheme.sides.crossed)
            if is_controlled:
                error[...] += (result - rho) * (next(weights) * self.ssp_coefficient)
            return result

        # Strang splitting: diffusion's own small steps then cost no convolution.
        rho = self.advance(euler, scheme.advance_apart(now.rho, dt / 2))
        # Euler's method has no later stage of its own that would show its error or be checked.
        if self.stages == 1 and is_controlled:
            euler(rho, 1)
        elif self.stages == 1 and must_look_ahead:
            stage(rho, 1)
        if is_controlled:
            self._control(scheme, now, dt, rho, error)
        if scheme.sides:
            shares = euler_weights(self.advance, self.stages)
            scheme.sides.crossed = np.einsum("i,i...->...", shares, crossings[: self.stages])
        return scheme.advance_apart(rho, dt / 2)

    def _control(
        self, scheme: Scheme[Any], now: Evaluation, dt: float, rho: Array, error: Array
    ) -> None:
        """Plan the next step from this one's error, and raise StepTooLong if that is too large."""
        start, end, wrong = map(scheme.layout.cells, (now.rho, rho, error))
        allowance = Allowance(scheme, max(scheme.order, 2), start, now.t, dt, self.horizon)
        order = max(self.order, 2)  # of the estimate, in Δt
        excess = allowance.excess_in_all(end, wrong, min(1, order / 3))
        factor = step_factor(excess, order)
        # A step that was cut short says nothing against the one that was planned.
        self.next_step = max(dt * factor, (self.next_step or 0) if factor > 1 else 0)
        if not excess <= 1:
            raise StepTooLong(factor)


def _mean(kept: Array, spent: Array, weight: float) -> Array:
    """Return (kept + weight × spent)/(1 + weight), in the memory of `spent`.

    Weights are exact in binary. Rounded ones, such as ⅓ and ⅔, would let the mass drift.
    """
    if weight != 1:
        spent *= weight
    spent += kept
    spent /= 1 + weight
    return spent


def _repeat(euler: Euler, rho: Array, times: int, elapsed: int = 0) -> Array:
    """Return the state after several Euler steps in a row."""
    for done in range(times):
        rho = euler(rho, elapsed + done)
    return rho


def forward_euler(euler: Euler, rho: Array) -> Array:
    """Take a step of the forward Euler method: one stage, order 1."""
    return euler(rho, 0)


def heun(euler: Euler, rho: Array) -> Array:
    """Take a step of Heun's method: two stages, order 2."""
    return _mean(rho, _repeat(euler, rho, 2), 1)


def ssprk3(euler: Euler, rho: Array) -> Array:
    """Take a step of Shu and Osher's SSP method: three stages, order 3."""
    return _mean(rho, euler((3 * rho + _repeat(euler, rho, 2)) / 4, 0.5), 2)


def ssprk52(euler: Euler, rho: Array) -> Array:
    """Take a step of SSPRK(5,2): five stages, order 2, SSP coefficient 4."""
    return _mean(rho, _repeat(euler, rho, 5), 4)


def ssprk43(euler: Euler, rho: Array) -> Array:
    """Take a step of SSPRK(4,3): four stages, order 3, SSP coefficient 2."""
    return euler(_mean(rho, _repeat(euler, rho, 3), 0.5), 1)


def ssprk104(euler: Euler, rho: Array) -> Array:
    """Take a step of Ketcheson's SSPRK(10,4): ten stages, order 4, SSP coefficient 6."""
    fifth = _repeat(euler, rho, 5)
    last = _repeat(euler, (3 * rho + 2 * fifth) / 5, 5, elapsed=2)
    return _mean(_mean(rho, fifth, 9), last, 1.5)
