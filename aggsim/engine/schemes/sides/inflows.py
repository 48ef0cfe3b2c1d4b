"""The boundary fluxes: what enters through the sides of the domain, at any order.

     side
      b│ ρ₁ │ ρ₂ │ ρ₃ │ ρ₄ │    e is the density on the side by extrapolation, and b the given one.

The flux I(v) of the normal form is known for any density v on the side, since v and the cell means
give the slopes there. A given value takes Godunov's flux: the greatest I between e and b if b is
the higher, and else the least. Where diffusion is resolved that is I(b). Where a fast flow leaves,
it is I(e), and so the boundary layer in which the density meets b does no harm.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, species_index
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model
from aggsim.engine.open_form import FLUX, OPEN, VALUE, WALL, Side
from aggsim.engine.schemes.sides.exchange import FINITE_DIFFERENCE_STEP, solve_robin

# The weights of the cell means beside a side in the extrapolated value e, by the order.
_VALUE_WEIGHTS = {2: np.array([3, -1]) / 2, 4: np.array([25, -23, 13, -3]) / 12}
# Their weights in h times the slope on the side, by the order.
_SLOPE_WEIGHTS = {2: np.array([2.0, 0]), 4: np.array([415, -161, 55, -9]) / 72}
# The fractions of the way from e to b at which I is sampled. They cluster at e, which converges to
# where a nonlinear flux has its extremum.
_GODUNOV_SAMPLES = np.array([0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1])
# A side is half a cell from the first centre, so diffusion beside it is this much stiffer.
BOUNDARY_STIFFNESS = 1.5
# Beside an empty side, a density's scale is this fraction of its initial one, so that it is not 0.
MIN_RELATIVE_SCALE = 1e-30


class BoundaryFlux(NamedTuple):
    """The inflows through the boundary faces, by [state…, species, face].

    An inflow is the rate at which it raises the density of the cell beside the face. The faces of
    one side follow those of another.
    """

    inflows: Array
    unmet: Array  # the outflows that a side prescribes, but that the cells cannot supply


class InteriorValues(NamedTuple):
    """The cell means from which a scheme has made its fluxes, each by [state…, row, cell…]."""

    state: Array
    t: float
    velocity: Callable[[Side], Array | float]  # the part of a that W and v make, on a side
    pressure: Array | None
    phi: Array | None
    potentials: Sequence[Sequence[Array]]  # ρ^m or Dρ^m, by [variable diffusion, axis]


class Sides:
    """The discrete boundary conditions of all the sides that are not walls."""

    def __init__(self, model: Model, layout: Layout, order: int) -> None:
        self.spacing, self._cell_volume = layout.spacing, layout.cell_volume
        self._model, self._order = model, max(order, 2)
        self._dimension, self._species = model.mesh.dimension, len(model.species)
        ends = np.cumsum(
            [0, *(model.mesh.size // model.mesh.shape[side.axis] for side in model.sides)]
        )
        self.faces = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._lower_bounds = np.reshape(model.species.lower_bounds, (-1, *[1] * self._dimension))
        self._is_nonlinear = bool(model.pressure) or not all(t.is_linear for t in model.diffusions)
        self._is_nonlinear |= any(
            term.depends_on_state or term.exponent > 1 for term in model.variable_diffusions
        )

    def layers(self, cells: Array, side: Side, count: int = 1) -> Array:
        """Return a view of the cells nearest to a side, with the nearest first."""
        index = slice(None, -count - 1, -1) if side.end else slice(count)
        view: Array = cells[species_index(index, self._dimension - 1 - side.axis)]
        return view

    def _weighted_sum_of_layers(self, weights: Array, cells: Array, side: Side) -> Array:
        """Return a weighted sum of the layers of cells beside a side."""
        weights = weights.reshape(-1, *[1] * (self._dimension - 1 - side.axis))
        layers = self.layers(cells, side, len(weights)) * weights
        return np.asarray(np.add.reduce(layers, side.axis - self._dimension, keepdims=True))

    def extrapolated(self, cells: Array, side: Side) -> Array:
        """Return the values on a side by extrapolation from the cell means beside it."""
        return self._weighted_sum_of_layers(_VALUE_WEIGHTS[self._order], cells, side)

    def neumann_values(self, cells: Array, side: Side) -> Array:
        """Return the values on a side with which the slope there would be 0."""
        weights = _SLOPE_WEIGHTS[self._order]
        return self._weighted_sum_of_layers(weights / weights.sum(), cells, side)

    def outward_slope(self, on_side: Array, cells: Array, side: Side) -> Array:
        """Return the outward normal derivative of a quantity, given its values on a side."""
        steepness = _SLOPE_WEIGHTS[self._order].sum() / self.spacing[side.axis]
        return np.asarray((on_side - self.neumann_values(cells, side)) * steepness)

    def flux(self, inside: InteriorValues) -> BoundaryFlux:
        """Return the inflows through all boundary faces."""
        batch = inside.state.shape[: -1 - self._dimension]
        found = BoundaryFlux(*np.zeros((2, *batch, self._species, self.faces[-1].stop)))
        for side, faces in zip(self._model.sides, self.faces, strict=True):
            for whole, part in zip(found, self._inflow_through_side(side, inside), strict=True):
                whole[..., faces] = (
                    part.reshape(*batch, self._species, -1) / self.spacing[side.axis]
                )
        return found

    def masses(self, crossed: Array) -> Array:
        """Return the masses that integrated inflows bring in and out, by [2, side, species]."""
        ways = np.maximum(crossed, 0), np.maximum(-crossed, 0)
        sums = [[way[:, faces].sum(axis=1) for faces in self.faces] for way in ways]
        return np.multiply(sums, self._cell_volume)

    def _inflow_through_side(self, side: Side, inside: InteriorValues) -> tuple[Array, Array]:
        """Return the mass that enters through a side per area and time, and what cannot leave."""
        rows = species_index(slice(self._species), self._dimension)
        near = self.extrapolated(inside.state, side)
        np.maximum(near[rows], self._lower_bounds, out=near[rows])
        face, values = near.copy(), side.values(inside.t)
        for species, kind in enumerate(side.kinds):
            own = species_index(species, self._dimension)
            if kind == VALUE:
                face[own] = values[species]
            elif kind == OPEN:
                face[own] = np.maximum(
                    self.neumann_values(inside.state[own], side), self._lower_bounds[species]
                )
        inflow, unmet = np.zeros((2, *near[rows].shape))
        if FLUX in side.kinds:
            inflow[...] = self._given_fluxes(side, inside, face)
        for species, kind in enumerate(side.kinds):
            own, is_bounded = (
                species_index(species, self._dimension),
                self._model.species[species].is_density,
            )
            if kind == WALL or (kind == FLUX and not (is_bounded and inflow[own].min() < 0)):
                continue
            extreme = self._godunov_flux(side, inside, face, species, near[own], values[species])
            if is_bounded:  # Nothing comes in from where there is nothing.
                extreme = np.where(values[species] > 0, extreme, np.minimum(extreme, 0))
            if kind != FLUX:
                inflow[own] = extreme
                continue
            # No side can take more than an absorbing one would.
            is_empty = face[own] == 0 if side.flux_depends_on_state else True
            unmet[own] = np.maximum(extreme - inflow[own], 0) * is_empty
            inflow[own] = np.maximum(inflow[own], extreme)
        return inflow, unmet

    def _godunov_flux(
        self,
        side: Side,
        inside: InteriorValues,
        face: Array,
        species: int,
        near: Array,
        given: Array,
    ) -> Array:
        """Return Godunov's flux of one species, between its extrapolated and its given density."""
        fractions = _GODUNOV_SAMPLES.reshape(-1, *[1] * near.ndim)
        advective, diffusive = self._flux(
            side, inside, face, species, (1 - fractions) * near + fractions * given
        )
        fluxes = advective if side.kinds[species] == OPEN else advective + diffusive
        return np.asarray(np.where(given > near, fluxes.max(axis=0), fluxes.min(axis=0)))

    def _flux(
        self, side: Side, inside: InteriorValues, face: Array, species: int, trials: Array
    ) -> tuple[Array, Array]:
        """Return the two parts of I, by transport and by diffusion, for several trial densities."""
        model, t, place = self._model, inside.t, (side.axis, side.end)
        own, inward = species_index(species, self._dimension), 1 - 2 * side.end
        state = np.repeat(face[None], len(trials), axis=0)
        state[own] = trials
        velocity = inside.velocity(side)
        speed = -inward * (velocity if isinstance(velocity, float) else velocity[own])
        if model.flow:
            speed = speed + inward * model.flow.components[side.axis].on_side(state, t, *place)[own]
        if model.pressure and inside.pressure is not None:
            # On an open side the density has no slope, and so does not push itself out.
            pressure = model.pressure.on_side(
                face if side.kinds[species] == OPEN else state, t, *place
            )
            speed = speed + self.outward_slope(pressure[own], inside.pressure[own], side)
        advective, diffusive = trials * speed, np.zeros(trials.shape)
        if model.mobility:
            advective *= np.maximum(model.mobility.on_side(state, t, *place)[own], 0)
        if phis := [term.potential(trials) for term in model.diffusions if term.species == species]:
            assert inside.phi is not None
            diffusive += self.outward_slope(np.add.reduce(phis), inside.phi[own], side)
        for term, by_axis in zip(model.variable_diffusions, inside.potentials, strict=True):
            if term.species != species:
                continue
            power, means = term.power(state, self._dimension), by_axis[side.axis]
            where = state
            if self._order == 2 and not term.is_ito:
                # Halfway, so that a D that vanishes on the side still lets mass through.
                where = (state + self.layers(inside.state, side)) / 2
            coefficient = term.coefficients[side.axis].on_side(where, t, *place, inside.state)
            if term.is_ito:
                one_row = self.outward_slope(coefficient * power, means, side)
            else:
                one_row = coefficient * self.outward_slope(power, means, side)
            diffusive += one_row[species_index(0, self._dimension)]
        return advective, diffusive

    def _given_fluxes(self, side: Side, inside: InteriorValues, face: Array) -> Array:
        """Return the given fluxes F, and put the densities that they are taken at into `face`.

        Those solve I(v) = F(v), with I as a straight line through e. So however fast an exchange
        is, it is no stiffer than a given value, and what one species loses another can gain.
        """
        if not side.flux_depends_on_state:
            return side.fluxes(face, inside.t)
        unknown = [species for species, kind in enumerate(side.kinds) if kind == FLUX]
        rows = [species_index(species, self._dimension) for species in unknown]
        # From here on the unknowns are the last axis.
        near = np.stack([face[own] for own in rows], axis=-1)
        beside = self._weighted_sum_of_layers(np.ones(self._order), np.abs(inside.state), side)
        scales = np.stack([beside[own] for own in rows], axis=-1)
        scales += MIN_RELATIVE_SCALE * self._model.species.scales[unknown]

        def given(densities: Array) -> Array:
            state = np.broadcast_to(face, (len(densities), *face.shape)).copy()
            for k, own in enumerate(rows):
                state[own] = densities[..., k]
            fluxes = side.fluxes(state, inside.t)
            return np.stack([fluxes[own] for own in rows], axis=-1)

        found, (supply, conductance) = near, np.empty((2, *near.shape))
        # Where I is nonlinear, its chord to the first solution is a far better line than its
        # tangent.
        for _ in range(2 if self._is_nonlinear else 1):
            least = FINITE_DIFFERENCE_STEP**0.5 * scales
            steps = np.where(np.abs(found - near) > least, found - near, least)
            for k, species in enumerate(unknown):
                trials = np.array([near[..., k], near[..., k] + steps[..., k]])
                advective, diffusive = self._flux(side, inside, face, species, trials)
                supply[..., k] = advective[0] + diffusive[0]
                slopes = np.maximum(
                    np.diff([advective, diffusive], axis=1)[:, 0] / steps[..., k], 0
                )
                conductance[..., k] = slopes.sum(axis=0) * (slopes[1] > 0)
            floor = self._model.species.lower_bounds[unknown]
            found, fluxes = solve_robin(given, near, scales, supply, conductance, floor)
        inflow = np.zeros(face[species_index(slice(self._species), self._dimension)].shape)
        for k, own in enumerate(rows):
            face[own], inflow[own] = found[..., k], fluxes[..., k]
        return inflow

    def as_source(self, inflows: Array, source: Array | None) -> Array:
        """Return a source in the cells, with the inflows added to those beside the sides."""
        shape = (*inflows.shape[:-1], *self._model.mesh.shape)
        total = np.zeros(shape) if source is None else source.copy()
        for side, faces in zip(self._model.sides, self.faces, strict=True):
            beside = self.layers(total, side)
            beside += inflows[..., faces].reshape(beside.shape)
        return total

    def add_inflows(self, cells: Array, amounts: Array) -> Array:
        """Add amounts to the cells beside the sides, but take no more than those hold.

        Both arrays change in place, and the amounts that have really crossed are returned.
        """
        for side, faces in zip(self._model.sides, self.faces, strict=True):
            beside = self.layers(cells, side)
            least = self._lower_bounds - np.maximum(beside, 0)
            crossing = np.maximum(amounts[:, faces].reshape(beside.shape), least)
            beside += crossing
            amounts[:, faces] = crossing.reshape(self._species, -1)
        return amounts
