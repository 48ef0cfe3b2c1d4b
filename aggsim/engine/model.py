"""What the engine is given: the equation on a grid, and the method to solve it with."""

import math
from dataclasses import dataclass
from functools import cached_property

from aggsim.engine.confinement import Confinement
from aggsim.engine.diffusion import Diffusion
from aggsim.engine.kernel import Kernel
from aggsim.engine.layout import Array
from aggsim.engine.nonlinearity import Nonlinearity


@dataclass(frozen=True)
class Model:
    centers: tuple[Array, ...]
    spacing: tuple[float, ...]
    periodic: bool
    mass: float
    kernel: Kernel
    confinement: Confinement | None = None
    diffusion: Diffusion | None = None
    nonlinearity: Nonlinearity | None = None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.centers)

    @cached_property
    def volume(self) -> float:
        """Of one cell."""
        return math.prod(self.spacing)

    @cached_property
    def mean_density(self) -> float:
        return self.mass / (self.volume * math.prod(self.shape))

    def lipschitz_speed(self, kernel: Kernel) -> float:
        """A speed that no density can exceed while it spans no more than the kernel's reach."""
        if self.nonlinearity:
            return self.nonlinearity.top_speed
        drift = self.confinement.top_speed() if self.confinement else 0.0
        return self.mass * (kernel.longest_force() / self.volume) + drift


@dataclass(frozen=True)
class Method:
    order: int
    flux: str
    limiter: str
    integrator: str
    cfl: float
    wave_speed: float | None  # None is adaptive
