"""Every reason for which a root of the discrete equation is rejected as no state of the model.

Each function returns its reason as a clause for a message, or None if it has no objection.
"""

import numpy as np

from aggsim.arrays import Array, along, variation
from aggsim.engine.cross_diffusion import backward_diffusion
from aggsim.engine.normal_form import Diffusion, Interaction, Pressure, Velocity
from aggsim.engine.open_form import Flow, VariableDiffusion
from aggsim.engine.schemes.smoothness import VACUUM_FRACTION_OF_PEAK
from aggsim.engine.system import CONSERVATION_RTOL
from aggsim.errors import AggsimError
from aggsim.mesh import Mesh
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.eigenvalues import Eigenpairs
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE, means
from aggsim.studies.steady.roots import NEWTON_TOLERANCE

# The oscillation indicator of a resolved pattern, relative to its amplitude, is below this. That
# is reached by a mode of six cells, or a bell whose standard deviation is little more than one.
MAX_RESOLVED_OSCILLATION = 0.06
# The fourth order may undershoot 0 in a tail by this fraction of the peak.
MAX_UNDERSHOOT = 1e-3
# A pattern travels if its rate of translation is above this fraction of its leading eigenvalues. A
# slower drift is the mesh's pull towards some position between its cells.
MAX_RELATIVE_DRIFT = 1e-3
# Sources and sinks balance if a change of the densities by this fraction could make up the rest.
BALANCE_RTOL = 1e-3
# The round-off of a source, relative to the terms that it is made of.
SOURCE_ROUND_OFF = 1e-14

NEGATIVE = "a density would be negative"
UNRESOLVED = "the grid does not resolve the state; use more cells, unless it is a point mass"
UNBALANCED = "the sources and sinks of mass do not balance, so it may grow for ever"


def reason_against_support(equation: SteadyEquation, rho: Array) -> str | None:
    """Return the reason if a species has empty regions and no diffusion that would fill them."""
    for index, (one, own) in enumerate(zip(equation.spec.species, rho, strict=True)):
        has_vacuum = own.min() < VACUUM_FRACTION_OF_PEAK * own.max() and own.max() > 0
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


def is_resolved(mesh: Mesh, rho: Array, coarsening: float = 1.0) -> bool:
    """Whether a mesh resolves every species, or would with cells that are so many times wider."""
    for own in rho:
        amplitude = mesh.average(np.abs(own - mesh.average(own)) + NEGLIGIBLE_CHANGE * np.abs(own))
        roughest = max(variation(own, 4, axis, wraps) for axis, wraps in enumerate(mesh.periodic))
        if coarsening**4 * roughest / (16 * mesh.size) > MAX_RESOLVED_OSCILLATION * amplitude:
            return False
    return True


def _truncation_error_where_negative(own: Array) -> float:
    """Return the largest fourth difference of a density whose stencil holds a negative cell.

    The scheme's undershoot is no larger. A root that is smooth where it is negative stays negative
    on every mesh, however slightly.
    """
    largest = 0.0
    for axis, cells in enumerate(own.shape):
        if cells > 4:
            stencils = [own[along(axis, slice(k, cells - 4 + k))] < 0 for k in range(5)]
            differences = np.abs(np.diff(own, 4, axis))
            largest = max(largest, differences.max(where=np.any(stencils, axis=0), initial=0))
    return largest


def reason_against_state(equation: SteadyEquation, rho: Array) -> str | None:
    """Return the reason if a state is ill-posed, unresolved, or outside the model's bounds."""
    if reason := reason_against_support(equation, rho):
        return reason
    if backward_diffusion(equation.model, rho, 0.0) is not None:
        return "the pressure gathers mass where it should spread it, so the problem is ill-posed"
    if not is_resolved(equation.mesh, rho):
        return UNRESOLVED
    for own in rho[equation.species.is_density]:
        if own.min() < -10 * NEWTON_TOLERANCE * own.max():
            if -own.min() > _truncation_error_where_negative(own):
                return NEGATIVE
            if -own.min() > MAX_UNDERSHOOT * own.max():
                return UNRESOLVED
    if mobility := equation.model.mobility:
        values = mobility(rho, 0.0)
        if values.min() < -MAX_UNDERSHOOT * max(values.max(), mobility(0 * rho, 0.0).max()):
            return "a density would pass the cap that its mobility sets"
    return None


def reason_against_balance(jacobian: DeflatedJacobian) -> str | None:
    """Return the reason if a root gains or loses mass at a rate that no nearby state would stop.

    Beside a large density, the round-off of the fluxes hides any source from Newton's method. The
    fluxes cancel in the mass, so its rate is judged on the scale of the sources alone.
    """
    equation, rho, average = jacobian.equation, jacobian.rho, jacobian.mesh.average
    if len(equation.conserved_masses) == len(rho):
        return None
    increments = BALANCE_RTOL * np.maximum(jacobian.scales, equation.initial_scales)
    states = [rho, *(rho + increments * one.reshape(increments.shape) for one in np.eye(len(rho)))]
    try:
        source, *changed = np.array([equation.system.rate(one, 0.0).source for one in states])
    except AggsimError:  # a formula may refuse a state that is made up
        return None
    responses = np.array(changed) - source
    gross = average(np.abs(source) + np.abs(responses).sum(axis=0) / BALANCE_RTOL)
    if not np.isfinite(gross).all():
        return None
    gross[gross == 0] = 1
    # Species may pass mass to each other, so that only some sum of them is out of balance.
    _, sensitivities, sums = np.linalg.svd(average(responses) / gross)
    net = np.abs(sums @ (average(source) / gross))
    # A sum that counts as conserved may have more than round-off left.
    noise = CONSERVATION_RTOL if len(equation.conserved_masses) else SOURCE_ROUND_OFF
    return UNBALANCED if (net > sensitivities + noise).any() else None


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
    return reason or reason_against_balance(jacobian) or reason_against_motion(jacobian, eigenpairs)


def reason_against_undershoot(own: DeflatedJacobian, second: DeflatedJacobian) -> str | None:
    """Return the reason if a density is as negative on a second mesh, so that no mesh causes it."""
    for index in np.flatnonzero(own.equation.species.is_density):
        lowest, again = own.rho[index].min(), second.rho[index].min()
        if lowest < -NEGLIGIBLE_CHANGE * own.rho[index].max() and abs(again / lowest - 1) < 0.1:
            return NEGATIVE
    return None
