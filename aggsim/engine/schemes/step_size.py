"""The stability bounds on an explicit step, and the checks that reject one that was too long."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.clock import INSTANTANEOUS_FRACTION, MAX_STRETCH
from aggsim.engine.cross_diffusion import spectral_radius_bound
from aggsim.engine.normal_form import Coefficient, Diffusion, Reaction
from aggsim.engine.schemes.base import Evaluation, Scheme
from aggsim.engine.step_control import StepRejected, not_finite_error
from aggsim.errors import RunError
from aggsim.species import Mixture

# The fraction of c by which a may change within a step at the positivity bound.
MAX_VELOCITY_CHANGE = 0.25
# Velocities below this fraction of the Lipschitz speed are the round-off of the FFTs.
VELOCITY_ROUND_OFF = 1e-12
# An Euler step lets a reaction take this fraction of a cell's mass, and transport the rest.
MAX_REACTED_FRACTION = 0.2
# A reaction is differentiated at no less than this fraction of each species' peak.
DERIVATIVE_FLOOR = 1e-3
# A fixed c is too small once clipping to it takes this fraction of c from the mass' mean speed.
MAX_CLIPPED_SPEED = 1e-8


def time_to_cross(distance: float, speed: float) -> float:
    """Return distance/speed, or infinity if the speed is not positive."""
    return distance / speed if speed > 0 else math.inf


def regularised_reaction_jacobian(
    reaction: Coefficient, rho: Array, t: float, species: Mixture | None = None
) -> Array:
    """Return ∂R/∂ρ away from ρ = 0, where a root of ρ is infinitely steep and yet takes nothing."""
    floors = DERIVATIVE_FLOOR * rho.max(axis=tuple(range(1, rho.ndim)), keepdims=True)
    if species:
        floors[~species.is_density] = -np.inf
    derivatives = reaction.derivatives(np.maximum(rho, floors), t)
    return np.where(np.isfinite(derivatives), derivatives, 0)


class StepBounds:
    """The bounds on an explicit step: the CFL condition (3.12), stiffness and reactions.

    They depend on the present state alone, so that a run needs no memory to resume.
    """

    def __init__(self, scheme: Scheme[Any]) -> None:
        model, plan = scheme.model, scheme.plan
        self._model, self._plan, self._layout = model, plan, scheme.layout
        # The terms that bound the step by rules of their own.
        self._bounding = [term for term in model.terms if plan.a_priori_steps and term.limits_step]
        self._reactions = model.in_role(Reaction) if plan.a_priori_steps else []
        self.distance = plan.cfl * model.mesh.resolution  # by which a step may move mass
        # The CFL number as a fraction of the largest that keeps ρ ≥ 0.
        self._cfl_fraction = plan.cfl / (plan.ssp_coefficient / (2 * model.mesh.dimension))
        self._stiffness = np.zeros(len(model.species))
        if plan.order == 4:  # which has the stiffness of all terms in its CFL speed
            self._bounding = [term for term in self._bounding if not isinstance(term, Diffusion)]
        else:
            for term in model.terms:
                self._stiffness = term.stiffness(self._stiffness)

    def cfl_step(self, at: Evaluation) -> float:
        """Return the longest step that the CFL condition alone allows, which is quick to find."""
        return time_to_cross(self.distance, at.cfl_speed)

    def max_step(self, at: Evaluation) -> float:
        """Return the longest explicit step that a state allows."""
        model, plan, dt = self._model, self._plan, self.cfl_step(at)
        if plan.wave_speed is None and plan.order < 4:
            # c goes to 0 at a steady state, while perturbations stay as stiff as ever.
            stiffness = float((self._stiffness * model.species.magnitude(at.rho).max(axis=1)).sum())
            # An Euler step is stable up to 2/stiffness, and 1.5 leaves a margin.
            stable = time_to_cross(1.5 * self._cfl_fraction * plan.ssp_coefficient, stiffness)
            safe = time_to_cross(self.distance, model.lipschitz_speed(at.masses))
            dt = min(dt, max(stable, safe) / at.speed_factor)
        cells = self._layout.cells(at.rho)
        for term in self._bounding:
            dt = min(dt, term.max_step(cells, at.t, self.distance))
        if model.reaction and not plan.a_priori_steps:
            derivatives = regularised_reaction_jacobian(model.reaction, cells, at.t, model.species)
            allowed = MAX_REACTED_FRACTION * plan.ssp_coefficient
            stable = time_to_cross(allowed, spectral_radius_bound(derivatives))
            # The slope of −√ρ grows without bound at extinction, which must not stop the time.
            dt = min(dt, max(stable, INSTANTANEOUS_FRACTION * at.t))
        return dt

    def check_speeds(self, at: Evaluation, t: float) -> None:
        """Raise RunError if a state of the step from `t` is not finite, or exceeds a fixed c."""
        if not math.isfinite(at.max_speed):
            raise not_finite_error(t)
        c = at.speed
        if self._plan.wave_speed is None or at.max_speed <= c * (1 + MAX_CLIPPED_SPEED):
            return
        speeds, sizes = np.abs(at.velocity).max(axis=(0, 1)), self._model.species.magnitude(at.rho)
        clipped = float((np.maximum(speeds - c, 0) * sizes).sum()) * self._layout.cell_volume
        if clipped > MAX_CLIPPED_SPEED * c * sum(at.masses):
            # The advice is raised a little, so that it still holds when rounded to six digits.
            needed = speeds[sizes > at.vacuum_density].max()
            raise RunError(
                f"at t = {t:.6g} mass moves faster than wave_speed = {c:.6g}; raise wave_speed "
                f"to at least {needed * (1 + 1e-5):.6g}, or set it to adaptive or lipschitz"
            )

    def stage_check(
        self, start: Evaluation, dt: float
    ) -> tuple[Callable[[Evaluation], None], bool]:
        """Return a check for each stage of a step, which raises StepRejected if dt is too long.

        The flag says whether dt is so long that at least one later state must be checked.
        """
        t, is_fixed = start.t, self._plan.wave_speed is not None
        # Across a moving point mass a changes by all of c in any step, which is no reason to stall.
        lipschitz = self._model.lipschitz_speed(start.masses)
        safe_step = 4 * time_to_cross(self.distance, lipschitz)
        first = None if is_fixed or dt <= safe_step else start.velocity[:, 0].copy()
        speed = max(start.speed, VELOCITY_ROUND_OFF * lipschitz)
        allowed = MAX_VELOCITY_CHANGE * self._cfl_fraction * speed

        def check(stage: Evaluation) -> None:
            self.check_speeds(stage, t)
            for source in self._reactions:
                bound = source.max_step(self._layout.cells(stage.rho), stage.t, self.distance)
                # A stage may halve the bound. A retry shortens the step at most tenfold.
                if dt > 2 * bound:
                    raise StepRejected(max(0.1, bound / dt))
            # An equal step may have been stretched by a rounding of the time.
            travel, may_vary = stage.cfl_speed * dt, not is_fixed or stage.cfl_speed != stage.speed
            if may_vary and travel * self._cfl_fraction > self.distance * (1 + 2 * MAX_STRETCH):
                # Each retry is at least 5% shorter, so that retries come to an end.
                raise StepRejected(min(0.95, self.distance / travel))
            if first is not None:
                has_mass = self._model.species.magnitude(stage.rho) > stage.vacuum_density
                change = float(np.abs(stage.velocity[:, 0] - first).max(where=has_mass, initial=0))
                if change > allowed:
                    # Aim below what is allowed, but go no further than just under the safe step.
                    raise StepRejected(max(0.8 * allowed / change, safe_step / dt / 1.01))

        return check, first is not None
