"""Time stepping for particles: from their positions to the states that follow."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.clock import STRETCH, just_after, just_before
from aggsim.engine.model import Model
from aggsim.engine.particles.density import Density
from aggsim.engine.particles.flow import Moment, ParticleFlow
from aggsim.engine.particles.pairs import PairForces, are_few_points
from aggsim.engine.particles.steps import Brownian, RungeKutta, Trial
from aggsim.engine.schemes import diagnostics
from aggsim.engine.state import State
from aggsim.engine.timestepping.base import Memory
from aggsim.errors import RunError
from aggsim.mesh import describe_point
from aggsim.particles import Particles

# The columns of the history that a resumed run needs.
NEXT_STEP, TOP_SPEED = "next-step", "top-speed"
# An error below this share of a cell is allowed however little a step moves.
NO_ERROR = 1e-5
# Where the velocity jumps, particles cross to and fro, and no step meets the error. So a step in
# which none moves by this share of a cell is accepted as it is.
SHORTEST_MOVE = 0.05
# Error control sees only where a step samples the forces. So no step moves a particle by more than
# so many cells; or, if there are many that sample them, this share of the domain.
LONGEST_MOVE, LONGEST_SHARE = 2, 1 / 16
# The range of the factor from one step to the next, and the margin that avoids most rejections.
LEAST_FACTOR, MOST_FACTOR, SAFETY = 0.2, 4.0, 0.85
# An error counts as at least this share of that allowed, since 0 has no negative power.
LEAST_EXCESS = 1e-12
# The steps to an output time are counted up to this, as an infinite count cannot be rounded.
COUNTLESS = 1e15


class ParticleStepper:
    """The time loop of a run of particles. It offers what `Stepper` does for a density."""

    skipped_a_pulse = False

    def __init__(
        self,
        model: Model,
        flow: ParticleFlow,
        method: RungeKutta | Brownian,
        density: Density,
        particles: Particles,
        t: float,
        memory: Memory | None = None,
        exact: Array | None = None,
    ) -> None:
        """Start from particles at a time.

        `memory` is the diagnostics of the state that a run resumes from. `exact` is the cell means
        that the particles were seeded from, if they have not moved yet.
        """
        self.model, self._flow, self._method, self._particles = model, flow, method, particles
        mesh, count = flow.mesh, len(flow.members)
        self._cell, self._extent = min(mesh.spacing), max(mesh.lengths)
        self._density = density
        self.blocked_by_walls, self.clipped_mass, self.unmet_outflow = np.zeros((3, count))
        # Each of a few point masses is to be right, however light it is.
        is_few = are_few_points(particles)
        self._weights = np.ones(len(particles.masses)) if is_few else particles.masses
        self._longest_move = max(
            LONGEST_MOVE * self._cell, LONGEST_SHARE * self._extent * (not is_few)
        )
        self._switches = bool(model.breakpoints and model.breakpoints.has_discontinuities)
        self._next, self._top_speed = math.inf, 0.0
        with np.errstate(all="ignore"):
            self._settle(flow.at(particles.positions), t)
            if memory:
                self._next, self._top_speed = float(memory[NEXT_STEP]), float(memory[TOP_SPEED])
            elif self.speed:
                self._next = self._cell / self.speed
            self.state = self._make_state(t, 0.0, True, exact)

    def proposed_step(self, target: float) -> float:
        """Return the step that would be tried next, towards an output time."""
        by_move = self._longest_move / self.speed if self.speed else math.inf
        return min(self._next, self._method.longest, by_move, target - self.state.t)

    def rate_in_time(self) -> Callable[[float], Array]:
        """Return a stand-in for dρ/dt as a function of t: each mass times its speed, by species.

        Its sum over a species is that of |dρ/dt| for a density as wide as the domain.
        """
        species = np.arange(len(self._flow.members))[:, None, None]
        weights = (self._particles.species == species) * self._particles.masses
        weights /= self._extent * self.model.mesh.cell_volume
        return lambda t: weights * self._flow.velocity(self._now, t)

    def stalled(self, symptom: str) -> RunError:
        """Return the error for steps that have become too short."""
        cause = "a force or the drift is too singular or too steep for particles"
        return RunError(f"at t = {self.state.t:.6g} {symptom}; {cause}")

    def run(self, output_times: Iterable[float], last_output: float) -> Iterator[State]:
        """Yield the state after each step, landing exactly on every output time still to come."""
        for target in output_times:
            while self.state.t < target:
                with np.errstate(all="ignore"):
                    self.state = self._step(target)
                yield self.state

    def _step(self, target: float) -> State:
        """Return the state after one step towards `target`, shortened until it is accepted."""
        t, method, wanted = self.state.t, self._method, self.proposed_step(math.inf)
        while True:
            end = self._end_of_step(wanted, target)
            if not (dt := end - t) > 0:
                raise self.stalled("the step has shrunk too far to advance the time")
            # Round-off may have lengthened the step, and must not undo its shortening for ever.
            tried = min(dt, wanted)
            trial = method.attempt(self._now, self._velocity, dt, self._stage_time(t, end))
            excess, top_speed = self._excess(trial), max(self._top_speed, trial.top_speed)
            if not math.isfinite(excess + trial.top_speed):
                wanted = LEAST_FACTOR * tried
                continue
            shortest = self._shortest_step(top_speed)
            factor = SAFETY * max(excess, LEAST_EXCESS) ** (-1 / method.power)
            # A step that was cut short to land says nothing against the one that was wanted.
            longest = max(MOST_FACTOR * tried, wanted if math.isfinite(wanted) else 0)
            is_accepted = excess <= 1 or tried <= shortest
            wanted = max(min(max(factor, LEAST_FACTOR) * tried, longest), shortest)
            if is_accepted:
                break
        self._next, self._top_speed = wanted, top_speed
        now, free = trial.finish()
        self._count_held_back(free)
        forces = self._flow.forces
        # Particles that are about to stick together drive the step down to the shortest.
        if isinstance(forces, PairForces) and isinstance(method, RungeKutta) and dt <= 2 * shortest:
            merged = forces.merged(now.positions, shortest)
            now = now if merged is now.positions else self._flow.at(merged)
        self._settle(now, end)
        return self._make_state(end, dt, end == target)

    def _end_of_step(self, dt: float, target: float) -> float:
        """Return the time at which a step ends: no later than an output, a switch or a turn."""
        t, breakpoints = self.state.t, self.model.breakpoints
        # Equal steps to the output time leave no sliver at the end.
        steps = math.ceil(min((target - t) / dt * (1 - STRETCH), COUNTLESS)) if dt else COUNTLESS
        end = target if steps <= 1 else t + min(dt, (target - t) / steps)
        return (breakpoints and breakpoints.next_breakpoint(t, end)) or end

    def _stage_time(self, start: float, end: float) -> Callable[[float], float]:
        """Return the times within a step, which keep clear of a switch at either of its ends."""
        if self._switches:
            start, end = just_after(start), max(just_after(start), just_before(end))
        return lambda share: end if share == 1 else start + share * (end - start)

    def _excess(self, trial: Trial) -> float:
        """Return a step's mean error over that allowed, for the species in which it is worst."""
        allowed = self._method.error_share * trial.moves + NO_ERROR * self._cell
        errors, allowed = trial.errors * self._weights, allowed * self._weights
        members = (own for own in self._flow.members if own.stop > own.start)
        return float(np.max([errors[own].sum() / allowed[own].sum() for own in members]))

    def _shortest_step(self, top_speed: float) -> float:
        """Return the step that is accepted whatever its error, given the top speed so far.

        It is also short beside the time gone by, so a slow ripple still grows at its true rate.
        """
        by_time = self.state.t * self._cell / (2 * self._extent)
        return min(by_time, SHORTEST_MOVE * self._cell / top_speed) if top_speed else by_time

    def _count_held_back(self, free: Array) -> None:
        """Add the mass that a step has taken to a wall which its species was clear of."""
        mesh, particles = self._flow.mesh, self._particles
        for array_axis, side, is_clear in self.model.untouched_walls:
            axis = mesh.dimension - 1 - array_axis
            wall = mesh.domain[axis][side]
            beyond = free[axis] > wall if side else free[axis] < wall
            if beyond.any():
                hits = beyond & (self._now.positions[axis] != wall)
                held = np.bincount(particles.species[hits], particles.masses[hits], len(is_clear))
                self.blocked_by_walls += held * is_clear

    def _settle(self, now: Moment, t: float) -> None:
        """Make a moment the present one, or raise RunError if its velocity has no value."""
        self._now = now
        self._velocity = self._flow.velocity(now, just_after(t) if self._switches else t)
        self.speed = float(np.abs(self._velocity).max())
        if not math.isfinite(self.speed):
            where = now.positions[:, np.isfinite(self._velocity).all(axis=0).argmin()]
            raise RunError(f"at t = {t:.6g} the velocity is not finite at {describe_point(where)}")
        self._top_speed = max(self._top_speed, self.speed)

    def _make_state(self, t: float, dt: float, is_output: bool, rho: Array | None = None) -> State:
        """Measure the present particles. Moments and energies are their own, and not the cells'."""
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
        found |= {NEXT_STEP: self._next, TOP_SPEED: self._top_speed}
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
