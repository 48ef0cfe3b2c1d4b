"""The normal form of the equation, and the role that a term can take in it.

For each species s,

    ∂ρ/∂t = div(ρ ψ a(∇(W ∗ ρ) + ∇P + v)) + ΔΦ(ρ) + R.

    W  Interaction      v  Velocity      P  Pressure      ψ  Mobility
    a  Nonlinearity     Φ  Diffusion     R  Reaction

Mass moves against the field in the brackets, as in the paper's equation (1.1). A scheme knows these
roles and no particular term. Densities are by [species, cell…]; where a rate is evaluated, axes for
a batch of states may come first. Axes of space are in array order. `open_form.py` adds roles.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from aggsim.arrays import Array, Box, flat_by_species
from aggsim.engine.convolution.kernel import Kernels, Pair
from aggsim.engine.symbol import Symbol

# A velocity is constant along an axis if it varies by less than this fraction of its maximum, which
# is the error of the quadratures that put formulas on the mesh.
CONSTANT_VELOCITY_RTOL = 1e-9


def weighted_sum(values: Array, weights: Array | None) -> float:
    """Return the sum of the values, each times its quadrature weight if there are any."""
    return float((values if weights is None else values * weights).sum())


class Coefficient(Protocol):
    """A pointwise function of the state, the position and t, with a value for each species."""

    depends_on_time: bool

    def __call__(self, rho: Array, t: float) -> Array:
        """Return its value in each cell."""

    def at_nodes(self, rho: Array, t: float) -> Array:
        """Return its values at the Gauss nodes, given the densities by [node, species, cell…]."""

    def derivatives(self, rho: Array, t: float, by_fields: bool = False) -> Array:
        """Return its partial derivatives ∂f_s/∂ρ_t, by [s, t, cell…].

        With `by_fields` it is given a whole state, and t runs over the rows of the fields too.
        """

    def on_side(self, rho: Array, t: float, axis: int, end: int) -> Array:
        """Return its values on the lower (0) or upper (1) side, given the densities there."""

    def varies_along(self, axis: int) -> bool:
        """Whether it depends explicitly on the coordinate of an axis."""


class FaceCoefficient(Coefficient, Protocol):
    """A coefficient that can also be evaluated on the faces of the cells."""

    def on_faces(
        self, rho: Array, t: float, axis: int, side: int, flatten: Callable[[Array], Array]
    ) -> Array:
        """Return its values on the lower (0) or upper (1) faces of a flat range of cells."""


class Term:
    """One term of the equation on a mesh. The defaults promise nothing, and add nothing."""

    remedy = ""  # what to tell the user if the term makes the step size collapse
    energy_name = ""  # the history's column for its part of the free energy, if it has one
    is_smooth = False  # whether it has no jump or kink, as the spectral scheme requires
    is_mirror_symmetric = False  # whether it commutes with a reflection at any wall
    allows_window = False  # whether it spreads the support by at most one cell in a stage
    limits_step = False  # whether it restricts the step size by more than the speed that it adds

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether the term commutes with shifts along an axis, for a state clear of the sides."""
        return False

    def source(self) -> Coefficient | None:
        """Return what it adds to ∂ρ/∂t beside a flux, and so to the rate of a uniform state."""
        return None

    def add_to_symbol(self, symbol: Symbol) -> None:
        """Add its part to the Fourier symbol at a uniform state. Every local role does so."""
        raise NotImplementedError

    def within(self, box: Box) -> Self:
        """Return the term on a box of the mesh's cells. Only one that `allows_window` is asked."""
        return self

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """Return its free energy, as the sum over the cells with these quadrature weights."""
        return 0.0

    def check_state(self, rho: Array, t: float) -> None:
        """Raise InputError if the term is undefined at a state that a run has reached."""

    def speed_bound(self, previous: float, masses: Sequence[float]) -> float:
        """Return a bound on |a| for any densities, given the bound for the `previous` terms."""
        return previous

    def stiffness(self, previous: Array) -> Array:
        """Return the rate of the highest modes per unit of each density, given that so far."""
        return previous

    def max_step(self, rho: Array, t: float, distance: float) -> float:
        """Return its bound on a step of the paper's scheme, which moves mass by `distance`."""
        return math.inf


