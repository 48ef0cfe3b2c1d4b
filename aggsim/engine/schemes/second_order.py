"""Orders 1 and 2: the steps of `paper_scheme.py`, on blocks of cells, with the other terms."""

import copy
import dataclasses
import math
from typing import Self

import numpy as np

from aggsim.engine.convolution.fft import Transforms, fast_length
from aggsim.engine.convolution.filters import force_filters
from aggsim.engine.convolution.passes import Convolution
from aggsim.engine.cross_diffusion import wave_speeds
from aggsim.engine.layout import Layout, Slab
from aggsim.engine.model import Method, Model
from aggsim.engine.normal_form import (
    Diffusion,
    Interaction,
    Mobility,
    Nonlinearity,
    Pressure,
    Reaction,
    Velocity,
)
from aggsim.engine.open_form import Boundary, Fields, Flow, Side, UnevenDiffusion
from aggsim.engine.schemes import paper_scheme
from aggsim.engine.schemes.base import Balance, Scheme
from aggsim.engine.schemes.crowding import Crowding
from aggsim.engine.schemes.limiting import Choices, EdgeSlopes, HeldChoices, monotone_half_slope
from aggsim.engine.schemes.paper_scheme import FLUXES, LIMITERS
from aggsim.engine.schemes.sides import STIFFNESS, Interior, Sides
from aggsim.engine.schemes.step_size import StepSize
from aggsim.engine.schemes.uneven import Spreading, UnevenFlux
from aggsim.engine.schemes.velocities import BULK, NEGLIGIBLE, Velocities, slab_speeds
from aggsim.engine.threads import Team
from aggsim.grid import Array, along, of_species

# The choices of a limiter in an explicit step, which are made afresh each time.
_FREE = Choices()


def _choices(at: Velocities, start: int, axis: int) -> Choices:
    """Return the limiter's choices in one place: held, if `at` belongs to an implicit step."""
    if at.choices is None:
        return _FREE
    return at.choices.setdefault((start, axis), HeldChoices(at.rho)).rewind()


