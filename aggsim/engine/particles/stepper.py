"""Time stepping for particles: from their positions to the states that follow."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.clock import MAX_STRETCH, Clock, just_before
from aggsim.engine.model import Model
from aggsim.engine.particles.density import ParticleDensity
from aggsim.engine.particles.flow import ParticleConfiguration, ParticleFlow
from aggsim.engine.particles.pairs import PairForces, suits_direct_summation
from aggsim.engine.particles.steps import Brownian, RungeKutta, StepAttempt
from aggsim.engine.schemes import diagnostics
from aggsim.engine.state import State
from aggsim.engine.step_control import StepController, StepRejected
from aggsim.engine.time_loop import TimeLoop
from aggsim.engine.timestepping.base import IntegratorMemory
from aggsim.errors import RunError
from aggsim.mesh import describe_point
from aggsim.particles import Particles

# The history's column for the next step size, which a resumed run needs.
NEXT_STEP_COLUMN = "next-step"
# The history's column for the largest speed so far, which it needs too.
MAX_SPEED_COLUMN = "top-speed"
# The absolute tolerance for a step's error in position, in cell widths.
POSITION_ATOL = 1e-5
# Where the velocity jumps, particles cross to and fro, and no step meets the tolerance. So a step
# in which none moves by this fraction of a cell is accepted as it is.
MIN_DISPLACEMENT = 0.05
# Error control sees only where a step samples the forces. So no step moves one of a few particles
# by more than so many cells.
MAX_DISPLACEMENT = 2
# Many particles sample the forces everywhere, and may move by this fraction of the domain.
MAX_DISPLACEMENT_FRACTION = 1 / 16


class ParticleStepper(TimeLoop):
    """The time loop of a run of particles or agents."""

    def __init__(
        self,
        model: Model,
        flow: ParticleFlow,
        method: RungeKutta | Brownian,
        density: ParticleDensity,
        particles: Particles,
        t: float,
        memory: IntegratorMemory | None = None,
        exact: Array | None = None,
    ) -> None:
        """Start from particles at a time.

        `memory` is the diagnostics of the state that a run resumes from. `exact` is the cell means
        that the particles were seeded from, if they have not moved yet.
        """
        super().__init__(model)
        self._flow, self._method, self._particles, self._density = flow, method, particles, density
        self._cell, self._extent = flow.mesh.resolution, max(flow.mesh.lengths)
        # Each of a few point masses is to be right, however light it is.
        is_few = suits_direct_summation(particles)
        self._weights = np.ones(len(particles.masses)) if is_few else particles.masses
        self._max_displacement = max(
            MAX_DISPLACEMENT * self._cell, MAX_DISPLACEMENT_FRACTION * self._extent * (not is_few)
        )
        self.clock = Clock(model.breakpoints, divides_equally=True)
        self._controller, self._max_speed = StepController(), 0.0
        with np.errstate(all="ignore"):
            self._set_positions(flow.at(particles.positions), t)
            if memory:
                self._controller.next_step = float(memory[NEXT_STEP_COLUMN])
                self._max_speed = float(memory[MAX_SPEED_COLUMN])
            elif self.speed:
                self._controller.next_step = self._cell / self.speed
            self.state = self._make_state(t, 0.0, True, exact)

    @property
    def speed(self) -> float:
        """The largest component of any particle's present velocity."""
        return self._speed

    def proposed_step(self, target: float) -> float:
        """Return the step that would be tried next, towards an output time."""
        by_speed = self._max_displacement / self.speed if self.speed else math.inf
        planned = self._controller.next_step or math.inf
        return min(planned, self._method.max_step, by_speed, target - self.state.t)

    def forcing_change(self) -> Callable[[float], Array]:
        """Return each species' Σ mass·|v(t) − v(now)| over the domain's width, as a function of t.

        That is the change of ∫|∂ρ/∂t| for a density as wide as the domain.
        """
        (_, masses, species, *_), count = self._particles, len(self.model.species)
        present = self._flow.velocity(self._now, just_before(self.state.t))

        def change(t: float) -> Array:
            speeds = np.abs(self._flow.velocity(self._now, t) - present).sum(axis=0)
            return np.bincount(species, masses * speeds, count) / self._extent

        return change

    def stall_error(self, symptom: str) -> RunError:
        """Return the error for steps that have become too short."""
        cause = "a force or the drift is too singular or too steep for particles"
        return RunError(f"at t = {self.state.t:.6g} {symptom}; {cause}")

    def _step(self, last_output: float, target: float) -> State:
        """Return the state after one step towards `target`."""
        attempt, dt, end = self._retry_until_accepted(self._attempt_step, last_output, target)
        self._max_speed = max(self._max_speed, attempt.max_speed)
        now, free = attempt.finish()
        self._count_blocked_mass(free)
        forces, min_step = self._flow.forces, self._min_step(self._max_speed)
        # Particles that are about to merge drive the step down to its minimum.
        is_deterministic = isinstance(self._method, RungeKutta)
        if isinstance(forces, PairForces) and is_deterministic and dt <= 2 * min_step:
            merged = forces.merged(now.positions, min_step)
            now = now if merged is now.positions else self._flow.at(merged)
        self._set_positions(now, end)
        return self._make_state(end, dt, end == target)

    def _attempt_step(self, dt: float, end: float) -> StepAttempt:
        """Try a step and plan the next. Raise StepRejected if its error is too large."""
        t, controller = self.state.t, self._controller
        first = self.clock.first_stage_time(t)
        last = end if first == t else max(first, just_before(end))

        def stage_time(fraction: float) -> float:
            return last if fraction == 1 else first + fraction * (last - first)

        attempt = self._method.attempt(self._now, self._velocity, dt, stage_time)
        error, min_step = math.inf, 0.0
        if math.isfinite(attempt.max_speed + (found := self._error_norm(attempt))):
            error, min_step = found, self._min_step(max(self._max_speed, attempt.max_speed))
        try:
            controller.update(dt, error, self._method.error_order)
        except StepRejected as rejection:
            # The clock may have stretched the minimal step a little, to land on a time.
            if not min_step or dt > min_step * (1 + 2 * MAX_STRETCH) + 4 * math.ulp(end):
                rejection.factor = max(rejection.factor, min_step / dt)
                raise
        finally:
            controller.next_step = max(controller.next_step, min_step)
        return attempt

    def _error_norm(self, attempt: StepAttempt) -> float:
        """Return a step's mean error over its tolerance, for the species in which it is worst."""
        allowed = self._method.rtol * attempt.displacements + POSITION_ATOL * self._cell
        errors, allowed = attempt.errors * self._weights, allowed * self._weights
        members = (own for own in self._flow.members if own.stop > own.start)
        return float(np.max([errors[own].sum() / allowed[own].sum() for own in members]))

    def _min_step(self, max_speed: float) -> float:
        """Return the step that is accepted whatever its error, given the largest speed so far.

        It is also short beside the elapsed time, so that a slow instability grows at its true rate.
        """
        by_time = self.state.t * self._cell / (2 * self._extent)
        return min(by_time, MIN_DISPLACEMENT * self._cell / max_speed) if max_speed else by_time

    def _count_blocked_mass(self, free: Array) -> None:
        """Add the mass that a step has taken to a wall which its species did not touch at first."""
        mesh, particles = self._flow.mesh, self._particles
        for array_axis, side, is_untouched in self.model.untouched_walls:
            axis = mesh.dimension - 1 - array_axis
            wall = mesh.domain[axis][side]
            beyond = free[axis] > wall if side else free[axis] < wall
            if beyond.any():
                hits = beyond & (self._now.positions[axis] != wall)
                blocked = np.bincount(
                    particles.species[hits], particles.masses[hits], len(is_untouched)
                )
                self.blocked_by_walls += blocked * is_untouched

    def _set_positions(self, now: ParticleConfiguration, t: float) -> None:
        """Make some positions the present ones, or raise RunError if a velocity is not finite."""
        self._now = now
        self._velocity = self._flow.velocity(now, self.clock.first_stage_time(t))
        self._speed = float(np.abs(self._velocity).max())
        if not math.isfinite(self.speed):
            where = now.positions[:, np.isfinite(self._velocity).all(axis=0).argmin()]
            raise RunError(f"at t = {t:.6g} the velocity is not finite at {describe_point(where)}")
        self._max_speed = max(self._max_speed, self.speed)

    def _make_state(self, t: float, dt: float, is_output: bool, rho: Array | None = None) -> State:
        """Return the present state. Its moments and energies come from the particles themselves."""
        model, positions, masses = self.model, self._now.positions, self._particles.masses
        rho = self._density(positions) if rho is None else rho
        found = _moments(positions, masses, diagnostics.total(rho))
        for name, own, cells in zip(model.species.names, self._flow.members, rho, strict=False):
            moments = _moments(positions[:, own], masses[own], cells)
            found |= {f"{column}_{name}": value for column, value in moments.items()}
        parts = {}
        if self._flow.confinements:
            parts["confinement_energy"] = self._flow.confinement_energy(positions, masses, t)
        for term in model.diffusions:
            entropy = term.energy(rho, t, None) * model.mesh.cell_volume
            parts[term.energy_name] = parts.get(term.energy_name, 0) + entropy
        found["energy"] = self._now.energy + sum(parts.values())
        if not math.isfinite(found["energy"]):
            raise RunError(f"at t = {t:.6g} the energy is not finite")
        if parts:
            found |= {"interaction_energy": self._now.energy} | parts
        found |= {NEXT_STEP_COLUMN: self._controller.next_step, MAX_SPEED_COLUMN: self._max_speed}
        box = tuple(map(slice, model.mesh.shape))
        particles = self._particles._replace(positions=positions)
        return State(t, dt, is_output, found, model.mesh, box, rho, particles=particles)


def _moments(positions: Array, masses: Array, rho: Array) -> dict[str, Any]:
    """Return the mass, the centre and ∫|x|²ρ of some particles, and the extremes of their cells."""
    mass, weighted = masses.sum(), positions * masses
    return {
        "mass": float(mass),
        "min_density": float(rho.min()),
        "max_density": float(rho.max()),
        "second_moment": float((weighted * positions).sum()),
        "center_of_mass": tuple((weighted.sum(axis=1) / mass).tolist()),
    }
