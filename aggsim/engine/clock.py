"""Fitting steps between output times, and between the switches of formulas in t."""

import math

from aggsim.engine.model import Model
from aggsim.engine.plan import Plan

# A step may be stretched by this share to land on an output time.
STRETCH = 1e-9
# A formula is taken this share of the time away from a switch, which is beyond its rounding.
SWITCH_MARGIN = 1e-13
# What takes less than this share of the time gone by is as good as sudden.
FLEETING = 1e-10


def just_after(t: float) -> float:
    """Return a time that lies after a switch at `t`."""
    # The tiny term moves t = 0 too.
    return t * (1 + SWITCH_MARGIN) + 1e-300


def just_before(t: float) -> float:
    """Return a time that lies before a switch at `t`."""
    return t * (1 - SWITCH_MARGIN)


def last_stage_time(model: Model, start: float, dt: float) -> float:
    """Return the latest time at which a step may take the model, since it may end on a switch.

    `start` lies just after the step's beginning, so the margin counts twice.
    """
    if model.breakpoints and model.breakpoints.has_discontinuities:
        return max(start, just_before(just_before(start + dt)))
    return math.inf


class Clock:
    """The keeper of a run's time, which fits steps to output times and to switches in t."""

    def __init__(self, model: Model, plan: Plan, remembers: bool) -> None:
        """Set the rules. `remembers` says that the integrator carries its step from the last."""
        self._is_fixed = plan.wave_speed is not None and plan.order < 4 and not remembers
        self._is_bounded = any(term.limits_step for term in model.terms)
        self._is_crowded = bool(model.pressure or model.mobility)
        self._breakpoints = model.breakpoints if plan.lands_on_breakpoints else None

    @property
    def has_equal_steps(self) -> bool:
        """Whether all steps have the same length, but for those that land on an output time."""
        return self._is_fixed and not (self._is_bounded or self._is_crowded)

    def fit(self, dt: float, t: float, target: float) -> tuple[float, float | None]:
        """Return the step to take towards an output time, and the time that it lands on, if any."""
        dt, lands = self._fit(dt, t, target)
        if self._breakpoints and (landmark := self._breakpoints.next_breakpoint(t, t + dt)):
            return landmark - t, landmark
        return dt, target if lands else None

    def _fit(self, dt: float, t: float, target: float) -> tuple[float, bool]:
        """Return the step to take towards an output time, and whether it lands there."""
        remaining = target - t
        if remaining <= dt * (1 + STRETCH) + 4 * math.ulp(target):
            return remaining, True
        if self._is_fixed:
            return dt, False
        # Beyond 1e15 steps, a float could hardly count them.
        if self._is_bounded and remaining < 1e15 * dt:
            # A split step's steady state depends on dt, so short landings would keep stirring it.
            return remaining / math.ceil(remaining / dt * (1 - STRETCH)), False
        # Two half steps are better than a whole one and a sliver.
        return (remaining / 2 if remaining < 1.1 * dt else dt), False

    def after(self, t: float, dt: float, last_output: float) -> float:
        """Return the time at the end of a step that does not land on an output time."""
        if self.has_equal_steps:
            # Counting steps, unlike adding them up, gathers no round-off.
            return last_output + (round((t - last_output) / dt) + 1) * dt
        return t + dt
