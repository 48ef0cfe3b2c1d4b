"""Mass that the equation would move or remove, but that a wall or the bound ρ ≥ 0 blocks."""

from collections.abc import Mapping

import numpy as np

from aggsim.arrays import Array, Mask, along, flat_by_species, species_peaks
from aggsim.engine.cross_diffusion import cross_diffusivities
from aggsim.engine.model import Model, UntouchedWall
from aggsim.engine.schemes.base import Evaluated, Scheme

# A species does not touch a wall if it has less than this fraction of its peak beside it.
UNTOUCHED_FRACTION = 0.01
# A cell is drained if its sink would empty it in this fraction of a step. None is, while all hold
# this fraction of their species' scale.
DRAINED_FRACTION = 1e-3


def untouched_walls(
    rho: Array, periodic: tuple[bool, ...], is_meant: Mapping[tuple[int, int], Array]
) -> tuple[UntouchedWall, ...]:
    """Return the walls that some species do not touch. An absent species counts as touching all.

    `is_meant` says by axis and side whether the user has chosen each species' condition there.
    """
    rho = np.abs(rho)
    peaks, found = species_peaks(rho), []
    for (axis, side), is_chosen in sorted(is_meant.items()):
        is_apart = species_peaks(rho[along(axis + 1, -side)]) < UNTOUCHED_FRACTION * peaks
        if not periodic[axis] and (species := is_apart & (is_chosen == 0)).any():
            found.append(UntouchedWall(axis, side, species.astype(float)))
    return tuple(found)


def wall_outflow(scheme: Scheme[Evaluated], at: Evaluated) -> Array | float:
    """Return each species' mass that would leave in unit time, if the untouched walls were open."""
    model, rho = scheme.model, scheme.layout.cells(at.rho)
    outflow: Array | float = 0.0
    by_pressure = None  # each species' diffusivity through its own pressure
    for axis, side, is_untouched in model.untouched_walls:
        beside = along(axis + 1, -side)
        edge = model.species.magnitude(rho[beside])
        if not np.count_nonzero(edge):
            continue
        diffusivity = np.zeros(edge.shape)
        if model.pressure:
            if by_pressure is None:
                by_pressure = np.abs(
                    np.einsum("ss...->s...", cross_diffusivities(model, rho, at.t))
                )
            diffusivity = np.nan_to_num(by_pressure[beside])
        for term in model.diffusions:
            diffusivity[term.species] += term.diffusivity(edge[term.species])
        for variable in model.variable_diffusions:
            cells = scheme.state_of(at)
            layer = cells[along(axis + 1, slice(-1, None) if side else slice(1))]
            (on_side,) = variable.coefficients[axis].on_side(layer, at.t, axis, side, cells)
            power = edge[variable.species] ** (variable.exponent - 1)
            diffusivity[variable.species] += on_side.squeeze(axis) * power
        speed = (1 - 2 * side) * scheme.wall_velocity(at, axis, side)
        if at.t > 0:
            # The wall itself has flattened the gradient, so a front's usual speed stands in.
            speed += np.sqrt(diffusivity / at.t)
        leaving = edge * np.maximum(speed, 0) * model.mesh.boundary_areas(axis, side)
        outflow = outflow + flat_by_species(leaving).sum(axis=1) * is_untouched
    return outflow


def sinks_at_zero(model: Model, rho: Array, t: float, empty: Mask) -> Array:
    """Return the rate at which reactions would take from the `empty` cells, with nothing there."""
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
    species = model.species
    if not model.reaction or not species.is_density.any():
        return 0.0
    if (flat_by_species(rho).min(axis=1) > DRAINED_FRACTION * species.scales).all():
        return 0.0
    empty = rho < -DRAINED_FRACTION * dt * model.reaction(rho, t)
    empty[~species.is_density] = False
    return dt * model.mesh.integrate(sinks_at_zero(model, rho, t, empty)) if empty.any() else 0.0
