"""The pseudo-spectral scheme: derivatives and W ∗ ρ in Fourier modes, and products at points.

    ∂ρ̂/∂t = −D|k|² ρ̂ + N(ρ̂),      N = ik·(ρψ g)^ + R̂,      g = ∇(W ∗ ρ + P) + v.

The state is the cell means, as in every scheme. They convert to modes and back exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aggsim.arrays import Array, along, by_species, of_species
from aggsim.engine.convolution.fft import Spectrum, Transforms
from aggsim.engine.fourier.modes import Modes
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Diffusion, Interaction, Mobility, Pressure, Reaction, Velocity
from aggsim.engine.plan import Plan
from aggsim.engine.schemes.base import Balance, Evaluation, Scheme
from aggsim.engine.schemes.sharpness import PECLET, suits
from aggsim.engine.schemes.step_size import StepSize

# Modes have the same absolute error everywhere, which a reaction could grow into a false front. So
# a density must stay above this share of its peak, and of its mean at the start.
NEAR_ZERO = 1e-6
# For the same reason its shortest waves, which are about ten times the error, must stay below this
# share of its least value.
TAIL_OF_LEAST = 0.2
# They would show as ringing above this share of its range, unless diffusion is quicker to damp them
# than the flow is to move them by a cell. Noise in the initial data is harmless then.
TAIL_OF_RANGE = 5e-3
# Waves below this share of its peak are the round-off of the transforms, and no ringing.
ROUND_OFF = 1e-13


@dataclass(slots=True, kw_only=True)
class Spectra(Evaluation):
    """An evaluation in Fourier modes, by [species, mode…]."""

    spectrum: Spectrum
    rest: Spectrum  # N, which is all of the rate but diffusion


def _for_each_axis(vectors: Any, like: Array | Spectrum) -> Any:
    """Return an array by [axis, …] with new axes after the first, to multiply or add to `like`."""
    return vectors[:, *[None] * (1 + like.ndim - vectors.ndim)]


class Spectral(Scheme[Spectra]):
    """The scheme of Fourier modes, whose error falls faster than any power of h."""

    order = 4  # as far as error control and the estimate rely on it
    roles = (Interaction, Velocity, Diffusion, Pressure, Mobility, Reaction)

    def __init__(self, model: Model, plan: Plan, fft: Transforms, threads: int) -> None:
        self.model, self._plan, self.reach = model, plan, max(model.mesh.shape)
        self.layout = Layout(model.mesh, 1)
        self.step_size = StepSize(model, plan, self.layout)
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

    def _convolved(self, spectrum: Spectrum) -> Spectrum:
        """Return the spectrum of W ∗ ρ."""
        result, axes = np.zeros(spectrum.shape, complex), self.model.mesh.dimension
        for (feels, felt), symbol in self._symbols.items():
            result[of_species(feels, axes)] += symbol * spectrum[of_species(felt, axes)]
        return result

    def _given_velocity(self, t: float) -> Array:
        """Return v at the centres, by [axis, species, cell…]; anew only if a term has changed."""
        faces = [term.on_faces(t) for term in self._velocity_terms]
        if not self._given or any(a is not b for a, b in zip(faces, self._given[0], strict=True)):
            shifted = []
            for axis, parts in enumerate(zip(*faces, strict=True)):
                upper = np.ascontiguousarray(np.sum(parts, axis=0)[along(axis + 1, np.s_[1:])])
                half_a_cell = np.exp(-0.5j * self.modes.angles[axis])
                shifted.append(self.modes.values(self.modes.of_values(upper) * half_a_cell))
            self._given = faces, np.array(shifted)
        return self._given[1]

    def _at_centres(self, spectrum: Spectrum, t: float) -> tuple[Array, Array | None]:
        """Return ρ at the centres, and g there by [axis, species, cell…] if anything moves mass."""
        modes, pressure, velocity = self.modes, self.model.pressure, None
        if pressure:
            rho = modes.values(spectrum)
            xi = self._convolved(spectrum) + modes.of_values(pressure(rho, t))
            velocity = modes.values(_for_each_axis(modes.gradient, xi) * xi)
        elif self._symbols:
            # On a small grid the call of a transform costs as much as its work, so they share one.
            xi = self._convolved(spectrum)
            slopes = _for_each_axis(modes.gradient, xi) * xi
            both = modes.values(np.concatenate([spectrum[None], slopes]))
            rho, velocity = both[0], both[1:]
        else:
            rho = modes.values(spectrum)
        if self._velocity_terms:
            given = _for_each_axis(self._given_velocity(t), rho)
            velocity = given if velocity is None else velocity + given
        return rho, velocity

    def _products(
        self, rho: Array, velocity: Array | None, t: float
    ) -> tuple[Spectrum | None, Spectrum | None]:
        """Return the spectra of ρψg, by [axis, species, mode…], and of R; None if absent."""
        mobility, reaction = self.model.mobility, self.model.reaction
        if velocity is None:
            return None, self.modes.of_values(reaction(rho, t)) if reaction else None
        axes = len(velocity)
        products = np.empty((axes + bool(reaction), *rho.shape))
        np.multiply(rho * mobility(rho, t) if mobility else rho, velocity, out=products[:axes])
        if reaction:
            products[axes] = reaction(rho, t)
        spectra = self.modes.of_values(products)
        return spectra[:axes], spectra[axes] if reaction else None

    def _rest(self, rho: Array, velocity: Array | None, t: float) -> Spectrum:
        """Return N, given the densities and g at the centres."""
        carried, rest = self._products(rho, velocity, t)
        if rest is None:
            rest = np.zeros(self.decay.shape, complex)
        if carried is not None:
            carried *= self.modes.gradient[:, None]
            for along_axis in carried:
                rest += along_axis
        return rest

    def rest(self, spectrum: Spectrum, t: float) -> Spectrum:
        """Return N, the spectrum of the rate without diffusion."""
        return self._rest(*self._at_centres(spectrum, t), t)

    def _spectrum(self, cells: Array) -> Spectrum:
        """Return the spectrum of cell means. The latest is kept, as a step needs it three times."""
        if self._latest is None or not np.array_equal(cells, self._latest[0]):
            self._latest = cells.copy(), self.modes.of_means(cells)
        return self._latest[1]

    def evaluate(
        self, rho: Array, t: float, spent: Spectra | None = None, with_energy: bool = False
    ) -> Spectra:
        """Return the spectra of a density and of its rate, and the speeds for a first step."""
        model, cells = self.model, self.layout.cells(rho)
        spectrum = self._spectrum(cells)
        points, velocity = self._at_centres(spectrum, t)
        rest = self._rest(points, velocity, t)
        if velocity is None:
            velocity = np.zeros((model.mesh.dimension, *cells.shape))
        nothing = np.zeros((len(cells), 1))
        at = Spectra(rho, t, self.masses(cells), nothing, velocity, spectrum=spectrum, rest=rest)
        at.speed = at.top_speed = float(np.abs(velocity).max())
        at.diffusive_speed = float(model.linear_diffusivities.max()) / model.mesh.resolution
        if with_energy and self._symbols:
            products = points * self.modes.values(self._convolved(spectrum))
            at.energy = float(products.sum()) * self.layout.cell_volume / 2
        return at

    def balance(self, rho: Array, t: float, held: Spectra, frozen: bool = False) -> Balance:
        """Return the flux and the source of a field, or on a line of a batch of fields.

        A Jacobian on a line is a full matrix anyway, so nothing is `frozen`.
        """
        model, modes = self.model, self.modes
        spectrum = modes.of_means(self.layout.cells(rho))
        carried, source = self._products(*self._at_centres(spectrum, t), t)
        spread = model.linear_diffusivities.reshape(-1, *[1] * model.mesh.dimension) * spectrum
        flux = _for_each_axis(modes.slope_on_faces, spread) * spread
        if carried is not None:
            flux += _for_each_axis(modes.on_faces, spread) * carried
        return Balance(modes.values(flux), None if source is None else modes.means(source))

    def euler(self, at: Spectra, dt: float) -> Array:
        """Return the field after a forward Euler step, which is positive if it is short."""
        return at.rho + dt * self.layout.field(self.modes.means(at.rest - self.decay * at.spectrum))

    def wall_velocity(self, at: Spectra, axis: int, side: int) -> Array:
        """Raise an error, since a torus has no walls."""
        raise NotImplementedError

    def samples(self, rho: Array) -> tuple[Array, Array | None]:
        """Return the values at the cells' centres, which all have the same weight."""
        points = self.modes.values(self._spectrum(self.layout.cells(rho)))
        return points, np.ones(self.model.mesh.shape)

    def can_follow(self, rho: Array, at: Spectra) -> bool:
        """Whether the modes resolve a density, and it stays well above 0."""
        model, cells = self.model, self.layout.cells(rho)
        rows = by_species(cells)
        least, most = rows.min(axis=1), rows.max(axis=1)
        tail = self.modes.tail(self._spectrum(cells))
        is_damped = at.top_speed * max(self.layout.spacing) < PECLET * model.linear_diffusivities
        return bool(
            # A uniform state stays so on finite volumes, where the FFT's round-off might upset it.
            (least < most).any()
            and (least > NEAR_ZERO * np.maximum(most, model.species.scales)).all()
            and (tail < TAIL_OF_LEAST * least).all()
            and (is_damped | (tail < TAIL_OF_RANGE * (most - least) + ROUND_OFF * most)).all()
            and suits(model, self._plan, cells, at.t, np.abs(at.velocity))
        )
