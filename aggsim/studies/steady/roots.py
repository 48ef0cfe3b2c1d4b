"""Newton's method applied to the steady equation, at fixed parameters."""

import numpy as np

from aggsim.arrays import Array
from aggsim.errors import AggsimError
from aggsim.mesh import Mesh
from aggsim.studies.newton import NO_CONVERGENCE, Correction, Newton, NewtonFailure
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE, relative_norm, rms

# The iteration has converged once the state is this near its limit, relative to its scale.
NEWTON_TOLERANCE = 1e-10
# A correction changes the state by at most this fraction of its scale.
MAX_CORRECTION = 0.5
# An iterative solve reduces the residual to this fraction. More would be wasted far from the root.
FORCING_TERM = 1e-3


def with_extinct_species_zeroed(mesh: Mesh, rho: Array, scales: Array) -> Array:
    """Return a state in which a species that is 0 within Newton's tolerance is exactly 0."""
    return np.where(rms(mesh, rho) > 10 * NEWTON_TOLERANCE * scales, rho, 0.0)


def find_root(
    equation: SteadyEquation, guess: Array, max_increases: int = 3
) -> tuple[DeflatedJacobian, bool]:
    """Return the Jacobian at the root that Newton's method reaches, or raise NewtonFailure.

    It also returns whether the iteration was a contraction, so that no root is nearer to the guess.
    """
    newton = Newton(
        tolerance=NEWTON_TOLERANCE, max_step=MAX_CORRECTION, max_increases=max_increases
    )
    last, norm = DeflatedJacobian(equation, guess, equation.scales(guess)), 0.0

    def correction(rho: Array) -> Correction | None:
        nonlocal last, norm
        if rho is not guess:
            # A preconditioner serves until the state has changed by much.
            nearby = last if norm < MAX_CORRECTION / 5 else None
            last = DeflatedJacobian(equation, rho, equation.scales(rho), nearby)
        if last.is_round_off(residual := last.residual(equation)):
            return None
        change = last.to_densities(vector := last.solve(-residual, FORCING_TERM))
        # The corrections of a species that dies out never shrink beside the species itself.
        scales = np.maximum(last.scales, equation.initial_scales)
        norm = relative_norm(equation.mesh, change, scales)
        return Correction(change, norm, bool(np.linalg.norm(vector) < NEGLIGIBLE_CHANGE))

    try:
        root = newton.solve(correction, guess)
        root = with_extinct_species_zeroed(equation.mesh, root, last.scales)
        return DeflatedJacobian(equation, root, equation.scales(root), last), newton.is_contracting
    except AggsimError:
        # A formula that refuses the guess is bad input. One that refuses a later iterate is not.
        if not newton.iterations:
            raise
        raise NewtonFailure(NO_CONVERGENCE) from None
