"""Explicit or implicit steps, whichever are cheaper. Work is counted and never timed."""

import math
from collections.abc import Mapping
from typing import Any

from aggsim.arrays import Array
from aggsim.engine.schemes.base import Evaluation, Scheme, StepTooLong
from aggsim.engine.timestepping.base import Integrator, Memory
from aggsim.engine.timestepping.implicit import Implicit

# What an implicit step usually costs, in evaluations of the rate, by dimension.
USUAL_WORK = {1: 16, 2: 22, 3: 22}
# What an explicit stage costs, with its speeds and its guard of positivity.
STAGE_WORK = 1.3
# After implicit steps have lost, they are tried again when the run is older by this share, and
# no sooner than explicit ones have done the work of this many of them.
PATIENCE, LEAST_WAIT = 0.2, 8
# Explicit steps may shrink meanwhile, so the wait also ends after the work of this many.
MOST_WAIT = 100
# Implicit steps may fall behind by this share of the work so far, and by at most so many steps.
# They start short, and need a few to get going.
STAKE, MOST_CREDIT = 0.05, 12
# An implicit step that is worth so many explicit ones wins with any method and in any dimension.
FAR_AHEAD = 10


class Switching(Integrator):
    """The integrator `auto`, which takes implicit steps as long as they save work."""

    def __init__(
        self, explicit: Mapping[int, Integrator], order: int, memory: Memory, controls: bool
    ) -> None:
        """Start from `memory`, with the method that `explicit` has for the order in space."""
        self._by_order = explicit
        self._explicit = explicit[order].started(order, memory, controls)
        self._implicit = Implicit(memory, keeps_cap=True)
        self.order, self.stages = order, self._explicit.stages
        self.ssp_coefficient = self._explicit.ssp_coefficient
        self._explicit_until = memory.get("explicit_until", 0.0)
        self._goes_implicit = False
        self._credit = float(memory.get("implicit_credit", 0.0))  # a file gives an array
        self._pace = 0.0  # the time that explicit steps cover for each evaluation

    def started(self, order: int, memory: Memory, controls: bool) -> Integrator:
        """Return a new integrator for one run at an order in space, going on from `memory`."""
        return Switching(self._by_order, max(order, 2), memory, controls)

    def remembered(self) -> dict[str, float]:
        """Return what both methods remember, the credit, and when to try implicit steps again."""
        own = {"explicit_until": self._explicit_until, "implicit_credit": self._credit}
        return self._implicit.remembered() | own | self._explicit.remembered()

    def propose(self, scheme: Scheme[Any], now: Evaluation, remaining: float) -> float:
        """Decide whether the next step is explicit or implicit, and return its length."""
        dt, model = scheme.step_size.at_most(now), scheme.model
        # The other bounds only shorten an explicit step, so they need not be found if it has lost.
        if not min(self._implicit.next_step, remaining) > FAR_AHEAD * dt:
            dt = self._explicit.propose(scheme, now, remaining)
        is_stiff = model.diffusions or model.variable_diffusions or model.pressure or model.reaction
        self._goes_implicit = False
        if not is_stiff or (now.t < self._explicit_until and self._credit < 0):
            return dt
        reach = min(dt, remaining)
        if remaining < 100 * dt < math.inf:  # with few steps left, landing shortens each of them
            reach = remaining / math.ceil(remaining / dt)
        self._pace = reach / (self.stages * STAGE_WORK)
        break_even = USUAL_WORK[model.mesh.dimension] * self._pace
        if remaining < break_even:
            return dt
        self._goes_implicit = True
        # The first implicit step is half as long again as one that would just pay.
        return self._implicit.plan(remaining) or 1.5 * break_even

    def step(self, scheme: Scheme[Any], now: Evaluation, dt: float) -> Array:
        """Return the field after a step by the method that `propose` chose."""
        if not self._goes_implicit:
            if now.t < self._explicit_until:
                self._credit += self.stages * STAGE_WORK  # which works off the wait
            return self._explicit.step(scheme, now, dt)
        if not self._implicit.next_step:
            self._credit = STAKE * now.t / self._pace
        try:
            rho = self._implicit.step(scheme, now, dt)
        except StepTooLong:
            self._update_credit(now.t, 0)
            raise
        self._update_credit(now.t + dt, dt)
        return rho

    def _update_credit(self, t: float, covered: float) -> None:
        """Add the work that an implicit step has saved to the credit, and give up if in debt."""
        work = self._implicit.work
        self._credit = min(self._credit, MOST_CREDIT * work) + covered / self._pace - work
        if self._credit < 0 and self._implicit.next_step < work * self._pace:
            self._explicit_until = t + max(LEAST_WAIT * work * self._pace, PATIENCE * t)
            self._implicit.next_step, self._credit = 0.0, -MOST_WAIT * work