class Velocity(Term, ABC):
    """Adds a given field v to the velocity, whatever the density."""

    is_advective = False  # whether it may transport a profile, and not just gather it in wells

    @abstractmethod
    def on_faces(self, t: float) -> Sequence[Array]:
        """Return v_k on the n_k + 1 faces across each axis k, by [species, face…]."""

    def potential_slopes(self, t: float) -> Sequence[Array]:
        """Return v on the faces as difference quotients of the term's potential, if it has one."""
        return self.on_faces(t)

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether v is constant along an axis at t = 0."""
        return all(
            np.ptp(v, axis + 1).max() <= CONSTANT_VELOCITY_RTOL * np.abs(v).max()
            for v in self.on_faces(0.0)
        )

    def add_to_symbol(self, symbol: Symbol) -> None:
        """Add the advection by −v."""
        symbol.add_velocity(-np.array([flat_by_species(v)[:, 0] for v in self.on_faces(0.0)]))


class Nonlinearity(Term, ABC):
    """Replaces the velocity u of the other terms by a function a(u)."""

    allows_window = True

    @abstractmethod
    def velocity(self, u: Array, rho: Array) -> Array:
        """Return a(u), in cells whose densities are `rho`."""

    def is_translation_invariant(self, axis: int) -> bool:
        """Return True, as a does not depend on position."""
        return True


class Diffusion(Term, ABC):
    """Adds ΔΦ(ρ) to one species. Its arrays have no axis for the species."""

    species: int
    is_linear = False
    can_split = False  # whether it has `advance`; if not, the paper's scheme keeps it in the flux
    limits_step = is_mirror_symmetric = True

    @abstractmethod
    def potential(self, rho: Array) -> Array:
        """Return Φ(ρ), also for the slightly negative ρ that an implicit step may try."""

    @abstractmethod
    def diffusivity(self, rho: Array) -> Array:
        """Return Φ′(ρ)."""

    def largest_diffusivity(self, rho: Array) -> float:
        """Return a bound on Φ′ between 0 and these densities, which limits an explicit step."""
        return float(self.diffusivity(np.linspace(0, rho.max(), 17)).max())

    def enthalpy(self, rho: Array) -> Array:
        """Return H′(ρ) = ∫ Φ′(ρ)/ρ dρ of a nonlinear diffusion, for the well-balanced flux."""
        raise NotImplementedError

    def advance(self, rho: Array, dt: float) -> Array:
        """Return the density after diffusion alone, for the operator splitting of the paper."""
        raise NotImplementedError

    def is_translation_invariant(self, axis: int) -> bool:
        """Return True, as Φ does not depend on position."""
        return True

    def add_to_symbol(self, symbol: Symbol) -> None:
        """Add the diffusion coefficient Φ′(ρ)."""
        own = self.species
        symbol.axial_diffusion[:, own, own] += self.diffusivity(symbol.rho[own])


class PointwiseTerm(Term):
    """A term that one coefficient defines."""

    coefficient: Coefficient

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether the coefficient does not depend on the coordinate of an axis."""
        return not self.coefficient.varies_along(axis)


class Pressure(PointwiseTerm):
    """Adds ∇P(ρ) to the velocity. The pressures of several terms add up."""

    def add_to_symbol(self, symbol: Symbol) -> None:
        """Add the diffusion matrix ρψ ∂P/∂ρ."""
        weights = symbol.rho * symbol.mobility
        symbol.axial_diffusion += symbol.slopes(self.coefficient.derivatives, weights)


class Mobility(PointwiseTerm):
    """Multiplies the flux by ψ(ρ). A model has at most one."""

    coefficient: FaceCoefficient

    def add_to_symbol(self, symbol: Symbol) -> None:
        """Add the advection matrix uρ ∂ψ/∂ρ, for the velocity u that the other terms have added."""
        weights = symbol.rho * symbol.velocity.any(axis=0)
        slopes = symbol.slopes(self.coefficient.derivatives, weights)
        symbol.advection += symbol.velocity[..., None] * slopes


