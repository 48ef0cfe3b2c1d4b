"""Linearly implicit steps by a Rosenbrock method, with error control. No stage iterates."""

import math

import numpy as np

from aggsim.arrays import Array, flat_by_species
from aggsim.engine.blocked_mass import sinks_at_zero
from aggsim.engine.clock import last_stage_time
from aggsim.engine.jacobian import Jacobian
from aggsim.engine.jacobian.krylov import NoConvergence
from aggsim.engine.schemes.base import Evaluation
from aggsim.engine.schemes.step_size import regularised_reaction_jacobian
from aggsim.engine.step_control import MAX_STEP_FACTOR, FallBack, StepController
from aggsim.engine.system import System
from aggsim.engine.timestepping.base import Integrator, IntegratorMemory, StepResult
from aggsim.engine.timestepping.budget import rosenbrock_step_inflows
from aggsim.engine.timestepping.conservation import MassProjection, conserved_sums
from aggsim.engine.timestepping.error_control import StepTolerance
from aggsim.engine.timestepping.rosenbrock import RODAS, RODAS5P, Tableau
from aggsim.engine.timestepping.stage_solver import StageSolver

# A step lets a reaction multiply a density by at most e to this power. Error control would not
# see that growth in a thin tail, which may yet set the speed of a front.
MAX_GROWTH_EXPONENT = 1.0
# Order 4 has spurious modes that grow where a fast drift leaves a wall or a barrier. They show as
# negative densities, and it falls back to order 2 when those reach this fraction of the peak.
MAX_UNDERSHOOT = 0.02
# A mobility may fall below 0 by this fraction of its largest value, which is round-off.
MOBILITY_ROUND_OFF = 1e-13
# Freezing the limiter may alter a step by this fraction of its change.
MAX_LIMITER_LAG = 0.15
# A step of so many times the longest explicit one is stiff enough to take a sparse factorisation.
STIFF_STEP_RATIO = 5


class ErrorControlled(Integrator):
    """An integrator whose steps are bounded by their error alone, and not by a CFL condition."""

    order = 4
    ssp_coefficient, stages = 4, 10**9  # `cfl` sets the first step alone; mass can go anywhere

    def __init__(self, memory: IntegratorMemory) -> None:
        self.controller = StepController(float(memory.get("next_step", 0.0)))

    def memory(self) -> dict[str, float]:
        """Return the step that error control has planned."""
        return {"next_step": self.controller.next_step}

    def propose(self, system: System, now: Evaluation, horizon: float) -> float:
        """Return the step that error control has planned, or at first the explicit bound."""
        return self.controller.next_step or system.step_bounds.max_step(now)