class SecondOrder(Scheme[Velocities]):
    """The paper's scheme at order 1 or 2, on a box of cells."""

    reach = 2
    roles = (
        *(Interaction, Velocity, Nonlinearity, Diffusion, Pressure, Mobility, Reaction),
        *(Fields, Flow, UnevenDiffusion, Boundary),
    )

    def __init__(self, model: Model, method: Method, fft: Transforms, threads: int) -> None:
        species = len(model.initial_masses)
        self.layout = layout = Layout(model.shape, model.periodic, ghosts=2)
        self._method, self.order = method, method.order
        self._flux = FLUXES[method.flux][method.order]
        self._limiter = LIMITERS[method.limiter] if method.order == 2 else None
        is_carried = any(term.is_flow for term in model.in_role(Velocity))
        is_carried &= not model.in_role(Interaction)
        # A force needs the paper's σ to keep the centre of mass, but that overshoots at a shock,
        # vanishes on a side, and needs ρ ≥ 0.
        has_force = bool(model.fields and model.fields.has_force)
        is_carried |= bool(model.flow and (model.flow.is_local or not has_force))
        is_carried |= bool(model.sides or model.signed)
        self._is_monotone = not method.is_paper and (is_carried or bool(model.mobility))
        self._completion = model.fields.completion(None, fft) if model.fields else None
        self._uneven = UnevenFlux(model, layout) if model.uneven else None
        self.sides = Sides(model, 2) if model.sides else None
        self._edges = EdgeSlopes(model, layout) if model.sides or model.signed else None
        threads = threads if len(layout.shape) > 1 else 1  # a line is a single slab
        self._team = Team(threads, species * math.prod(layout.shape))
        # Short calls mostly wait for the interpreter lock; sharing them pays on large grids only.
        self._stencil_team = self._team if len(layout.slabs) >= 16 else Team(1, 0)
        self._corner = sum(layout.strides)
        self._walls = {slab.start: layout.wall_faces(slab) for slab in layout.slabs}
        self._convolution: Convolution | None = None
        for term in model.in_role(Interaction):
            axes = zip(model.shape, model.periodic, strict=True)
            lengths = tuple(n if wraps else fast_length(2 * n - 1) for n, wraps in axes)
            filters = force_filters(term.kernels, species, lengths, method.order, fft)
            rows = max(slab.rows.stop - slab.rows.start for slab in layout.slabs)
            self._convolution = Convolution(model.shape, rows, filters, fft, self._team)
        self._set_model(model)

    def _set_model(self, model: Model) -> None:
        """Set up all that depends on where the box lies, and not just on its shape."""
        self.model = model
        self.step_size = StepSize(model, self._method, self.layout)
        is_crowded = model.pressure or model.mobility
        self._crowding = Crowding(model, self.layout, self._method) if is_crowded else None
        self._fields, self._nonlinearities = model.in_role(Velocity), model.in_role(Nonlinearity)
        self._splits = self._method.is_paper and {one.can_split for one in model.diffusions} == {
            True
        }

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
        masses = model.masses(layout.cells(rho))
        mean = model.mean_densities(masses)
        sigma = spent.sigma if spent else np.zeros_like(rho)
        velocity = spent.velocity if spent else np.zeros((len(layout.shape), 2, *rho.shape))
        at = Velocities(rho, t, masses, NEGLIGIBLE * mean, velocity, sigma=sigma, bulk_speed=mean)
        at.state, bulk = self._completed(layout.cells(rho), t), None
        if self._flux.takes_bulk_speed:
            bulk = np.minimum(BULK * model.sizes(rho).max(axis=1, keepdims=True), mean)

        at.energy = self._convolve(at, with_energy) * model.volume
        if self._fields or self._nonlinearities or model.flow or any(layout.periodic):
            self._complete_velocities(at)
            speeds = [self._speeds(at, slab, bulk) for slab in layout.slabs]
        else:
            # Both at once, while the slab is in the cache.
            speeds = team.map(
                lambda slab, member: self._speeds(self._collect(at, slab, member), slab, bulk),
                layout.slabs,
            )
        top, beside_mass, *of_bulk = speeds[0] if len(speeds) == 1 else np.max(speeds, 0)
        at.top_speed, at.speed = float(top), self._method.wave_speed or float(beside_mass)
        if of_bulk:
            at.bulk_speed = np.array(of_bulk)[:, None]
        if self._edges:
            at.edge_shares = self._edges.shares(layout.cells(rho), t, at.speed)
        if self._crowding:
            self._crowding.apply_laws(at)
            self._crowding.bound_step(at, self._face_densities)
        if self.model.diffusions and not self._splits:
            at.diffusive_speed = model.largest_diffusivity(rho) / min(model.spacing)
        at.waves = wave_speeds(model, self._state(at), t) if model.flow else None
        if at.waves is not None:
            at.stiff_speed += float(at.waves.max())
        if (found := self._spread_and_let_in(at)) and self._uneven:
            most = self._uneven.largest_diffusivity(found, self._state(at), t)
            at.diffusive_speed = max(at.diffusive_speed, most / min(model.spacing))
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

    def _convolve(self, at: Velocities, with_energy: bool = False, loads: bool = True) -> float:
        """Find σ and, if it `loads`, start the convolution. Return ½ Σ ρ (W ∗ ρ) if asked for."""
        layout, convolution = self.layout, self._convolution if loads else None
        if self._is_monotone and not self._convolution:
            return 0.0

        def reconstruct(slab: Slab, member: int) -> None:
            if self._limiter:
                rho = at.rho[..., slab.start : slab.stop + self._corner]
                pick = _choices(at, slab.start, -1)
                at.sigma[..., slab.start : slab.stop] = self._limiter(rho, layout.strides, pick)
            if convolution:
                convolution.load(slab.rows, self._inputs(at), member)

        self._team.map(reconstruct, layout.slabs)
        layout.wrap(at.sigma)
        return convolution.multiply(with_energy) if convolution else 0.0

    def _inputs(self, at: Velocities) -> list[Array]:
        """Return what is convolved: the cells of ρ and, at order 2, those of σ."""
        return [self.layout.cells(field) for field in (at.rho, at.sigma)[: self.order]]

    def _complete_velocities(self, at: Velocities) -> None:
        """Finish the convolution, add the given velocities and apply any nonlinearity."""
        self._team.map(lambda slab, member: self._collect(at, slab, member), self.layout.slabs)
        self._add_terms(at)

    def _collect(self, at: Velocities, slab: Slab, member: int) -> Velocities:
        """Write the interaction's velocities a^± = ∇W ∗ ρ ∓ ∇W ∗ δ of one slab into `at`."""
        velocity, parts = self.layout.cells(at.velocity), None
        if at.rho.ndim == 2:
            velocity = velocity[:, :, :, slab.rows]
            parts = self._convolution.unload(slab.rows, member) if self._convolution else None
        elif self._convolution:
            parts = self._convolution.of_batch(self._inputs(at))
        if self._limiter and parts is not None:
            paper_scheme.face_velocities(parts[:, 0], parts[:, 1], velocity[:, 0], velocity[:, 1])
        else:
            velocity[...] = 0 if parts is None else parts
        return at

    def _add_terms(self, at: Velocities) -> None:
        velocity = self.layout.cells(at.velocity)
        for field in self._fields:
            for axis, faces in enumerate(field.on_faces(at.t)):
                velocity[axis, 0] += faces[along(axis + 1, slice(None, -1))]
                velocity[axis, 1] += faces[along(axis + 1, slice(1, None))]
        if flow := self.model.flow:
            at.flow = np.array([self._flow(at, flow, axis) for axis in range(len(flow.laws))])
            velocity -= at.flow
        self.layout.wrap(at.velocity)
        for nonlinearity in self._nonlinearities:
            self._apply_nonlinearity(at, nonlinearity)

    def _flow(self, at: Velocities, flow: Flow, axis: int) -> list[Array]:
        """Return u along an axis on the two sides of each cell.

        Both take the cell's own fields, so that a point mass does not hold itself back.
        """
        layout, law, state = self.layout, flow.laws[axis], self._state(at)
        if not flow.is_local:
            return [law(state, at.t)] * 2
        start, stop, found = layout.slabs[0].start, layout.slabs[-1].stop, []
        field, state = np.zeros(at.rho.shape), state.copy()
        for densities in self._face_densities(at, start, stop, axis, is_level=True):
            field[..., start:stop] = densities
            state[of_species(slice(len(at.masses)), len(layout.shape))] = layout.cells(field)
            found.append(law(state, at.t))
        return found

    def _apply_nonlinearity(self, at: Velocities, nonlinearity: Nonlinearity) -> None:
        """Replace each velocity u by a(u), on a line.

        Each velocity meets the density that the flux multiplies it by.
        """
        _, start, stop = self.layout.slabs[0]
        u = at.velocity[0]
        if self._flux.carries_mean:
            lower, upper = np.s_[..., start - 1 : stop], np.s_[..., start : stop + 1]
            mean_u, mean_rho = (u[0][lower] + u[0][upper]) / 2, (at.rho[lower] + at.rho[upper]) / 2
            on_faces = nonlinearity.velocity(mean_u, mean_rho)
            u[..., start:stop] = on_faces[..., :-1], on_faces[..., 1:]
        else:
            densities = np.array(self._face_densities(at, start, stop, 0))
            u[..., start:stop] = nonlinearity.velocity(u[..., start:stop], densities)
        self.layout.wrap(at.velocity)

    def _face_densities(
        self, at: Velocities, start: int, stop: int, axis: int, is_level: bool = False
    ) -> list[Array]:
        """Return ρ^± = ρ ∓ δ (3.8) along an axis, for a flat range of cells.

        With `is_level`, those beside an open side have no slope, whatever the speeds are.
        """
        rho, strides = at.rho[..., start:stop], self.layout.strides
        if not self._limiter:
            return [rho, rho]
        if self._is_monotone:
            around = at.rho[..., start - strides[axis] : stop + strides[axis]]
            pick = _choices(at, start, axis)
            delta = monotone_half_slope(around, strides[axis], self._method.limiter, pick)
            if self._edges:
                shares = None if is_level else at.edge_shares
                delta = self._edges.mended(delta, around, start, axis, shares, pick)
        else:
            sigma = at.sigma[..., start - self._corner : stop]
            delta = paper_scheme.half_slope(sigma, strides, axis)
        return paper_scheme.face_densities(rho, delta)

    def _speeds(self, at: Velocities, slab: Slab, bulk_density: Array | None) -> list[float]:
        """Return the speeds of `slab_speeds`, or the top speed twice if c is fixed anyway."""
        if self._method.wave_speed is None or bulk_density is not None:
            sized = dataclasses.replace(at, rho=np.abs(at.rho)) if self.model.signed else at
            return slab_speeds(self.layout, slab, sized, bulk_density)
        # An array in one piece is searched sooner, and its ghosts hold no new speeds.
        is_whole = len(self.layout.slabs) == 1
        velocity = at.velocity if is_whole else at.velocity[..., slab.start : slab.stop]
        return [max(velocity.max(), -velocity.min())] * 2

    def euler(self, at: Velocities, dt: float) -> Array:
        """Return the field after the update (3.10a), with any reaction added and clipped at 0."""
        # At the very bound, the rounding of a cell's outflow could exceed what it holds.
        fastest = (1 - 4e-15) * min(self.model.spacing) / (2 * len(self.layout.shape) * dt)
        c = min(at.speed, (fastest - at.diffusive_speed) / at.gain - at.stiff_speed)
        layout, result = self.layout, self.layout.blank(len(at.rho))
        phi = None if self._splits else self._phi(at.rho)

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
            self.model.clipped(cells + dt * reaction(self._state(at), at.t), out=cells)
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
        (_, start, stop), stride, h = slab, self.layout.strides[axis], self.model.spacing[axis]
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
        if not self._splits:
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
