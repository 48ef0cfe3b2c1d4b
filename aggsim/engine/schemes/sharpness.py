"""When a density is too sharp for the fourth order, which is wrong for jumps and point masses."""

import numpy as np

from aggsim.engine.model import Method, Model
from aggsim.engine.schemes.ghost_cells import FEWEST_CELLS
from aggsim.grid import Array, bends, wiggle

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


def suits(model: Model, method: Method, rho: Array, t: float, speeds: Array | None = None) -> bool:
    """Whether the fourth order may go on with densities by [species, cell…].

    `speeds` are by [axis, species, cell…]. Without them the mass counts as at rest.
    """
    if min(model.shape) < FEWEST_CELLS:
        return False
    if model.mobility:
        mobility = model.mobility(rho, t)
        if not mobility.min() > JAMMED * mobility.max():
            return False
    if method.hand_over_at is not None:
        return t < method.hand_over_at and max(map(wiggle, rho)) < HOPELESS_WIGGLE
    speeds = np.zeros((rho.ndim - 1, *rho.shape)) if speeds is None else speeds
    return not _is_sharp(model, rho, speeds)


def _is_sharp(model: Model, rho: Array, speeds: Array) -> bool:
    """Whether a species has a free boundary, or fourth differences too large for its grid."""
    for species, own in enumerate(rho):
        diffusions = [term for term in model.diffusions if term.species == species]
        linear = model.linear_diffusivities[species]
        is_degenerate = not linear and (diffusions or model.pressure)
        if is_degenerate and own.min() < VACUUM * own.max():
            return True
        total = 16 * float(own.sum())
        # A mobility makes shocks, which are as sharp on a large background as on none.
        background = 16 * float(own.min()) * own.size if model.mobility else 0
        for axis, (n, h) in enumerate(zip(model.shape, model.spacing, strict=True)):
            found = bends(own, 4, axis, model.periodic[axis])
            # A trace of the background stays, so that rounding on a level density is not sharp.
            if found <= WIGGLE * n**-1.5 * (total - (1 - 1e-9) * background):
                continue
            drift = 16 * float((own * speeds[axis, species]).sum()) * h
            if not (found <= DIFFUSED_WIGGLE * total and drift < PECLET * linear * total):
                return True
    return False
