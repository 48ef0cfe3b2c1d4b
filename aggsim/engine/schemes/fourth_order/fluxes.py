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

from aggsim.arrays import Array, along, of_species
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.layout import Slab
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Interaction, Velocity
from aggsim.engine.open_form import Side
from aggsim.engine.plan import Plan
from aggsim.engine.schemes.base import Evaluation, Scheme
from aggsim.engine.schemes.fourth_order.smooth_potential import SmoothPotential
from aggsim.engine.schemes.ghost_cells import MIDDLE, SLOPE, GhostLayout, quick_stencil, stencil
from aggsim.engine.schemes.sides import Interior, Sides
from aggsim.engine.schemes.step_size import StepSize
from aggsim.engine.schemes.variable_diffusion import Spreading, VariableDiffusionFlux
from aggsim.engine.threads import Team

# The centred value on a face, and what upwinding adds to it.
FACE = np.array([[1, -8, 37, 37, -8, 1], [-1, 5, -10, 10, -5, 1]]) / 60
# h times the derivative on a face, to sixth order, from the six cell means around it.
WIDE_SLOPE = np.array([[-2, 25, -245, 245, -25, 2]]) / 180
# The speed that bounds a step like the diffusivity D does, in units of D/h. The wide stencil
# damps the shortest wave faster, by 17/15.
_DIFFUSIVE_SPEED, _WIDE_DIFFUSIVE_SPEED = 1.2, 1.36


@dataclass(slots=True, kw_only=True)
class Fluxes(Evaluation):
    """An evaluation at order 4, which holds the finished fluxes and the source."""

    xi: Array  # of the interaction alone
    flux: Array  # J/h on the upper faces, by [axis, species, cell]
    source: Array | None = None  # of the reaction alone
    spreading: Spreading | None = None
    wave_gain: float = 1.0  # the largest slope of ρψ, by which waves outrun g


