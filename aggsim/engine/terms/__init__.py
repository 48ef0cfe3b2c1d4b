"""The terms of the equation, one to a file. A term takes a role, and schemes know roles alone.

Densities are by [species, cell…]. Where a rate is worked out, axes for a batch may come first.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol, Self

import numpy as np

from aggsim.grid import Array, Box


def weighted_sum(values: Array, weights: Array | None) -> float:
    return float((values if weights is None else values * weights).sum())


class Pointwise(Protocol):
    """A function of the densities at a point, with a value for each species."""

    depends_on_position: bool

    def __call__(self, rho: Array, t: float) -> Array:
        """Return its value in each cell."""

    def at_nodes(self, rho: Array, t: float) -> Array:
        """Return its values at Gauss's nodes, given the densities by [node, species, cell…]."""

    def on_faces(
        self, rho: Array, t: float, axis: int, side: int, flatten: Callable[[Array], Array]
    ) -> Array:
        """Return its values on the lower (0) or upper (1) faces of a flat range of cells."""

    def slopes(self, rho: Array, t: float) -> Array:
        """By [species, the density that changes, cell…]."""


class Term:
    remedy = ""  # if its bound on the step collapses
    energy_name = ""  # of its part of the free energy, if it has one
    keeps_mass = True
    keeps_support = True  # mass gets no further than one cell in a stage
    bounds_step = False  # by more than the speed that it adds
    is_even = False  # the same for a density that is mirrored at a wall

    def within(self, box: Box) -> Self:
        """The term on a part of the grid."""
        return self

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """A weighted sum over the cells, still to be multiplied by the volume of one."""
        return 0.0

    def speed_limit(self, so_far: float, masses: Sequence[float]) -> float:
        """A speed that no density can exceed, given that of the terms before this one."""
        return so_far

    def stiffness(self, so_far: Array) -> Array:
        """How fast ripples of a few cells relax or grow, per unit of each species' density."""
        return so_far

    def longest_step(self, rho: Array, t: float, distance: float) -> float:
        """The rule of the paper's scheme, where mass is meant to move by `distance` in a step."""
        return math.inf


class Field(Term, ABC):
    """Adds to the velocity a, whatever the density."""

    @abstractmethod
    def on_faces(self, t: float) -> Sequence[Array]:
        """For each axis k, a_k on the n_k + 1 faces across it."""


class Response(Term, ABC):
    """Turns the velocity that the other terms make into another."""

    @abstractmethod
    def velocity(self, u: Array, rho: Array) -> Array: ...


class Spreading(Term, ABC):
    """Adds ΔΦ(ρ) to one species, and can advance that alone over any time."""

    species: int
    is_linear: bool
    keeps_support = False
    bounds_step = True

    @abstractmethod
    def potential(self, rho: Array) -> Array:
        """Φ."""

    @abstractmethod
    def diffusivity(self, rho: Array) -> Array:
        """Φ′."""

    @abstractmethod
    def advance(self, rho: Array, dt: float) -> Array: ...


class Pushing(Term):
    """Adds ∇P(ρ) to the velocity."""

    law: Pointwise
    keeps_support = False


class Hindering(Term):
    """Multiplies the flux by ψ(ρ)."""

    law: Pointwise


class Source(Term, ABC):
    """Adds or takes mass on the spot."""

    keeps_mass = False
    keeps_support = False
    bounds_step = True

    @abstractmethod
    def rate(self, rho: Array, t: float) -> Array: ...

    def rate_at_nodes(self, rho: Array, t: float) -> Array:
        """Return the rate at Gauss's nodes, given the densities by [node, species, cell…]."""
        return self.rate(rho, t)

    def slopes(self, rho: Array, t: float) -> Array:
        """Of the rate, as in `Pointwise`. They keep a step from passing over fast growth."""
        return np.zeros((len(rho), *rho.shape))
