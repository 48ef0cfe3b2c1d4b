"""Fitting steps to the output times, and to the breakpoints of formulas in t."""

import math
from dataclasses import dataclass

from aggsim.engine.model import Breakpoints

# A step may be stretched by this fraction to land on an output time.
MAX_STRETCH = 1e-9
# A formula is evaluated this fraction of t away from a discontinuity, which is beyond its rounding.
DISCONTINUITY_MARGIN = 1e-13
# A change that takes less than this fraction of the elapsed time counts as instantaneous.
INSTANTANEOUS_FRACTION = 1e-10


def just_after(t: float) -> float:
    """Return a time on the right side of a discontinuity at `t`."""
    # The tiny term moves t = 0 too.
    return t * (1 + DISCONTINUITY_MARGIN) + 1e-300


def just_before(t: float) -> float:
    """Return a time on the left side of a discontinuity at `t`."""
    return t * (1 - DISCONTINUITY_MARGIN)


def last_stage_time(breakpoints: Breakpoints | None, start: float, dt: float) -> float:
    """Return the latest time at which a stage may evaluate formulas, as a step may end on a jump.

    `start` lies just after the step's beginning, so the margin counts twice.
    """
    if breakpoints and breakpoints.has_discontinuities:
        return max(start, just_before(just_before(start + dt)))
    return math.inf


def divide_equally(remaining: float, dt: float) -> float:
    """Return the longest step of at most `dt` of which a whole number make up a time."""
    # Beyond 1e15 steps, a float could hardly count them.
    if not remaining < 1e15 * dt:
        return dt
    # No time remains if a run is resumed after its last snapshot.
    return remaining / max(1, math.ceil(remaining / dt * (1 - MAX_STRETCH)))


@dataclass(frozen=True)
class Clock:
    """The rule by which a run's steps land on its output times and its breakpoints."""

    breakpoints: Breakpoints | None  # if steps are to land on them
    divides_equally: bool  # whether the time to the next output is cut into equal steps
    has_fixed_speed: bool = False  # whether c is fixed, so that only a landing step is shortened
    has_equal_steps: bool = False  # whether Δt is then constant too

    def fit(self, dt: float, t: float, target: float) -> tuple[float, float | None]:
        """Return the step to take towards an output time, and the time that it lands on, if any."""
        remaining, landing = target - t, None
        if remaining <= dt * (1 + MAX_STRETCH) + 4 * math.ulp(target):
            dt, landing = remaining, target
        elif not self.has_fixed_speed and self.divides_equally:
            dt = divide_equally(remaining, dt)
        elif not self.has_fixed_speed and remaining < 1.1 * dt:
            dt = remaining / 2  # Two half steps are better than a whole one and a tiny one.
        if self.breakpoints and (first := self.breakpoints.next_breakpoint(t, t + dt)):
            return first - t, first
        return dt, landing

    def first_stage_time(self, t: float) -> float:
        """Return the time at which a step from `t` first evaluates formulas: after any jump."""
        return just_after(t) if self.breakpoints and self.breakpoints.has_discontinuities else t

    def end_of_step(self, t: float, dt: float, last_output: float) -> float:
        """Return the time at the end of a step that lands on nothing."""
        if self.has_equal_steps:
            # Counting steps, unlike adding them up, accumulates no round-off.
            return last_output + (round((t - last_output) / dt) + 1) * dt
        return t + dt
