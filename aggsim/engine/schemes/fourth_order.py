"""Fourth order for smooth solutions, with one convolution a stage.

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

from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.cross_diffusion import cross_diffusivities, fastest_rate, wave_speeds
from aggsim.engine.layout import Slab
from aggsim.engine.model import Method, Model
from aggsim.engine.normal_form import Diffusion, Interaction, Mobility, Pressure, Reaction, Velocity
from aggsim.engine.open_form import Boundary, Fields, Flow, Side, UnevenDiffusion
from aggsim.engine.schemes.base import Balance, Evaluation, Scheme
from aggsim.engine.schemes.ghost_cells import MIDDLE, SLOPE, GhostLayout, quick_stencil, stencil
from aggsim.engine.schemes.positivity import divergence, limit_outflow
from aggsim.engine.schemes.sharpness import is_swept_in, suits
from aggsim.engine.schemes.sides import STIFFNESS, Interior, Sides
from aggsim.engine.schemes.smooth_potential import SmoothPotential
from aggsim.engine.schemes.step_size import StepSize
from aggsim.engine.schemes.uneven import Spreading, UnevenFlux
from aggsim.engine.schemes.velocities import NEGLIGIBLE
from aggsim.engine.threads import Team
from aggsim.grid import Array, along, of_species, species_peaks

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


def _mirrors(model: Model, method: Method) -> bool:
    """Whether diffusion levels every density at a wall, and no term has a sense of direction."""
    diffusing = {term.species for term in model.diffusions} | {one.species for one in model.uneven}
    is_even = all(term.is_even for term in model.terms) and not method.is_paper
    return is_even and len(diffusing) == len(model.initial_masses) and not all(model.periodic)


class FourthOrder(Scheme[Fluxes]):
    """The fourth-order finite-volume scheme, which stays positive by limiting outflows."""

    order = 4
    # A nonlinearity needs the jump of the velocity across a cell, which this flux does not have.
    roles = (
        *(Interaction, Velocity, Diffusion, Pressure, Mobility, Reaction),
        *(Fields, Flow, UnevenDiffusion, Boundary),
    )
    layout: GhostLayout

    def __init__(self, model: Model, method: Method, fft: Transforms, threads: int) -> None:
        species = len(model.initial_masses)
        self.model, self._method = model, method
        self.layout = layout = GhostLayout(model.shape, model.periodic, _mirrors(model, method))
        self._continued = GhostLayout(model.shape, model.periodic) if layout.mirrors else None
        self._team = Team(threads if len(model.shape) > 1 else 1, species * model.cells // 2)
        self.step_size = StepSize(model, method, layout)
        self._fields = model.in_role(Velocity)
        self._linear = model.linear_diffusivities[:, None]
        if len(model.shape) == 1:  # where broadcasting would cost more than the product
            self._linear = self._linear.repeat(layout.size, axis=1)
        self._curved = [term for term in model.diffusions if not term.is_linear]
        flux_takes_nodes = bool(model.pressure or model.mobility or self._curved)
        flux_takes_nodes |= bool(model.uneven or (model.flow and not model.flow.is_affine))
        self._completion = model.fields.completion(layout, fft) if model.fields else None
        self._signed = model.fields.signed if model.fields else model.signed
        self._uneven = UnevenFlux(model, layout) if model.uneven else None
        self.sides = Sides(model, 4) if model.sides else None
        self._takes_nodes = flux_takes_nodes or bool(model.reaction)
        # Ghosts continue four cells, and the nodes of the fourth take their slope from a fifth.
        continues_nodes = flux_takes_nodes and layout.walled and not layout.mirrors
        self.reach = 4 if model.mobility or continues_nodes else 3
        self._is_moved = bool(
            model.in_role(Interaction) or model.pressure or self._fields or model.flow
        )
        self._walls: dict[int, Sequence[NDArray[np.intp] | slice]]
        self._walls = {slab.start: layout.wall_faces(slab) for slab in layout.slabs}
        if len(model.shape) == 1:  # a slice is quicker than a list of the two walls
            self._walls[layout.start] = [np.s_[:: model.cells] if layout.walled else np.s_[:0]]
        # Beside a flow, diffusion takes the flow's stencil, so that their errors cancel where the
        # two balance. Alone it takes a wider one, which the ghosts are good for if they are copies.
        is_alone = not (self._is_moved or flux_takes_nodes or model.sides or method.keeps_bits)
        is_wide = is_alone and (layout.mirrors or not layout.walled)
        self._slopes = [(WIDE_SLOPE if is_wide else SLOPE) / h for h in model.spacing]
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

        They are worked out anew only if a field has changed.
        """
        layout, faces = self.layout, [field.on_faces(t) for field in self._fields]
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
            nodes = layout.at_nodes(rho if at.state is None else layout.field(state), self._signed)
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
        given = self._given_velocity(t) if self._fields else None
        flows = self._flows(state, nodes, t)
        spreading = at.spreading = self._uneven(state, t, nodes) if self._uneven else None
        if self.sides:
            pull, means = functools.partial(self._pull, at), spreading.means if spreading else ()
            cells = None if phi is None else layout.cells(phi)
            at.inflows = self.sides.inflows(Interior(state, t, pull, pressures, cells, means))
            at.unmet = self.sides.unmet
        apply = stencil if self._method.keeps_bits else quick_stencil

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
                np.divide(j, self.model.spacing[axis], out=flux)
                flux[..., walls] = 0

        self._team.map(through_faces, layout.slabs)

    def _flows(self, state: Array, nodes: Array, t: float) -> list[Array]:
        """Return the cell means of the flow u along each axis, as fields; none without a flow."""
        layout, flow = self.layout, self.model.flow
        if not flow:
            return []
        if flow.is_affine:
            return [layout.field(law(state, t)) for law in flow.laws]
        return [layout.field(layout.mean_over_nodes(law.at_nodes(nodes, t))) for law in flow.laws]

    def _pull(self, at: Fluxes, side: Side) -> Array | float:
        """Return the velocity that W and v make on a side."""
        assert self.sides is not None
        pull: Array | float = 0.0
        if self._convolution:
            xi = self.layout.cells(at.xi)
            pull = (2 * side.end - 1) * self.sides.fall(self.sides.extrapolated(xi, side), xi, side)
        for field in self._fields:
            pull = pull + self.sides.layers(field.on_faces(at.t)[side.axis], side)
        return pull

    def _buffers(self, rho: Array) -> tuple[Array, Array]:
        """Return zeroed arrays for the velocities and the fluxes of a field."""
        dimension = len(self.model.shape)
        return np.zeros((dimension, 1, *rho.shape)), np.zeros((dimension, *rho.shape))

    def balance(self, rho: Array, t: float, held: Fluxes, frozen: bool = False) -> Balance:
        """Return the flux and the source of a field, with no limit on outflows."""
        velocity, flux = self._buffers(rho)
        xi = held.xi + np.zeros(rho.shape) if frozen else self._convolve(rho)
        at = Fluxes(rho, t, held.masses, held.negligible, velocity, xi=xi, flux=flux)
        at.wave_gain, at.waves = held.wave_gain, held.waves
        at.state = self._completed(self.layout.cells(rho), t, held if frozen else None)
        self._fill(at)
        return self.balance_of(at)

    def balance_of(self, at: Fluxes) -> Balance:
        """Return the flux and the source that the evaluation holds already."""
        if self.sides and at.inflows is not None:
            return Balance(self.layout.cells(at.flux), self.sides.as_source(at.inflows, at.source))
        return Balance(self.layout.cells(at.flux), at.source)

    def evaluate(
        self, rho: Array, t: float, spent: Fluxes | None = None, with_energy: bool = False
    ) -> Fluxes:
        """Return the fluxes of a density, and the speeds that bound the step."""
        layout, model = self.layout, self.model
        layout.wrap(rho)
        velocity, flux = (spent.velocity, spent.flux) if spent else self._buffers(rho)
        xi, cells = self._convolve(rho), layout.cells(rho)
        masses = model.masses(cells)
        negligible = NEGLIGIBLE * model.mean_densities(masses)
        at = Fluxes(rho, t, masses, negligible, velocity, xi=xi, flux=flux)
        at.state = self._completed(cells, t)
        state = cells if at.state is None else at.state
        at.wave_gain, at.waves = self._wave_gain(state, t), wave_speeds(model, state, t)
        self._fill(at)
        at.top_speed = self._top_speed(at) if self._is_moved else 0.0
        at.speed = self._method.wave_speed or at.top_speed
        # The top speed is seldom along all axes at once.
        at.gain = at.wave_gain * (1.0 if len(model.shape) == 1 else 0.8)
        diffusive_speed = self._diffusive_speed * self._diffusivity(at, state) / min(model.spacing)
        at.stiff_speed = diffusive_speed / at.gain + (0 if at.waves is None else at.waves.max())
        if with_energy and self._convolution:
            products = layout.point_values(rho) * layout.point_values(xi) * layout.weights
            at.energy = float(products.sum()) * model.volume / 2
        return at

    def _top_speed(self, at: Fluxes) -> float:
        """Return the largest |g| on any face that has mass beside it."""
        layout, speeds = self.layout, np.abs(at.velocity[:, 0])
        held = self.model.sizes(at.rho) > at.negligible
        if held.all():
            return float(layout.cells(speeds).max())
        beside = np.empty(speeds.shape, np.bool_)
        for axis, stride in enumerate(layout.strides):
            np.logical_or(held[:, :-stride], held[:, stride:], out=beside[axis, :, :-stride])
        return float(layout.cells(speeds).max(where=layout.cells(beside), initial=0))

    def _wave_gain(self, state: Array, t: float) -> float:
        """Return a bound on ψ and on the eigenvalues of ∂(ρψ)/∂ρ; 1 without a mobility."""
        if not (law := self.model.mobility):
            return 1.0
        cells = state[: len(self._linear)]
        mobility, slopes = law(state, t), np.nan_to_num(cells[:, None] * law.slopes(state, t))
        slopes[np.diag_indices(len(cells))] += mobility
        return max(fastest_rate(slopes), float(mobility.max()), 1e-300)

    def _diffusivity(self, at: Fluxes, state: Array) -> float:
        """Return the largest diffusivity, with the interaction's own on the scale of a cell."""
        own, model, cells = 0.0, self.model, state[: len(self._linear)]
        if self._convolution:
            peaks = species_peaks(model.sizes(cells))
            own = float((self._convolution.stiffness * peaks).sum()) / (4 * (cells.ndim - 1))
        most = model.largest_diffusivity(cells) if self._curved else max(model.linear_diffusivities)
        if self._uneven and at.spreading:
            most = max(most, self._uneven.largest_diffusivity(at.spreading, state, at.t))
        if self.model.pressure:
            most += fastest_rate(cross_diffusivities(self.model, state, at.t))
        if self.sides:
            most *= STIFFNESS
        return most + own * min(self.model.spacing) ** 2

    def euler(self, at: Fluxes, dt: float) -> Array:
        """Return the field after a forward Euler step whose outflows are limited to keep ρ ≥ 0."""
        result = divergence(
            self.layout, limit_outflow(self.model, self.layout, at.rho, at.flux, dt)
        )
        result *= dt
        result += at.rho
        if self.sides and at.inflows is not None:
            self.sides.crossed = self.sides.let_in(self.layout.cells(result), dt * at.inflows)
        if at.source is not None:
            cells = self.layout.cells(result)
            self.model.clipped(cells + dt * at.source, out=cells)
        return result

    def wall_velocity(self, at: Fluxes, axis: int, side: int) -> Array:
        """Return g beside the lower (0) or upper (1) wall across an axis, for each species."""
        # The nearest inner face stands in for the wall.
        return self.layout.cells(at.velocity[axis, 0])[along(axis + 1, -2 * side)]

    def samples(self, rho: Array) -> tuple[Array, Array | None]:
        """Return fourth-order point values at the cells' centres, and their quadrature weights."""
        if self._continued:  # since the initial data need not be level at a wall
            return self._continued.samples(self.layout.cells(rho))
        return self.layout.point_values(rho), self.layout.weights

    def can_follow(self, rho: Array, at: Fluxes) -> bool:
        """Whether the density that a step from `at` has led to is smooth enough for order 4."""
        speeds = at.wave_gain * np.abs(self.layout.cells(at.velocity[:, 0]))
        if at.waves is not None:
            speeds += at.waves.reshape(-1, *[1] * len(self.model.shape))
        cells, is_free = self.layout.cells(rho), self._method.hand_over_at is None
        if self.sides and is_free and is_swept_in(self.model, self.sides, cells, at.t, speeds):
            return False
        return suits(self.model, self._method, cells, at.t, speeds)
