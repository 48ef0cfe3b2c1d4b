"""The densities ρ^± and the velocities a^± on the faces of each cell, at orders 1 and 2."""

import math
from collections.abc import Sequence

import numpy as np

from aggsim.arrays import Array, along, species_index
from aggsim.engine.convolution.fft import Transforms, fast_length
from aggsim.engine.convolution.filters import Filters, force_filters
from aggsim.engine.convolution.passes import Convolution
from aggsim.engine.layout import Layout, Slab
from aggsim.engine.model import Model
from aggsim.engine.normal_form import (
    Interaction,
    Nonlinearity,
    Velocity,
)
from aggsim.engine.open_form import Flow
from aggsim.engine.plan import WELL_BALANCED, Plan
from aggsim.engine.schemes import paper_scheme
from aggsim.engine.schemes.base import Scheme
from aggsim.engine.schemes.limiting import BoundarySlopes, Limiter, MinMax, monotone_half_slope
from aggsim.engine.schemes.paper_scheme import FLUXES, LIMITERS
from aggsim.engine.schemes.velocities import SecondOrderEvaluation
from aggsim.engine.threads import ThreadTeam

_FREE_BRANCHING = MinMax()


def _apply_limiter(at: SecondOrderEvaluation, limiter: Limiter, *place: int) -> Array:
    """Return a limiter's result for an evaluation's density, which in a linearisation is frozen."""
    return (
        at.limiter.apply(limiter, place, at.rho) if at.limiter else limiter(at.rho, _FREE_BRANCHING)
    )


