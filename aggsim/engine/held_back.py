"""Mass that the model would move or take, but that a wall or the bound ρ ≥ 0 holds back."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, along, by_species, species_peaks
from aggsim.engine.cross_diffusion import cross_diffusivities
from aggsim.engine.model import Model, UntouchedWall
from aggsim.engine.schemes.base import Evaluated, Evaluation, Scheme

# A wall is clear of a species that has at most this share of its peak beside it.
CLEAR = 0.01
# A cell is empty if its sink would drain it in this share of a step. None is, while all hold this
# share of the mean density at the start.
EMPTY = 1e-3


def untouched_walls(
    rho: Array, periodic: tuple[bool, ...], is_meant: Mapping[tuple[int, int], Array]
) -> tuple[UntouchedWall, ...]:
    """Return the walls that are clear of some species. One that is absent is clear of none.

    `is_meant` says by axis and side whether each species has a rule there that the user has chosen.
    """
    rho = np.abs(rho)
    peaks, found = species_peaks(rho), []
    walled = [axis for axis, wraps in enumerate(periodic) if not wraps]
    for axis in walled:
        for side in (0, 1):
            beside = species_peaks(rho[along(axis + 1, -side)])
            if (is_clear := (beside < CLEAR * peaks) & (is_meant[axis, side] == 0)).any():
                found.append(UntouchedWall(axis, side, is_clear.astype(float)))
    return tuple(found)


def wall_outflow(scheme: Scheme[Evaluated], at: Evaluated) -> Array | float:
    """Return each species' mass that would leave in unit time, if the clear sides were open."""
    model, rho = scheme.model, scheme.layout.cells(at.rho)
    outflow: Array | float = 0.0
    own = None  # each species' diffusivity through its own pressure
    for axis, side, is_clear in model.untouched_walls:
        beside = along(axis + 1, -side)
        edge = model.species.magnitude(rho[beside])
        if not np.count_nonzero(edge):
            continue
        if own is None and model.pressure:
            own = np.abs(np.einsum("ss...->s...", cross_diffusivities(model, rho, at.t)))
        diffusivity = np.zeros(edge.shape) if own is None else np.nan_to_num(own[beside])
        for term in model.diffusions:
            diffusivity[term.species] += term.diffusivity(edge[term.species])
        for uneven in model.variable_diffusions:
            on_side = uneven.coefficients[axis].on_side(
                _beside(at, rho, axis, side), at.t, axis, side
            )
            diffusivity[uneven.species] += on_side[0].squeeze(axis) * edge[uneven.species] ** (
                uneven.exponent - 1
            )
        speed = (1 - 2 * side) * scheme.wall_velocity(at, axis, side)
        if at.t > 0:
            # The wall itself has flattened the gradient, so a front's usual speed stands in.
            speed += np.sqrt(diffusivity / at.t)
        leaving = by_species(edge * np.maximum(speed, 0)).sum(axis=1)
        outflow = outflow + leaving * is_clear * (
            scheme.layout.cell_volume / scheme.layout.spacing[axis]
        )
    return outflow


def _beside(at: Evaluation, rho: Array, axis: int, side: int) -> Array:
    """Return the state in the layer of cells beside a wall, with the fields if there are any."""
    state = rho if at.state is None else at.state
    return state[along(axis + 1, slice(-1, None) if side else slice(1))]


def sinks_at_zero(model: Model, rho: Array, t: float, empty: NDArray[np.bool_]) -> Array:
    """Return the rate at which reactions take from the `empty` cells, with nothing there."""
    assert model.reaction
    sinks, state = np.zeros(rho.shape), model.fields.evaluate(rho, t) if model.fields else rho
    for species in np.flatnonzero(empty.reshape(len(rho), -1).any(axis=1)):
        without = state.copy()
        without[species] = 0
        rate = model.reaction(without, t)[species]
        sinks[species] = np.where(empty[species] & (rate < 0), np.negative(rate), 0)
    return sinks


def clipped_mass(model: Model, rho: Array, t: float, dt: float) -> Array | float:
    """Return each species' mass that a reaction could not take in the step that led to `rho`."""
    if not model.reaction or not model.species.is_density.any():
        return 0.0
    if (by_species(rho).min(axis=1) > EMPTY * model.species.scales).all():
        return 0.0
    empty = rho < -EMPTY * dt * model.reaction(rho, t)
    if not model.species.all_densities:
        empty[model.species.lower_bounds < 0] = False
    if not empty.any():
        return 0.0
    sinks = sinks_at_zero(model, rho, t, empty)
    return np.asarray(by_species(sinks).sum(axis=1) * (dt * model.mesh.cell_volume))
