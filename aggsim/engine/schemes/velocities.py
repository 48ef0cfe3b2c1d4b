"""The velocities a^± of the paper's scheme, and the speeds that are read from them."""

from dataclasses import dataclass

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.layout import Layout, Slab
from aggsim.engine.schemes.base import Evaluation
from aggsim.engine.schemes.limiting import HeldChoices

# Cells below this share of the mean density do not count for the adaptive c. Together they
# hold less than this share of the mass.
NEGLIGIBLE = 1e-12
# The bulk is the cells with this share of the peak, or with the mean density.
BULK = 0.01


@dataclass(slots=True, kw_only=True)
class Velocities(Evaluation):
    """An evaluation at order 1 or 2: the velocities a^± of (3.9), and the σ of (3.6).

    The two sides of `velocity` are a⁺ at a cell's lower face and a⁻ at its upper.
    """

    sigma: Array
    bulk_speed: Array  # by [species, 1]
    pressure: Array | None = None
    cap: Array | None = None  # 2ψ in each cell, which bounds ψ on its faces
    fields: Array | None = None  # as flat fields, where a mobility needs them on the faces
    flow: Array | None = None  # u, by [axis, side, species, cell…]; `velocity` holds −u
    spread: Array | None = None  # the flux of uneven diffusion, by [axis, species, cell]
    edge_shares: Array | None = None  # of their slopes, for the cells beside the sides
    # Those of the limiter in an implicit step, by a slab's first cell and an axis.
    choices: dict[tuple[int, int], HeldChoices] | None = None


def slab_speeds(
    layout: Layout, slab: Slab, at: Velocities, bulk_density: Array | None
) -> list[float]:
    """Return the largest |a| in a slab: anywhere, then beside mass, then in each species' bulk.

    The bulk is the cells with at least `bulk_density`, by [species, 1]. Without that, only the
    first two speeds are returned.
    """
    _, start, stop = slab
    rim, count = layout.strides[0], stop - start
    rho, velocity = at.rho[:, start - rim : stop + rim], at.velocity[..., start:stop]
    # The neighbours of mass count too: it enters them within a stage, and the first-order
    # Lax–Friedrichs flux uses their velocity.
    held = rho > at.negligible
    counts = held[:, rim:-rim].copy()
    for stride in layout.strides:
        counts |= held[:, rim - stride : rim - stride + count]
        counts |= held[:, rim + stride : rim + stride + count]
    speeds = np.abs(velocity).max(axis=(0, 1))
    found = [speeds.max(), speeds.ravel()[counts.ravel()].max(initial=0)]
    if bulk_density is None:
        return found
    for species, dense in enumerate(rho >= bulk_density):
        inside = dense[rim:-rim]
        top = speeds[species][inside].max(initial=0)
        for stride, sides in zip(layout.strides, velocity[:, :, species], strict=True):
            # The far side of each face on the bulk's rim.
            for shift, a in zip((rim - stride, rim + stride), sides, strict=True):
                top = np.abs(a[dense[shift : shift + count] > inside]).max(initial=top)
        found.append(top)
    return found
