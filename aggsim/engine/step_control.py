"""The step-size controller of every adaptive integrator, and the signals that end an attempt."""

import math
from dataclasses import dataclass

from aggsim.errors import RunError

# One step is at least this fraction of the one before.
MIN_STEP_FACTOR = 0.2
# One step is at most this many times the one before.
MAX_STEP_FACTOR = 5.0
# The next step aims at this fraction of the longest that the tolerance allows, to avoid rejections.
SAFETY_FACTOR = 0.9


class StepRejected(Exception):
    """The signal that a step must be taken again, `factor` times as long."""

    def __init__(self, factor: float) -> None:
        self.factor = factor


class FallBack(Exception):
    """The signal to go on with a more robust scheme: from spectral to order 4, and then to 2."""


def not_finite_error(t: float) -> RunError:
    """Return the error for a solution that has overflowed or become NaN at a time."""
    return RunError(
        f"the solution stopped being finite at t = {t:.6g}; "
        "rescale the problem so that mass, potential and domain are nearer to 1"
    )


@dataclass
class StepController:
    """The elementary controller Δt ← 0.9·Δt·error^(−1/p), for an error estimate of order p."""

    next_step: float = 0.0  # 0 before the first step

    def update(
        self, dt: float, error: float, order: int, max_factor: float = MAX_STEP_FACTOR
    ) -> None:
        """Plan the next step, and raise StepRejected if the error, in tolerances, is above 1."""
        factor = MIN_STEP_FACTOR
        if error < math.inf:
            # The floor keeps the power of an error of 0 finite.
            factor = min(max(SAFETY_FACTOR * max(error, 1e-12) ** (-1 / order), factor), max_factor)
        # A step that was cut short to land on a time says nothing against the one that was planned.
        self.next_step = max(dt * factor, self.next_step if factor > 1 else 0)
        if not error <= 1:
            raise StepRejected(factor)
