"""Every reason for which a root of the discrete equation is rejected as no state of the model.

Each function returns its reason as a clause for a message, or None if it has no objection.
"""

import numpy as np

from aggsim.arrays import Array, variation
from aggsim.engine.cross_diffusion import backward_diffusion
from aggsim.engine.normal_form import Diffusion, Interaction, Pressure, Velocity
from aggsim.engine.open_form import Flow, VariableDiffusion
from aggsim.engine.schemes.smoothness import VACUUM
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.eigenvalues import Eigenpairs
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE, means

# The oscillation indicator of a resolved pattern, relative to its amplitude, is below this. That
# is reached by a mode of six cells, or a bell whose standard deviation is little more than one.
MAX_RESOLVED_OSCILLATION = 0.06
# The fourth order may undershoot 0 in a tail by this fraction of the peak.
MAX_UNDERSHOOT = 1e-3
# A pattern travels if its rate of translation is above this fraction of its leading eigenvalues. A
# slower drift is the mesh's pull towards some position between its cells.
MAX_RELATIVE_DRIFT = 1e-3

NEGATIVE = "a density would be negative"
UNRESOLVED = "the grid does not resolve the state; use more cells, unless it is a point mass"


def reason_against_support(equation: SteadyEquation, rho: Array) -> str | None:
    """Return the reason if a species has empty regions and no diffusion that would fill them."""
    for index, (one, own) in enumerate(zip(equation.spec.species, rho, strict=True)):
        has_vacuum = own.min() < VACUUM * own.max() and own.max() > 0
        moves = one.has(Diffusion, VariableDiffusion, Interaction, Pressure, Velocity, Flow)
        is_density = equation.species[index].is_density
        if has_vacuum and moves and is_density and not _diffuses_in_vacuum(equation, rho, index):
            return (
                f"{one.name} has empty regions and no linear diffusion, so its steady state has "
                "sharp edges or point masses, at which Newton's method and eigenvalues fail; "
                "run it with `stop_when_steady`, or add a little `diffusion`"
            )
    return None


def _diffuses_in_vacuum(equation: SteadyEquation, rho: Array, species: int) -> bool:
    """Whether a species has a diffusivity even where there is none of it."""
    model, without = equation.model, rho.copy()
    without[species] = 0
    own = (term for term in model.diffusions if term.species == species)
    return any(term.diffusivity(without[species]).any() for term in own) or any(
        coefficient.in_cells(without, 0.0).any()
        for term in model.variable_diffusions
        if term.species == species and term.exponent == 1
        for coefficient in term.coefficients
    )


def reason_against_state(equation: SteadyEquation, rho: Array) -> str | None:
    """Return the reason if a state is ill-posed, unresolved, or outside the model's bounds."""
    mesh = equation.mesh
    if reason := reason_against_support(equation, rho):
        return reason
    if backward_diffusion(equation.model, rho, 0.0) is not None:
        return "the pressure gathers mass where it should spread it, so the problem is ill-posed"
    for own in rho:
        amplitude = mesh.average(np.abs(own - mesh.average(own)) + NEGLIGIBLE_CHANGE * np.abs(own))
        roughest = max(variation(own, 4, axis, wraps) for axis, wraps in enumerate(mesh.periodic))
        if roughest / (16 * mesh.size) > MAX_RESOLVED_OSCILLATION * amplitude:
            return UNRESOLVED
    for own in rho[equation.species.is_density]:
        if own.min() < -MAX_UNDERSHOOT * own.max():
            # An undershoot beside a steep front is no larger than the front's fourth differences.
            largest = max(np.abs(np.diff(own, 4, axis)).max(initial=0) for axis in range(own.ndim))
            return UNRESOLVED if -own.min() < largest else NEGATIVE
    if mobility := equation.model.mobility:
        values = mobility(rho, 0.0)
        if values.min() < -MAX_UNDERSHOOT * max(values.max(), mobility(0 * rho, 0.0).max()):
            return "a density would pass the cap that its mobility sets"
    return None


def reason_against_motion(
    jacobian: DeflatedJacobian, eigenpairs: Eigenpairs, second: DeflatedJacobian | None = None
) -> str | None:
    """Return the reason if a root still moves along a neutral mode, which the solve has deflated.

    Even a slow drift counts if the state on a `second` mesh has it too, as no mesh causes that.
    """
    rho, modes, speed = jacobian.rho, jacobian.translation_modes, np.linalg.norm(jacobian.velocity)
    rate_scale = float(np.abs(eigenpairs.values).max(initial=0))
    amplitude = np.linalg.norm(jacobian.to_vector(rho - means(jacobian.mesh, rho)))
    drift, allowed = modes @ jacobian.rate, MAX_RELATIVE_DRIFT * rate_scale * amplitude
    if second and np.linalg.norm(jacobian.velocity - second.velocity) < 0.1 * speed:
        allowed *= 0
    if np.linalg.norm(drift) > allowed + eigenpairs.noise:
        return f"the pattern keeps its shape, but travels at the speed {speed:.3g}"
    leak = np.linalg.norm(jacobian.rate - drift @ modes)
    if leak > NEGLIGIBLE_CHANGE * rate_scale + eigenpairs.noise:
        return "a mass that is conserved near the initial data changes at the state that was found"
    return None


def reason_against_root(jacobian: DeflatedJacobian, eigenpairs: Eigenpairs) -> str | None:
    """Return the first of all the reasons to reject a root whose eigenvalues are known."""
    reason = reason_against_state(jacobian.equation, jacobian.rho)
    return reason or reason_against_motion(jacobian, eigenpairs)
