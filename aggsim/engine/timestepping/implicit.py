"""Long steps by a Rosenbrock method, with error control. No stage iterates on the rate."""

import math
from typing import Any

import numpy as np

from aggsim.arrays import Array, by_species
from aggsim.engine.clock import last_stage_time
from aggsim.engine.held_back import sinks_at_zero
from aggsim.engine.operator import Operator, difference, total
from aggsim.engine.schemes.base import Evaluation, Scheme, StepTooLong, TooSharp
from aggsim.engine.schemes.step_size import slopes_off_zero
from aggsim.engine.timestepping.base import Integrator, Memory
from aggsim.engine.timestepping.budget import implicit_crossing
from aggsim.engine.timestepping.error_control import MOST_STRETCHING, Allowance, step_factor
from aggsim.engine.timestepping.krylov import NoConvergence
from aggsim.engine.timestepping.rosenbrock import RODAS, RODAS5P, Tableau
from aggsim.engine.timestepping.stage_solver import StageSolver

# A step lets a reaction multiply a density by at most e to this power. Error control would not
# see that growth in a thin tail, which may yet set the speed of a front.
MOST_GROWTH = 1.0
# Order 4 has modes that grow where a fast drift leaves a wall or a barrier. They show as negative
# densities, and it gives way when those reach this share of the peak.
MOST_UNDERSHOOT = 0.02
# A mobility may fall below 0 by this share of its largest value, which is round-off.
CAP_SLACK = 1e-13

# Holding a limiter's choices may alter a step by this share of its change.
MOST_LAG = 0.15

# A step that is so many times the longest explicit one is very stiff.
VERY_STIFF = 5


class Implicit(Integrator):
    """The linearly implicit integrator, whose steps are bounded by their error and not by h.

    With `keeps_cap`, no step passes the density at which a mobility falls to 0. Otherwise that only
    counts as an error.
    """

    order = 4
    ssp_coefficient, stages = 4, 10**9  # cfl sets the first step alone; mass can go anywhere

    def __init__(self, memory: Memory | None = None, keeps_cap: bool = False) -> None:
        self.next_step = (memory or {}).get("next_step", 0.0)
        self.work = 0.0  # of the last attempt, in evaluations of the rate
        self._keeps_cap, self._horizon = keeps_cap, math.inf

    def started(self, order: int, memory: Memory, controls: bool) -> Integrator:
        """Return a new integrator for one run, which goes on with the step in `memory`."""
        return Implicit(memory)

    def remembered(self) -> dict[str, float]:
        """Return the step that error control has planned."""
        return {"next_step": self.next_step}

    def propose(self, scheme: Scheme[Any], now: Evaluation, remaining: float) -> float:
        """Return the step that error control has planned, or at first the explicit bound."""
        return self.plan(remaining) or scheme.step_size.longest(now)

    def plan(self, remaining: float) -> float:
        """Take note of the time to the next output, and return the next step, or 0 at first."""
        self._horizon = remaining
        return self.next_step

    def step(self, scheme: Scheme[Any], now: Evaluation, dt: float) -> Array:
        """Return the field after a Rosenbrock step, and plan the next.

        It raises StepTooLong if the error is too large or a solve fails, and TooSharp if the fourth
        order undershoots.
        """
        scheme.step_size.check_state(now, now.t)
        operator, order = Operator(scheme, now), max(scheme.order, 2)
        allowance = Allowance(scheme, order, operator.rho, now.t, dt, self._horizon)
        # On a line, and in a step so stiff that it takes a sparse factorisation, the fixed costs
        # outweigh two more stages.
        is_dear = operator.rho.ndim == 2 or dt > VERY_STIFF * scheme.step_size.longest(now)
        tableau = RODAS5P if order == 4 and is_dear else RODAS
        solver = StageSolver(operator, allowance, tableau.gamma * dt)
        try:
            rho, k, inflows = _stages(tableau, operator, solver, now, dt)
            excess = allowance.excess_in_cells(rho, k[-1])
        except NoConvergence:
            excess = math.inf
        if excess <= 1:
            densities = rho[scheme.model.species.is_density]
            is_negative = order == 4 and rho.min() < 0
            if is_negative and any(
                own.min() < -MOST_UNDERSHOOT * own.max() < 0 for own in densities
            ):
                raise TooSharp
            rho = _without_negatives(operator, rho, now.t + dt)
            excess = max(excess, self._cap_excess(operator, allowance, rho, now.t + dt))
            if order == 2:
                excess = max(excess, _lag_excess(operator, allowance, solver, rho, dt))
        self.work = solver.work + operator.evaluations
        factor = min(step_factor(excess, tableau.order), 1 if solver.has_struggled else math.inf)
        if excess <= 1 and scheme.step_size.shortcuts and allowance.is_rounding(k[-1]):
            factor = factor if solver.has_struggled else MOST_STRETCHING
        # A step that was cut short to land says nothing against the one that was planned.
        self.next_step = max(dt * factor, self.next_step if factor > 1 else 0)
        if not excess <= 1:
            raise StepTooLong(factor)
        if (growth := _fastest_growth(operator, rho, now.t + dt, dt, self.next_step)) > 0:
            self.next_step = min(self.next_step, MOST_GROWTH / growth)
        if scheme.sides:
            scheme.sides.crossed = implicit_crossing(
                tableau, operator, np.array(inflows), k, rho, dt
            )
        return scheme.layout.field(rho)

    def _cap_excess(self, operator: Operator, allowance: Allowance, rho: Array, t: float) -> float:
        """Return how far the step has passed a mobility's cap, over how far it may."""
        law = operator.model.mobility
        if not law or (mobility := law(rho, t)).min() >= 0:
            return 0.0
        before = law(operator.rho, t)
        scale = max(float(np.abs(before).max()), float(law(0 * rho, t).max()))
        passed = float((np.minimum(before, 0) - mobility).max()) / scale
        if self._keeps_cap:
            return math.inf if passed > CAP_SLACK else 0.0
        return passed / float(allowance.shares(np.ones(1)).max())


