"""The scheme of order 2 whose flux dissipates the free energy, and vanishes at its critical points.

The chemical potential is ξ = H′(ρ) + φ, with φ = W ∗ ρ + V + P. The fluxes of `balanced_fluxes.py`
have the sign of Δξ across each face, so the discrete energy cannot rise.
"""

from functools import cached_property

import numpy as np

from aggsim.arrays import Array, Mask, along, species_index
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.convolution.filters import Filters, potential_filters
from aggsim.engine.layout import Slab
from aggsim.engine.normal_form import Interaction
from aggsim.engine.schemes.second_order.balanced_fluxes import porous_medium, scharfetter_gummel
from aggsim.engine.schemes.second_order.scheme import SecondOrder
from aggsim.engine.schemes.variable_diffusion import DiffusiveFlux
from aggsim.engine.schemes.velocities import SecondOrderEvaluation


class WellBalanced(SecondOrder):
    """The scheme of order 1 or 2 with `flux: well-balanced`, for densities that diffuse.

    Its velocities are differences of the very potentials from which the recorded energy is made.
    """

    _fuses_passes = False

    def _filters(self, term: Interaction, lengths: tuple[int, ...], fft: Transforms) -> Filters:
        """Return the Fourier multipliers for W ∗ ρ itself, and not for its gradient."""
        return potential_filters(term.kernels, len(self.model.species), lengths, fft)

    def _convolve(
        self, at: SecondOrderEvaluation, with_energy: bool = False, loads: bool = True
    ) -> float:
        """Do nothing, as there is no σ, and `_complete_velocities` does the whole convolution."""
        return 0.0

    def _complete_velocities(self, at: SecondOrderEvaluation) -> None:
        """Set the velocities from the differences of W ∗ ρ and of V, and the interaction energy."""
        layout, rho = self.layout, self.layout.cells(at.rho)
        velocity = layout.cells(at.velocity)
        if self._convolution:
            potential = self._interaction_potential(rho)
            at.energy = float((potential * rho).sum()) * layout.cell_volume / 2
            for axis, own in enumerate(velocity):
                on_faces = self._slopes_on_faces(potential, axis)
                after = len(layout.shape) - 1 - axis
                own[0], own[1] = (on_faces[species_index(i, after)] for i in np.s_[:-1, 1:])
        else:
            velocity[...] = 0
        self._add_other_velocities(
            at, [term.potential_slopes(at.t) for term in self._velocity_terms]
        )

    def _interaction_potential(self, rho: Array) -> Array:
        """Return W ∗ ρ in the cells, on a line also for a batch of states."""
        convolution, slabs, potential = self._convolution, self.layout.slabs, np.empty(rho.shape)
        assert convolution is not None
        if rho.ndim > 1 + len(self.layout.shape):
            return np.asarray(convolution.convolve_batch([rho])[0, 0])

        def unload(slab: Slab, member: int) -> None:
            potential[:, slab.rows] = convolution.unload(slab.rows, member)[0, 0]

        self._team.map(lambda slab, member: convolution.load(slab.rows, [rho], member), slabs)
        convolution.multiply(with_energy=False)
        self._team.map(unload, slabs)
        return potential

    def _slopes_on_faces(self, potential: Array, axis: int) -> Array:
        """Return difference quotients on the n + 1 faces across an axis, extrapolated to a side."""
        n, h, wraps = self.layout.shape[axis], self.layout.spacing[axis], self.layout.periodic[axis]
        axis += potential.ndim - len(self.layout.shape)
        wide = potential.take(np.arange(-1, n + 1), axis, mode="wrap")
        slopes = np.diff(wide, axis=axis) / h
        for end, first, second in (
            () if wraps else ((0, 1, min(2, n - 1)), (n, n - 1, max(n - 2, 1)))
        ):
            slopes[along(axis, end)] = 2 * slopes[along(axis, first)] - slopes[along(axis, second)]
        return slopes

    def _add_diffusive_and_boundary_fluxes(self, at: SecondOrderEvaluation) -> DiffusiveFlux | None:
        """Store in an evaluation the boundary fluxes, D on the faces, and H′ in the cells."""
        found, model = super()._add_diffusive_and_boundary_fluxes(at), self.model
        at.diffusivities = model.linear_diffusivities[None, :, None]
        if found:
            at.diffusivities = found.coefficients + at.diffusivities[0]
        if nonlinear := [term for term in model.diffusions if not term.is_linear]:
            at.enthalpy = np.zeros(at.rho.shape)
            for term in nonlinear:
                at.enthalpy[..., term.species, :] += term.enthalpy(at.rho[..., term.species, :])
            if not at.limiter:  # A linearisation needs no bound on the step.
                cells = self.layout.cells(at.enthalpy)
                slopes = (
                    self._slopes_on_faces(cells, axis) for axis in range(len(cells.shape) - 1)
                )
                at.diffusive_speed += max(float(np.abs(slope).max()) for slope in slopes)
        return found

    def _numerical_flux(
        self, at: SecondOrderEvaluation, slab: Slab, axis: int, c: float, phi: Array | None
    ) -> tuple[Array, int]:
        """Return the flux J on the upper faces of the cells from one before the slab, and 1."""
        (_, start, stop), stride, h = slab, self.layout.strides[axis], self.layout.spacing[axis]
        below, above = np.s_[..., start - stride : stop], np.s_[..., start : stop + stride]
        u = (at.velocity[axis, 1][below] + at.velocity[axis, 0][above]) / 2
        if at.max_speed > c:
            u = u.clip(-c, c)
        if at.pressure is not None:
            u += (at.pressure[above] - at.pressure[below]) / h
        plus, minus = self._face_densities(at, start - stride, stop + stride, axis)
        cells, faces = (at.rho[below], at.rho[above]), (minus[..., :-stride], plus[..., stride:])
        if at.enthalpy is None or not self._has_nonlinear_diffusion.all():
            assert at.diffusivities is not None
            diffusivity = at.diffusivities[axis][below] if self._variable else at.diffusivities[0]
            flux = scharfetter_gummel(u, h, cells, faces, diffusivity)
            if at.enthalpy is None:
                return flux, 1
        assert phi is not None
        potentials, enthalpies = ((part[below], part[above]) for part in (phi, at.enthalpy))
        porous = porous_medium(u, h, cells, faces, potentials, enthalpies)
        return porous if self._has_nonlinear_diffusion.all() else np.where(
            self._has_nonlinear_diffusion, porous, flux
        ), 1

    @cached_property
    def _has_nonlinear_diffusion(self) -> Mask:
        """Whether each species has a nonlinear diffusion, by [species, 1]."""
        nonlinear = [term.species for term in self.model.diffusions if not term.is_linear]
        return np.isin(np.arange(len(self.model.species)), nonlinear)[:, None]
