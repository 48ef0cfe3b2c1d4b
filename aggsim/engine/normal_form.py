"""The normal form of the equation, and the role that a term can take in it.

For each species s,

    ∂ρ/∂t = div(ρ ψ a(∇(W ∗ ρ) + ∇P + v)) + ΔΦ(ρ) + R.

    W  Interaction      v  Velocity      P  Pressure      ψ  Mobility
    a  Nonlinearity     Φ  Diffusion     R  Reaction

Mass moves against the field in the brackets, as in the paper's equation (1.1). A scheme knows these
roles and no particular term. Densities are by [species, cell…]; where a rate is worked out, axes
for a batch of states may come first. `open_form.py` has the further roles.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from aggsim.arrays import Array, Box
from aggsim.engine.convolution.kernel import Kernels, Pair


def weighted_sum(values: Array, weights: Array | None) -> float:
    """Return the sum of the values, each times its weight if there are any."""
    return float((values if weights is None else values * weights).sum())


class Pointwise(Protocol):
    """A function of the densities, the position and t, with a value for each species."""

    def __call__(self, rho: Array, t: float) -> Array:
        """Return its value in each cell."""

    def at_nodes(self, rho: Array, t: float) -> Array:
        """Return its values at Gauss's nodes, given the densities by [node, species, cell…]."""

    def slopes(self, rho: Array, t: float) -> Array:
        """Return its derivatives, by [species, the density that changes, cell…]."""

    def on_side(self, rho: Array, t: float, axis: int, end: int) -> Array:
        """Return its values on the lower (0) or upper (1) side, given the densities there."""


class PointwiseOnFaces(Pointwise, Protocol):
    """A pointwise function that can also be taken on the faces of the cells."""

    def on_faces(
        self, rho: Array, t: float, axis: int, side: int, flatten: Callable[[Array], Array]
    ) -> Array:
        """Return its values on the lower (0) or upper (1) faces of a flat range of cells."""


class Term:
    """What every term has. The defaults are those of a term that does nothing."""

    remedy = ""  # what to tell the user if the term makes the step collapse
    energy_name = ""  # the history's column for its part of the free energy, if it has one
    keeps_support = False  # whether mass gets no further than one cell in a stage
    bounds_step = False  # whether it does so by more than the speed that it adds
    is_even = False  # whether it is the same for a density that is mirrored at a wall
    is_smooth = False  # whether Fourier modes may take it at points, as it has no jump or kink

    def within(self, box: Box) -> Self:
        """Return the term on a part of the grid. Only one that `keeps_support` is asked."""
        return self

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """Return its free energy, as a weighted sum that still lacks the volume of a cell."""
        return 0.0

    def require_sound(self, rho: Array, t: float) -> None:
        """Raise InputError if the term has no meaning at a state that a run has reached."""

    def speed_limit(self, so_far: float, masses: Sequence[float]) -> float:
        """Return a speed that no density can exceed, given that of the terms before this one."""
        return so_far

    def stiffness(self, so_far: Array) -> Array:
        """Return how fast ripples of a few cells relax or grow, per unit of each density."""
        return so_far

    def longest_step(self, rho: Array, t: float, distance: float) -> float:
        """Return the step of the paper's scheme, which is meant to move mass by `distance`."""
        return math.inf


class Velocity(Term, ABC):
    """Adds a given field v to the velocity, whatever the density."""

    is_flow = False  # whether it may carry a density along, and not just gather it in wells

    @abstractmethod
    def on_faces(self, t: float) -> Sequence[Array]:
        """Return v_k on the n_k + 1 faces across each array axis k, by [species, face…]."""


class Nonlinearity(Term, ABC):
    """Turns the velocity that the other terms make into another."""

    keeps_support = True

    @abstractmethod
    def velocity(self, u: Array, rho: Array) -> Array:
        """Return a(u), in cells whose densities are `rho`."""


