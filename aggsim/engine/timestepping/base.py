"""What the stepper needs of a method in time."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from aggsim.engine.schemes.base import Evaluation, Scheme
from aggsim.grid import Array


class Integrator(ABC):
    order: int
    stages: int  # how many cells mass can cross in a step
    ssp_coefficient: float = 1

    def started(self, order: int, memory: Mapping[str, float], controls: bool) -> "Integrator":
        """For one run at an order in space, which goes on from what was `remembered`.

        With `controls`, the scheme's bound on the step says too little about its error.
        """
        return self

    def remembered(self) -> dict[str, float]:
        """All that the next step depends on beside the density and the time."""
        return {}

    def propose(self, scheme: Scheme[Any], now: Evaluation, remaining: float) -> float:
        """`remaining` is the time to the next output."""
        return scheme.step_size.longest(now)

    @abstractmethod
    def step(self, scheme: Scheme[Any], now: Evaluation, dt: float) -> Array:
        """The field at the step's end. It may spend `now`, and may raise StepTooLong."""
