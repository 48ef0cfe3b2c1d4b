"""How long a step may be, and when one has to be taken again."""

import math
from collections.abc import Callable

import numpy as np

from aggsim.engine.clock import FLEETING, STRETCH
from aggsim.engine.cross_diffusion import fastest_rate
from aggsim.engine.layout import Layout
from aggsim.engine.model import Method, Model
from aggsim.engine.normal_form import Diffusion, Pointwise, Reaction
from aggsim.engine.schemes.base import Evaluation, StepTooLong, not_finite
from aggsim.errors import RunError
from aggsim.grid import Array

# The share of c by which a may change within a step at the positivity bound.
VELOCITY_CHANGE = 0.25
# Velocities below this share of the Lipschitz speed are the FFTs' rounding.
VELOCITY_NOISE = 1e-12
# An Euler step lets a reaction take this share of a cell's mass, and transport the rest.
MOST_TAKEN = 0.2
# A reaction's slopes are taken at no less than this share of each species' peak.
SLOPE_FLOOR = 1e-3
# A fixed c is outrun when clipping takes this share of c from the mass-weighted mean speed.
OUTRUN = 1e-8


def time_to_cross(distance: float, speed: float) -> float:
    return distance / speed if speed > 0 else math.inf


def slopes_off_zero(reaction: Pointwise, rho: Array, t: float) -> Array:
    """Return ∂R/∂ρ, but not at 0, where a root of ρ is infinitely steep and yet takes nothing."""
    floors = SLOPE_FLOOR * rho.max(axis=tuple(range(1, rho.ndim)), keepdims=True)
    slopes = reaction.slopes(np.maximum(rho, floors), t)
    return np.where(np.isfinite(slopes), slopes, 0)


class StepSize:
    """Chooses each step from the present state alone, so that a run needs no memory to resume."""

    def __init__(self, model: Model, method: Method, layout: Layout) -> None:
        # The fourth order has the stiffness of all terms in its pace.
        self._is_low_order = low = method.order < 4
        ruled = model.terms if method.is_paper else ()
        self._bounding = [
            t for t in ruled if t.bounds_step and (low or not isinstance(t, Diffusion))
        ]
        self._layout = layout
        self._reactions = model.in_role(Reaction) if method.is_paper else []
        self._model, self._method = model, method
        self._distance = method.cfl * min(model.spacing)
        self._share = method.cfl / (method.ssp_coefficient / (2 * len(model.shape)))
        self._stiffness = np.zeros(len(model.initial_masses))
        for term in model.terms if low else ():
            self._stiffness = term.stiffness(self._stiffness)

    def longest(self, at: Evaluation) -> float:
        dt = time_to_cross(self._distance, at.pace)
        if self._method.wave_speed is None and self._is_low_order:
            # c goes to 0 at a steady state, while ripples stay as stiff as ever.
            stiffness = float((self._stiffness * at.rho.max(axis=1)).sum())
            stable = time_to_cross(1.5 * self._share * self._method.ssp_coefficient, stiffness)
            safe = time_to_cross(self._distance, self._model.lipschitz_speed(at.masses))
            dt = min(dt, max(stable, safe) / at.gain)
        cells = self._layout.cells(at.rho)
        for term in self._bounding:
            dt = min(dt, term.longest_step(cells, at.t, self._distance))
        if self._model.reaction and not self._method.is_paper:
            rate = fastest_rate(slopes_off_zero(self._model.reaction, cells, at.t))
            stable = time_to_cross(MOST_TAKEN * self._method.ssp_coefficient, rate)
            # The slope of −√ρ grows without bound as a species ends, which must not stop the time.
            dt = min(dt, max(stable, FLEETING * at.t))
        return dt

    def require_sound(self, at: Evaluation, t: float) -> None:
        """Raise RunError if a state of the step from `t` is not finite, or outruns a fixed c."""
        if not math.isfinite(at.top_speed):
            raise not_finite(t)
        if self._method.wave_speed is not None:
            self._require_fast_enough(at, t)

    def guard(self, start: Evaluation, dt: float) -> tuple[Callable[[Evaluation], None], bool]:
        """Return a check of each stage, which raises StepTooLong if dt was too bold.

        Also says whether dt is so long that some later state has to be checked.
        """
        t, is_fixed = start.t, self._method.wave_speed is not None
        # Across a moving point mass a changes by all of c in any step; that is no reason to crawl.
        limit = self._model.lipschitz_speed(start.masses)
        trusted_step = 4 * time_to_cross(self._distance, limit)
        first = None if is_fixed or dt <= trusted_step else start.velocity[:, 0].copy()
        allowed = VELOCITY_CHANGE * self._share * max(start.speed, VELOCITY_NOISE * limit)

        def check(stage: Evaluation) -> None:
            self.require_sound(stage, t)
            for source in self._reactions:
                longest = source.longest_step(
                    self._layout.cells(stage.rho), stage.t, self._distance
                )
                if dt > 2 * longest:
                    raise StepTooLong(max(0.1, longest / dt))
            # An equal step may have been stretched by a rounding of the time.
            travel = stage.pace * dt if not is_fixed or stage.pace != stage.speed else 0
            if travel * self._share > self._distance * (1 + 2 * STRETCH):
                raise StepTooLong(min(0.95, self._distance / travel))
            if first is not None:
                changes = np.abs(stage.velocity[:, 0] - first)
                change = float(changes.max(where=stage.rho > stage.negligible, initial=0))
                if change > allowed:
                    raise StepTooLong(max(0.8 * allowed / change, trusted_step / dt / 1.01))

        return check, first is not None

    def _require_fast_enough(self, at: Evaluation, t: float) -> None:
        c = at.speed
        if at.top_speed <= c * (1 + OUTRUN):
            return
        speeds = np.abs(at.velocity).max(axis=(0, 1))
        clipped = float((np.maximum(speeds - c, 0) * at.rho).sum()) * self._model.volume
        if clipped > OUTRUN * c * sum(at.masses):
            needed = speeds[at.rho > at.negligible].max()
            raise RunError(
                f"at t = {t:.6g} mass moves faster than wave_speed = {c:.6g}; raise wave_speed "
                f"to at least {needed * (1 + 1e-5):.6g}, or set it to adaptive or lipschitz"
            )
