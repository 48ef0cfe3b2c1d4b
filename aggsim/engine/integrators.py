"""Strong-stability-preserving Runge–Kutta methods, as convex combinations of Euler steps.

A method with SSP coefficient C takes Euler steps of Δt/C, so it keeps whatever they keep. None
holds more than two states beside the one that it started from.
"""

from collections.abc import Callable
from typing import NamedTuple

from aggsim.engine.layout import Array

# An Euler step of Δt/C. It returns a new array.
Euler = Callable[[Array], Array]


class Integrator(NamedTuple):
    advance: Callable[[Euler, Array], Array]
    order: int
    stages: int
    ssp_coefficient: int


def _mean(kept: Array, spent: Array, weight: float) -> Array:
    """(kept + weight × spent)/(1 + weight), in the memory of `spent`.

    Weights are exact in binary. Rounded ones, such as ⅓ and ⅔, would let the mass drift.
    """
    if weight != 1:
        spent *= weight
    spent += kept
    spent /= 1 + weight
    return spent


def _repeat(euler: Euler, rho: Array, times: int) -> Array:
    for _ in range(times):
        rho = euler(rho)
    return rho


def integrator_euler(euler: Euler, rho: Array) -> Array:
    return euler(rho)


def integrator_heun(euler: Euler, rho: Array) -> Array:
    return _mean(rho, _repeat(euler, rho, 2), 1)


def integrator_ssprk3(euler: Euler, rho: Array) -> Array:
    return _mean(rho, euler((3 * rho + _repeat(euler, rho, 2)) / 4), 2)


def integrator_ssprk52(euler: Euler, rho: Array) -> Array:
    return _mean(rho, _repeat(euler, rho, 5), 4)


def integrator_ssprk43(euler: Euler, rho: Array) -> Array:
    return euler(_mean(rho, _repeat(euler, rho, 3), 0.5))


def integrator_ssprk104(euler: Euler, rho: Array) -> Array:
    fifth = _repeat(euler, rho, 5)
    last = _repeat(euler, (3 * rho + 2 * fifth) / 5, 5)
    return _mean(_mean(rho, fifth, 9), last, 1.5)


INTEGRATORS = {
    "euler": Integrator(integrator_euler, order=1, stages=1, ssp_coefficient=1),
    "heun": Integrator(integrator_heun, order=2, stages=2, ssp_coefficient=1),
    "ssprk3": Integrator(integrator_ssprk3, order=3, stages=3, ssp_coefficient=1),
    "ssprk52": Integrator(integrator_ssprk52, order=2, stages=5, ssp_coefficient=4),
    "ssprk43": Integrator(integrator_ssprk43, order=3, stages=4, ssp_coefficient=2),
    "ssprk104": Integrator(integrator_ssprk104, order=4, stages=10, ssp_coefficient=6),
}


def positivity_bound(integrator: str, dimension: int) -> float:
    """The largest cfl at which a step keeps ρ ≥ 0."""
    return INTEGRATORS[integrator].ssp_coefficient / (2 * dimension)
