"""Orders 1 and 2: the steps of `paper_scheme.py`, on blocks of cells, with the other terms.

`reconstruction.py` gives the densities and the velocities on the faces. Here they become fluxes.
"""

import copy
import dataclasses
from typing import Self

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.cross_diffusion import excess_wave_speeds
from aggsim.engine.layout import Slab
from aggsim.engine.model import Model
from aggsim.engine.normal_form import (
    Diffusion,
    Interaction,
    Mobility,
    Nonlinearity,
    Pressure,
    Reaction,
    Velocity,
)
from aggsim.engine.open_form import Boundary, Fields, Flow, Side, VariableDiffusion
from aggsim.engine.plan import Plan
from aggsim.engine.schemes import paper_scheme
from aggsim.engine.schemes.base import Rate
from aggsim.engine.schemes.limiting import FrozenLimiter
from aggsim.engine.schemes.second_order.crowding import CrowdingFlux
from aggsim.engine.schemes.second_order.reconstruction import Reconstruction
from aggsim.engine.schemes.sides import BOUNDARY_STIFFNESS, InteriorValues, Sides
from aggsim.engine.schemes.variable_diffusion import DiffusiveFlux, VariableDiffusionFlux
from aggsim.engine.schemes.velocities import (
    BULK_FRACTION,
    VACUUM_FRACTION,
    SecondOrderEvaluation,
    max_speeds_in_slab,
)
from aggsim.engine.threads import ThreadTeam

# Short calls mostly wait for the interpreter lock, so threads share them from so many slabs on.
_MIN_SLABS_FOR_THREADS = 16
# The fraction of the CFL bound that a speed may reach. At the very bound, the rounding of a cell's
# outflow could exceed what it holds.
_CFL_SAFETY = 1 - 4e-15


