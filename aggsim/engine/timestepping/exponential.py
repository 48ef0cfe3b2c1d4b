"""Steps for Fourier modes that take diffusion exactly, with error control by step doubling.

The method is Krogstad's (2005) exponential Runge–Kutta method of order 4. Unlike an integrating
factor, it keeps steady states, and follows modes that diffusion has enslaved to the others.
"""

import math
from typing import Any

import numpy as np

from aggsim.arrays import Array, by_species
from aggsim.engine.clock import last_stage_time
from aggsim.engine.convolution.fft import Spectrum
from aggsim.engine.fourier.scheme import Spectra, Spectral
from aggsim.engine.model import Model
from aggsim.engine.schemes.base import Evaluation, HandOver, Scheme, StepTooLong
from aggsim.engine.timestepping.base import Integrator, Memory
from aggsim.engine.timestepping.error_control import Allowance, step_factor
from aggsim.engine.timestepping.implicit import Implicit
from aggsim.engine.timestepping.stage_solver import MOST_FULL_UNKNOWNS

# What an implicit step on finite volumes costs, in steps of this method, by dimension.
IMPLICIT_COST = {1: 1, 2: 6, 3: 8}
# An implicit step changes a pattern by about this share, and it takes so many to get going.
IMPLICIT_CHANGE, IMPLICIT_START = 0.1, 12
# Below this |z| the recurrence for φ loses digits, and so many terms of the series keep them all.
SERIES_BELOW, SERIES_TERMS = 0.2, 11


def integrator_for_modes(model: Model, memory: Memory) -> Integrator:
    """Return the integrator for a run in Fourier modes, which goes on from `memory`.

    On a short line an implicit step with the full Jacobian costs no more, and no term bounds it.
    """
    is_short = (
        model.mesh.dimension == 1 and model.mesh.size * len(model.species) <= MOST_FULL_UNKNOWNS
    )
    return Implicit(memory, keeps_cap=True) if is_short else Exponential(memory)


def phi_functions(z: Array) -> tuple[Array, Array, Array]:
    """Return φ₁, φ₂ and φ₃ for z ≤ 0, where φ₀ = eᶻ and φₖ₊₁ = (φₖ − 1/k!)/z."""
    is_near = z > -SERIES_BELOW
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


class Exponential(Integrator):
    """The integrator of Fourier modes. Each step is two of Krogstad's, checked by one of twice."""

    order, stages = 4, 10**9

    def __init__(self, memory: Memory) -> None:
        self._next_step, self._horizon = float(memory.get("next_step", 0.0)), math.inf

    def remembered(self) -> dict[str, float]:
        """Return the step that error control has planned."""
        return {"next_step": self._next_step}

    def propose(self, scheme: Scheme[Any], now: Evaluation, remaining: float) -> float:
        """Return the step that error control has planned, or at first the explicit bound."""
        self._horizon = remaining
        return self._next_step or scheme.step_size.longest(now)

    def step(self, scheme: Scheme[Any], now: Evaluation, dt: float) -> Array:
        """Return the field after a step, and plan the next.

        It raises StepTooLong if the error is too large, and HandOver if the problem has turned so
        stiff that implicit steps would be cheaper.
        """
        assert isinstance(scheme, Spectral) and isinstance(now, Spectra)
        scheme.step_size.check_state(now, now.t)
        latest = last_stage_time(scheme.model, now.t, dt)
        phis = np.array(phi_functions(np.multiply.outer([-dt / 4, -dt / 2, -dt], scheme.decay)))
        short, long = _Krogstad(scheme, dt / 2, phis[:, :2], latest), phis[:, 1:]
        whole = _Krogstad(scheme, dt, long, latest).change(now.spectrum, now.rest, now.t)
        halves = short.change(now.spectrum, now.rest, now.t)
        middle, t = now.spectrum + halves, now.t + dt / 2
        halves += short.change(middle, scheme.rest(middle, t), t)
        # The halves' error is a fifteenth of their distance from the whole step. All of that
        # counts, since the allowance is meant for finite volumes, which err far more in space.
        # Transforming the change alone keeps the rounding of the transforms out of the mass.
        change, error = scheme.modes.means(np.array([halves, halves - whole]))
        start = scheme.layout.cells(now.rho)
        allowance = Allowance(scheme, 4, start, now.t, dt, self._horizon)
        excess = allowance.excess_in_cells(start + change, error)
        factor, planned = step_factor(excess, self.order + 1), self._next_step
        # A step that was cut short to land says nothing against the one that was planned.
        self._next_step = max(dt * factor, planned if factor > 1 else 0)
        if not excess <= 1:
            raise StepTooLong(factor)
        if self._next_step <= planned and self._is_stiff(start, change, dt):
            raise HandOver
        return scheme.layout.field(start + change)

    def _is_stiff(self, start: Array, change: Array, dt: float) -> bool:
        """Whether steps that have stopped growing change little, and many of them are to come."""
        cost = IMPLICIT_COST[start.ndim - 1]
        if self._horizon < IMPLICIT_START * cost * self._next_step:
            return False
        moved, pattern = np.abs(by_species(change)).max(axis=1), np.ptp(by_species(start), axis=1)
        # The last term stands for the rounding of a density that has become level.
        sizes = pattern + 1e-9 * by_species(start).max(axis=1)
        return bool((moved * cost * (self._next_step / dt) < IMPLICIT_CHANGE * sizes).all())


class _Krogstad:
    """A step of Krogstad's method, of one length."""

    def __init__(self, scheme: Spectral, dt: float, phis: Array, latest: float) -> None:
        """Take φ₁ to φ₃ by [k, length, species, mode…], for half the step and for all of it.

        No stage takes the model later than `latest`.
        """
        self._scheme, self._dt, self._latest = scheme, dt, latest
        (half_first, first), (half_second, second), (_, third) = dt * phis
        self._to_middle, self._bend_middle = half_first / 2, half_second
        self._to_end, self._bend_end = first, 2 * second
        self._of_middle, self._of_end = 2 * second - 4 * third, 4 * third - second

    def change(self, start: Spectrum, rest: Spectrum, t: float) -> Spectrum:
        """Return the change of a spectrum in the step, given N at its start."""
        scheme = self._scheme
        middle, end = (min(t + share * self._dt, self._latest) for share in (0.5, 1))
        rate = rest - scheme.decay * start
        halfway, straight = start + self._to_middle * rate, self._to_end * rate
        # Each stage's N, less that at the start.
        second = scheme.rest(halfway, middle) - rest
        third = scheme.rest(halfway + self._bend_middle * second, middle) - rest
        fourth = scheme.rest(start + straight + self._bend_end * third, end) - rest
        return np.asarray(straight + self._of_middle * (second + third) + self._of_end * fourth)
