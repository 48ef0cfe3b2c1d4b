"""The species of a model: the bounds on their values, their scales, and what they conserve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aggsim.arrays import Array, Mask
from aggsim.names import L1_NORM_COLUMN, TOTAL


@dataclass(frozen=True)
class Species:
    """One unknown function of the model. A lone species without a name of its own is `rho`."""

    name: str
    is_density: bool = True  # whether ρ ≥ 0; if not, the user has declared it `signed`
    reacts: bool = False  # whether a reaction can change its mass
    exchanges: bool = False  # whether its mass can cross the boundary
    initial_mass: float = 1.0  # ∫|ρ| at t = 0
    scale: float = 1.0  # the mean of |ρ| at t = 0; for an absent species, the largest such mean

    @property
    def conserves_mass(self) -> bool:
        """Whether ∫ρ is constant in time."""
        return not (self.reacts or self.exchanges)

    @property
    def lower_bound(self) -> float:
        """The least value that the species can take."""
        return 0.0 if self.is_density else -np.inf

    @property
    def norm_column(self) -> str:
        """The history's column for its L1 norm ∫|ρ|, which for a density is the mass."""
        return self.column("mass" if self.is_density else L1_NORM_COLUMN)

    def column(self, quantity: str) -> str:
        """Return the name of the history's column for one of this species' quantities."""
        return quantity if self.name == TOTAL else f"{quantity}_{self.name}"


class Mixture(tuple[Species, ...]):
    """All the species of a model, in the order of the rows of its arrays."""

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names that the user has given; there are none for a lone `rho`."""
        return tuple(one.name for one in self if one.name != TOTAL)

    @cached_property
    def is_density(self) -> Mask:
        """Whether each species is non-negative."""
        return np.array([one.is_density for one in self])

    @cached_property
    def all_densities(self) -> bool:
        """Whether every species is non-negative."""
        return bool(self.is_density.all())

    @cached_property
    def lower_bounds(self) -> Array:
        """The least value of each species: 0 or −∞."""
        return np.array([one.lower_bound for one in self])

    @cached_property
    def initial_masses(self) -> tuple[float, ...]:
        """Each species' ∫|ρ| at t = 0."""
        return tuple(one.initial_mass for one in self)

    @cached_property
    def scales(self) -> Array:
        """A typical |ρ| of each species, which is never 0."""
        return np.array([one.scale for one in self])

    def clip(self, rho: Array, cell_axes: int, out: Array | None = None) -> Array:
        """Return values by [..., species, cell…], with each raised to its species' lower bound."""
        bounds = 0 if self.all_densities else self.lower_bounds.reshape(-1, *[1] * cell_axes)
        return np.maximum(rho, bounds, out=out)

    def magnitude(self, rho: Array) -> Array:
        """Return |ρ| for values within their bounds, which for densities takes no work."""
        return rho if self.all_densities else np.abs(rho)