class FluxStencils(Scheme[Fluxes]):
    """The half of `FourthOrder` that leads from the cell means to the fluxes and the source."""

    layout: GhostLayout

    def __init__(self, model: Model, plan: Plan, fft: Transforms, threads: int) -> None:
        species = len(model.species)
        self.model, self._plan = model, plan
        self.layout = layout = GhostLayout(model.mesh, plan.mirrors_at_walls)
        self._continued = GhostLayout(model.mesh) if layout.mirrors else None
        self._team = Team(
            threads if model.mesh.dimension > 1 else 1, species * model.mesh.size // 2
        )
        self.step_size = StepSize(model, plan, layout)
        self._velocity_terms = model.in_role(Velocity)
        self._linear = model.linear_diffusivities[:, None]
        if model.mesh.dimension == 1:  # where broadcasting would cost more than the product
            self._linear = self._linear.repeat(layout.size, axis=1)
        self._curved = [term for term in model.diffusions if not term.is_linear]
        flux_takes_nodes = bool(model.pressure or model.mobility or self._curved)
        flux_takes_nodes |= bool(
            model.variable_diffusions or (model.flow and not model.flow.is_affine)
        )
        self._field_evaluator = model.fields.evaluator(layout, fft) if model.fields else None
        self._rows = model.fields.rows if model.fields else model.species
        self._uneven = VariableDiffusionFlux(model, layout) if model.variable_diffusions else None
        self.sides = Sides(model, layout, 4) if model.sides else None
        self._takes_nodes = flux_takes_nodes or bool(model.reaction)
        # Ghosts continue four cells, and the nodes of the fourth take their slope from a fifth.
        continues_nodes = flux_takes_nodes and layout.walled and not layout.mirrors
        self.reach = 4 if model.mobility or continues_nodes else 3
        self._is_moved = bool(
            model.in_role(Interaction) or model.pressure or self._velocity_terms or model.flow
        )
        self._walls: dict[int, Sequence[NDArray[np.intp] | slice]]
        self._walls = {slab.start: layout.wall_faces(slab) for slab in layout.slabs}
        if model.mesh.dimension == 1:  # a slice is quicker than a list of the two walls
            self._walls[layout.start] = [np.s_[:: model.mesh.size] if layout.walled else np.s_[:0]]
        is_wide = plan.wide_diffusion_stencil
        self._slopes = [(WIDE_SLOPE if is_wide else SLOPE) / h for h in self.layout.spacing]
        self._diffusive_speed = _WIDE_DIFFUSIVE_SPEED if is_wide else _DIFFUSIVE_SPEED
        self._given: tuple[list[Sequence[Array]], Array] | None = None
        self._convolution: SmoothPotential | None = None
        for term in model.in_role(Interaction):
            self._convolution = SmoothPotential(term, model, layout, fft, self._team)

    def _convolve(self, rho: Array) -> Array:
        """Return the cell means of W ∗ ρ as a field, or zeros if there is no interaction."""
        return self._convolution(rho) if self._convolution else np.zeros(rho.shape)

    def _given_velocity(self, t: float) -> Array:
        """Return the means of the given velocity v over the upper faces, by [axis, species, cell].

        They are worked out anew only if a term has changed.
        """
        layout, faces = self.layout, [term.on_faces(t) for term in self._velocity_terms]
        if not self._given or any(a is not b for a, b in zip(faces, self._given[0], strict=True)):
            means = []
            for axis, parts in enumerate(zip(*faces, strict=True)):
                upper = layout.field(np.sum(parts, axis=0)[along(axis + 1, slice(1, None))])
                means.append(layout.field(layout.plus_laplacian(upper, 1 / 24, but=axis)))
            self._given = faces, np.array(means)
        return self._given[1]

    def _phi(self, rho: Array, nodes: Array) -> Array:
        """Return the cell means of Φ(ρ), whose Laplacian is the diffusion, as a field."""
        layout, phi = self.layout, rho * self._linear
        for term in self._curved:
            own = slice(term.species, term.species + 1)
            values = term.potential(nodes[of_species(own, len(layout.shape))])
            phi[..., own, :] += layout.field(layout.mean_over_nodes(values))
        return phi

    def _fill(self, at: Fluxes) -> None:
        """Work out the velocities, the fluxes and the source from ρ and W ∗ ρ."""
        layout, rho, t, xi, carried = self.layout, at.rho, at.t, at.xi, at.rho
        state, nodes = self._state(at), rho
        if self._takes_nodes:
            nodes = layout.at_nodes(rho if at.state is None else layout.field(state), self._rows)
        pressure, mobility, reaction = self.model.pressure, self.model.mobility, self.model.reaction
        pressures = layout.mean_over_nodes(pressure.at_nodes(nodes, t)) if pressure else None
        if pressures is not None:
            xi = xi + layout.field(pressures)
        if mobility:
            densities = nodes[of_species(slice(rho.shape[-2]), len(layout.shape))]
            carried = layout.field(layout.mean_over_nodes(densities * mobility.at_nodes(nodes, t)))
        if reaction:
            at.source = layout.mean_over_nodes(reaction.at_nodes(nodes, t))
        phi = self._phi(rho, nodes) if self.model.diffusions else None
        given = self._given_velocity(t) if self._velocity_terms else None
        flows = self._flows(state, nodes, t)
        spreading = at.spreading = self._uneven(state, t, nodes) if self._uneven else None
        if self.sides:
            pull, means = functools.partial(self._pull, at), spreading.means if spreading else ()
            cells = None if phi is None else layout.cells(phi)
            at.inflows = self.sides.inflows(Interior(state, t, pull, pressures, cells, means))
            at.unmet = self.sides.unmet
        apply = quick_stencil if self._plan.fast_stencils else stencil

        def transport(axis: int, first: int, count: int) -> tuple[Array, Array]:
            """Return g and the advective part of J on `count` upper faces, from cell `first` on."""
            stride = layout.strides[axis]
            others = layout.strides[:axis] + layout.strides[axis + 1 :]
            rim = max(others, default=0)
            low, wide = first - rim, count + 2 * rim
            if flows and not (self._convolution or pressure):
                g = apply(-MIDDLE, flows[axis], low - stride, wide, stride)[0]
            else:
                g = apply(self._slopes[axis], xi, low - stride, wide, stride)[0]
                if flows:
                    g -= apply(MIDDLE, flows[axis], low - stride, wide, stride)[0]
            if given is not None:
                g += given[axis, :, low : low + wide]
            if mobility:
                centred = apply(FACE[:1], carried, low - 2 * stride, wide, stride)[0]
                upwinding = apply(at.wave_gain * FACE[1:], rho, low - 2 * stride, wide, stride)[0]
            else:
                centred, upwinding = apply(FACE, rho, low - 2 * stride, wide, stride)
            own = np.s_[..., rim : rim + count]
            j = np.abs(g[own])
            if at.waves is not None:
                j += at.waves
            j *= upwinding[own]
            j += g[own] * centred[own]
            for other in others:
                below, above = (np.s_[..., i : i + count] for i in (rim - other, rim + other))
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
                if self._is_moved:
                    velocity = at.velocity[axis, 0, ..., first : slab.stop]
                    velocity[...], carried_along = transport(axis, first, count)
                    j = carried_along if phi is None else np.add(carried_along, j, carried_along)
                    velocity[..., walls] = 0
                if spreading:
                    j = j + spreading.flux[axis, ..., first : slab.stop]
                np.divide(j, self.layout.spacing[axis], out=flux)
                flux[..., walls] = 0

        self._team.map(through_faces, layout.slabs)

    def _flows(self, state: Array, nodes: Array, t: float) -> list[Array]:
        """Return the cell means of the flow u along each axis, as fields; none without a flow."""
        layout, flow = self.layout, self.model.flow
        if not flow:
            return []
        if flow.is_affine:
            return [layout.field(law(state, t)) for law in flow.components]
        return [
            layout.field(layout.mean_over_nodes(law.at_nodes(nodes, t))) for law in flow.components
        ]

    def _pull(self, at: Fluxes, side: Side) -> Array | float:
        """Return the velocity that W and v make on a side."""
        assert self.sides is not None
        pull: Array | float = 0.0
        if self._convolution:
            xi = self.layout.cells(at.xi)
            pull = (2 * side.end - 1) * self.sides.fall(self.sides.extrapolated(xi, side), xi, side)
        for term in self._velocity_terms:
            pull = pull + self.sides.layers(term.on_faces(at.t)[side.axis], side)
        return pull
