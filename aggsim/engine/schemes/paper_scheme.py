"""The scheme of Carrillo, Fjordholm and Solem, in the order of their paper and with its numbers.

The paper puts the mass at x_{i+½} and the fluxes at x_i. Here the mass is that of cell i, so the
paper's ρ_{i+½} is ρ[i], and its σ_{i+1} and J_{i+1} are σ[i] and J[i], on the cell's upper side.

    σ[i−1]        σ[i]        σ[i+1]
      |    ρ[i]    |   ρ[i+1]   |
      |ρ⁺        ρ⁻|ρ⁺        ρ⁻|      J[i] takes ρ⁻ and a⁻ from cell i,
      |a⁺        a⁻|a⁺        a⁻|      and ρ⁺ and a⁺ from cell i + 1.
    J[i−1]        J[i]        J[i+1]   Mass moves with the velocity −a.

In several dimensions (section 4), σ lies on the corners of the cells, and the rest is done along
each axis in turn. The paper's ρ^E and ρ^N are ρ⁺, and its ρ^W and ρ^S are ρ⁻.

Arrays are by [species, flat cell], as in `layout.py`: the next cell along axis k is strides[k]
further on. `second_order/` calls these steps for one block of cells at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.schemes.limiting import MinMax

Strides = tuple[int, ...]
Speed = float | Array


# Step 1, equation (3.6): the part σ of the mass that the reconstruction spreads out.
# Every limiter keeps 0 ≤ σ ≤ 2 × the least density at the corner, so that ρ^± ≥ 0.


def reduce_at_vertices(
    combine: Callable[[Array, Array], Array], rho: Array, strides: Strides
) -> Array:
    """Combine the 2^d cells at each vertex. The result is `sum(strides)` shorter than `rho`."""
    for stride in strides:
        rho = combine(rho[..., :-stride], rho[..., stride:])
    return rho


def limiter_minmod(rho: Array, strides: Strides, pick: MinMax) -> Array:
    """Return the paper's σ: the least density at each corner."""
    least = reduce_at_vertices(pick.min, rho, strides)
    return pick.without_tail_slopes(least, least)


def limiter_mc(rho: Array, strides: Strides, pick: MinMax) -> Array:
    """Return the mean density at each corner, but at most twice the least."""
    least = reduce_at_vertices(pick.min, rho, strides)
    mean = reduce_at_vertices(np.add, rho, strides) * 0.5 ** len(strides)
    return pick.without_tail_slopes(pick.min(2 * least, mean), least)


def limiter_superbee(rho: Array, strides: Strides, pick: MinMax) -> Array:
    """Return the largest density at each corner, but at most twice the least."""
    least, largest = (reduce_at_vertices(one, rho, strides) for one in (pick.min, pick.max))
    return pick.without_tail_slopes(pick.min(2 * least, largest), least)


# By the names that the key `limiter` takes.
LIMITERS = {"minmod": limiter_minmod, "mc": limiter_mc, "superbee": limiter_superbee}


# Step 2, equation (3.8): the densities on the two faces of a cell.


def half_slope(sigma: Array, strides: Strides, axis: int) -> Array:
    """Return δ = (σ[i] − σ[i−1])/2 along an axis, with σ averaged over the corners of each face.

    `sigma` starts `sum(strides)` before the first cell wanted.
    """
    faces = reduce_at_vertices(np.add, sigma, strides[:axis] + strides[axis + 1 :])
    delta = faces[..., strides[axis] :] - faces[..., : -strides[axis]]
    delta *= 0.5 ** len(strides)
    return delta


def face_densities(rho: Array, delta: Array) -> list[Array]:
    """Return ρ⁺ = ρ − δ and ρ⁻ = ρ + δ. The second takes the memory of `delta`."""
    return [rho - delta, np.add(rho, delta, out=delta)]


# Step 3, equation (3.9): the velocities a^± = W′ ∗ ρ^±.


