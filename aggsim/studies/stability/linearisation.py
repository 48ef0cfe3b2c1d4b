"""The equation dδρ/dt = M(k) δρ for a small perturbation δρ·exp(ik·x) of the uniform state.

The local terms give their own part of M, as `engine/symbol.py` describes. A potential adds
−|k|² ρ_s ψ_s Ŵ_st(k), and the fields are eliminated by their exact Fourier multipliers.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.normal_form import Mobility, Term
from aggsim.engine.symbol import NotDifferentiable, Symbol
from aggsim.equation.terms.base import TermKey
from aggsim.equation.terms.mobility import CAP_SLACK
from aggsim.errors import InputError
from aggsim.names import Key
from aggsim.studies.stability.local_terms import NO_GROWTH_RATE, NO_UNIFORM_STATE, local_terms
from aggsim.studies.stability.nonlocal_terms import UniformFields, periodic_potentials
from aggsim.studies.stability.sides import BoundaryConditions
from aggsim.studies.stability.uniform_state import Kinetics, initial_masses, steady_state


class LinearisedModel:
    """A model linearised about its uniform state, as the coefficients of the matrix M(k).

    Each species is measured in a unit of its own, which changes no rate. Axes are x first.
    """

    def __init__(self, spec: Spec, allow_oscillation: bool = False) -> None:
        """Raises InputError if the model has no uniform state, or no derivative at it.

        With `allow_oscillation` the state may be the centre of a lasting oscillation.
        """
        masses = initial_masses(spec)
        terms = local_terms(spec, tuple(masses))
        self.spec, self.fields = spec, UniformFields(spec, spec.acting_parts)
        self.potentials, self.has_rough_potential = periodic_potentials(spec)
        self.sides = BoundaryConditions(spec)
        prescribed = self.sides.state
        self.state = masses / spec.mesh.total_volume if prescribed is None else prescribed
        # The kinetics are evaluated thousands of times, so they skip fields that they do not use.
        sources = (one for key, term in terms if term.source() for _, one in key.keyed_formulas())
        fields = self.fields if spec.fields.parts_in(sources) else UniformFields(spec, {})
        kinetics = Kinetics([term for _, term in terms], fields, self.state)
        if prescribed is None:
            self.state = steady_state(spec, kinetics, self.state, allow_oscillation)
        elif not kinetics.is_at_rest(start := prescribed / kinetics.units, np.abs(start)):
            cause = f"the reaction is not at rest at its value ({self._densities})"
            raise spec.error(self.sides.key, f"{cause}, {NO_UNIFORM_STATE}")
        units = kinetics.units = np.where(self.state != 0, np.abs(self.state), kinetics.units)
        self.reaction_range = kinetics.stoichiometric_basis(self.state / units)

        symbol = Symbol(self.state, units, self.fields.states_of)
        self._add_terms(symbol, terms)
        row_units = np.r_[units, np.ones(len(self.fields.keys))]
        self._operand_slopes = self._slopes_of_operands(symbol) * row_units
        scaling = row_units / units[:, None]
        # The local coefficients, by [axis…, species, row of the state].
        self.reaction = symbol.reaction * scaling
        self.advection = symbol.advection[::-1] * scaling
        self.diffusion = symbol.diffusion[::-1, ::-1] * scaling
        # The factor of each −|k|²Ŵ in M, by [potential, species, species].
        self.couplings = np.zeros((len(self.potentials), len(units), len(units)))
        for coupling, entry in zip(self.couplings, self.potentials, strict=True):
            for s, t in entry.pairs:
                coupling[s, t] = self.state[s] * symbol.mobility[s] * scaling[s, t]

    @property
    def _densities(self) -> str:
        return self.spec.describe_densities(self.state)

    def _not_differentiable_error(self, key: Key) -> InputError:
        """Return the error for a key that has no derivative at the uniform state."""
        cause = f"it has a corner or an infinite slope at the uniform state ({self._densities})"
        return self.spec.error(key, f"{cause}, {NO_GROWTH_RATE}")

    def _add_terms(self, symbol: Symbol, terms: list[tuple[TermKey, Term]]) -> None:
        """Add each term to the symbol, or raise InputError with its key."""
        # The value of a mobility enters the other terms, and their velocities enter its own part.
        mobilities = [(key, term) for key, term in terms if isinstance(term, Mobility)]
        for key, mobility in mobilities:
            values = mobility.coefficient(symbol.state, 0.0).ravel()
            if (wrong := ~(np.isfinite(values) & (values >= -CAP_SLACK))).any():
                cause = f"it is {values[wrong][0]:.3g} at the uniform state ({self._densities})"
                place = key.keys[wrong.argmax()]
                raise self.spec.error(place, f"{cause}, which lies above its cap")
            # A mobility within round-off of 0 is at its cap, where nothing moves.
            symbol.mobility = np.where(values > 1e-14, values, 0)
        for key, term in sorted(terms, key=lambda pair: isinstance(pair[1], Mobility)):
            term.check_state(symbol.state, 0.0)
            try:
                term.add_to_symbol(symbol)
            except NotDifferentiable as error:
                raise self._not_differentiable_error(key.keys[error.args[0]]) from None
            except NotImplementedError:
                raise self.spec.error(key.keys[0], "its role has no linearisation") from None
            self._require_mirror_symmetry(symbol, key)

    def _require_mirror_symmetry(self, symbol: Symbol, key: TermKey) -> None:
        """Raise InputError if a key has made sines and cosines unfit for an axis with sides."""
        is_odd = _odd_axes(symbol.advection, symbol.diffusion)[::-1]
        piles_up = symbol.velocity[::-1] * symbol.rho * symbol.mobility * self.sides.wall_ends != 0
        for axis, species in np.argwhere(is_odd & ~np.c_[list(self.spec.mesh.wraps)]):
            name = "xyz"[axis]
            cause = f"it transports perturbations along {name}, which is not periodic, so no sine "
            cause += "or cosine is a mode; `aggsim steady` finds the growth rates on the mesh"
            if piles_up[axis, species]:
                cause = f"it piles mass up against a wall in {name}, {NO_UNIFORM_STATE}"
            raise self.spec.error(key.keys[species], cause)

    def _slopes_of_operands(self, symbol: Symbol) -> Array:
        """Return the derivatives by [part, row] of the operands whose parts enter the symbol."""
        if not self.fields.keys:
            return np.zeros((0, len(symbol.state)))
        entries = np.concatenate([[symbol.reaction], symbol.advection, *symbol.diffusion])
        is_used = np.abs(entries).max(axis=(0, 1))[len(self.state) :] != 0
        is_used |= [name in self.fields.operands.variables for name in self.spec.acting_parts]
        try:
            return symbol.slopes(self.fields.operands.derivatives, 1.0 * is_used)
        except NotDifferentiable as error:
            raise self._not_differentiable_error(self.fields.keys[error.args[0]]) from None

    @property
    def odd_axes(self) -> NDArray[np.bool_]:
        """Whether the local terms tell k from its mirror image along each axis."""
        return np.asarray(_odd_axes(self.advection, self.diffusion).any(axis=1))

    @property
    def uniform_matrix(self) -> Array:
        """M(0), which gives the rates of a perturbation that is itself uniform."""
        return self.fields.eliminate(self.reaction, self._operand_slopes)

    def matrices(self, k: Array, transforms: NDArray[Any]) -> NDArray[Any]:
        """Return M(k) by [mode, species, species], for k ≠ 0 by [mode, axis].

        `transforms` holds Ŵ of the potentials and then K̂ of the fields' kernels, by [mode,
        kernel].
        """
        of_potentials, of_kernels = np.split(transforms, [len(self.potentials)], axis=1)
        local = self.reaction - np.tensordot(k[:, None] * k[..., None], self.diffusion)
        if self.advection.any():
            local = local - 1j * np.tensordot(k, self.advection, 1)
        multipliers = self.fields.multipliers(k, of_kernels)
        forces = np.tensordot((k * k).sum(axis=1)[:, None] * of_potentials, self.couplings, 1)
        return np.asarray(self.fields.eliminate(local, self._operand_slopes, multipliers) - forces)


def _odd_axes(advection: Array, diffusion: Array) -> NDArray[np.bool_]:
    """Return by [axis, species] whether a symbol has a term that is odd in that component of k."""
    is_mixed = diffusion.any(axis=-1) & ~np.eye(len(diffusion), dtype=bool)[..., None]
    return np.asarray(advection.any(axis=-1) | is_mixed.any(axis=0) | is_mixed.any(axis=1))
