"""Exponential time differencing for the spectral scheme, with error control by step doubling.

The method is Krogstad's (2005) exponential Runge–Kutta method of order 4. Unlike an integrating
factor, it keeps steady states, and follows modes that diffusion has enslaved to the others.
"""

import math

import numpy as np

from aggsim.arrays import Array, flat_by_species
from aggsim.engine.clock import last_stage_time
from aggsim.engine.convolution.fft import Spectrum
from aggsim.engine.fourier.scheme import Spectral, SpectralEvaluation
from aggsim.engine.model import Model
from aggsim.engine.schemes.base import Evaluation
from aggsim.engine.step_control import FallBack
from aggsim.engine.system import System
from aggsim.engine.timestepping.base import Integrator, IntegratorMemory, StepResult
from aggsim.engine.timestepping.error_control import StepTolerance
from aggsim.engine.timestepping.implicit import ErrorControlled, Rosenbrock
from aggsim.engine.timestepping.stage_solver import MAX_DENSE_UNKNOWNS

# What an implicit step on finite volumes costs, in steps of this method, by dimension.
IMPLICIT_STEP_COST = {1: 1, 2: 6, 3: 8}
# The relative change of a pattern in a typical implicit step.
IMPLICIT_STEP_CHANGE = 0.1
# The steps that the implicit method takes to reach its full step size.
IMPLICIT_STARTUP_STEPS = 12
# Below this |z| the recurrence for the φ-functions loses digits, so their series is summed.
SERIES_RADIUS = 0.2
# So many terms of that series keep all digits.
SERIES_TERMS = 11


def spectral_integrator(model: Model, memory: IntegratorMemory) -> Integrator:
    """Return the integrator for a run with the spectral scheme, which goes on from `memory`.

    On a short line an implicit step with the dense Jacobian costs no more, and no term bounds it.
    """
    mesh = model.mesh
    is_short = mesh.dimension == 1 and mesh.size * len(model.species) <= MAX_DENSE_UNKNOWNS
    return Rosenbrock(memory, enforces_cap=True) if is_short else Exponential(memory)


def phi_functions(z: Array) -> tuple[Array, Array, Array]:
    """Return φ₁, φ₂ and φ₃ for z ≤ 0, where φ₀ = eᶻ and φₖ₊₁ = (φₖ − 1/k!)/z."""
    is_near = z > -SERIES_RADIUS
    far, near = np.where(is_near, -1.0, z), z[is_near]
    first = np.expm1(far) / far
    second = (first - 1) / far
    third = (second - 1 / 2) / far
    series = np.zeros(near.shape)
    for power in reversed(range(SERIES_TERMS)):
        series = series * near + 1 / math.factorial(power + 3)
    third[is_near] = series
    second[is_near] = series = series * near + 1 / 2
    first[is_near] = series * near + 1
    return first, second, third


class Exponential(ErrorControlled):
    """The exponential integrator. A step is two of Krogstad's, checked by one twice as long."""

    def step(self, system: System, now: Evaluation, dt: float, horizon: float) -> StepResult:
        """Take a step, and plan the next.

        It raises StepRejected if the error is too large, and FallBack if the problem has turned so
        stiff that implicit steps would be cheaper.
        """
        scheme = system.scheme
        assert isinstance(scheme, Spectral) and isinstance(now, SpectralEvaluation)
        system.step_bounds.check_speeds(now, now.t)
        latest = last_stage_time(system.model.breakpoints, now.t, dt)
        phis = np.array(phi_functions(np.multiply.outer([-dt / 4, -dt / 2, -dt], scheme.decay)))
        short, long = _Krogstad(scheme, dt / 2, phis[:, :2], latest), phis[:, 1:]
        whole = _Krogstad(scheme, dt, long, latest).change(now.spectrum, now.nonlinear, now.t)
        halves = short.change(now.spectrum, now.nonlinear, now.t)
        middle, t = now.spectrum + halves, now.t + dt / 2
        halves += short.change(middle, scheme.nonlinear_part(middle, t), t)
        # The halves' error is a fifteenth of their distance from the whole step. All of that
        # counts, since the tolerance is meant for finite volumes, which err far more in space.
        # Transforming the change alone keeps the round-off of the transforms out of the mass.
        change, error = scheme.modes.means(np.array([halves, halves - whole]))
        start, planned = scheme.layout.cells(now.rho), self.controller.next_step
        tolerance = StepTolerance(system, start, now.t, dt, horizon)
        self.controller.update(dt, tolerance.max_norm(start + change, error), self.order + 1)
        if self.controller.next_step <= planned and self._is_stiff(start, change, dt, horizon):
            raise FallBack
        return StepResult(scheme.layout.pad(start + change))

    def _is_stiff(self, start: Array, change: Array, dt: float, horizon: float) -> bool:
        """Whether steps that have stopped growing change little, and many of them are to come."""
        cost, next_step = IMPLICIT_STEP_COST[start.ndim - 1], self.controller.next_step
        if horizon < IMPLICIT_STARTUP_STEPS * cost * next_step:
            return False
        moved, pattern = (
            np.abs(flat_by_species(change)).max(axis=1),
            np.ptp(flat_by_species(start), axis=1),
        )
        # The last term stands for the round-off of a density that has become uniform.
        scales = pattern + 1e-9 * flat_by_species(start).max(axis=1)
        return bool((moved * cost * (next_step / dt) < IMPLICIT_STEP_CHANGE * scales).all())


class _Krogstad:
    """A step of Krogstad's method, of one size."""

    def __init__(self, scheme: Spectral, dt: float, phis: Array, latest: float) -> None:
        """Take φ₁ to φ₃ by [k, length, species, mode…], for half the step and for all of it.

        No stage evaluates a formula later than `latest`.
        """
        self._scheme, self._dt, self._latest = scheme, dt, latest
        (half_first, first), (half_second, second), (_, third) = dt * phis
        self._to_middle, self._correct_middle = half_first / 2, half_second
        self._to_end, self._correct_end = first, 2 * second
        self._of_middle, self._of_end = 2 * second - 4 * third, 4 * third - second

    def change(self, start: Spectrum, nonlinear: Spectrum, t: float) -> Spectrum:
        """Return the change of a spectrum in the step, given N at its start."""
        scheme = self._scheme
        middle, end = (min(t + fraction * self._dt, self._latest) for fraction in (0.5, 1))
        rate = nonlinear - scheme.decay * start
        halfway, straight = start + self._to_middle * rate, self._to_end * rate
        # Each stage's N, less that at the start.
        second = scheme.nonlinear_part(halfway, middle) - nonlinear
        third = scheme.nonlinear_part(halfway + self._correct_middle * second, middle) - nonlinear
        fourth = (
            scheme.nonlinear_part(start + straight + self._correct_end * third, end) - nonlinear
        )
        return np.asarray(straight + self._of_middle * (second + third) + self._of_end * fourth)
