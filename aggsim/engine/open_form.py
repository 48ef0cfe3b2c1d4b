"""The roles that extend the normal form: fields, a flow, uneven diffusion and open sides.

    ∂ρ/∂t = div(ρ ψ (∇(W ∗ ρ) + ∇P + v − u)) + ΔΦ(ρ) + div(D∇ρ^m) + R

    u  Flow      D  UnevenDiffusion      c  Fields, on which u, D, P, ψ and R may depend

A state is an array like the densities, with a further row for each field after the species. Every
law takes one. Given the densities alone, it works out the fields itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from aggsim.arrays import Array, of_species
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.normal_form import Pointwise, Term

# The function that turns the cell means of the densities at a time into those of a state.
Completion = Callable[[Array, float], Array]

# The kinds of rule that a side can have for a species.
WALL, OPEN, VALUE, FLUX = "wall", "open", "value", "flux"


class Nodes(Protocol):
    """A layout that can take a function of the state at Gauss's nodes, for its cell means."""

    def field(self, cells: Array) -> Array:
        """Return a flat field with the given cell values."""

    def at_nodes(self, rho: Array, signed: Sequence[bool] = ()) -> Array:
        """Return the values of a field at the nodes."""

    def mean_over_nodes(self, values: Array) -> Array:
        """Return the cell means of values at the nodes."""


class Fields(Term, ABC):
    """Nonlocal functions of the densities, which the laws of other terms use."""

    names: tuple[str, ...]  # by which formulas know them
    signed: tuple[bool, ...]  # whether each row of a state may be negative
    is_linear: bool  # in the densities
    has_force: bool  # whether some kernel is odd, as the force between two particles is

    @abstractmethod
    def completion(self, layout: Nodes | None, fft: Transforms) -> Completion:
        """Return the completion of a scheme: to fourth order with its layout, else to second."""

    @property
    @abstractmethod
    def complete(self) -> Completion:
        """The completion to second order, for a law that is given the densities alone."""


class Flow(Term):
    """Carries the mass with a velocity u that depends on the state. A model has one at most."""

    laws: Sequence[Pointwise]  # for each array axis
    is_affine: bool  # whether the cell means of the state give those of u
    is_local: bool  # whether u depends on the densities on the spot, so that waves outrun it


class Diffusivity(Protocol):
    """The coefficient D of one species along one axis. Its arrays have one row."""

    is_fixed: bool  # whether it depends on position alone

    def in_cells(self, state: Array, t: float) -> Array:
        """Return D in each cell."""

    def at_nodes(self, state: Array, t: float) -> Array:
        """Return D at Gauss's nodes."""

    def on_side(self, state: Array, t: float, axis: int, end: int) -> Array:
        """Return D on a side of the domain, given the state there."""

    def between_cells(self, state: Array, t: float, axis: int) -> Array:
        """Return D on the n + 1 faces across an array axis, given the state on them."""

    def slopes(self, state: Array, t: float) -> Array:
        """Return the derivatives of D, by [the density that changes, cell…]."""


class UnevenDiffusion(Term):
    """Adds Fick's Σ ∂(D ∂ρ^m), or Itô's Σ ∂²(Dρ^m), to one species. The sum is over the axes."""

    species: int
    coefficients: Sequence[Diffusivity]  # for each array axis
    exponent: float
    is_ito: bool
    takes_state: bool  # whether D depends on the densities or the fields
    bounds_step = True

    def power(self, state: Array, cell_axes: int) -> Array:
        """Return the species' ρ^m in one row, extended to negative ρ as an odd function."""
        rho: Array = state[of_species(slice(self.species, self.species + 1), cell_axes)]
        return rho if self.exponent == 1 else np.abs(rho) ** (self.exponent - 1) * rho

    def diffusivities(self, state: Array, t: float, axis: int) -> Array:
        """Return how the slope of each density drives the species along an axis.

        The result is by [the density that has the slope, cell…].
        """
        coefficient, rho = self.coefficients[axis], state[self.species]
        row: Array = coefficient.slopes(state, t) * (self.power(state, rho.ndim) * self.is_ito)
        steepness = self.exponent * np.abs(rho) ** (self.exponent - 1)
        row[self.species] += coefficient.in_cells(state, t)[0] * steepness
        return row


class Side(ABC):
    """One side of the domain. Its arrays are like those of the cells, but one face thick."""

    name: str
    axis: int  # in array order
    end: int  # 0 for the lower, and 1 for the upper
    kinds: Sequence[str]  # of each species' rule
    flux_takes_state: bool

    @abstractmethod
    def values(self, t: float) -> Array:
        """Return the given densities by [species, face…]; 0 for a species with another rule."""

    @abstractmethod
    def fluxes(self, state: Array, t: float) -> Array:
        """Return the given inflows by [species, face…]; 0 for a species with another rule."""


class Boundary(Term):
    """Lets mass through the sides. The sides that it does not list are walls or periodic."""

    sides: Sequence[Side]
    bounds_step = True
