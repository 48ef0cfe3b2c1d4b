"""Orders 1 and 2: the steps of `paper_scheme.py`, on blocks of cells, with the other terms.

`reconstruction.py` gives the densities and the velocities on the faces. Here they become fluxes.
"""

import copy
import dataclasses
from typing import Self

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.cross_diffusion import wave_speeds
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
from aggsim.engine.schemes.base import Balance
from aggsim.engine.schemes.second_order.crowding import Crowding
from aggsim.engine.schemes.second_order.reconstruction import Reconstruction
from aggsim.engine.schemes.sides import STIFFNESS, Interior, Sides
from aggsim.engine.schemes.step_size import StepSize
from aggsim.engine.schemes.variable_diffusion import Spreading, VariableDiffusionFlux
from aggsim.engine.schemes.velocities import BULK, NEGLIGIBLE, Velocities, slab_speeds
from aggsim.engine.threads import Team

# Short calls mostly wait for the interpreter lock, so threads share them from so many slabs on.
_SHARED_SLABS = 16
# The share of the CFL bound that a speed may reach. At the very bound, the rounding of a cell's
# outflow could exceed what it holds.
_WITHIN_BOUND = 1 - 4e-15


class SecondOrder(Reconstruction):
    """The paper's scheme at order 1 or 2, on a box of cells."""

    reach = 2
    roles = (
        *(Interaction, Velocity, Nonlinearity, Diffusion, Pressure, Mobility, Reaction),
        *(Fields, Flow, VariableDiffusion, Boundary),
    )

    def __init__(self, model: Model, plan: Plan, fft: Transforms, threads: int) -> None:
        super().__init__(model, plan, fft, threads)
        layout = self.layout
        self._field_evaluator = model.fields.evaluator(None, fft) if model.fields else None
        self._uneven = VariableDiffusionFlux(model, layout) if model.variable_diffusions else None
        self.sides = Sides(model, layout, 2) if model.sides else None
        self._stencil_team = self._team if len(layout.slabs) >= _SHARED_SLABS else Team(1, 0)
        self._walls = {slab.start: layout.wall_faces(slab) for slab in layout.slabs}
        self._set_model(model)

    def _set_model(self, model: Model) -> None:
        """Set up all that depends on where the box lies, and not just on its shape."""
        self.model = model
        self.step_size = StepSize(model, self._plan, self.layout)
        is_crowded = model.pressure or model.mobility
        self._crowding = Crowding(model, self.layout, self._plan) if is_crowded else None
        self._velocity_terms = model.in_role(Velocity)
        self._nonlinearities = model.in_role(Nonlinearity)

    def moved(self, model: Model) -> Self:
        """Return the scheme on another box of the same shape, sharing its spectra and buffers."""
        other = copy.copy(self)
        other._set_model(model)
        return other

    def evaluate(
        self, rho: Array, t: float, spent: Velocities | None = None, with_energy: bool = False
    ) -> Velocities:
        """Return σ (3.6), the velocities a^± (3.9), and the speeds that bound the step."""
        layout, team, model = self.layout, self._team, self.model
        masses = self.masses(layout.cells(rho))
        mean = self.mean_densities(masses)
        sigma = spent.sigma if spent else np.zeros_like(rho)
        velocity = spent.velocity if spent else np.zeros((len(layout.shape), 2, *rho.shape))
        at = Velocities(rho, t, masses, NEGLIGIBLE * mean, velocity, sigma=sigma, bulk_speed=mean)
        at.state, bulk = self._completed(layout.cells(rho), t), None
        if self._flux.takes_bulk_speed:
            bulk = np.minimum(BULK * model.species.magnitude(rho).max(axis=1, keepdims=True), mean)

        at.energy = self._convolve(at, with_energy) * self.layout.cell_volume
        if self._velocity_terms or self._nonlinearities or model.flow or any(layout.periodic):
            self._complete_velocities(at)
            speeds = [self._speeds(at, slab, bulk) for slab in layout.slabs]
        else:
            # Both at once, while the slab is in the cache.
            speeds = team.map(
                lambda slab, member: self._speeds(self._collect(at, slab, member), slab, bulk),
                layout.slabs,
            )
        top, beside_mass, *of_bulk = speeds[0] if len(speeds) == 1 else np.max(speeds, 0)
        at.top_speed, at.speed = float(top), self._plan.wave_speed or float(beside_mass)
        if of_bulk:
            at.bulk_speed = np.array(of_bulk)[:, None]
        if self._edges:
            at.edge_shares = self._edges.shares(layout.cells(rho), t, at.speed)
        if self._crowding:
            self._crowding.apply_laws(at)
            self._crowding.bound_step(at, self._face_densities)
        if self.model.diffusions and not self._plan.splits_diffusion:
            at.diffusive_speed = model.largest_diffusivity(rho) / model.mesh.resolution
        at.waves = wave_speeds(model, self._state(at), t) if model.flow else None
        if at.waves is not None:
            at.stiff_speed += float(at.waves.max())
        if (found := self._spread_and_let_in(at)) and self._uneven:
            most = self._uneven.largest_diffusivity(found, self._state(at), t)
            at.diffusive_speed = max(at.diffusive_speed, most / model.mesh.resolution)
        if self.sides:
            at.diffusive_speed *= STIFFNESS
        return at

    def _spread_and_let_in(self, at: Velocities) -> Spreading | None:
        """Work out the flux of any uneven diffusion, and the inflows through any open sides."""
        found = self._uneven(self._state(at), at.t) if self._uneven else None
        at.spread = found.flux if found else None
        if not (sides := self.sides):
            return found

        def pull(side: Side) -> Array:
            a = sides.layers(self.layout.cells(at.velocity[side.axis, side.end]), side)
            return a if at.flow is None else a + sides.layers(at.flow[side.axis, side.end], side)

        parts = (at.pressure, self._phi(at.rho))
        pressure, phi = (None if part is None else self.layout.cells(part) for part in parts)
        inside = Interior(self._state(at), at.t, pull, pressure, phi, found.means if found else ())
        at.inflows, at.unmet = sides.inflows(inside), sides.unmet
        return found

    def balance(self, rho: Array, t: float, held: Velocities, frozen: bool = False) -> Balance:
        """Return the flux and the source of a field, with the viscosity and limiter of `held`."""
        layout, dimension = self.layout, len(self.layout.shape)
        shape = (dimension, 2, *rho.shape)
        held.choices = {} if held.choices is None else held.choices
        # With a top speed of 0, no velocity is clipped.
        at = dataclasses.replace(held, rho=rho, t=t, sigma=np.zeros(rho.shape), top_speed=0.0)
        at.state = self._completed(layout.cells(rho), t, held if frozen else None)
        if frozen:
            self._convolve(at, loads=False)
            known = held.velocity if rho.ndim == 2 else held.velocity[:, :, None]
            at.velocity = np.broadcast_to(known, shape)
        else:
            at.velocity = np.zeros(shape)
            self._convolve(at, loads=rho.ndim == 2)
            self._complete_velocities(at)
        if self._crowding:
            self._crowding.apply_laws(at)
        self._spread_and_let_in(at)
        phi, flux = self._phi(rho), np.empty((dimension, *rho.shape))

        def fill(slab: Slab, member: int) -> None:
            for axis, stride in enumerate(layout.strides):
                own = self._face_flux(at, slab, axis, at.speed, phi, 1.0)
                flux[axis, ..., slab.start : slab.stop] = own[..., stride:]

        self._stencil_team.map(fill, layout.slabs)
        source = self.model.reaction(self._state(at), t) if self.model.reaction else None
        if self.sides and at.inflows is not None:
            source = self.sides.as_source(at.inflows, source)
        return Balance(layout.cells(flux), source)

    def released(self, held: Velocities) -> Velocities | None:
        """Return an evaluation whose limiter may choose anew, or None if it has no say."""
        has_say = self._limiter and held.top_speed + held.stiff_speed > 0
        return dataclasses.replace(held, choices=None) if has_say else None

    def _speeds(self, at: Velocities, slab: Slab, bulk_density: Array | None) -> list[float]:
        """Return the speeds of `slab_speeds`, or the top speed twice if c is fixed anyway."""
        if self._plan.wave_speed is None or bulk_density is not None:
            sized = (
                dataclasses.replace(at, rho=np.abs(at.rho))
                if not self.model.species.all_densities
                else at
            )
            return slab_speeds(self.layout, slab, sized, bulk_density)
        # An array in one piece is searched sooner, and its ghosts hold no new speeds.
        is_whole = len(self.layout.slabs) == 1
        velocity = at.velocity if is_whole else at.velocity[..., slab.start : slab.stop]
        return [max(velocity.max(), -velocity.min())] * 2

    def euler(self, at: Velocities, dt: float) -> Array:
        """Return the field after the update (3.10a), with any reaction added and clipped at 0."""
        fastest = _WITHIN_BOUND * self.model.mesh.resolution / (2 * len(self.layout.shape) * dt)
        c = min(at.speed, (fastest - at.diffusive_speed) / at.gain - at.stiff_speed)
        layout, result = self.layout, self.layout.blank(len(at.rho))
        phi = None if self._plan.splits_diffusion else self._phi(at.rho)

        def move(slab: Slab, member: int) -> None:
            before, after = at.rho[:, slab.start : slab.stop], result[:, slab.start : slab.stop]
            for axis, stride in enumerate(layout.strides):
                moved = self._face_flux(at, slab, axis, c, phi, dt)
                paper_scheme.update(before, moved, stride, out=after)
                before = after

        self._stencil_team.map(move, layout.slabs)
        if self.sides and at.inflows is not None:
            self.sides.crossed = self.sides.let_in(layout.cells(result), dt * at.inflows)
        if reaction := self.model.reaction:
            cells = layout.cells(result)
            self.model.clip(cells + dt * reaction(self._state(at), at.t), out=cells)
        layout.wrap(result)
        return result

    def _phi(self, rho: Array) -> Array | None:
        """Return the field Φ(ρ), whose Laplacian is the diffusion; None if nothing diffuses."""
        if not self.model.diffusions:
            return None
        phi = np.zeros(rho.shape)
        for term in self.model.diffusions:
            phi[..., term.species, :] += term.potential(rho[..., term.species, :])
        return phi

    def _face_flux(
        self, at: Velocities, slab: Slab, axis: int, c: float, phi: Array | None, dt: float
    ) -> Array:
        """Return J·dt/h on the upper faces of the cells from one before the slab.

        Velocities are clipped to |a| ≤ c, and the flux through a wall is 0.
        """
        (_, start, stop), stride, h = slab, self.layout.strides[axis], self.layout.spacing[axis]
        viscosity = np.minimum(at.bulk_speed, c) if self._flux.takes_bulk_speed else c
        plus, minus = self._face_densities(at, start - stride, stop + stride, axis)
        a = at.velocity[axis, ..., start - stride : stop + stride]
        if at.top_speed > c:
            a = a.clip(-c, c)
        flows = self._flux.flows(a[0, ..., stride:], a[1, ..., :-stride], viscosity)
        plus, minus, divisor = plus[..., stride:], minus[..., :-stride], flows.divisor
        if at.waves is not None:
            flows.down[...] += at.waves * (divisor / 2)
            flows.up[...] -= at.waves * (divisor / 2)
        if self._crowding:
            self._crowding.adjust(at, slab, axis, flows, plus, minus)
        flux = flows.carry(plus, minus)
        if phi is not None:
            rise = phi[..., start : stop + stride] - phi[..., start - stride : stop]
            flux += rise * (divisor / h)
        if at.spread is not None:
            flux += at.spread[axis, ..., start - stride : stop] * divisor
        flux *= dt / h / divisor
        walls = self._walls[start][axis]
        if flux.ndim == 2:
            for own in flux:
                own[walls] = 0
        else:  # a batch of states
            flux.T[walls] = 0
        return flux

    def advance_apart(self, rho: Array, dt: float) -> Array:
        """Return the field after diffusion alone if that is split off, and else unchanged."""
        if not self._plan.splits_diffusion:
            return rho
        rho = rho.copy()
        for term in self.model.diffusions:
            cells = self.layout.cells(rho[term.species])
            cells[...] = term.advance(cells, dt)
        self.layout.wrap(rho)
        return rho

    def wall_velocity(self, at: Velocities, axis: int, side: int) -> Array:
        """Return a⁺ at the lower (0) wall across an axis, or a⁻ at the upper (1), by species."""
        return self.layout.cells(at.velocity[axis, side])[along(axis + 1, -side)]