class Reaction(PointwiseTerm):
    """Adds R(ρ) to the rate. The reactions of several terms add up."""

    is_discontinuous = False  # whether R may jump as a density passes some value
    limits_step = True

    def source(self) -> Coefficient:
        """Return R."""
        return self.coefficient

    def add_to_symbol(self, symbol: Symbol) -> None:
        """Add the Jacobian ∂R/∂ρ."""
        symbol.reaction += symbol.slopes(self.coefficient.derivatives, np.ones_like(symbol.rho))


class CoefficientSum:
    """The sum of several coefficients, which is a `Coefficient` too."""

    def __init__(self, parts: Sequence[Coefficient]) -> None:
        self._parts, self.depends_on_time = parts, any(one.depends_on_time for one in parts)

    def __call__(self, rho: Array, t: float) -> Array:
        """Return the sum in each cell."""
        return np.asarray(np.add.reduce([one(rho, t) for one in self._parts]))

    def at_nodes(self, rho: Array, t: float) -> Array:
        """Return the sum at the Gauss nodes."""
        return np.asarray(np.add.reduce([one.at_nodes(rho, t) for one in self._parts]))

    def derivatives(self, rho: Array, t: float, by_fields: bool = False) -> Array:
        """Return the sum of the partial derivatives."""
        parts = [one.derivatives(rho, t, by_fields) for one in self._parts]
        return np.asarray(np.add.reduce(parts))

    def on_side(self, rho: Array, t: float, axis: int, end: int) -> Array:
        """Return the sum on a side of the domain."""
        return np.asarray(np.add.reduce([one.on_side(rho, t, axis, end) for one in self._parts]))

    def varies_along(self, axis: int) -> bool:
        """Whether any part depends on the coordinate of an axis."""
        return any(one.varies_along(axis) for one in self._parts)


def total_coefficient(terms: Sequence[Term], role: type[PointwiseTerm]) -> Coefficient | None:
    """Return the sum of the coefficients of the terms that have a role, or None if none has."""
    parts = [term.coefficient for term in terms if isinstance(term, role)]
    return CoefficientSum(parts) if len(parts) > 1 else next(iter(parts), None)


class Interaction(Term):
    """Adds Σ_t ∇W_st ∗ ρ_t. It couples all cells, so each scheme convolves in its own way."""

    allows_window = is_smooth = True

    def __init__(
        self, kernels: Kernels, smooth_kernels: Callable[[], Kernels], is_sampled: bool = False
    ) -> None:
        """Take the kernel of each pair of species.

        `smooth_kernels` makes those of order 4 on demand, as they are expensive. `is_sampled` says
        that the kernels hold point values of W, and not its cell means.
        """
        self.kernels, self.smooth_kernels, self.is_sampled = kernels, smooth_kernels, is_sampled
        self._last: tuple[tuple[int, ...], Interaction] | None = None

    def is_translation_invariant(self, axis: int) -> bool:
        """Return True, as a convolution commutes with shifts."""
        return True

    def within(self, box: Box) -> "Interaction":
        """Return the interaction with its kernels cut to the offsets that occur within a box."""
        reach = tuple(side.stop - side.start - 1 for side in box)
        if self._last is None or self._last[0] != reach:
            kernels = {pair: kernel.within(reach) for pair, kernel in self.kernels.items()}
            self._last = reach, Interaction(kernels, self.smooth_kernels)
        return self._last[1]

    @cached_property
    def _lipschitz_constants(self) -> dict[Pair, float]:
        return {pair: kernel.lipschitz_constant() for pair, kernel in self.kernels.items()}

    def speed_bound(self, previous: float, masses: Sequence[float]) -> float:
        """Add to a bound on the speed the largest Σ_t mass_t × max|∇W_st| of any species s."""
        speeds = [0.0] * len(masses)
        for (target, source), gradient in self._lipschitz_constants.items():
            speeds[target] += masses[source] * gradient
        return previous + max(speeds)

    def stiffness(self, previous: Array) -> Array:
        """Add to each species' stiffness the largest of the kernels by which it acts on any."""
        own = np.zeros_like(previous)
        for (_, source), kernel in self.kernels.items():
            own[source] = max(own[source], kernel.stiffness())
        return previous + own
