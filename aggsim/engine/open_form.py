"""The roles that extend the normal form: fields, a flow, variable diffusion and open sides.

    ∂ρ/∂t = div(ρ ψ (∇(W ∗ ρ) + ∇P + v − u)) + ΔΦ(ρ) + div(D∇ρ^m) + R

    u  Flow      D  VariableDiffusion      c  Fields, on which u, D, P, ψ and R may depend

A *state* is an array like the densities, with a further row for each field after the species. Every
coefficient takes one. Given the densities alone, it computes the fields itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from aggsim.arrays import Array, species_index
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.normal_form import Coefficient, Term
from aggsim.engine.symbol import Symbol
from aggsim.species import Mixture

# A function of the densities and t that returns the state: their cell means, and the fields'.
FieldEvaluator = Callable[[Array, float], Array]

# The kinds of boundary condition that a side can have for a species.
WALL, OPEN, VALUE, FLUX = "wall", "open", "value", "flux"


class GaussQuadrature(Protocol):
    """The two-point Gauss rule in each cell, which gives a function's means to fourth order."""

    def pad(self, cells: Array) -> Array:
        """Return a flat array with the given cell values, and with ghost cells."""

    def at_nodes(self, rho: Array, rows: Mixture) -> Array:
        """Return the values of such an array at the nodes, within the bounds of its `rows`."""

    def mean_over_nodes(self, values: Array) -> Array:
        """Return the cell means of values at the nodes."""


class EllipticEquation(NamedTuple):
    """The equation 0 = diffusion·Δc − decay·c + source of a field c."""

    row: int  # of c in a state
    diffusion: float
    decay: float
    source: Coefficient  # with one row


class Fields(Term, ABC):
    """Nonlocal functions of the densities, which the coefficients of other terms use."""

    names: tuple[str, ...]  # by which formulas know them
    rows: Mixture  # the bounds of each row of a state: the species, and then the fields
    is_linear: bool  # in the densities
    has_odd_kernel: bool  # as the force between two particles has
    elliptic_equations: Sequence[EllipticEquation] = ()  # each after those that its source uses

    @abstractmethod
    def evaluator(self, quadrature: GaussQuadrature | None, fft: Transforms) -> FieldEvaluator:
        """Return the function that adds the fields: of order 4 with a quadrature, else of 2."""

    @property
    @abstractmethod
    def evaluate(self) -> FieldEvaluator:
        """The evaluator of order 2, for a coefficient that is given the densities alone."""


class Flow(Term):
    """Advects the mass with a velocity u that depends on the state. A model has at most one."""

    components: Sequence[Coefficient]  # for each axis
    is_affine: bool  # whether the cell means of the state give those of u
    is_local: bool  # whether u depends on the local densities, so that waves are faster than u

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether no component of u depends on the coordinate of an axis."""
        return not any(one.varies_along(axis) for one in self.components)

    def add_to_symbol(self, symbol: Symbol) -> None:
        """Add the advection by u, and the advection matrix ρψ ∂u/∂ρ."""
        symbol.add_velocity(np.array([u(symbol.state, 0.0).ravel() for u in self.components]))
        weights = symbol.rho * symbol.mobility
        symbol.advection += [symbol.slopes(u.derivatives, weights) for u in self.components]


class Diffusivity(Protocol):
    """The coefficient D of one species along one axis. Its arrays have one row."""

    is_fixed: bool  # whether it depends on position alone

    def in_cells(self, state: Array, t: float) -> Array:
        """Return D in each cell."""

    def at_nodes(self, state: Array, t: float) -> Array:
        """Return D at the Gauss nodes."""

    def on_side(self, state: Array, t: float, axis: int, end: int, cells: Array) -> Array:
        """Return D on a side of the domain, given the state there and in all the cells."""

    def between_cells(self, cells: Array, t: float, axis: int) -> Array:
        """Return D on the n + 1 faces across an axis, given the state in the cells."""

    def derivatives(self, state: Array, t: float, by_fields: bool = False) -> Array:
        """Return the partial derivatives ∂D/∂ρ_t, by [t, cell…], as a `Coefficient` does."""

    def varies_along(self, axis: int) -> bool:
        """Whether D depends explicitly on the coordinate of an axis."""


class VariableDiffusion(Term):
    """Adds Fick's Σ ∂(D ∂ρ^m), or Itô's Σ ∂²(Dρ^m), to one species. The sum is over the axes."""

    species: int
    coefficients: Sequence[Diffusivity]  # for each axis
    exponent: float
    is_ito: bool
    depends_on_state: bool  # whether D depends on the densities or the fields
    limits_step = True

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether no D depends on the coordinate of an axis."""
        return not any(one.varies_along(axis) for one in self.coefficients)

    def power(self, state: Array, cell_axes: int) -> Array:
        """Return the species' ρ^m in one row, extended to negative ρ as an odd function."""
        rho: Array = state[species_index(slice(self.species, self.species + 1), cell_axes)]
        return rho if self.exponent == 1 else np.abs(rho) ** (self.exponent - 1) * rho

    def diffusivities(self, state: Array, t: float, axis: int, by_fields: bool = False) -> Array:
        """Return this species' row of the diffusion matrix along an axis, by [species, cell…]."""
        coefficient, rho = self.coefficients[axis], state[self.species]
        weight = self.power(state, rho.ndim) * self.is_ito
        row: Array = coefficient.derivatives(state, t, by_fields) * weight
        steepness = self.exponent * np.abs(rho) ** (self.exponent - 1)
        row[self.species] += coefficient.in_cells(state, t)[0] * steepness
        return row

    def add_to_symbol(self, symbol: Symbol) -> None:
        """Add this species' row of the diffusion matrix along each axis."""
        for axis, matrix in enumerate(symbol.axial_diffusion):
            matrix[self.species] += self.diffusivities(symbol.state, 0.0, axis, True).ravel()


class Side(ABC):
    """One side of the domain. Its arrays are like those of the cells, but one face thick."""

    name: str
    axis: int  # in array order
    end: int  # 0 for the lower, and 1 for the upper
    kinds: Sequence[str]  # of each species' boundary condition
    flux_depends_on_state: bool

    @abstractmethod
    def values(self, t: float) -> Array:
        """Return the Dirichlet data by [species, face…]; 0 for a species of another kind."""

    @abstractmethod
    def fluxes(self, state: Array, t: float) -> Array:
        """Return the given inflows by [species, face…]; 0 for a species of another kind."""


class Boundary(Term):
    """Lets mass through the sides. The sides that it does not list are walls or periodic."""

    sides: Sequence[Side]
    limits_step = True