def _lag_excess(
    operator: Operator, allowance: Allowance, solver: StageSolver, rho: Array, dt: float
) -> float:
    """Return how far holding a limiter's choices has changed a step, over how far it may.

    Choices that suited the start feed ripples once the flow has carried those along, and the
    stages cannot see that. It is harmless if no ripples have grown, if it is within the allowance,
    or if it is small beside the change.
    """
    end = min(operator.t + dt, last_stage_time(operator.model, operator.t, dt))
    if not allowance.is_rougher(rho) or (lag := operator.lag(rho, end)) is None:
        return 0.0
    # The lag grows from 0 during the step, and stiff terms damp it.
    error = solver.solve_roughly(lag * (dt / 2))
    wrong, change = (by_species(np.abs(part)).sum(axis=1) for part in (error, rho - operator.rho))
    of_change = float((wrong / (MOST_LAG * change + 1e-300)).max())
    return min(of_change, allowance.excess_in_cells(rho, error))


def _stages(
    tableau: Tableau, operator: Operator, solver: StageSolver, now: Evaluation, dt: float
) -> tuple[Array, Array, list[Array]]:
    """Return the densities at the step's end, the stages k, and each stage's inflows, if any.

    The last k is the estimate of the error.
    """
    start, t, sides = operator.rho, operator.t, operator.sides
    inflows: list[Array] = []
    inflow_trend: Array | float = 0.0
    latest, trend = last_stage_time(operator.model, t, dt), None
    if operator.model.breakpoints:
        # ∂rate/∂t by a difference, over a time far below the step but above the rounding of t.
        moment = max(1e-6 * dt, 16 * math.ulp(t))
        later = operator.balance(start, t + moment)
        trend = total(difference(later, solver.first)) * (dt / ((t + moment) - t))
        if sides and now.inflows is not None:
            inflow_trend = (sides.latest - now.inflows) * (dt / ((t + moment) - t))
    k = np.empty((len(tableau.weights), start.size))
    for i, weights in enumerate(tableau.weights):
        elapsed, k_of_time = tableau.times[i]
        moved, carried = np.einsum("rj,jn->rn", weights, k[:i]).reshape(2, *start.shape)
        stage = start + moved
        rate = operator.rate(stage, min(t + elapsed * dt, latest)) if i else total(solver.first)
        if trend is not None:
            rate += k_of_time * trend
        if sides and now.inflows is not None:
            inflows.append((sides.latest if i else now.inflows) + k_of_time * inflow_trend)
        k[i] = solver.solve(tableau.gamma * dt * rate + carried).ravel()
    k = k.reshape(-1, *start.shape)
    return stage + k[-1], k, inflows


def _without_negatives(operator: Operator, rho: Array, t: float) -> Array:
    """Clip the densities at 0. The rest of a species pays for that, unless a sink was the cause."""
    model, clipped = operator.model, operator.model.clip(rho)
    if not model.reaction:
        owed = [
            after if exchanges else before
            for before, after, exchanges in zip(
                operator.rho, rho, (one.exchanges for one in model.species), strict=True
            )
        ]
    elif (negative := rho < clipped).any():
        owed = list(np.where(sinks_at_zero(model, clipped, t, negative) > 0, 0, rho))
    else:
        return rho
    for own, due, floor in zip(clipped, owed, model.species.lower_bounds, strict=True):
        if floor < 0:
            # A signed species may have no mass to scale, so each cell pays by its size.
            own += (due.sum() - own.sum()) * np.abs(own) / (np.abs(own).sum() or 1)
        elif (held := own.sum()) > 0:
            own *= max(due.sum(), 0) / held
    return clipped


def _fastest_growth(operator: Operator, rho: Array, t: float, dt: float, planned: float) -> float:
    """Return the largest rate at which a density has grown, and its reaction would multiply it.

    It is 0 if no density has grown fast enough to shorten the `planned` step.
    """
    if not (reaction := operator.model.reaction):
        return 0.0
    before, after = (
        operator.model.species.magnitude(operator.rho),
        operator.model.species.magnitude(rho),
    )
    grown, held = np.log(after / before) / dt, before > 0
    if grown.max(where=held, initial=0) * planned <= MOST_GROWTH:
        return 0.0
    own = np.einsum("ss...->s...", slopes_off_zero(reaction, rho, t, operator.model.species))
    return float(np.minimum(own, grown).max(where=held, initial=0))
