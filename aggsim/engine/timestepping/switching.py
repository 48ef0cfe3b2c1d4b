"""Automatic switching between explicit and implicit steps. Work is counted, and never timed."""

import math
from collections.abc import Mapping

from aggsim.engine.clock import divide_equally
from aggsim.engine.schemes.base import Evaluation
from aggsim.engine.step_control import StepRejected
from aggsim.engine.system import System
from aggsim.engine.timestepping.base import Integrator, IntegratorMemory, StepResult
from aggsim.engine.timestepping.implicit import Rosenbrock

# What an implicit step usually costs, in evaluations of the rate, by dimension.
IMPLICIT_STEP_WORK = {1: 16, 2: 22, 3: 22}
# What an explicit stage costs in the same unit, with its speeds and its limit on outflows.
EXPLICIT_STAGE_WORK = 1.3
# After implicit steps have cost more, they are tried again once t has grown by this fraction.
RETRY_TIME_FRACTION = 0.2
# They are tried no sooner than explicit steps have done the work of so many of them.
MIN_STEPS_BEFORE_RETRY = 8
# Explicit steps may shrink meanwhile, so the wait also ends after the work of so many.
MAX_STEPS_BEFORE_RETRY = 100
# Implicit steps start short, and so may lose this fraction of the run's work so far.
INITIAL_CREDIT_FRACTION = 0.05
# The work that they have saved counts up to that of so many implicit steps.
MAX_CREDIT_STEPS = 12
# An implicit step of so many times the CFL step is cheaper with any method and in any dimension.
DECISIVE_STEP_RATIO = 10
# A field counts as stiff if error control keeps explicit steps below this fraction of the CFL step.
FIELD_STIFFNESS_FRACTION = 0.25
# With a field, implicit steps go on at a loss while each is this many times the one before.
FAST_STEP_GROWTH = 1.3


def _may_have_stiff_field(system: System) -> bool:
    """Whether to reckon with a stiff field, which no bound sees but explicit error control."""
    return bool(system.model.fields and system.plan.safeguards_long_steps)


class Switching(Integrator):
    """The integrator `auto`, which takes implicit steps as long as they save work."""

    def __init__(
        self,
        explicit: Mapping[int, Integrator],
        order: int,
        memory: IntegratorMemory,
        controls_error: bool,
    ) -> None:
        """Start from `memory`, with the method that `explicit` has for the order in space."""
        self._by_order = explicit
        self._explicit = explicit[order].started(order, memory, controls_error)
        self._implicit = Rosenbrock(memory, enforces_cap=True)
        self.order, self.stages = order, self._explicit.stages
        self.ssp_coefficient = self._explicit.ssp_coefficient
        self._explicit_until = memory.get("explicit_until", 0.0)
        self._is_implicit_step = False
        self._is_held_back = False  # whether a field keeps explicit steps far below the CFL step
        self._credit = float(memory.get("implicit_credit", 0.0))  # the work saved so far
        self._time_per_work = 0.0  # the time that explicit steps cover for each evaluation

    def started(self, order: int, memory: IntegratorMemory, controls_error: bool) -> Integrator:
        """Return a new integrator for one run at an order in space, going on from `memory`."""
        return Switching(self._by_order, max(order, 2), memory, controls_error)

    def memory(self) -> dict[str, float]:
        """Return the memory of both methods, the work saved, and when to retry implicit steps."""
        own = {"explicit_until": self._explicit_until, "implicit_credit": self._credit}
        return self._implicit.memory() | own | self._explicit.memory()

    def propose(self, system: System, now: Evaluation, horizon: float) -> float:
        """Decide whether the next step is explicit or implicit, and return its size."""
        model, planned = system.model, self._implicit.controller.next_step
        dt = system.step_bounds.cfl_step(now) if system.plan.step_shortcuts else math.inf
        has_fields, self._is_held_back = _may_have_stiff_field(system), False
        # The other bounds only shorten an explicit step, so they need not be found if it has lost.
        if has_fields or not min(planned, horizon) > DECISIVE_STEP_RATIO * dt:
            cfl_step, dt = dt, self._explicit.propose(system, now, horizon)
            self._is_held_back = has_fields and dt < FIELD_STIFFNESS_FRACTION * cfl_step
        is_stiff = any(
            (model.diffusions, model.variable_diffusions, model.pressure, model.reaction)
        )
        self._is_implicit_step = False
        if has_fields and now.t < math.ulp(horizon):
            return dt  # A first explicit step shows what such steps cost.
        # Implicit steps would carry mass past the margin of a window.
        is_stiff = is_stiff or (self._is_held_back and model.mesh.size == model.domain_cells)
        if not is_stiff or (now.t < self._explicit_until and self._credit < 0):
            return dt
        # With few steps left, landing shortens each of them.
        explicit = (
            divide_equally(horizon, dt) if horizon < 100 * dt < math.inf else min(dt, horizon)
        )
        self._time_per_work = explicit / (self.stages * EXPLICIT_STAGE_WORK)
        break_even = IMPLICIT_STEP_WORK[model.mesh.dimension] * self._time_per_work
        if horizon < break_even:
            return dt
        self._is_implicit_step = True
        # The first implicit step is half as long again as one that would just break even.
        return planned or 1.5 * break_even

    def step(self, system: System, now: Evaluation, dt: float, horizon: float) -> StepResult:
        """Take a step by the method that `propose` chose."""
        if not self._is_implicit_step:
            if now.t < self._explicit_until:
                self._credit += self.stages * EXPLICIT_STAGE_WORK  # which shortens the wait
            return self._explicit.step(system, now, dt, horizon)
        if not self._implicit.controller.next_step:
            self._credit = INITIAL_CREDIT_FRACTION * now.t / self._time_per_work
            if self._is_held_back:  # Implicit steps must first damp what those have stirred up.
                self._credit = math.inf
        planned = max(self._implicit.controller.next_step, dt)
        try:
            step = self._implicit.step(system, now, dt, horizon)
        except StepRejected:
            self._update_saved_work(now.t, 0)
            raise
        # Factorising a field's coupling is costly, and pays only once the steps have grown.
        is_growing = self._implicit.controller.next_step > FAST_STEP_GROWTH * planned
        self._update_saved_work(now.t + dt, dt, is_growing and _may_have_stiff_field(system))
        return step

    def _update_saved_work(self, t: float, covered: float, must_stay: bool = False) -> None:
        """Add the work that an implicit step has saved, and switch back if the sum is negative."""
        work, controller = self._implicit.work, self._implicit.controller
        saved = min(self._credit, MAX_CREDIT_STEPS * work) + covered / self._time_per_work
        self._credit = saved - work
        if self._credit < 0 and controller.next_step < work * self._time_per_work and not must_stay:
            wait = MIN_STEPS_BEFORE_RETRY * work * self._time_per_work
            self._explicit_until = t + max(wait, RETRY_TIME_FRACTION * t)
            controller.next_step, self._credit = 0.0, -MAX_STEPS_BEFORE_RETRY * work
