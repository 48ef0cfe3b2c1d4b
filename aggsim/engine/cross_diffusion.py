"""The local diffusion matrix of the species, and bounds on its eigenvalues."""

import itertools

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.model import Model

# Backward diffusion is sought in about so many cells at most, since each needs its eigenvalues.
MAX_SAMPLED_CELLS = 20_000


def cross_diffusivities(model: Model, state: Array, t: float, with_mobility: bool = True) -> Array:
    """Return the diffusion matrix ρ_s ψ_s ∂P_s/∂ρ_t of the pressure, by [s, t, cell…].

    `state` holds the densities, and may hold the fields too.
    """
    rho = state[: len(model.species)]
    if not model.pressure:
        return np.zeros((len(rho), *rho.shape))
    matrix = rho[:, None] * model.pressure.derivatives(state, t)
    if model.mobility and with_mobility:
        matrix *= np.maximum(model.mobility(state, t), 0)[:, None]
    # A root of ρ is infinitely steep at 0, where there is nothing to move.
    return np.where(rho[:, None] != 0, matrix, 0)


def self_diffusivities(model: Model, rho: Array, t: float, axis: int) -> Array:
    """Return the diagonal of the diffusion matrix along an array axis, by [species, cell…]."""
    own = np.abs(np.einsum("ss...->s...", cross_diffusivities(model, rho, t)))
    own = np.nan_to_num(own)
    for term in model.diffusions:
        own[term.species] += term.diffusivity(rho[term.species])
    for variable in model.variable_diffusions:
        own[variable.species] += variable.diffusivities(rho, t, axis)[variable.species]
    return np.asarray(own)


def spectral_radius_bound(matrices: Array) -> float:
    """Bound the spectral radii of matrices by [s, t, cell…], whatever the unit of each species.

    This is the Perron root of their magnitudes. With more than two species it is taken once, of
    each entry's largest magnitude.
    """
    sizes = np.abs(matrices)
    if len(sizes) == 1:
        return float(sizes.max())
    if len(sizes) == 2:
        (a, b), (c, d) = sizes
        return float((a + d + np.sqrt((a - d) ** 2 + 4 * b * c)).max()) / 2
    largest = sizes.reshape(len(sizes), len(sizes), -1).max(axis=2)
    if not np.isfinite(largest).all():
        return float(largest.sum())
    return float(np.abs(np.linalg.eigvals(largest)).max())


def excess_wave_speeds(model: Model, state: Array, t: float) -> Array | None:
    """Return how far the characteristic speeds may exceed a flow's speed, by [species, 1]."""
    if not (model.flow and model.flow.is_local):
        return None
    rho = state[: len(model.species), None]
    speeds = np.zeros((len(rho), 1))
    for component in model.flow.components:
        matrix = np.nan_to_num(rho * component.derivatives(state, t), posinf=0, neginf=0)
        is_coupled = matrix.reshape(len(rho), -1).any(axis=1, keepdims=True)
        speeds = np.maximum(speeds, spectral_radius_bound(matrix) * is_coupled)
    return speeds


def backward_diffusion(model: Model, rho: Array, t: float) -> Array | None:
    """Return the densities in a cell where diffusion runs backward, or None if none is found.

    The diffusion matrix has a negative eigenvalue there, so the highest modes grow the fastest and
    the equation has no solution.
    """
    if not (
        model.pressure
        or any(term.is_ito and term.depends_on_state for term in model.variable_diffusions)
    ):
        return None
    matrix = np.nan_to_num(cross_diffusivities(model, rho, t))
    for term in model.diffusions:
        matrix[term.species, term.species] += term.diffusivity(rho[term.species])
    if model.variable_diffusions:
        # Each axis has a matrix of its own, and counts as so many more cells.
        by_axis = np.repeat(matrix[:, :, None], model.mesh.dimension, axis=2)
        for variable, axis in itertools.product(
            model.variable_diffusions, range(model.mesh.dimension)
        ):
            by_axis[variable.species, :, axis] += variable.diffusivities(rho, t, axis)
        matrix, rho = by_axis, np.repeat(rho[:, None], model.mesh.dimension, axis=1)
    some = np.s_[..., :: 1 + model.mesh.size // MAX_SAMPLED_CELLS]
    matrix, rho = matrix.reshape(len(rho), len(rho), -1)[some], rho.reshape(len(rho), -1)[some]
    least = np.linalg.eigvals(np.moveaxis(matrix, -1, 0)).real.min(axis=1)
    # An eigenvalue that is negative by less than 1e-4 of the fastest rate counts as 0.
    return rho[:, least.argmin()] if least.min() < -1e-4 * spectral_radius_bound(matrix) else None