def face_velocities(of_rho: Array, of_delta: Array, plus: Array, minus: Array) -> None:
    """Write a⁺ and a⁻ into `plus` and `minus`, given W′ ∗ ρ and W′ ∗ δ.

    The sums themselves are done by FFTs, in `engine/convolution`.
    """
    np.subtract(of_rho, of_delta, out=plus)
    np.add(of_rho, of_delta, out=minus)


# Step 4, equations (3.10b) and (3.10c): the flux J through a face.


class SplitFlux(NamedTuple):
    """A flux split by direction: J = (down·ρ⁺ + up·ρ⁻)/divisor, with down ≥ 0 and up ≤ 0.

    In this form, and with |a| ≤ c, rounding cannot draw mass from an empty cell.
    """

    down: Array
    up: Array
    divisor: int

    def scaled_flux(self, plus: Array, minus: Array) -> Array:
        """Return J times the divisor, given ρ⁺ and ρ⁻. It overwrites `down` and `up`."""
        down, up, _ = self
        down *= plus
        up *= minus
        down += up
        return down


def flux_lax_friedrichs(a_plus: Array, a_minus: Array, c: Speed) -> SplitFlux:
    """Return (3.10b): J = (a⁺ρ⁺ + a⁻ρ⁻)/2 + c(ρ⁺ − ρ⁻)/2."""
    return SplitFlux(a_plus + c, a_minus - c, 2)


def flux_upwind(a_plus: Array, a_minus: Array, c: Speed) -> SplitFlux:
    """Return (3.10c): J = max(a⁺, 0)ρ⁺ + min(a⁻, 0)ρ⁻."""
    return SplitFlux(a_plus.clip(0, np.inf), a_minus.clip(-np.inf, 0), 1)


def flux_lax_friedrichs_averaged(a_plus: Array, a_minus: Array, c: Speed) -> SplitFlux:
    """Return J = (a⁺ + a⁻)(ρ⁺ + ρ⁻)/4 + c(ρ⁺ − ρ⁻)/2, the paper's flux at order 1."""
    both = a_plus + a_minus
    return SplitFlux(both + 2 * c, both - 2 * c, 4)


def flux_bulk(a_plus: Array, a_minus: Array, c: Speed) -> SplitFlux:
    """Return (3.10b) with max(c, |a⁺|, |a⁻|) for c, so that c can be the bulk's own speed."""
    viscosity = np.maximum(np.abs(a_plus), np.abs(a_minus))
    np.maximum(viscosity, c, out=viscosity)
    return SplitFlux(a_plus + viscosity, np.subtract(a_minus, viscosity, out=viscosity), 2)


class NumericalFlux(NamedTuple):
    """A numerical flux function, and which speed and which densities it takes."""

    flows: Callable[[Array, Array, Speed], SplitFlux]
    takes_bulk_speed: bool = False  # for c
    carries_mean: bool = False  # of the two densities, in place of each with its own velocity


# By name, then by order.
FLUXES: dict[str, dict[int, NumericalFlux]] = {
    "lax-friedrichs": {
        1: NumericalFlux(flux_lax_friedrichs_averaged, carries_mean=True),
        2: NumericalFlux(flux_lax_friedrichs),
    },
    "upwind": dict.fromkeys((1, 2), NumericalFlux(flux_upwind)),
    "bulk": dict.fromkeys((1, 2), NumericalFlux(flux_bulk, takes_bulk_speed=True)),
}


# Step 5, equations (3.10a) and (4.2): the new density, under the CFL condition (3.12) or (4.3).


def update(rho: Array, moved: Array, stride: int, out: Array) -> None:
    """Write ρ + (Δt/Δx)(J[i] − J[i−1]) into `out`. `moved` is JΔt/Δx, from one cell before on."""
    np.add(rho, moved[..., stride:], out=out)
    out -= moved[..., :-stride]


def largest_cfl(dimension: int) -> float:
    """Return the largest cΔt/Δx at which an Euler step keeps ρ ≥ 0: ½ in 1D, and ¼ in 2D."""
    return 1 / (2 * dimension)
