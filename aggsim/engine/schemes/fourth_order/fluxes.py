"""The fluxes of order 4, with one convolution a stage.

    | ρ₋₂ | ρ₋₁ | ρ₀  |  ρ₁ | ρ₂  | ρ₃  |      ξ = W ∗ ρ + P in the cells
                      J                        g = ∂ξ/∂x + ∂V/∂x − u on the face

J = g·m + (h²/12) Σ ∂g·∂m over the other axes + ∂Φ/∂x, where m is ρψ on the face, upwinded to
fifth order.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, along, species_index
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.layout import Slab
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Interaction, Velocity
from aggsim.engine.open_form import Side
from aggsim.engine.plan import Plan
from aggsim.engine.schemes.base import Evaluation, Scheme
from aggsim.engine.schemes.fourth_order.smooth_potential import FourthOrderConvolution
from aggsim.engine.schemes.ghost_cells import (
    FACE_SLOPE,
    FACE_VALUE,
    GhostLayout,
    apply_stencil_fast,
    stencil,
)
from aggsim.engine.schemes.sides import InteriorValues, Sides
from aggsim.engine.schemes.variable_diffusion import DiffusiveFlux, VariableDiffusionFlux
from aggsim.engine.threads import ThreadTeam

# The centred value on a face from six cell means, and what upwinding to fifth order adds to it.
UPWIND_FACE_VALUE = np.array([[1, -8, 37, 37, -8, 1], [-1, 5, -10, 10, -5, 1]]) / 60
# h times the derivative on a face, to sixth order, from the six cell means around it.
WIDE_FACE_SLOPE = np.array([[-2, 25, -245, 245, -25, 2]]) / 180
# The speed that restricts a step as the diffusivity D does, in units of D/h.
_DIFFUSIVE_SPEED = 1.2
# The same for the wide stencil, which damps the highest mode faster, by 17/15.
_WIDE_DIFFUSIVE_SPEED = 1.36


@dataclass(slots=True, kw_only=True)
class FourthOrderEvaluation(Evaluation):
    """The evaluation of a density at order 4, which holds the finished fluxes and the source."""

    xi: Array  # of the interaction alone
    flux: Array  # J/h on the upper faces, by [axis, species, cell]
    source: Array | None = None  # of the reaction alone
    variable: DiffusiveFlux | None = None
    # The largest slope of ρψ, by which the characteristic speed exceeds g.
    max_flux_slope: float = 1.0
    # The signs of g by [axis, species, cell], if a linearisation has frozen the upwind directions.
    upwind_signs: Array | None = None


class FluxStencils(Scheme[FourthOrderEvaluation]):
    """The part of `FourthOrder` that leads from the cell means to the fluxes and the source."""

    layout: GhostLayout

    def __init__(self, model: Model, plan: Plan, fft: Transforms, threads: int) -> None:
        species = len(model.species)
        self.model, self.plan = model, plan
        self.layout = layout = GhostLayout(model.mesh, plan.mirrors_at_walls)
        self._extrapolating = GhostLayout(model.mesh) if layout.mirrors else layout
        self._team = ThreadTeam(
            threads if model.mesh.dimension > 1 else 1, species * model.mesh.size // 2
        )
        self._velocity_terms = model.in_role(Velocity)
        self._linear = model.linear_diffusivities[:, None]
        if model.mesh.dimension == 1:  # where broadcasting would cost more than the product
            self._linear = self._linear.repeat(layout.size, axis=1)
        self._nonlinear = [term for term in model.diffusions if not term.is_linear]
        flux_takes_nodes = bool(model.pressure or model.mobility or self._nonlinear)
        flux_takes_nodes |= bool(
            model.variable_diffusions or (model.flow and not model.flow.is_affine)
        )
        self._field_evaluator = model.fields.evaluator(layout, fft) if model.fields else None
        self._rows = model.fields.rows if model.fields else model.species
        self._variable = VariableDiffusionFlux(model, layout) if model.variable_diffusions else None
        self.sides = Sides(model, layout, 4) if model.sides else None
        self._takes_nodes = flux_takes_nodes or bool(model.reaction)
        # Ghosts continue four cells, and the nodes of the fourth take their slope from a fifth.
        continues_nodes = flux_takes_nodes and layout.walled and not layout.mirrors
        self.reach = 4 if model.mobility or continues_nodes else 3
        self._has_advection = bool(
            model.in_role(Interaction) or model.pressure or self._velocity_terms or model.flow
        )
        self._walls: dict[int, Sequence[NDArray[np.intp] | slice]]
        self._walls = {slab.start: layout.wall_faces(slab) for slab in layout.slabs}
        if model.mesh.dimension == 1:  # a slice is quicker than a list of the two walls
            self._walls[layout.start] = [np.s_[:: model.mesh.size] if layout.walled else np.s_[:0]]
        is_wide = plan.wide_diffusion_stencil
        self._slopes = [
            (WIDE_FACE_SLOPE if is_wide else FACE_SLOPE) / h for h in self.layout.spacing
        ]
        self._diffusive_speed = _WIDE_DIFFUSIVE_SPEED if is_wide else _DIFFUSIVE_SPEED
        self._given: tuple[list[Sequence[Array]], Array] | None = None
        self._convolution: FourthOrderConvolution | None = None
        for term in model.in_role(Interaction):
            self._convolution = FourthOrderConvolution(term, model, layout, fft, self._team)

    def _convolve(self, rho: Array) -> Array:
        """Return the cell means of W ∗ ρ as a padded array, or zeros if there is no interaction."""
        return self._convolution(rho) if self._convolution else np.zeros(rho.shape)

    def _prescribed_velocity(self, t: float) -> Array:
        """Return the means of the given velocity v over the upper faces, by [axis, species, cell].

        They are computed anew only if a term has changed.
        """
        layout, faces = self.layout, [term.on_faces(t) for term in self._velocity_terms]
        if not self._given or any(a is not b for a, b in zip(faces, self._given[0], strict=True)):
            means = []
            for axis, parts in enumerate(zip(*faces, strict=True)):
                upper = layout.pad(np.sum(parts, axis=0)[along(axis + 1, slice(1, None))])
                means.append(layout.pad(layout.plus_laplacian(upper, 1 / 24, skip=axis)))
            self._given = faces, np.array(means)
        return self._given[1]

    def _kirchhoff_transform(self, rho: Array, nodes: Array) -> Array:
        """Return the cell means of Φ(ρ), whose Laplacian is the diffusion, as a padded array."""
        layout, phi = self.layout, rho * self._linear
        for term in self._nonlinear:
            own = slice(term.species, term.species + 1)
            values = term.potential(nodes[species_index(own, len(layout.shape))])
            phi[..., own, :] += layout.pad(layout.mean_over_nodes(values))
        return phi

    def _compute_fluxes(self, at: FourthOrderEvaluation) -> None:
        """Compute the velocities, the fluxes and the source from ρ and W ∗ ρ."""
        layout, rho, t, xi, carried = self.layout, at.rho, at.t, at.xi, at.rho
        state, nodes = self.state_of(at), rho
        if self._takes_nodes:
            nodes = layout.at_nodes(rho if at.state is None else layout.pad(state), self._rows)
        pressure, mobility, reaction = self.model.pressure, self.model.mobility, self.model.reaction
        pressures = layout.mean_over_nodes(pressure.at_nodes(nodes, t)) if pressure else None
        if pressures is not None:
            xi = xi + layout.pad(pressures)
        if mobility:
            densities = nodes[species_index(slice(rho.shape[-2]), len(layout.shape))]
            carried = layout.pad(layout.mean_over_nodes(densities * mobility.at_nodes(nodes, t)))
        if reaction:
            at.source = layout.mean_over_nodes(reaction.at_nodes(nodes, t))
        phi = self._kirchhoff_transform(rho, nodes) if self.model.diffusions else None
        given = self._prescribed_velocity(t) if self._velocity_terms else None
        flows = self._state_dependent_velocities(state, nodes, t)
        variable = at.variable = self._variable(state, t, nodes) if self._variable else None
        if self.sides:
            potentials = variable.potentials if variable else ()
            cells = None if phi is None else layout.cells(phi)
            velocity = functools.partial(self._velocity_on_side, at)
            at.boundary = self.sides.flux(
                InteriorValues(state, t, velocity, pressures, cells, potentials)
            )
        apply = apply_stencil_fast if self.plan.fast_stencils else stencil

        def transport(axis: int, first: int, count: int) -> tuple[Array, Array]:
            """Return g and the advective part of J on `count` upper faces, from cell `first` on."""
            stride = layout.strides[axis]
            others = layout.strides[:axis] + layout.strides[axis + 1 :]
            halo = max(others, default=0)
            low, wide = first - halo, count + 2 * halo
            if flows and not (self._convolution or pressure):
                g = apply(-FACE_VALUE, flows[axis], low - stride, wide, stride)[0]
            else:
                g = apply(self._slopes[axis], xi, low - stride, wide, stride)[0]
                if flows:
                    g -= apply(FACE_VALUE, flows[axis], low - stride, wide, stride)[0]
            if given is not None:
                g += given[axis, :, low : low + wide]
            if mobility:
                centred = apply(UPWIND_FACE_VALUE[:1], carried, low - 2 * stride, wide, stride)[0]
                upwinding = apply(
                    at.max_flux_slope * UPWIND_FACE_VALUE[1:], rho, low - 2 * stride, wide, stride
                )[0]
            else:
                centred, upwinding = apply(UPWIND_FACE_VALUE, rho, low - 2 * stride, wide, stride)
            own = np.s_[..., halo : halo + count]
            if at.upwind_signs is None:
                j = np.abs(g[own])
            else:
                j = g[own] * at.upwind_signs[axis, :, first : first + count]
            if at.extra_viscosity is not None:
                j += at.extra_viscosity
            j *= upwinding[own]
            j += g[own] * centred[own]
            for other in others:
                below, above = (np.s_[..., i : i + count] for i in (halo - other, halo + other))
                across = g[above] - g[below]
                across *= centred[above] - centred[below]
                across /= 48
                j += across
            return g[own], j

        def through_faces(slab: Slab, member: int) -> None:
            for axis, stride in enumerate(layout.strides):
                first, count = slab.start - stride, slab.stop - slab.start + stride
                flux, walls = at.flux[axis, ..., first : slab.stop], self._walls[slab.start][axis]
                j: Array | float = 0.0
                if phi is not None:
                    below = (self._slopes[axis].size // 2 - 1) * stride
                    j = apply(self._slopes[axis], phi, first - below, count, stride)[0]
                if self._has_advection:
                    velocity = at.velocity[axis, 0, ..., first : slab.stop]
                    velocity[...], advective = transport(axis, first, count)
                    j = advective if phi is None else np.add(advective, j, advective)
                    velocity[..., walls] = 0
                if variable:
                    j = j + variable.flux[axis, ..., first : slab.stop]
                np.divide(j, self.layout.spacing[axis], out=flux)
                flux[..., walls] = 0

        self._team.map(through_faces, layout.slabs)

    def _state_dependent_velocities(self, state: Array, nodes: Array, t: float) -> list[Array]:
        """Return the cell means of the flow u along each axis, padded; none without a flow."""
        layout, flow = self.layout, self.model.flow
        if not flow:
            return []
        if flow.is_affine:
            return [layout.pad(one(state, t)) for one in flow.components]
        return [
            layout.pad(layout.mean_over_nodes(one.at_nodes(nodes, t))) for one in flow.components
        ]

    def _velocity_on_side(self, at: FourthOrderEvaluation, side: Side) -> Array | float:
        """Return the velocity that W and v make on a side."""
        assert self.sides is not None
        velocity: Array | float = 0.0
        if self._convolution:
            xi = self.layout.cells(at.xi)
            velocity = (2 * side.end - 1) * self.sides.outward_slope(
                self.sides.extrapolated(xi, side), xi, side
            )
        for term in self._velocity_terms:
            velocity = velocity + self.sides.layers(term.on_faces(at.t)[side.axis], side)
        return velocity
