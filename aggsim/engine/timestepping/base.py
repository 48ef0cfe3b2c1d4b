"""The interface of a time integrator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from aggsim.arrays import Array
from aggsim.engine.schemes.base import Evaluation
from aggsim.engine.system import System

# What an integrator carries from step to step, by the names of columns of the history.
IntegratorMemory = Mapping[str, float]


class StepResult(NamedTuple):
    """The outcome of an accepted time step."""

    rho: Array  # padded by the scheme's layout
    crossed: Array | None = None  # the inflows through the boundary faces, integrated over the step
    inflows: Array | None = None  # those that it evaluated last


class Integrator(ABC):
    """A time-stepping method, which proposes the size of a step and takes it."""

    order: int
    stages: int  # how many cells mass can cross in a step
    ssp_coefficient: float = 1

    def started(self, order: int, memory: IntegratorMemory, controls_error: bool) -> "Integrator":
        """Return the integrator for one run at an order in space, going on from `memory`."""
        return self

    def memory(self) -> dict[str, float]:
        """Return all that the next step depends on beside the density and the time, by name."""
        return {}

    def propose(self, system: System, now: Evaluation, horizon: float) -> float:
        """Return the size of the next step. `horizon` is the time left to the next output."""
        return system.step_bounds.max_step(now)

    @abstractmethod
    def step(self, system: System, now: Evaluation, dt: float, horizon: float) -> StepResult:
        """Take a step from an evaluation, whose arrays it may recycle, or raise StepRejected."""
