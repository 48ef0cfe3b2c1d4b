"""When a density is too sharp for the fourth order, which is wrong for jumps and point masses."""

import numpy as np

from aggsim.arrays import Array, by_species, oscillation, species_peaks, variation
from aggsim.engine.cross_diffusion import own_diffusivities
from aggsim.engine.model import Model
from aggsim.engine.open_form import OPEN
from aggsim.engine.plan import Plan
from aggsim.engine.schemes.ghost_cells import FEWEST_CELLS
from aggsim.engine.schemes.sides import Sides

# The wiggle Σ|δ⁴ρ|/(16Σρ) is near 0 for a resolved density, and 1 for a point mass.
# Order 4 goes on while it is at most this times n^−1.5 on n cells,
WIGGLE = 12
# or this where linear diffusion keeps up with the drift, below this cell Péclet number.
DIFFUSED_WIGGLE, PECLET = 0.1, 2
# A run that is told when to hand over still does so at this.
HOPELESS_WIGGLE = 0.5
# Under pressure alone, a density that falls to this share of its peak has a free boundary.
VACUUM = 1e-4
# A mobility below this share of its largest value is near its cap, which only order 2 keeps.
JAMMED = 1e-3


def suits(model: Model, plan: Plan, rho: Array, t: float, speeds: Array | None = None) -> bool:
    """Whether the fourth order may go on with densities by [species, cell…].

    `speeds` are by [axis, species, cell…]. Without them the mass counts as at rest.
    """
    if min(model.mesh.shape) < FEWEST_CELLS:
        return False
    if model.mobility:
        mobility = model.mobility(rho, t)
        if not mobility.min() > JAMMED * mobility.max():
            return False
    if plan.fallback_time is not None:
        return t < plan.fallback_time and max(map(oscillation, rho)) < HOPELESS_WIGGLE
    speeds = np.zeros((rho.ndim - 1, *rho.shape)) if speeds is None else speeds
    return not _is_sharp(model, rho, t, speeds)


def is_swept_in(model: Model, sides: Sides, rho: Array, t: float, speeds: Array) -> bool:
    """Whether mass enters through a side with a flow that diffusion does not keep up with.

    The stencils of order 4 then look downstream, and leave ripples that hardly decay.
    """
    peaks = species_peaks(model.species.magnitude(rho))
    for side, faces in zip(model.sides, sides.faces, strict=True):
        h = model.mesh.spacing[::-1][side.axis]
        speeds_beside = sides.layers(speeds[side.axis], side, 2).max(axis=side.axis + 1)
        speed, entering = by_species(speeds_beside), sides.latest[:, faces] * h
        entering = np.where(model.species.lower_bounds[:, None] < 0, np.abs(entering), entering)
        is_swept = speed * h > PECLET * model.linear_diffusivities[:, None]
        is_swept &= entering > VACUUM * speed * peaks[:, None]
        is_swept[np.equal(side.kinds, OPEN)] = False
        if is_swept.any():
            own = by_species(sides.layers(own_diffusivities(model, rho, t, side.axis), side))
            if (is_swept & (speed * h > PECLET * own)).any():
                return True
    return False


def _uneven_diffusivities(model: Model, rho: Array, t: float, species: int) -> list[float]:
    """Return the linear diffusivity that uneven diffusion gives a species' mass along each axis.

    A D that depends on the state counts with its least value, which may be that of empty space.
    """
    found, sizes = [0.0] * model.mesh.dimension, np.abs(rho[species]) + 1e-300
    for term in (
        term for term in model.variable_diffusions if term.species == species and term.exponent == 1
    ):
        for axis, coefficient in enumerate(term.coefficients):
            (values,) = coefficient.in_cells(rho, t)
            if not term.depends_on_state:
                found[axis] += float(np.average(values, weights=sizes))
            elif values.min() > JAMMED * values.max():
                found[axis] += float(values.min())
    return found


def _is_sharp(model: Model, rho: Array, t: float, speeds: Array) -> bool:
    """Whether a species has a free boundary, or fourth differences too large for its grid."""
    for species, own in enumerate(rho):
        diffusions = [term for term in model.diffusions if term.species == species]
        linear = model.linear_diffusivities[species]
        by_axis = [linear] * own.ndim
        if uneven := [term for term in model.variable_diffusions if term.species == species]:
            by_axis = [linear + one for one in _uneven_diffusivities(model, rho, t, species)]
        is_curved = any(term.depends_on_state or term.exponent > 1 for term in uneven)
        is_degenerate = not any(by_axis) and (diffusions or is_curved or model.pressure)
        sizes = model.species.magnitude(own)
        if is_degenerate and sizes.min() < VACUUM * sizes.max():
            return True
        total = 16 * float(sizes.sum())
        # A mobility makes shocks, which are as sharp on a large background as on none.
        has_shocks = model.mobility or (model.flow and model.flow.is_local)
        background = 16 * float(sizes.min()) * own.size if has_shocks else 0
        for axis, (n, h) in enumerate(zip(model.mesh.shape, model.mesh.spacing[::-1], strict=True)):
            found = variation(own, 4, axis, model.mesh.periodic[axis])
            # A trace of the background stays, so that rounding on a level density is not sharp.
            if found <= WIGGLE * n**-1.5 * (total - (1 - 1e-9) * background):
                continue
            drift = 16 * float((sizes * speeds[axis, species]).sum()) * h
            if not (found <= DIFFUSED_WIGGLE * total and drift < PECLET * by_axis[axis] * total):
                return True
    return False