class Diffusion(Term, ABC):
    """Adds ΔΦ(ρ) to one species. Its arrays have no axis for the species."""

    species: int
    is_linear = False
    can_split = False  # whether it has `advance`; if not, the paper's scheme keeps it in the flux
    bounds_step = is_even = True

    @abstractmethod
    def potential(self, rho: Array) -> Array:
        """Return Φ(ρ), also for the slightly negative ρ that an implicit step may try."""

    @abstractmethod
    def diffusivity(self, rho: Array) -> Array:
        """Return Φ′(ρ)."""

    def largest_diffusivity(self, rho: Array) -> float:
        """Return a bound on Φ′ between 0 and these densities, which limits an explicit step."""
        return float(self.diffusivity(np.linspace(0, rho.max(), 17)).max())

    def advance(self, rho: Array, dt: float) -> Array:
        """Return the density after diffusion alone, for the splitting of the paper's scheme."""
        raise NotImplementedError


class Pressure(Term):
    """Adds ∇P(ρ) to the velocity. The pressures of several terms add up."""

    law: Pointwise


class Mobility(Term):
    """Multiplies the flux by ψ(ρ). A model has at most one."""

    law: PointwiseOnFaces


class Reaction(Term):
    """Adds R(ρ) to the rate. The reactions of several terms add up."""

    law: Pointwise
    may_jump = False  # as a density passes some value
    bounds_step = True


class Sum:
    """The sum of several pointwise functions."""

    def __init__(self, laws: Sequence[Pointwise]) -> None:
        self._laws = laws

    def __call__(self, rho: Array, t: float) -> Array:
        """Return the sum in each cell."""
        return np.asarray(np.add.reduce([law(rho, t) for law in self._laws]))

    def at_nodes(self, rho: Array, t: float) -> Array:
        """Return the sum at Gauss's nodes."""
        return np.asarray(np.add.reduce([law.at_nodes(rho, t) for law in self._laws]))

    def slopes(self, rho: Array, t: float) -> Array:
        """Return the sum of the derivatives."""
        return np.asarray(np.add.reduce([law.slopes(rho, t) for law in self._laws]))

    def on_side(self, rho: Array, t: float, axis: int, end: int) -> Array:
        """Return the sum on a side of the domain."""
        return np.asarray(np.add.reduce([law.on_side(rho, t, axis, end) for law in self._laws]))


def joint_law(terms: Sequence[Term], role: type[Pressure | Reaction]) -> Pointwise | None:
    """Return the sum of the laws of the terms that have a role, or None if none has."""
    laws = [term.law for term in terms if isinstance(term, role)]
    return Sum(laws) if len(laws) > 1 else next(iter(laws), None)


class Interaction(Term):
    """Adds Σ_t ∇W_st ∗ ρ_t. It joins all cells, so each scheme convolves in its own way."""

    keeps_support = is_smooth = True

    def __init__(
        self,
        kernels: Kernels,
        smooth_kernels: Callable[[], Kernels],
        spacing: tuple[float, ...],
        is_sampled: bool = False,
    ) -> None:
        """Take the kernel of each pair of species.

        `smooth_kernels` makes those of the fourth order, which are too dear to make unasked.
        `is_sampled` says that the kernels hold W at points, and not its means over cells.
        """
        self.kernels, self.smooth_kernels = kernels, smooth_kernels
        self._spacing, self.is_sampled = spacing, is_sampled
        self._last: tuple[tuple[int, ...], Interaction] | None = None

    def within(self, box: Box) -> "Interaction":
        """Return the interaction with its kernels cut to the offsets that occur within a box."""
        reach = tuple(side.stop - side.start - 1 for side in box)
        if self._last is None or self._last[0] != reach:
            kernels = {pair: kernel.within(reach) for pair, kernel in self.kernels.items()}
            self._last = reach, Interaction(kernels, self.smooth_kernels, self._spacing)
        return self._last[1]

    @cached_property
    def _longest_gradients(self) -> dict[Pair, float]:
        volume = float(np.prod(self._spacing))
        return {pair: kernel.longest_force() / volume for pair, kernel in self.kernels.items()}

    def speed_limit(self, so_far: float, masses: Sequence[float]) -> float:
        """Add to a speed limit the largest Σ_t mass_t × max|∇W_st| of any species s."""
        speeds = [0.0] * len(masses)
        for (feels, felt), gradient in self._longest_gradients.items():
            speeds[feels] += masses[felt] * gradient
        return so_far + max(speeds)

    def stiffness(self, so_far: Array) -> Array:
        """Add to each species' stiffness the largest of the kernels through which it is felt."""
        own = np.zeros_like(so_far)
        for (_, felt), kernel in self.kernels.items():
            own[felt] = max(own[felt], kernel.stiffness(self._spacing))
        return so_far + own
