"""The velocities a^± of the paper's scheme, and the speeds that are read from them."""

from dataclasses import dataclass

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.layout import Layout, Slab
from aggsim.engine.schemes.base import Evaluation
from aggsim.engine.schemes.limiting import FrozenLimiter

# Cells below this fraction of the mean density do not count for the adaptive c. Together they
# hold less than this fraction of the mass.
VACUUM_FRACTION = 1e-12
# The bulk is the cells with this fraction of the peak, or with the mean density.
BULK_FRACTION = 0.01


@dataclass(slots=True, kw_only=True)
class SecondOrderEvaluation(Evaluation):
    """The evaluation of a density at order 1 or 2: the velocities a^± of (3.9), and the σ of (3.6).

    The two sides of `velocity` are a⁺ at a cell's lower face and a⁻ at its upper.
    """

    sigma: Array
    bulk_speed: Array  # by [species, 1]
    pressure: Array | None = None
    mobility_bound: Array | None = None  # 2ψ in each cell, which bounds ψ on its faces
    fields: Array | None = None  # padded, for a mobility on the faces
    flow: Array | None = None  # u, by [axis, side, species, cell…]; `velocity` holds −u
    diffusive_flux: Array | None = None  # of variable diffusion, by [axis, species, cell]
    boundary_weights: Array | None = None  # of the slopes of the cells beside the sides
    enthalpy: Array | None = None  # H′(ρ) of nonlinear diffusion, for the well-balanced flux
    diffusivities: Array | None = None  # D on the upper faces by axis, for that flux too
    limiter: FrozenLimiter | None = None  # in a linearisation


def max_speeds_in_slab(
    layout: Layout, slab: Slab, at: SecondOrderEvaluation, bulk_density: Array | None
) -> list[float]:
    """Return the largest |a| in a slab: anywhere, then beside mass, then in each species' bulk.

    The bulk is the cells with at least `bulk_density`, by [species, 1]. Without that, only the
    first two speeds are returned.
    """
    _, start, stop = slab
    halo, count = layout.strides[0], stop - start
    rho, velocity = at.rho[:, start - halo : stop + halo], at.velocity[..., start:stop]
    # The neighbours of mass count too: it enters them within a stage, and the first-order
    # Lax–Friedrichs flux uses their velocity.
    has_mass = rho > at.vacuum_density
    counts = has_mass[:, halo:-halo].copy()
    for stride in layout.strides:
        counts |= has_mass[:, halo - stride : halo - stride + count]
        counts |= has_mass[:, halo + stride : halo + stride + count]
    speeds = np.abs(velocity).max(axis=(0, 1))
    found = [speeds.max(), speeds.ravel()[counts.ravel()].max(initial=0)]
    if bulk_density is None:
        return found
    for species, dense in enumerate(rho >= bulk_density):
        inside = dense[halo:-halo]
        top = speeds[species][inside].max(initial=0)
        for stride, sides in zip(layout.strides, velocity[:, :, species], strict=True):
            # The far side of each face on the bulk's edge.
            for shift, a in zip((halo - stride, halo + stride), sides, strict=True):
                top = np.abs(a[dense[shift : shift + count] > inside]).max(initial=top)
        found.append(top)
    return found
