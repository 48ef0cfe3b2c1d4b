"""The time integrators, by the names that the key `integrator` takes."""

from aggsim.engine.schemes.paper_scheme import largest_cfl
from aggsim.engine.timestepping import explicit
from aggsim.engine.timestepping.base import Integrator
from aggsim.engine.timestepping.explicit import Explicit
from aggsim.engine.timestepping.implicit import Rosenbrock
from aggsim.engine.timestepping.switching import Switching

# The methods before a run has `started` them, by name.
INTEGRATORS: dict[str, Integrator] = {
    # The order, the stages, the SSP coefficient, and the weights of the error.
    "euler": Explicit(explicit.forward_euler, 1, 1, 1, (1 / 2, -1 / 2)),
    "heun": Explicit(explicit.heun, 2, 2, 1, (-1 / 2, 1 / 2)),
    "ssprk3": Explicit(explicit.ssprk3, 3, 3, 1, (-1 / 3, -1 / 3, 2 / 3)),
    "ssprk52": Explicit(explicit.ssprk52, 2, 5, 4, (*[-1 / 20] * 4, 1 / 5)),
    "ssprk43": Explicit(explicit.ssprk43, 3, 4, 2, (*[-1 / 6] * 3, 1 / 2)),
    "ssprk104": Explicit(
        explicit.ssprk104, 4, 10, 6, (-0.1, 0.1, 0.1, -0.2, 0.1, 0.1, -0.1, 0.1, -0.2, 0.1)
    ),
    "implicit": Rosenbrock({}),
}
# The explicit method that `auto` takes, by the order in space.
_BY_ORDER = {2: INTEGRATORS["ssprk52"], 4: INTEGRATORS["ssprk104"]}
INTEGRATORS["auto"] = Switching(_BY_ORDER, order=2, memory={}, controls_error=False)


def positivity_bound(integrator: str, dimension: int) -> float:
    """Return the largest CFL number at which an integrator's step keeps ρ ≥ 0."""
    return INTEGRATORS[integrator].ssp_coefficient * largest_cfl(dimension)
