"""The equation for a small ripple e^(ik·x) on the uniform state: dδρ/dt = M(k) δρ.

M_st = −|k|²·[ρ_s ψ_s (Ŵ_st + ∂P_s/∂ρ_t) + Φ′_s δ_st] − i k·u_s ∂(ρ_s ψ_s)/∂ρ_t + ∂R_s/∂ρ_t.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.config.checked import Spec
from aggsim.engine.normal_form import (
    Diffusion,
    Mobility,
    Nonlinearity,
    Pointwise,
    Pressure,
    Reaction,
    Term,
    Velocity,
    joint_law,
)
from aggsim.equation.kernels.potential import Felt
from aggsim.equation.terms.base import NO_UNIFORM_STATE
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.equation.terms.mobility import CAP_SLACK
from aggsim.equation.terms.nonlinearity import NonlinearityKey
from aggsim.grid import Array
from aggsim.studies.stability.uniform_state import (
    InUnits,
    mean_densities,
    natural_units,
    reaction_directions,
    steady_state,
)


class Linearisation:
    """A model linearised about its uniform state, as the coefficients of the matrix M(k).

    Raises InputError if the model has no uniform state, or no derivative at it.

    Each species is measured in a unit of its own, which changes no rate. If the state `may_circle`,
    the reaction need not come to rest there, but may oscillate round it.
    """

    def __init__(self, spec: Spec, may_circle: bool = False) -> None:
        self.spec, count = spec, len(spec.species)
        terms = [term for key in spec.terms for term in key.uniform_terms()]
        self.potentials: list[Felt] = []
        self.is_rough = False  # whether a potential jumps, or is more singular than Newton's
        for key in spec.terms:
            if isinstance(key, InteractionKey):
                self.potentials, self.is_rough = key.on_torus()
        self.state = mean_densities(spec)
        self.reaction, self.reaction_directions = np.zeros((count, count)), np.zeros((count, 0))
        self._settle(joint_law(terms, Reaction), may_circle)
        self.drift = np.zeros((count, spec.dimension))
        self.spreading = np.zeros((count, count))  # Φ′ and ρψ ∂P/∂ρ
        for term in terms:
            if isinstance(term, Velocity):
                faces = term.on_faces(0.0)[::-1]
                self.drift -= np.transpose([own.reshape(count, -1)[:, 0] for own in faces])
            if isinstance(term, Diffusion):
                own = term.species
                self.spreading[own, own] += term.diffusivity(self.state[own])
        self.moving, self.carried = self.state / self.units, np.eye(count)  # ρψ, and its slopes
        for term in terms:
            if isinstance(term, Mobility):
                self._slow_down(InUnits(term.law, self.units))
        if pressure := joint_law(terms, Pressure):
            self.spreading += self._slopes(Pressure, InUnits(pressure, self.units), self.moving)
        for key in spec.terms:
            if isinstance(key, NonlinearityKey):
                at_rest, slope = key.at_rest()
                self.drift, self.moving = self.drift - at_rest, self.moving * slope
        for axis, (wraps, speeds) in enumerate(zip(spec.grid.wraps, self.drift.T, strict=True)):
            if speeds.any() and not wraps:
                place = spec.species[(speeds != 0).argmax()].key_of(Velocity, Nonlinearity)
                cause = f"it piles mass up against a wall in {'xyz'[axis]}, {NO_UNIFORM_STATE}"
                raise spec.error(place, cause)

    def _settle(self, reaction: Pointwise | None, may_circle: bool) -> None:
        """Let the reaction take the mean densities to their steady state, and choose the units."""
        self.units = natural_units(self.state, reaction)
        if reaction:
            law = InUnits(reaction, self.units, is_rate=True)
            steady = steady_state(self.spec, law, self.state / self.units, may_circle)
            self.state = self.units * steady
            self.units = np.where(self.state > 0, self.state, self.units)
            law = InUnits(reaction, self.units, is_rate=True)
            self.reaction = self._slopes(Reaction, law, np.ones(len(self.state)))
            self.reaction_directions = reaction_directions(law, self.state / self.units)

    def _slow_down(self, law: InUnits) -> None:
        """Take a mobility into what moves, and into what a drift carries."""
        rho = self.state / self.units
        mobility = law(rho[:, None], 0.0)[:, 0]
        if (wrong := ~(np.isfinite(mobility) & (mobility >= -CAP_SLACK))).any():
            cause = f"it is {mobility[wrong][0]:.3g} at the uniform state ({self.describe()})"
            key = self.spec.species[wrong.argmax()].key_of(Mobility)
            raise self.spec.error(key, f"{cause}, which lies above its cap")
        # A mobility within round-off of 0 is at its cap, where nothing moves.
        mobility = np.where(mobility > 1e-14, mobility, 0)
        self.moving = rho * mobility
        self.carried = np.diag(mobility) + self._slopes(Mobility, law, rho * self.drift.any(axis=1))

    def describe(self) -> str:
        """Return the densities of the uniform state as text, for messages."""
        return self.spec.describe_densities(self.state)

    def matrices(self, k: Array, transforms: Array) -> NDArray[Any]:
        """Return M(k) as [mode, species, species], for k [mode, axis] and Ŵ shaped like M."""
        transport = self.moving[:, None] * transforms + self.spreading
        matrices: NDArray[Any] = self.reaction - (k * k).sum(axis=1)[:, None, None] * transport
        if self.drift.any():
            matrices = matrices - 1j * (k @ self.drift.T)[..., None] * self.carried
        return matrices

    def _slopes(self, role: type[Term], law: InUnits, weights: Array) -> Array:
        """Return a law's Jacobian at the uniform state, with each species' row times its weight.

        Raises InputError if the slopes just above and just below the state differ, as at a corner.
        """

        def at(rho: Array) -> Array:
            slopes = weights[:, None] * law.slopes(rho[:, None], 0.0)[..., 0]
            return np.where(weights[:, None] == 0, 0, slopes)

        # An absent species can only increase, so its slopes are those just above 0.
        rho, nudge = self.state / self.units, 1e-9 * np.sqrt(np.arange(1, len(weights) + 1))
        slopes = at(rho + 1e-100)
        sides = at(rho * (1 + nudge) + 1e-50) - at(rho * (1 - nudge) + 1e-100)
        usual = np.abs(np.nan_to_num(at(1.1 * rho + 0.01 * (rho.max() or 1)), posinf=0, neginf=0))
        if (wrong := ~(np.abs(sides) <= 1e-4 * (np.abs(slopes) + usual)).all(axis=1)).any():
            raise self.spec.error(
                self.spec.species[wrong.argmax()].key_of(role),
                f"it has a corner or an infinite slope at the uniform state ({self.describe()}), "
                "so small ripples have no growth rate",
            )
        return np.where(np.abs(slopes) > 1e-14 * usual, slopes, 0)
