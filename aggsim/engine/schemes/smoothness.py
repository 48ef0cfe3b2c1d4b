"""Whether a density is smooth enough for order 4, which is wrong for jumps and point masses."""

import numpy as np

from aggsim.arrays import Array, flat_by_species, oscillation_indicator, species_peaks, variation
from aggsim.engine.cross_diffusion import self_diffusivities
from aggsim.engine.model import Model
from aggsim.engine.open_form import OPEN
from aggsim.engine.plan import Plan
from aggsim.engine.schemes.ghost_cells import MIN_CELLS_FOR_ORDER_4
from aggsim.engine.schemes.sides import Sides

# The oscillation indicator Σ|δ⁴ρ|/(16Σρ) is near 0 for a resolved density, and 1 for a point mass.
# On n cells, order 4 goes on while it is at most this times n^−1.5.
MAX_OSCILLATION = 12
# Where linear diffusion dominates advection, the indicator may reach this instead.
MAX_OSCILLATION_IF_DIFFUSIVE = 0.1
# Diffusion dominates advection below this cell Péclet number.
MAX_PECLET = 2
# A run with a prescribed time of fallback still falls back when the indicator reaches this.
MAX_FORCED_OSCILLATION = 0.5
# Under degenerate diffusion, a density that falls to this fraction of its peak has a free boundary.
VACUUM_FRACTION_OF_PEAK = 1e-4
# A mobility or a diffusivity below this fraction of its largest value counts as degenerate.
DEGENERATE_FRACTION = 1e-3


def suits_order_4(
    model: Model, plan: Plan, rho: Array, t: float, speeds: Array | None = None
) -> bool:
    """Whether order 4 may go on with densities by [species, cell…].

    `speeds` are by [axis, species, cell…]. Without them the mass counts as at rest.
    """
    if min(model.mesh.shape) < MIN_CELLS_FOR_ORDER_4:
        return False
    if model.mobility:  # Only order 2 keeps a density below the cap at which it vanishes.
        mobility = model.mobility(rho, t)
        if not mobility.min() > DEGENERATE_FRACTION * mobility.max():
            return False
    if plan.fallback_time is not None:
        return (
            t < plan.fallback_time and max(map(oscillation_indicator, rho)) < MAX_FORCED_OSCILLATION
        )
    speeds = np.zeros((rho.ndim - 1, *rho.shape)) if speeds is None else speeds
    return not any(
        _is_under_resolved(model, rho, t, speeds, species) for species in range(len(rho))
    )


def has_advective_inflow(
    model: Model, sides: Sides, inflows: Array, rho: Array, t: float, speeds: Array
) -> bool:
    """Whether mass enters through a side at which advection dominates diffusion.

    The stencils of order 4 then lie downwind, and leave oscillations that hardly decay.
    """
    peaks = species_peaks(model.species.magnitude(rho))
    for side, faces in zip(model.sides, sides.faces, strict=True):
        h = sides.spacing[side.axis]
        speeds_beside = sides.layers(speeds[side.axis], side, 2).max(axis=side.axis + 1)
        speed, entering = flat_by_species(speeds_beside), inflows[:, faces] * h
        entering = np.where(model.species.is_density[:, None], entering, np.abs(entering))
        is_advective = speed * h > MAX_PECLET * model.linear_diffusivities[:, None]
        is_advective &= entering > VACUUM_FRACTION_OF_PEAK * speed * peaks[:, None]
        is_advective[np.equal(side.kinds, OPEN)] = False
        if is_advective.any():
            own = flat_by_species(sides.layers(self_diffusivities(model, rho, t, side.axis), side))
            if (is_advective & (speed * h > MAX_PECLET * own)).any():
                return True
    return False


def _linear_diffusivities(model: Model, rho: Array, t: float, species: int) -> list[float]:
    """Return the non-degenerate diffusivity that a species' mass has along each axis.

    A D that depends on the state counts with its least value, which may be that of empty space.
    """
    found = [0.0] * model.mesh.dimension
    for term in model.variable_diffusions:
        is_own = term.species == species and term.exponent == 1
        for axis, coefficient in enumerate(term.coefficients if is_own else ()):
            (values,) = coefficient.in_cells(rho, t)
            if not term.depends_on_state:
                found[axis] += float(np.average(values, weights=np.abs(rho[species]) + 1e-300))
            elif values.min() > DEGENERATE_FRACTION * values.max():
                found[axis] += float(values.min())
    return [model.linear_diffusivities[species] + one for one in found]


def _is_under_resolved(model: Model, rho: Array, t: float, speeds: Array, species: int) -> bool:
    """Whether a species has a free boundary, or fourth differences too large for its mesh."""
    mesh, own = model.mesh, rho[species]
    diffusivities, sizes = (
        _linear_diffusivities(model, rho, t, species),
        model.species.magnitude(own),
    )
    if not any(diffusivities) and sizes.min() < VACUUM_FRACTION_OF_PEAK * sizes.max():
        variable = (term for term in model.variable_diffusions if term.species == species)
        is_nonlinear = any(term.depends_on_state or term.exponent > 1 for term in variable)
        if is_nonlinear or model.pressure or species in (term.species for term in model.diffusions):
            return True
    total = 16 * float(sizes.sum())
    # A mobility makes shocks, which are as sharp on a large background as on none.
    has_shocks = model.mobility or (model.flow and model.flow.is_local)
    background = 16 * float(sizes.min()) * own.size if has_shocks else 0
    for axis, (n, h) in enumerate(zip(mesh.shape, mesh.spacing[::-1], strict=True)):
        found = variation(own, 4, axis, mesh.periodic[axis])
        # A trace of the background stays, so that round-off on a uniform density is not sharp.
        if found <= MAX_OSCILLATION * n**-1.5 * (total - (1 - 1e-9) * background):
            continue
        drift = 16 * float((sizes * speeds[axis, species]).sum()) * h
        is_diffusive = drift < MAX_PECLET * diffusivities[axis] * total
        if not (is_diffusive and found <= MAX_OSCILLATION_IF_DIFFUSIVE * total):
            return True
    return False