class Rosenbrock(ErrorControlled):
    """The linearly implicit integrator, for stiff problems.

    With `enforces_cap`, no step passes the density at which a mobility falls to 0. Otherwise that
    only counts as an error.
    """

    def __init__(self, memory: IntegratorMemory, enforces_cap: bool = False) -> None:
        super().__init__(memory)
        self.work = 0.0  # of the last attempt, in evaluations of the rate
        self._enforces_cap = enforces_cap
        self._conserved: tuple[Array, Array] | None = None  # found in the first step that needs it

    def started(self, order: int, memory: IntegratorMemory, controls_error: bool) -> Integrator:
        """Return a new integrator for one run, which goes on with the step size in `memory`."""
        return Rosenbrock(memory)

    def step(self, system: System, now: Evaluation, dt: float, horizon: float) -> StepResult:
        """Take a Rosenbrock step, and plan the next.

        It raises StepRejected if the error is too large or a solve fails, and FallBack if order 4
        undershoots.
        """
        system.step_bounds.check_speeds(now, now.t)
        jacobian, is_fourth, end = Jacobian(system.scheme, now), system.plan.order == 4, now.t + dt
        tolerance = StepTolerance(system, jacobian.y, now.t, dt, horizon)
        # On a line, and with a sparse factorisation, the fixed costs outweigh two more stages.
        is_costly = jacobian.y.ndim == 2 or dt > STIFF_STEP_RATIO * system.step_bounds.max_step(now)
        tableau = RODAS5P if is_fourth and is_costly else RODAS
        solver = StageSolver(
            jacobian, tolerance, tableau.gamma * dt, system.plan.safeguards_long_steps
        )
        projection = self._mass_projection(system, jacobian, solver)
        try:
            rho, k, inflows = _solve_stages(tableau, jacobian, solver, projection, now, dt)
            error = tolerance.max_norm(rho, k[-1])
        except NoConvergence:
            error = math.inf
        if error <= 1:
            densities = rho[system.model.species.is_density] if is_fourth and rho.min() < 0 else ()
            if any(own.min() < -MAX_UNDERSHOOT * own.max() < 0 for own in densities):
                raise FallBack
            rho = _clip_keeping_mass(jacobian, rho, end)
            error = max(error, self._cap_error(jacobian, tolerance, rho, end))
            if not is_fourth:
                error = max(error, _frozen_limiter_error(jacobian, tolerance, solver, rho, dt))
        self.work = solver.work + jacobian.evaluations
        may_grow, controller = not solver.is_near_failure, self.controller
        if may_grow and error <= 1 and system.plan.step_shortcuts and tolerance.is_round_off(k[-1]):
            error = 0.0
        controller.update(dt, error, tableau.order, MAX_STEP_FACTOR if may_grow else 1)
        if (growth := _reaction_growth_rate(jacobian, rho, dt, controller.next_step)) > 0:
            controller.next_step = min(controller.next_step, MAX_GROWTH_EXPONENT / growth)
        if not now.boundary:
            return StepResult(system.scheme.layout.pad(rho))
        weights = tableau.gamma * dt * tableau.quadrature_weights
        crossed = rosenbrock_step_inflows(jacobian, weights, np.array(inflows), k, rho)
        return StepResult(system.scheme.layout.pad(rho), crossed, now.boundary.inflows)

    def _mass_projection(
        self, system: System, jacobian: Jacobian, solver: StageSolver
    ) -> MassProjection | None:
        """Return the projection that keeps the conserved masses, or None if there are none."""
        if not system.plan.safeguards_long_steps:
            return None
        self._conserved = sums = self._conserved or conserved_sums(system.model)
        return (
            MassProjection(system.model, sums, jacobian.y, solver.precondition)
            if len(sums[0])
            else None
        )

    def _cap_error(
        self, jacobian: Jacobian, tolerance: StepTolerance, rho: Array, t: float
    ) -> float:
        """Return how far a step has passed the zero of a mobility, over how far it may."""
        mobility = jacobian.model.mobility
        if not mobility or (after := mobility(rho, t)).min() >= 0:
            return 0.0
        before = mobility(jacobian.y, t)
        scale = max(float(np.abs(before).max()), float(mobility(0 * rho, t).max()))
        passed = float((np.minimum(before, 0) - after).max()) / scale
        if self._enforces_cap:
            return math.inf if passed > MOBILITY_ROUND_OFF else 0.0
        return passed / float(tolerance.rtol(np.ones(1)).max())


def _frozen_limiter_error(
    jacobian: Jacobian, tolerance: StepTolerance, solver: StageSolver, rho: Array, dt: float
) -> float:
    """Return how far freezing the limiter has changed a step, over how far it may.

    Branches that suited the start amplify oscillations once the flow has carried those along, and
    the stages cannot see that. It is harmless if no oscillations have grown, if it is within the
    tolerance, or if it is small beside the change.
    """
    model, t = jacobian.model, jacobian.t
    end = min(t + dt, last_stage_time(model.breakpoints, t, dt))
    if (
        not tolerance.roughness_has_grown(rho)
        or (lag := jacobian.frozen_limiter_defect(rho, end)) is None
    ):
        return 0.0
    # The lag grows from 0 during the step, and stiff terms damp it.
    error = solver.precondition(lag * (dt / 2))
    size, change = (
        model.mesh.weighted_sum(flat_by_species(np.abs(part))) for part in (error, rho - jacobian.y)
    )
    of_change = float((size / (MAX_LIMITER_LAG * change + 1e-300)).max())
    return min(of_change, tolerance.max_norm(rho, error))


