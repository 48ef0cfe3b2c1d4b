"""The equation for a small ripple e^(ik·x) on the uniform state: dδρ/dt = M(k) δρ.

M_st = −|k|²·[ρ_s ψ_s (Ŵ_st + ∂P_s/∂ρ_t) + Φ′_s δ_st] − i k·u_s ∂(ρ_s ψ_s)/∂ρ_t + ∂R_s/∂ρ_t.

Uneven diffusion adds its own matrix along each axis, and a flow that depends on the densities adds
−i k·ρ_s ψ_s ∂u_s/∂ρ_t. `nonlocal_ripples.py` says what the fields add.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.normal_form import (
    Coefficient,
    Diffusion,
    Mobility,
    Nonlinearity,
    Pressure,
    Reaction,
    Term,
    Velocity,
    total_coefficient,
)
from aggsim.engine.open_form import Flow, VariableDiffusion
from aggsim.equation.kernels.potential import Felt
from aggsim.equation.terms.base import NO_UNIFORM_STATE
from aggsim.equation.terms.diffusion import DiffusionKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.equation.terms.mobility import CAP_SLACK
from aggsim.equation.terms.nonlinearity import NonlinearityKey
from aggsim.studies.stability.nonlocal_ripples import NonlocalRipples
from aggsim.studies.stability.sides import held_sides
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
        self.sides = held_sides(spec)
        self.state = mean_densities(spec) if self.sides.state is None else self.sides.state
        self.reaction, self.reaction_directions = np.zeros((count, count)), np.zeros((count, 0))
        self._settle(total_coefficient(terms, Reaction), may_circle)
        self.drift = np.zeros((count, spec.dimension))
        self.spreading = np.zeros((count, count))  # Φ′ and ρψ ∂P/∂ρ
        # By [axis, s, t]: the matrices of uneven diffusion, and ρψ ∂u/∂ρ.
        self.spreading_along, self.steering = np.zeros((2, spec.dimension, count, count))
        for term in terms:
            if isinstance(term, VariableDiffusion):
                for axis, along in enumerate(self.spreading_along[::-1]):
                    row = term.diffusivities(self.state[:, None], 0.0, axis)[:, 0]
                    along[term.species] += row * self.units / self.units[term.species]
                term.check_state(self.state[:, None], 0.0)
            if isinstance(term, Flow):
                self.drift += np.transpose(
                    [u(self.state[:, None], 0.0)[:, 0] for u in term.components[::-1]]
                )
            if isinstance(term, Velocity):
                faces = term.on_faces(0.0)[::-1]
                self.drift -= np.transpose([own.reshape(count, -1)[:, 0] for own in faces])
            if isinstance(term, Diffusion):
                own = term.species
                self.spreading[own, own] += term.diffusivity(self.state[own])
        self.moving, self.carried = self.state / self.units, np.eye(count)  # ρψ, and its slopes
        for term in terms:
            if isinstance(term, Mobility):
                self._slow_down(InUnits(term.coefficient, self.units))
        if pressure := total_coefficient(terms, Pressure):
            self.spreading += self._slopes(Pressure, InUnits(pressure, self.units), self.moving)
        for flow in (term for term in terms if isinstance(term, Flow)):
            for axis, law in enumerate(flow.components[::-1]):
                self.steering[axis] = self._slopes(Velocity, InUnits(law, self.units), self.moving)
        self.fields = NonlocalRipples(spec, self.state, self.units)
        self._through_fields()
        for key in spec.terms:
            if isinstance(key, NonlinearityKey):
                at_rest, slope = key.at_rest()
                self.drift, self.moving = self.drift - at_rest, self.moving * slope
        for axis, (wraps, speeds) in enumerate(zip(spec.mesh.wraps, self.drift.T, strict=True)):
            if speeds.any() and not wraps:
                place = spec.species[(speeds != 0).argmax()].key_of(Velocity, Nonlinearity)
                cause = f"it piles mass up against a wall in {'xyz'[axis]}, {NO_UNIFORM_STATE}"
                raise spec.error(place, cause)
            if not wraps and (self.steering[axis].any() or self.steered[axis].any()):
                cause = f"its ripples travel along {'xyz'[axis]}, and so fit a periodic axis alone"
                raise spec.error(spec.key_of(Velocity), cause)

    def _through_fields(self) -> None:
        """Find the factors of the fields' responses in M, each by [species, part]."""
        spec, rho = self.spec, self.state / self.units
        self.reacted, self.pushed = np.zeros((2, len(rho), len(spec.acting_parts)))
        self.steered, self.spread = np.zeros(
            (2, spec.dimension, *self.pushed.shape)
        )  # by axis first
        for key in spec.terms if spec.acting_parts else ():
            if not issubclass(key.role, Reaction | Pressure | Velocity | Mobility | Diffusion):
                continue
            slopes = np.array([self.fields.by_part(component) for component in key.formulas])
            if not slopes.any():
                continue
            if issubclass(key.role, Reaction):
                self.reacted += slopes[0] / self.units[:, None]
            elif issubclass(key.role, Pressure):
                self.pushed += slopes[0] * self.moving[:, None]
            elif issubclass(key.role, Velocity):
                self.steered += slopes * self.moving[:, None]
            elif issubclass(key.role, Mobility):
                self.steered += slopes[0] * (rho[:, None] * self.drift).T[:, :, None]
            elif isinstance(key, DiffusionKey):
                for index, value in enumerate(key.values):
                    if value and value.form == "ito":
                        power = rho[index] * abs(self.state[index]) ** (value.exponent - 1)
                        self.spread[:, index] += slopes[:, index] * power

    def _settle(self, reaction: Coefficient | None, may_circle: bool) -> None:
        """Let the reaction take the mean densities to their steady state, and choose the units."""
        self.units = natural_units(self.state, reaction)
        if reaction:
            law = InUnits(reaction, self.units, is_rate=True)
            if self.sides.state is None:
                steady = steady_state(self.spec, law, self.state / self.units, may_circle)
                self.state = self.units * steady
            else:
                self._require_rest(law)
            self.units = np.where(self.state != 0, np.abs(self.state), self.units)
            law = InUnits(reaction, self.units, is_rate=True)
            self.reaction = self._slopes(Reaction, law, np.ones(len(self.state)))
            self.reaction_directions = reaction_directions(law, self.state / self.units)

    def _require_rest(self, law: InUnits) -> None:
        """Raise InputError unless the reaction rests at the densities that the sides prescribe."""
        rho = (self.state / self.units)[:, None]
        # Each rate must be round-off beside the terms that it is the balance of.
        terms = np.abs(np.nan_to_num(law.derivatives(rho, 0.0)[..., 0])) @ np.abs(rho)
        if not (np.abs(law(rho, 0.0)) <= 1e-12 * terms).all():
            cause = f"the reaction is not at rest at its value ({self.describe()})"
            raise self.spec.error(self.sides.key, f"{cause}, {NO_UNIFORM_STATE}")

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

    @property
    def shortest_spreading(self) -> Array:
        """The diffusion matrix along each axis for waves so short that no field follows them."""
        nonlocal_part = (self.pushed + self.spread) @ self.fields.uniform
        return np.asarray(self.spreading + self.spreading_along - nonlocal_part)

    def describe(self) -> str:
        """Return the densities of the uniform state as text, for messages."""
        return self.spec.describe_densities(self.state)

    def matrices(self, k: Array, transforms: Array, kernels: NDArray[Any]) -> NDArray[Any]:
        """Return M(k) as [mode, species, species], for k [mode, axis] and Ŵ shaped like M.

        `kernels` holds K̂ of the fields' convolutions, by [mode, kernel].
        """
        transport = self.moving[:, None] * transforms + self.spreading
        matrices: NDArray[Any] = self.reaction - (k * k).sum(axis=1)[:, None, None] * transport
        if self.drift.any():
            matrices = matrices - 1j * (k @ self.drift.T)[..., None] * self.carried
        if self.spreading_along.any():
            matrices = matrices - np.einsum("ma,ast->mst", k * k, self.spreading_along)
        if self.steering.any():
            matrices = matrices - 1j * np.einsum("ma,ast->mst", k, self.steering)
        if self.spec.acting_parts:
            factors = self.reacted - np.einsum("ma,asp->msp", k * k, self.pushed + self.spread)
            factors = factors - 1j * np.einsum("ma,asp->msp", k, self.steered)
            matrices = matrices + factors @ self.fields.responses(k, kernels)
        return matrices

    def _slopes(self, role: type[Term], law: InUnits, weights: Array) -> Array:
        """Return a law's Jacobian at the uniform state, with each species' row times its weight.

        Raises InputError if the slopes just above and just below the state differ, as at a corner.
        """

        def at(rho: Array) -> Array:
            slopes = weights[:, None] * law.derivatives(rho[:, None], 0.0)[..., 0]
            return np.where(weights[:, None] == 0, 0, slopes)

        # An absent species can only increase, so its slopes are those just above 0.
        rho, nudge = self.state / self.units, 1e-9 * np.sqrt(np.arange(1, len(weights) + 1))
        slopes = at(rho + 1e-100)
        sides = at(rho * (1 + nudge) + 1e-50) - at(rho * (1 - nudge) + 1e-100)
        usual = np.abs(
            np.nan_to_num(at(1.1 * rho + 0.01 * (np.abs(rho).max() or 1)), posinf=0, neginf=0)
        )
        if (wrong := ~(np.abs(sides) <= 1e-4 * (np.abs(slopes) + usual)).all(axis=1)).any():
            raise self.spec.error(
                self.spec.species[wrong.argmax()].key_of(role),
                f"it has a corner or an infinite slope at the uniform state ({self.describe()}), "
                "so small ripples have no growth rate",
            )
        return np.where(np.abs(slopes) > 1e-14 * usual, slopes, 0)
