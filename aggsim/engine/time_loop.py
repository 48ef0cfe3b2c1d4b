"""What the time loops of densities and of particles have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.clock import Clock
from aggsim.engine.model import Model
from aggsim.engine.state import State
from aggsim.engine.step_control import StepRejected
from aggsim.engine.threads import numpy_settings_for_stepping
from aggsim.errors import RunError

Outcome = TypeVar("Outcome")


class TimeLoop(ABC):
    """A loop that lands on the output times, and repeats each rejected step with a shorter one."""

    clock: Clock
    state: State

    def __init__(self, model: Model) -> None:
        self.model = model
        # Each species' mass so far that a wall has kept in, that a sink could not take as ρ ≥ 0,
        # and that a given outflow could not take for the same reason.
        self.blocked_by_walls, self.clipped_mass, self.unmet_outflow = np.zeros(
            (3, len(model.species))
        )
        self.skipped_a_pulse = False  # whether a step has passed over two discontinuities in t

    @property
    @abstractmethod
    def speed(self) -> float:
        """The largest speed of the present state, from which the step size follows."""

    @abstractmethod
    def proposed_step(self, target: float) -> float:
        """Return the step that would be tried next, towards an output time."""

    @abstractmethod
    def forcing_change(self) -> Callable[[float], Array]:
        """Return each species' ∫|rate(ρ, t) − rate(ρ, now)| at fixed ρ, as a function of t."""

    @abstractmethod
    def stall_error(self, symptom: str) -> RunError:
        """Return the error for steps that have become too short, with their likely cause."""

    @abstractmethod
    def _step(self, last_output: float, target: float) -> State:
        """Return the state after one step towards `target`."""

    def run(self, output_times: Iterable[float], last_output: float) -> Iterator[State]:
        """Yield the state after each step, landing exactly on every output time still to come."""
        for target in output_times:
            while self.state.t < target:
                with numpy_settings_for_stepping():
                    self.state = self._step(last_output, target)
                yield self.state
                if self.state.is_output:
                    last_output = target

    def _retry_until_accepted(
        self, attempt: Callable[[float, float], Outcome], last_output: float, target: float
    ) -> tuple[Outcome, float, float]:
        """Call `attempt(dt, end)` with ever shorter steps; return its outcome, dt and end."""
        t, proposed, rejected = self.state.t, self.proposed_step(target), math.inf
        while True:
            dt, landing = self.clock.fit(proposed, t, target)
            # Within round-off of an output time, the clock stretches a rejected step back again.
            if not t + dt > t or proposed < rejected <= dt:
                raise self.stall_error(
                    f"the step has shrunk to {dt:.3g}, too short to advance the time"
                )
            end = self.clock.end_of_step(t, dt, last_output) if landing is None else landing
            try:
                return attempt(dt, end), dt, end
            except StepRejected as rejection:
                proposed, rejected = min(dt * rejection.factor, self.proposed_step(target)), dt