def _solve_stages(
    tableau: Tableau,
    jacobian: Jacobian,
    solver: StageSolver,
    projection: MassProjection | None,
    now: Evaluation,
    dt: float,
) -> tuple[Array, Array, list[Array]]:
    """Return the densities at the step's end, the stages k, and each stage's inflows, if any.

    The last k is the estimate of the error.
    """
    start, t, breakpoints = jacobian.y, jacobian.t, jacobian.model.breakpoints
    first = solver.base._replace(inflows=now.boundary.inflows) if now.boundary else solver.base
    inflows: list[Array] = []
    inflow_trend: Array | float = 0.0
    latest, trend = last_stage_time(breakpoints, t, dt), None
    if breakpoints:
        # Δt·∂rate/∂t by a difference, over a time far below the step but above the rounding of t.
        later_time = t + max(1e-6 * dt, 16 * math.ulp(t))
        later = jacobian.rate(start, later_time)
        trend = later.minus(first).total() * (dt / (later_time - t))
        if later.inflows is not None and first.inflows is not None:
            inflow_trend = (later.inflows - first.inflows) * (dt / (later_time - t))
    k = np.empty((len(tableau.weights), start.size))
    for i, weights in enumerate(tableau.weights):
        elapsed, k_of_time = tableau.times[i]
        moved, carried = np.einsum("rj,jn->rn", weights, k[:i]).reshape(2, *start.shape)
        stage = start + moved
        rate = jacobian.rate(stage, min(t + elapsed * dt, latest)) if i else first
        total = rate.total()
        if trend is not None:
            total += k_of_time * trend
        if rate.inflows is not None:
            inflows.append(rate.inflows + k_of_time * inflow_trend)
        k[i] = solver.solve(tableau.gamma * dt * total + carried).ravel()
        if projection:
            projection.apply(k[i], rate.source)
    k = k.reshape(-1, *start.shape)
    return stage + k[-1], k, inflows


def _clip_keeping_mass(jacobian: Jacobian, rho: Array, t: float) -> Array:
    """Clip the densities at 0, and rescale each to keep its mass unless a sink was the cause."""
    model, clipped = jacobian.model, jacobian.model.clip(rho)
    if not model.reaction:
        ends = zip(jacobian.y, rho, model.species, strict=True)
        targets = [after if one.exchanges else before for before, after, one in ends]
    elif (negative := rho < clipped).any():
        targets = list(np.where(sinks_at_zero(model, clipped, t, negative) > 0, 0, rho))
    else:
        return rho
    for own, target, one in zip(clipped, targets, model.species, strict=True):
        wanted, mass, norm = (
            model.mesh.weighted_sum(f.ravel()) for f in (target, own, np.abs(own))
        )
        if not one.is_density:  # It may have no mass to scale, so each cell changes by its size.
            own += (wanted - mass) * np.abs(own) / (norm or 1)
        elif mass > 0:
            own *= max(wanted, 0) / mass
    return clipped


def _reaction_growth_rate(jacobian: Jacobian, rho: Array, dt: float, planned: float) -> float:
    """Return the largest exponential rate at which a reaction has made a density grow in a step.

    It is 0 if no density has grown fast enough to shorten the `planned` step.
    """
    if not (reaction := jacobian.model.reaction):
        return 0.0
    species = jacobian.model.species
    before, after = species.magnitude(jacobian.y), species.magnitude(rho)
    grown, has_mass = np.log(after / before) / dt, before > 0
    if grown.max(where=has_mass, initial=0) * planned <= MAX_GROWTH_EXPONENT:
        return 0.0
    own = np.einsum(
        "ss...->s...", regularised_reaction_jacobian(reaction, rho, jacobian.t + dt, species)
    )
    return float(np.minimum(own, grown).max(where=has_mass, initial=0))
