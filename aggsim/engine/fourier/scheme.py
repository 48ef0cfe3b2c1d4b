"""The pseudo-spectral scheme: derivatives and W ∗ ρ in Fourier modes, and products at points.

    ∂ρ̂/∂t = −D|k|² ρ̂ + N(ρ̂),      N = ik·(ρψ g)^ + R̂,      g = ∇(W ∗ ρ + P) + v.

The state is the cell means, as in every scheme. They convert to modes and back exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aggsim.arrays import Array, along, flat_by_species, species_index
from aggsim.engine.convolution.fft import Spectrum, Transforms
from aggsim.engine.fourier.modes import Modes
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Diffusion, Interaction, Mobility, Pressure, Reaction, Velocity
from aggsim.engine.plan import Plan
from aggsim.engine.schemes.base import Evaluation, Rate, Scheme
from aggsim.engine.schemes.smoothness import MAX_PECLET, suits_order_4

# The scheme has the same absolute error everywhere, which a reaction could grow into a false front.
# So a density must stay above this fraction of its peak, and of its initial scale.
MIN_RELATIVE_DENSITY = 1e-6
# For the same reason its highest modes, which are about ten times the error, must stay below this
# fraction of its minimum.
MAX_TAIL_OF_MINIMUM = 0.2
# They would show as Gibbs oscillations above this fraction of its range, unless diffusion damps
# them before the flow moves them by a cell. Noise in the initial data is harmless then.
MAX_TAIL_OF_RANGE = 5e-3
# Modes below this fraction of its peak are the round-off of the transforms.
FFT_ROUND_OFF = 1e-13


@dataclass(slots=True, kw_only=True)
class SpectralEvaluation(Evaluation):
    """The evaluation of a density in Fourier modes, by [species, mode…]."""

    spectrum: Spectrum
    nonlinear: Spectrum  # N, which is all of the rate but diffusion


def _for_each_axis(vectors: Any, like: Array | Spectrum) -> Any:
    """Return an array by [axis, …] with new axes after the first, to multiply or add to `like`."""
    return vectors[:, *[None] * (1 + like.ndim - vectors.ndim)]


class Spectral(Scheme[SpectralEvaluation]):
    """The Fourier pseudo-spectral scheme, whose error falls faster than any power of h."""

    roles = (Interaction, Velocity, Diffusion, Pressure, Mobility, Reaction)

    def __init__(self, model: Model, plan: Plan, fft: Transforms, threads: int) -> None:
        self.model, self.plan, self.reach = model, plan, max(model.mesh.shape)
        self.layout = Layout(model.mesh, 1)
        self.modes = modes = Modes(model.mesh.shape, self.layout.spacing, fft)
        # D|k|² by [species, mode…]
        self.decay: Array = np.multiply.outer(model.linear_diffusivities, modes.squared)
        self._velocity_terms = model.in_role(Velocity)
        self._given: tuple[list[Sequence[Array]], Array] | None = None
        self._latest: tuple[Array, Spectrum] | None = None
        self._symbols = {
            pair: modes.symbol(interaction, pair)
            for interaction in model.in_role(Interaction)
            for pair in interaction.kernels
        }

    def _interaction_spectrum(self, spectrum: Spectrum) -> Spectrum:
        """Return the spectrum of W ∗ ρ."""
        result, axes = np.zeros(spectrum.shape, complex), self.model.mesh.dimension
        for (target, source), symbol in self._symbols.items():
            result[species_index(target, axes)] += symbol * spectrum[species_index(source, axes)]
        return result

    def _prescribed_velocity(self, t: float) -> Array:
        """Return v at the centres, by [axis, species, cell…]; anew only if a term has changed."""
        faces = [term.on_faces(t) for term in self._velocity_terms]
        if not self._given or any(a is not b for a, b in zip(faces, self._given[0], strict=True)):
            shifted = []
            for axis, parts in enumerate(zip(*faces, strict=True)):
                upper = np.ascontiguousarray(np.sum(parts, axis=0)[along(axis + 1, np.s_[1:])])
                half_a_cell = np.exp(-0.5j * self.modes.angles[axis])
                shifted.append(
                    self.modes.values(self.modes.spectrum_of_values(upper) * half_a_cell)
                )
            self._given = faces, np.array(shifted)
        return self._given[1]

    def _density_and_velocity_at_centres(
        self, spectrum: Spectrum, t: float
    ) -> tuple[Array, Array | None]:
        """Return ρ at the centres, and g there by [axis, species, cell…] if anything moves mass."""
        modes, pressure, velocity = self.modes, self.model.pressure, None
        if pressure:
            rho = modes.values(spectrum)
            xi = self._interaction_spectrum(spectrum) + modes.spectrum_of_values(pressure(rho, t))
            velocity = modes.values(_for_each_axis(modes.gradient, xi) * xi)
        elif self._symbols:
            # On a small grid the call of a transform costs as much as its work, so they share one.
            xi = self._interaction_spectrum(spectrum)
            slopes = _for_each_axis(modes.gradient, xi) * xi
            both = modes.values(np.concatenate([spectrum[None], slopes]))
            rho, velocity = both[0], both[1:]
        else:
            rho = modes.values(spectrum)
        if self._velocity_terms:
            given = _for_each_axis(self._prescribed_velocity(t), rho)
            velocity = given if velocity is None else velocity + given
        return rho, velocity

    def _flux_and_reaction_spectra(
        self, rho: Array, velocity: Array | None, t: float
    ) -> tuple[Spectrum | None, Spectrum | None]:
        """Return the spectra of ρψg, by [axis, species, mode…], and of R; None if absent."""
        mobility, reaction = self.model.mobility, self.model.reaction
        if velocity is None:
            return None, self.modes.spectrum_of_values(reaction(rho, t)) if reaction else None
        axes = len(velocity)
        products = np.empty((axes + bool(reaction), *rho.shape))
        np.multiply(rho * mobility(rho, t) if mobility else rho, velocity, out=products[:axes])
        if reaction:
            products[axes] = reaction(rho, t)
        spectra = self.modes.spectrum_of_values(products)
        return spectra[:axes], spectra[axes] if reaction else None

    def _nonlinear_part(self, rho: Array, velocity: Array | None, t: float) -> Spectrum:
        """Return N, given the densities and g at the centres."""
        carried, nonlinear = self._flux_and_reaction_spectra(rho, velocity, t)
        if nonlinear is None:
            nonlinear = np.zeros(self.decay.shape, complex)
        if carried is not None:
            carried *= self.modes.gradient[:, None]
            for along_axis in carried:
                nonlinear += along_axis
        return nonlinear

    def nonlinear_part(self, spectrum: Spectrum, t: float) -> Spectrum:
        """Return N, the spectrum of the rate without diffusion."""
        return self._nonlinear_part(*self._density_and_velocity_at_centres(spectrum, t), t)

    def _spectrum(self, cells: Array) -> Spectrum:
        """Return the spectrum of cell means. The latest is cached, as a step needs it thrice."""
        if self._latest is None or not np.array_equal(cells, self._latest[0]):
            self._latest = cells.copy(), self.modes.spectrum_of_means(cells)
        return self._latest[1]

    def evaluate(
        self,
        rho: Array,
        t: float,
        recycled: SpectralEvaluation | None = None,
        with_energy: bool = False,
    ) -> SpectralEvaluation:
        """Return the spectra of a density and of its rate, and the speeds for a first step."""
        model, cells = self.model, self.layout.cells(rho)
        spectrum = self._spectrum(cells)
        points, velocity = self._density_and_velocity_at_centres(spectrum, t)
        nonlinear = self._nonlinear_part(points, velocity, t)
        if velocity is None:
            velocity = np.zeros((model.mesh.dimension, *cells.shape))
        nothing = np.zeros((len(cells), 1))
        at = SpectralEvaluation(
            rho, t, self.masses(cells), nothing, velocity, spectrum=spectrum, nonlinear=nonlinear
        )
        at.speed = at.max_speed = float(np.abs(velocity).max())
        at.diffusive_speed = float(model.linear_diffusivities.max()) / model.mesh.resolution
        if with_energy and self._symbols:
            products = points * self.modes.values(self._interaction_spectrum(spectrum))
            at.energy = float(products.sum()) * self.layout.cell_volume / 2
        return at

    def rate(self, rho: Array, t: float, frozen: SpectralEvaluation, local: bool = False) -> Rate:
        """Return the rate of a density, or on a line of a batch of densities.

        A Jacobian on a line is dense anyway, so `local` changes nothing.
        """
        model, modes = self.model, self.modes
        spectrum = modes.spectrum_of_means(self.layout.cells(rho))
        carried, source = self._flux_and_reaction_spectra(
            *self._density_and_velocity_at_centres(spectrum, t), t
        )
        phi = model.linear_diffusivities.reshape(-1, *[1] * model.mesh.dimension) * spectrum
        flux = _for_each_axis(modes.slope_on_faces, phi) * phi
        if carried is not None:
            flux += _for_each_axis(modes.on_faces, phi) * carried
        return Rate(model.mesh, modes.values(flux), None if source is None else modes.means(source))

    def point_values(self, rho: Array) -> tuple[Array, Array | None]:
        """Return the values at the cells' centres, which all have the same weight."""
        points = self.modes.values(self._spectrum(self.layout.cells(rho)))
        return points, np.ones(self.model.mesh.shape)

    def resolves(self, rho: Array, at: SpectralEvaluation, inflows: Array | None = None) -> bool:
        """Whether the modes resolve a density, and it stays well above 0."""
        model, cells = self.model, self.layout.cells(rho)
        rows = flat_by_species(cells)
        lowest, highest = rows.min(axis=1), rows.max(axis=1)
        tail = self.modes.tail(self._spectrum(cells))
        is_damped = (
            at.max_speed * max(self.layout.spacing) < MAX_PECLET * model.linear_diffusivities
        )
        return bool(
            # A uniform state stays so on finite volumes, where the FFT's round-off might upset it.
            (lowest < highest).any()
            and (lowest > MIN_RELATIVE_DENSITY * np.maximum(highest, model.species.scales)).all()
            and (tail < MAX_TAIL_OF_MINIMUM * lowest).all()
            and (
                is_damped
                | (tail < MAX_TAIL_OF_RANGE * (highest - lowest) + FFT_ROUND_OFF * highest)
            ).all()
            and suits_order_4(model, self.plan, cells, at.t, np.abs(at.velocity))
        )
