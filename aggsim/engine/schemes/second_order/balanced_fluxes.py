"""Drift–diffusion fluxes J ≈ uρ + ∂Φ/∂x that have the sign of the jump of the chemical potential.

Here u = Δφ/h is the slope of the potential across a face, and z = |u|h/D the cell Péclet number.
Each pair of arrays holds the values below and above the faces: `cells` the cell means of ρ, and
`faces` its limited reconstructions. Both fluxes are centred for a small z and upwind for a large
one, and of second order for any.
"""

import numpy as np

from aggsim.arrays import Array

Pair = tuple[Array, Array]

# The Péclet number is kept within this factor of 1, so that u = 0 and D = 0 need no cases.
PECLET_RANGE = 1e50
# Below this relative jump of ρ, the quotient ΔΦ/ΔH′ would cancel, and the mean of ρ equals it.
MIN_RELATIVE_JUMP = 1e-4


def _bernoulli_and_upwind_weight(u: Array, h: float, diffusivity: Array) -> Pair:
    """Return Bernoulli's function B(z) = z/(eᶻ − 1), and the weight χ(z) = coth(z/2) − 2/z."""
    z = np.fmin(np.fmax(np.abs(u) * (h / diffusivity), 1 / PECLET_RANGE), PECLET_RANGE)
    bernoulli, linear = z / np.expm1(z), z / 6
    # The first two partial sums of its series bound χ, and stand in where the formula cancels.
    weight = np.maximum(1 + 2 * (bernoulli - 1) / z, linear * (1 - z * z / 60))
    return bernoulli, np.minimum(weight, linear)


@np.errstate(all="ignore")
def scharfetter_gummel(u: Array, h: float, cells: Pair, faces: Pair, diffusivity: Array) -> Array:
    """Return the flux for linear diffusion, which keeps Boltzmann's ratio across any jump of φ.

    Scharfetter and Gummel's flux (D/h)·B(z)·Δρ + u·ρ_upwind is of first order at a large z. So it
    is multiplied by 1 + χδ/ρ, with the half slope δ of the upwind cell, which is never negative.
    """
    bernoulli, weight = _bernoulli_and_upwind_weight(u, h, diffusivity)
    is_downward = u > 0
    upwind, on_face = (np.where(is_downward, above, below) for below, above in (cells, faces))
    relative_slope = np.divide(on_face - upwind, upwind, out=np.zeros(u.shape), where=upwind > 0)
    flux = diffusivity / h * bernoulli * (cells[1] - cells[0]) + u * upwind
    return np.asarray(flux * (1 + weight * relative_slope.clip(-1, 1)))


@np.errstate(all="ignore")
def porous_medium(
    u: Array, h: float, cells: Pair, faces: Pair, potentials: Pair, enthalpies: Pair
) -> Array:
    """Return the flux M·Δξ/h for nonlinear diffusion, given Φ and H′ in the cells.

    The mobility M goes from ΔΦ/ΔH′, with which diffusion alone is ΔΦ/h, to the upwind density of
    Carrillo, Chertock and Huang as z grows. It is cut so that no mass leaves an empty cell.
    """
    total, rise = cells[0] + cells[1], enthalpies[1] - enthalpies[0]
    is_jump = np.abs(cells[1] - cells[0]) > MIN_RELATIVE_JUMP * np.abs(total)
    centred = np.divide(
        potentials[1] - potentials[0], rise, out=total / 2, where=is_jump & (rise != 0)
    )
    weight = _bernoulli_and_upwind_weight(u, h, np.abs((potentials[0] + potentials[1]) / total))[1]
    mobility = centred + weight * (np.where(u > 0, faces[1], faces[0]) - centred)
    velocity = u + rise / h
    donor, on_face = (np.where(velocity > 0, above, below) for below, above in (cells, faces))
    return np.asarray(np.minimum(mobility, on_face + (1 - weight) * donor) * velocity)
