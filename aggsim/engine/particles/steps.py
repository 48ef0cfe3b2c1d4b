"""One time step of the particles, with an estimate of its error."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.particles.flow import ParticleConfiguration, ParticleFlow
from aggsim.engine.particles.space import confine_to_domain, lengths, reflected

# The error of a step with noise, as a fraction of how far it moves. A rate λ then gets steps of
# 0.04/λ, and statistics are off by about (0.04)²/6, which only ten million agents would notice.
STOCHASTIC_RTOL = 0.02
# The noise of one step, as a fraction of the domain, so that no step jumps over where the forces
# are.
MAX_NOISE_FRACTION = 1 / 32

# The time at which formulas are evaluated, for a fraction of the step.
StageTime = Callable[[float], float]


class StepAttempt(NamedTuple):
    """A time step of the particles, before its error is tested. `finish` completes it."""

    errors: Array  # of each particle's position
    displacements: Array  # how far each particle goes
    max_speed: float
    finish: Callable[
        [], tuple[ParticleConfiguration, Array]
    ]  # and the positions if no wall were there


class RungeKutta:
    """The method of Bogacki and Shampine, of order 3. Its last stage is the next step's first."""

    # The error over the distance moved grows like the step to this power.
    error_order = 2
    max_step = np.inf

    def __init__(self, flow: ParticleFlow, rtol: float) -> None:
        """Take the error that a step may have, as a fraction of how far it moves."""
        self._flow, self.rtol = flow, rtol

    def attempt(
        self, now: ParticleConfiguration, first: Array, dt: float, time: StageTime
    ) -> StepAttempt:
        """Try a step from the present, where the velocity is `first`. Walls stop each stage."""
        flow, mesh, start = self._flow, self._flow.mesh, now.positions
        second = flow.velocity(
            flow.at(confine_to_domain(start + dt / 2 * first, mesh)), time(1 / 2)
        )
        third = flow.velocity(
            flow.at(confine_to_domain(start + 3 / 4 * dt * second, mesh)), time(3 / 4)
        )
        free = start + dt / 9 * (2 * first + 3 * second + 4 * third)
        end = flow.at(confine_to_domain(free.copy(), mesh))
        last = flow.velocity(end, time(1))
        embedded = start + dt / 24 * (7 * first + 6 * second + 8 * third + 3 * last)
        errors = lengths(
            mesh.wrap_to_minimum_image(confine_to_domain(embedded, mesh) - end.positions)
        )
        moves = lengths(mesh.wrap_to_minimum_image(end.positions - start))
        return StepAttempt(errors, moves, _max_speed(second, last), lambda: (end, free))


class Brownian:
    """Heun's method with the noise √(2D) dB, which is of weak order 2. Walls reflect.

    The noise of a step follows from the seed and the time, so a resumed run draws the same.
    """

    error_order, rtol = 1, STOCHASTIC_RTOL

    def __init__(self, flow: ParticleFlow, diffusivities: Sequence[float], seed: int) -> None:
        """Take the coefficient D of each species."""
        self._flow, self._seed = flow, seed
        counts = [own.stop - own.start for own in flow.members]
        self._strengths = np.sqrt(2 * np.repeat(diffusivities, counts))
        self.max_step = (MAX_NOISE_FRACTION * max(flow.mesh.lengths)) ** 2 / (
            2 * max(diffusivities)
        )

    def attempt(
        self, now: ParticleConfiguration, first: Array, dt: float, time: StageTime
    ) -> StepAttempt:
        """Try a step with noise of its own.

        To judge the step by the noise that it then takes would favour the milder draws.
        """
        flow, widths = self._flow, self._strengths * dt**0.5
        # The legacy generator's stream is frozen, so a seed means the same in every NumPy.
        bits = int(np.float64(time(0)).view(np.uint64))
        random = np.random.RandomState([self._seed, *divmod(bits, 2**32)])

        def euler_and_change() -> tuple[Array, Array]:
            euler = now.positions + dt * first + widths * random.standard_normal(first.shape)
            # Beyond a wall lies the mirror image of the flow.
            inside, signs = reflected(euler, flow.mesh)
            return euler, signs * flow.velocity(flow.at(inside), time(1)) - first

        def finish() -> tuple[ParticleConfiguration, Array]:
            euler, change = euler_and_change()
            free = euler + dt / 2 * change
            return flow.at(reflected(free, flow.mesh)[0]), free

        change = euler_and_change()[1]
        errors, moves = dt / 2 * lengths(change), dt * lengths(first) + widths
        return StepAttempt(errors, moves, _max_speed(first + change), finish)


def _max_speed(*velocities: Array) -> float:
    """Return the largest component of some velocities, or NaN if any is."""
    return float(np.max([np.abs(one).max() for one in velocities]))
