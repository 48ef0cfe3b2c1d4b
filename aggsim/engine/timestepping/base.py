"""What the stepper needs of a method in time."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from aggsim.arrays import Array
from aggsim.engine.schemes.base import Evaluation, Scheme

# What an integrator carries from step to step, by the names of columns of the history.
Memory = Mapping[str, float]


class Integrator(ABC):
    """A method in time, which proposes the length of a step and takes it."""

    order: int
    stages: int  # how many cells mass can cross in a step
    ssp_coefficient: float = 1

    def started(self, order: int, memory: Memory, controls: bool) -> "Integrator":
        """Return the integrator for one run at an order in space.

        It goes on from `memory`, which is what was `remembered`. With `controls`, the scheme's
        bound on the step says too little about its error.
        """
        return self

    def remembered(self) -> dict[str, float]:
        """Return all that the next step depends on beside the density and the time, by name."""
        return {}

    def propose(self, scheme: Scheme[Any], now: Evaluation, remaining: float) -> float:
        """Return the length of the next step, given the time `remaining` to the next output."""
        return scheme.step_size.longest(now)

    @abstractmethod
    def step(self, scheme: Scheme[Any], now: Evaluation, dt: float) -> Array:
        """Return the field at the end of a step, or raise StepTooLong.

        The memory of `now` may be used up.
        """
