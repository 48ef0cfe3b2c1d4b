"""How long a step may be, and when one has to be taken again."""

import math
from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.clock import FLEETING, STRETCH
from aggsim.engine.cross_diffusion import fastest_rate
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Coefficient, Diffusion, Reaction
from aggsim.engine.plan import Plan
from aggsim.engine.schemes.base import Evaluation, StepTooLong, not_finite
from aggsim.errors import RunError
from aggsim.species import Mixture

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
    """Return distance/speed, or infinity if the speed is not positive."""
    return distance / speed if speed > 0 else math.inf


def slopes_off_zero(
    reaction: Coefficient, rho: Array, t: float, species: Mixture | None = None
) -> Array:
    """Return ∂R/∂ρ, but not at 0, where a root of ρ is infinitely steep and yet takes nothing."""
    floors = SLOPE_FLOOR * rho.max(axis=tuple(range(1, rho.ndim)), keepdims=True)
    if species:
        floors[~species.is_density] = -np.inf
    slopes = reaction.derivatives(np.maximum(rho, floors), t)
    return np.where(np.isfinite(slopes), slopes, 0)


class StepSize:
    """The bounds on an explicit step: the CFL condition (3.12), stiffness and reactions.

    They depend on the present state alone, so that a run needs no memory to resume.
    """

    def __init__(self, model: Model, plan: Plan, layout: Layout) -> None:
        self._model, self._plan, self._layout = model, plan, layout
        self.shortcuts = plan.step_shortcuts
        # The terms that bound the step of the paper's scheme by rules of their own.
        self._bounding = [term for term in model.terms if plan.a_priori_steps and term.limits_step]
        self._reactions = model.in_role(Reaction) if plan.a_priori_steps else []
        self._distance = plan.cfl * model.mesh.resolution
        # The CFL number as a share of the largest that keeps ρ ≥ 0.
        self._share = plan.cfl / (plan.ssp_coefficient / (2 * model.mesh.dimension))
        self._stiffness = np.zeros(len(model.species))
        if plan.order == 4:  # which has the stiffness of all terms in its CFL speed
            self._bounding = [term for term in self._bounding if not isinstance(term, Diffusion)]
        else:
            for term in model.terms:
                self._stiffness = term.stiffness(self._stiffness)

    def at_most(self, at: Evaluation) -> float:
        """Return a bound on `longest` that is quick to find: that of the CFL condition alone."""
        return math.inf if not self.shortcuts else time_to_cross(self._distance, at.cfl_speed)

    def longest(self, at: Evaluation) -> float:
        """Return the longest explicit step that a state allows."""
        dt = time_to_cross(self._distance, at.cfl_speed)
        if self._plan.wave_speed is None and self._plan.order < 4:
            # c goes to 0 at a steady state, while ripples stay as stiff as ever.
            stiffness = float(
                (self._stiffness * self._model.species.magnitude(at.rho).max(axis=1)).sum()
            )
            # An Euler step is stable up to 2/stiffness, and 1.5 leaves a margin.
            stable = time_to_cross(1.5 * self._share * self._plan.ssp_coefficient, stiffness)
            safe = time_to_cross(self._distance, self._model.lipschitz_speed(at.masses))
            dt = min(dt, max(stable, safe) / at.gain)
        cells = self._layout.cells(at.rho)
        for term in self._bounding:
            dt = min(dt, term.max_step(cells, at.t, self._distance))
        if self._model.reaction and not self._plan.a_priori_steps:
            rate = fastest_rate(
                slopes_off_zero(self._model.reaction, cells, at.t, self._model.species)
            )
            stable = time_to_cross(MOST_TAKEN * self._plan.ssp_coefficient, rate)
            # The slope of −√ρ grows without bound as a species ends, which must not stop the time.
            dt = min(dt, max(stable, FLEETING * at.t))
        return dt

    def check_state(self, at: Evaluation, t: float) -> None:
        """Raise RunError if a state of the step from `t` is not finite, or outruns a fixed c."""
        if not math.isfinite(at.top_speed):
            raise not_finite(t)
        if self._plan.wave_speed is not None:
            self._require_fast_enough(at, t)

    def guard(self, start: Evaluation, dt: float) -> tuple[Callable[[Evaluation], None], bool]:
        """Return a check of each stage, which raises StepTooLong if dt was too bold.

        Also says whether dt is so long that some later state has to be checked.
        """
        t, is_fixed = start.t, self._plan.wave_speed is not None
        # Across a moving point mass a changes by all of c in any step; that is no reason to crawl.
        limit = self._model.lipschitz_speed(start.masses)
        trusted_step = 4 * time_to_cross(self._distance, limit)
        first = None if is_fixed or dt <= trusted_step else start.velocity[:, 0].copy()
        allowed = VELOCITY_CHANGE * self._share * max(start.speed, VELOCITY_NOISE * limit)

        def check(stage: Evaluation) -> None:
            self.check_state(stage, t)
            for source in self._reactions:
                cells = self._layout.cells(stage.rho)
                longest = source.max_step(cells, stage.t, self._distance)
                # A stage may halve the bound. A retry shortens the step at most tenfold.
                if dt > 2 * longest:
                    raise StepTooLong(max(0.1, longest / dt))
            # An equal step may have been stretched by a rounding of the time.
            travel, may_vary = stage.cfl_speed * dt, not is_fixed or stage.cfl_speed != stage.speed
            if may_vary and travel * self._share > self._distance * (1 + 2 * STRETCH):
                # Each retry is at least 5% shorter, so that retries come to an end.
                raise StepTooLong(min(0.95, self._distance / travel))
            if first is not None:
                changes = np.abs(stage.velocity[:, 0] - first)
                is_held = self._model.species.magnitude(stage.rho) > stage.negligible
                change = float(changes.max(where=is_held, initial=0))
                if change > allowed:
                    # Aim below what is allowed, but go no further than just under the trusted step.
                    raise StepTooLong(max(0.8 * allowed / change, trusted_step / dt / 1.01))

        return check, first is not None

    def _require_fast_enough(self, at: Evaluation, t: float) -> None:
        """Raise RunError if more than a trace of the mass moves faster than the fixed c."""
        c = at.speed
        if at.top_speed <= c * (1 + OUTRUN):
            return
        speeds, sizes = np.abs(at.velocity).max(axis=(0, 1)), self._model.species.magnitude(at.rho)
        clipped = float((np.maximum(speeds - c, 0) * sizes).sum()) * self._layout.cell_volume
        if clipped > OUTRUN * c * sum(at.masses):
            # The advice is raised a little, so that it still holds when rounded to six digits.
            needed = speeds[sizes > at.negligible].max()
            raise RunError(
                f"at t = {t:.6g} mass moves faster than wave_speed = {c:.6g}; raise wave_speed "
                f"to at least {needed * (1 + 1e-5):.6g}, or set it to adaptive or lipschitz"
            )