class Reconstruction(Scheme[SecondOrderEvaluation]):
    """The part of `SecondOrder` that leads from the cell means to the values on the faces."""

    _velocity_terms: Sequence[Velocity]
    _nonlinearities: Sequence[Nonlinearity]

    def __init__(self, model: Model, plan: Plan, fft: Transforms, threads: int) -> None:
        """Set up the limiter and the convolution."""
        self.model, species = model, len(model.species)
        self.layout = layout = Layout(model.mesh, ghosts=2)
        self.plan = plan
        self._flux = FLUXES["upwind" if plan.flux == WELL_BALANCED else plan.flux][plan.order]
        self._limiter = LIMITERS[plan.limiter] if plan.order == 2 else None
        self._boundary_slopes = (
            BoundarySlopes(model, layout)
            if model.sides or not model.species.all_densities
            else None
        )
        threads = threads if len(layout.shape) > 1 else 1  # a line is a single slab
        self._team = ThreadTeam(threads, species * math.prod(layout.shape))
        self._corner = sum(layout.strides)
        self._convolution: Convolution | None = None
        for term in model.in_role(Interaction):
            axes = zip(model.mesh.shape, model.mesh.periodic, strict=True)
            lengths = tuple(n if wraps else fast_length(2 * n - 1) for n, wraps in axes)
            filters = self._filters(term, lengths, fft)
            rows = max(slab.rows.stop - slab.rows.start for slab in layout.slabs)
            self._convolution = Convolution(model.mesh.shape, rows, filters, fft, self._team)

    def _filters(self, term: Interaction, lengths: tuple[int, ...], fft: Transforms) -> Filters:
        """Return the Fourier multipliers for ∇W ∗ ρ and ∇W ∗ δ."""
        return force_filters(term.kernels, len(self.model.species), lengths, self.plan.order, fft)

    def _convolve(
        self, at: SecondOrderEvaluation, with_energy: bool = False, loads: bool = True
    ) -> float:
        """Find σ and, if it `loads`, start the convolution. Return ½ Σ ρ (W ∗ ρ) if asked for."""
        layout, convolution = self.layout, self._convolution if loads else None
        if self.plan.monotone_slopes and not self._convolution:
            return 0.0

        def reconstruct(slab: Slab, member: int) -> None:
            if limiter := self._limiter:
                cells = np.s_[..., slab.start : slab.stop + self._corner]
                at.sigma[..., slab.start : slab.stop] = _apply_limiter(
                    at, lambda rho, pick: limiter(rho[cells], layout.strides, pick), slab.start
                )
            if convolution:
                convolution.load(slab.rows, self._convolution_inputs(at), member)

        self._team.map(reconstruct, layout.slabs)
        layout.fill_ghosts(at.sigma)
        return convolution.multiply(with_energy) if convolution else 0.0

    def _convolution_inputs(self, at: SecondOrderEvaluation) -> list[Array]:
        """Return what is convolved: the cells of ρ and, at order 2, those of σ."""
        return [self.layout.cells(padded) for padded in (at.rho, at.sigma)[: self.plan.order]]

    def _complete_velocities(self, at: SecondOrderEvaluation) -> None:
        """Finish the convolution, add the given velocities and apply any nonlinearity."""
        self._team.map(
            lambda slab, member: self._write_interaction_velocities(at, slab, member),
            self.layout.slabs,
        )
        self._add_other_velocities(at, [term.on_faces(at.t) for term in self._velocity_terms])

    def _write_interaction_velocities(
        self, at: SecondOrderEvaluation, slab: Slab, member: int
    ) -> SecondOrderEvaluation:
        """Write the interaction's velocities a^± = ∇W ∗ ρ ∓ ∇W ∗ δ of one slab into `at`."""
        velocity, parts = self.layout.cells(at.velocity), None
        if at.rho.ndim == 2:
            velocity = velocity[:, :, :, slab.rows]
            parts = self._convolution.unload(slab.rows, member) if self._convolution else None
        elif self._convolution:
            parts = self._convolution.convolve_batch(self._convolution_inputs(at))
        if self._limiter and parts is not None:
            paper_scheme.face_velocities(parts[:, 0], parts[:, 1], velocity[:, 0], velocity[:, 1])
        else:
            velocity[...] = 0 if parts is None else parts
        return at

    def _add_other_velocities(
        self, at: SecondOrderEvaluation, given: list[Sequence[Array]]
    ) -> None:
        """Add the `given` velocities on the faces and any flow, and apply any nonlinearity."""
        velocity = self.layout.cells(at.velocity)
        for by_axis in given:
            for axis, faces in enumerate(by_axis):
                velocity[axis, 0] += faces[along(axis + 1, slice(None, -1))]
                velocity[axis, 1] += faces[along(axis + 1, slice(1, None))]
        if flow := self.model.flow:
            at.flow = np.array([self._flow(at, flow, axis) for axis in range(len(flow.components))])
            velocity -= at.flow
        self.layout.fill_ghosts(at.velocity)
        for nonlinearity in self._nonlinearities:
            self._apply_nonlinearity(at, nonlinearity)

    def _flow(self, at: SecondOrderEvaluation, flow: Flow, axis: int) -> list[Array]:
        """Return u along an axis on the two sides of each cell.

        Both take the cell's own fields, so that a point mass exerts no force on itself.
        """
        layout, component, state = self.layout, flow.components[axis], self.state_of(at)
        if not flow.is_local:
            return [component(state, at.t)] * 2
        start, stop, found = layout.slabs[0].start, layout.slabs[-1].stop, []
        padded, state = np.zeros(at.rho.shape), state.copy()
        for densities in self._face_densities(at, start, stop, axis, flat_at_sides=True):
            padded[..., start:stop] = densities
            state[species_index(slice(len(at.masses)), len(layout.shape))] = layout.cells(padded)
            found.append(component(state, at.t))
        return found

    def _apply_nonlinearity(self, at: SecondOrderEvaluation, nonlinearity: Nonlinearity) -> None:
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
        self.layout.fill_ghosts(at.velocity)

    def _face_densities(
        self,
        at: SecondOrderEvaluation,
        start: int,
        stop: int,
        axis: int,
        flat_at_sides: bool = False,
    ) -> list[Array]:
        """Return ρ^± = ρ ∓ δ (3.8) along an axis, for a flat range of cells.

        With `flat_at_sides`, those beside an open side have no slope, whatever the speeds are.
        """
        rho, strides = at.rho[..., start:stop], self.layout.strides
        if not self._limiter:
            return [rho, rho]

        def monotone(rho: Array, pick: MinMax) -> Array:
            around = rho[..., start - strides[axis] : stop + strides[axis]]
            delta = monotone_half_slope(around, strides[axis], self.plan.limiter, pick)
            if not self._boundary_slopes:
                return delta
            weights = None if flat_at_sides else at.boundary_weights
            return self._boundary_slopes.corrected(delta, around, start, axis, weights, pick)

        if self.plan.monotone_slopes:
            delta = _apply_limiter(at, monotone, start, axis)
        else:
            sigma = at.sigma[..., start - self._corner : stop]
            delta = paper_scheme.half_slope(sigma, strides, axis)
        return paper_scheme.face_densities(rho, delta)