class SecondOrder(Reconstruction):
    """The paper's scheme at order 1 or 2, on a box of cells."""

    reach = 2
    _fuses_passes = True  # whether a slab's speeds may be read as soon as it is convolved
    roles = (
        *(Interaction, Velocity, Nonlinearity, Diffusion, Pressure, Mobility, Reaction),
        *(Fields, Flow, VariableDiffusion, Boundary),
    )

    def __init__(self, model: Model, plan: Plan, fft: Transforms, threads: int) -> None:
        super().__init__(model, plan, fft, threads)
        layout = self.layout
        self._field_evaluator = model.fields.evaluator(None, fft) if model.fields else None
        self._variable = VariableDiffusionFlux(model, layout) if model.variable_diffusions else None
        self.sides = Sides(model, layout, 2) if model.sides else None
        self._stencil_team = (
            self._team if len(layout.slabs) >= _MIN_SLABS_FOR_THREADS else ThreadTeam(1, 0)
        )
        self._walls = {slab.start: layout.wall_faces(slab) for slab in layout.slabs}
        self._set_model(model)

    def _set_model(self, model: Model) -> None:
        """Set up all that depends on where the window lies, and not just on its shape."""
        self.model = model
        is_crowded = model.pressure or model.mobility
        self._crowding = CrowdingFlux(model, self.layout, self.plan) if is_crowded else None
        self._velocity_terms = model.in_role(Velocity)
        self._nonlinearities = model.in_role(Nonlinearity)

    def moved(self, model: Model) -> Self:
        """Return the scheme on another window of the same shape, with its spectra and buffers."""
        other = copy.copy(self)
        other._set_model(model)
        return other

    def evaluate(
        self,
        rho: Array,
        t: float,
        recycled: SecondOrderEvaluation | None = None,
        with_energy: bool = False,
    ) -> SecondOrderEvaluation:
        """Return σ (3.6), the velocities a^± (3.9), and the speeds that bound the step."""
        layout, team, model = self.layout, self._team, self.model
        masses = self.masses(layout.cells(rho))
        mean = self.mean_densities(masses)
        sigma = recycled.sigma if recycled else np.zeros_like(rho)
        velocity = recycled.velocity if recycled else np.zeros((len(layout.shape), 2, *rho.shape))
        at = SecondOrderEvaluation(
            rho, t, masses, VACUUM_FRACTION * mean, velocity, sigma=sigma, bulk_speed=mean
        )
        at.state, bulk = self._with_fields(rho, t), None
        if self._flux.takes_bulk_speed:
            bulk = np.minimum(
                BULK_FRACTION * model.species.magnitude(rho).max(axis=1, keepdims=True), mean
            )

        at.energy = self._convolve(at, with_energy) * self.layout.cell_volume
        has_terms = self._velocity_terms or self._nonlinearities or model.flow
        if has_terms or any(layout.periodic) or not self._fuses_passes:
            self._complete_velocities(at)
            speeds = [self._max_speeds_by_region(at, slab, bulk) for slab in layout.slabs]
        else:
            # Both at once, while the slab is in the cache.
            speeds = team.map(
                lambda slab, member: self._max_speeds_by_region(
                    self._write_interaction_velocities(at, slab, member), slab, bulk
                ),
                layout.slabs,
            )
        top, beside_mass, *of_bulk = speeds[0] if len(speeds) == 1 else np.max(speeds, 0)
        at.max_speed, at.speed = float(top), self.plan.wave_speed or float(beside_mass)
        if of_bulk:
            at.bulk_speed = np.array(of_bulk)[:, None]
        if self._boundary_slopes:
            at.boundary_weights = self._boundary_slopes.weights(layout.cells(rho), t, at.speed)
        if self._crowding:
            self._crowding.evaluate(at, self.state_of(at))
            self._crowding.add_speeds(at, self.state_of(at), self._face_densities)
        if self.model.diffusions and not self.plan.splits_diffusion:
            at.diffusive_speed = model.largest_diffusivity(rho) / model.mesh.resolution
        at.extra_viscosity = excess_wave_speeds(model, self.state_of(at), t) if model.flow else None
        if at.extra_viscosity is not None:
            at.stiff_speed += float(at.extra_viscosity.max())
        if (found := self._add_diffusive_and_boundary_fluxes(at)) and self._variable:
            most = self._variable.largest_diffusivity(found, self.state_of(at), t)
            at.diffusive_speed = max(at.diffusive_speed, most / model.mesh.resolution)
        if self.sides:
            at.diffusive_speed *= BOUNDARY_STIFFNESS
        return at

    def _add_diffusive_and_boundary_fluxes(self, at: SecondOrderEvaluation) -> DiffusiveFlux | None:
        """Store in an evaluation the flux of any variable diffusion, and that through any sides."""
        found = self._variable(self.state_of(at), at.t) if self._variable else None
        at.diffusive_flux = found.flux if found else None
        if not (sides := self.sides):
            return found

        def velocity(side: Side) -> Array:
            a = sides.layers(self.layout.cells(at.velocity[side.axis, side.end]), side)
            return a if at.flow is None else a + sides.layers(at.flow[side.axis, side.end], side)

        parts, potentials = (
            (at.pressure, self._kirchhoff_transform(at.rho)),
            found.potentials if found else (),
        )
        pressure, phi = (None if part is None else self.layout.cells(part) for part in parts)
        inside = InteriorValues(self.state_of(at), at.t, velocity, pressure, phi, potentials)
        at.boundary = sides.flux(inside)
        return found

    def rate(
        self, rho: Array, t: float, frozen: SecondOrderEvaluation, local: bool = False
    ) -> Rate:
        """Return the rate of a density, with the viscosity and the limiter of `frozen`."""
        layout, dimension = self.layout, len(self.layout.shape)
        shape = (dimension, 2, *rho.shape)
        # With a largest speed of 0, no velocity is clipped.
        at = dataclasses.replace(frozen, rho=rho, t=t, sigma=np.zeros(rho.shape), max_speed=0.0)
        at.state = self._with_fields(rho, t, frozen if local else None)
        if local:
            self._convolve(at, loads=False)
            known = frozen.velocity if rho.ndim == 2 else frozen.velocity[:, :, None]
            at.velocity = np.broadcast_to(known, shape)
        else:
            at.velocity = np.zeros(shape)
            self._convolve(at, loads=rho.ndim == 2)
            self._complete_velocities(at)
        if self._crowding:
            self._crowding.evaluate(at, self.state_of(at))
        self._add_diffusive_and_boundary_fluxes(at)
        phi, flux = self._kirchhoff_transform(rho), np.empty((dimension, *rho.shape))

        def fill(slab: Slab, member: int) -> None:
            for axis, stride in enumerate(layout.strides):
                own = self._face_flux(at, slab, axis, at.speed, phi, 1.0)
                flux[axis, ..., slab.start : slab.stop] = own[..., stride:]

        self._stencil_team.map(fill, layout.slabs)
        return self._assemble_rate(at, flux, self._reaction(at))

    def freeze(self, at: SecondOrderEvaluation, reference: Array) -> SecondOrderEvaluation:
        """Return an evaluation whose limiter always takes the branches that `reference` gives."""
        return dataclasses.replace(at, limiter=FrozenLimiter(reference))

    def has_active_limiter(self, at: SecondOrderEvaluation) -> bool:
        """Whether the scheme has slopes, and any velocity to transport them."""
        return bool(self._limiter and at.max_speed + at.stiff_speed > 0)

    def _reaction(self, at: SecondOrderEvaluation) -> Array | None:
        return self.model.reaction(self.state_of(at), at.t) if self.model.reaction else None

    def _max_speeds_by_region(
        self, at: SecondOrderEvaluation, slab: Slab, bulk_density: Array | None
    ) -> list[float]:
        """Return `max_speeds_in_slab`, or the largest speed twice if c is fixed anyway."""
        if self.plan.wave_speed is None or bulk_density is not None:
            sized = (
                dataclasses.replace(at, rho=np.abs(at.rho))
                if not self.model.species.all_densities
                else at
            )
            return max_speeds_in_slab(self.layout, slab, sized, bulk_density)
        # An array in one piece is searched sooner, and its ghosts hold no new speeds.
        is_whole = len(self.layout.slabs) == 1
        velocity = at.velocity if is_whole else at.velocity[..., slab.start : slab.stop]
        return [max(velocity.max(), -velocity.min())] * 2

    def euler(self, at: SecondOrderEvaluation, dt: float) -> tuple[Array, Array | None]:
        """Return the density after the update (3.10a) with any sources, and what has crossed."""
        fastest = _CFL_SAFETY * self.model.mesh.resolution / (2 * len(self.layout.shape) * dt)
        c = min(at.speed, (fastest - at.diffusive_speed) / at.speed_factor - at.stiff_speed)
        layout, result = self.layout, self.layout.new_padded_array(len(at.rho))
        phi = None if self.plan.splits_diffusion else self._kirchhoff_transform(at.rho)

        def move(slab: Slab, member: int) -> None:
            before, after = at.rho[:, slab.start : slab.stop], result[:, slab.start : slab.stop]
            for axis, stride in enumerate(layout.strides):
                moved = self._face_flux(at, slab, axis, c, phi, dt)
                paper_scheme.update(before, moved, stride, out=after)
                before = after

        self._stencil_team.map(move, layout.slabs)
        crossed = self._add_sources(result, at, self._reaction(at), dt)
        layout.fill_ghosts(result)
        return result, crossed

    def _kirchhoff_transform(self, rho: Array) -> Array | None:
        """Return the padded Φ(ρ), whose Laplacian is the diffusion; None if nothing diffuses."""
        if not self.model.diffusions:
            return None
        phi = np.zeros(rho.shape)
        for term in self.model.diffusions:
            phi[..., term.species, :] += term.potential(rho[..., term.species, :])
        return phi

    def _face_flux(
        self,
        at: SecondOrderEvaluation,
        slab: Slab,
        axis: int,
        c: float,
        phi: Array | None,
        dt: float,
    ) -> Array:
        """Return J·dt/h on the upper faces of the cells from one before the slab; 0 at a wall."""
        flux, divisor = self._numerical_flux(at, slab, axis, c, phi)
        flux *= dt / self.layout.spacing[axis] / divisor
        walls = self._walls[slab.start][axis]
        if flux.ndim == 2:
            for own in flux:
                own[walls] = 0
        else:  # a batch of states
            flux.T[walls] = 0
        return flux

    def _numerical_flux(
        self, at: SecondOrderEvaluation, slab: Slab, axis: int, c: float, phi: Array | None
    ) -> tuple[Array, int]:
        """Return a multiple of J on those faces, and its divisor. Velocities are clipped to ±c."""
        (_, start, stop), stride, h = slab, self.layout.strides[axis], self.layout.spacing[axis]
        viscosity = np.minimum(at.bulk_speed, c) if self._flux.takes_bulk_speed else c
        plus, minus = self._face_densities(at, start - stride, stop + stride, axis)
        a = at.velocity[axis, ..., start - stride : stop + stride]
        if at.max_speed > c:
            a = a.clip(-c, c)
        flows = self._flux.flows(a[0, ..., stride:], a[1, ..., :-stride], viscosity)
        plus, minus, divisor = plus[..., stride:], minus[..., :-stride], flows.divisor
        if at.extra_viscosity is not None:
            flows.down[...] += at.extra_viscosity * (divisor / 2)
            flows.up[...] -= at.extra_viscosity * (divisor / 2)
        if self._crowding:
            self._crowding.adjust(at, slab, axis, flows, plus, minus)
        flux = flows.scaled_flux(plus, minus)
        if phi is not None:
            rise = phi[..., start : stop + stride] - phi[..., start - stride : stop]
            flux += rise * (divisor / h)
        if at.diffusive_flux is not None:
            flux += at.diffusive_flux[axis, ..., start - stride : stop] * divisor
        return flux, divisor

    def advance_split_terms(self, rho: Array, dt: float) -> Array:
        """Return the density after diffusion alone if that is split off, and else unchanged."""
        if not self.plan.splits_diffusion:
            return rho
        rho = rho.copy()
        for term in self.model.diffusions:
            cells = self.layout.cells(rho[term.species])
            cells[...] = term.advance(cells, dt)
        self.layout.fill_ghosts(rho)
        return rho

    def wall_velocity(self, at: SecondOrderEvaluation, axis: int, side: int) -> Array:
        """Return a⁺ at the lower (0) wall across an axis, or a⁻ at the upper (1), by species."""
        return self.layout.cells(at.velocity[axis, side])[along(axis + 1, -side)]
