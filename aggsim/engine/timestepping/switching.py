"""Explicit or implicit steps, whichever are cheaper. Work is counted and never timed."""

import math
from collections.abc import Mapping
from typing import Any

from aggsim.engine.schemes.base import Evaluation, Scheme, StepTooLong
from aggsim.engine.timestepping.base import Integrator
from aggsim.engine.timestepping.implicit import Implicit
from aggsim.grid import Array

# What an implicit step usually costs, in evaluations of the rate, by dimension.
USUAL_WORK = {1: 16, 2: 22, 3: 22}
# What an explicit stage costs, with its speeds and its guard of positivity.
STAGE_WORK = 1.3
# After implicit steps have lost, they are tried again when the run is older by this share, and
# no sooner than explicit ones have done the work of this many of them.
PATIENCE, LEAST_WAIT = 0.2, 8
# Implicit steps may fall behind by this share of the work so far, and by at most so many steps.
# They start short, and need a few to get going.
STAKE, MOST_CREDIT = 0.05, 12


class Switching(Integrator):
    def __init__(
        self,
        explicit: Mapping[int, Integrator],
        order: int = 2,
        memory: Mapping[str, float] | None = None,
        controls: bool = False,
    ) -> None:
        """`explicit` has a method for each order in space."""
        self._by_order, self._explicit = (
            explicit,
            explicit[order].started(order, memory or {}, controls),
        )
        self._implicit = Implicit(memory, keeps_cap=True)
        self.order, self.stages = order, self._explicit.stages
        self.ssp_coefficient = self._explicit.ssp_coefficient
        self._explicit_until = (memory or {}).get("explicit_until", 0.0)
        self._goes_implicit = False
        self._credit = (memory or {}).get("implicit_credit", 0.0)
        self._pace = 0.0  # the time that explicit steps cover for each evaluation

    def started(self, order: int, memory: Mapping[str, float], controls: bool) -> Integrator:
        return Switching(self._by_order, max(order, 2), memory, controls)

    def remembered(self) -> dict[str, float]:
        own = {"explicit_until": self._explicit_until, "implicit_credit": self._credit}
        return self._implicit.remembered() | own | self._explicit.remembered()

    def propose(self, scheme: Scheme[Any], now: Evaluation, remaining: float) -> float:
        dt, model = self._explicit.propose(scheme, now, remaining), scheme.model
        is_stiff = model.diffusions or model.pressure or model.reaction
        self._goes_implicit = False
        if not is_stiff or now.t < self._explicit_until:
            return dt
        reach = (
            remaining / math.ceil(remaining / dt)
            if remaining < 100 * dt < math.inf
            else min(dt, remaining)
        )
        self._pace = reach / (self.stages * STAGE_WORK)
        break_even = USUAL_WORK[len(model.shape)] * self._pace
        if remaining < break_even:
            return dt
        self._goes_implicit = True
        return self._implicit.plan(remaining) or 1.5 * break_even

    def step(self, scheme: Scheme[Any], now: Evaluation, dt: float) -> Array:
        if not self._goes_implicit:
            return self._explicit.step(scheme, now, dt)
        if not self._implicit.next_step:
            self._credit = STAKE * now.t / self._pace
        try:
            rho = self._implicit.step(scheme, now, dt)
        except StepTooLong:
            self._settle_up(now.t, 0)
            raise
        self._settle_up(now.t + dt, dt)
        return rho

    def _settle_up(self, t: float, covered: float) -> None:
        """The credit is the work that implicit steps have saved."""
        work = self._implicit.work
        self._credit = min(self._credit, MOST_CREDIT * work) + covered / self._pace - work
        if self._credit < 0 and self._implicit.next_step < work * self._pace:
            self._explicit_until = t + max(LEAST_WAIT * work * self._pace, PATIENCE * t)
            self._implicit.next_step = self._credit = 0.0
