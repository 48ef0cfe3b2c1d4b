"""What the engine is given: the equation on a grid, and the method to solve it with."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from aggsim.arrays import Array, Box
from aggsim.engine.normal_form import (
    Diffusion,
    Interaction,
    Mobility,
    Pointwise,
    PointwiseOnFaces,
    Pressure,
    Reaction,
    Term,
    joint_law,
)
from aggsim.engine.open_form import WALL, Boundary, Fields, Flow, Side, UnevenDiffusion

Role = TypeVar("Role", bound=Term)


class Landmarks(Protocol):
    """The times at which a model's formulas switch or turn."""

    has_switches: bool

    def next_switch(self, start: float, end: float) -> float | None:
        """Return the first time between two others at which a formula jumps or has a kink."""

    def next_landmark(self, start: float, end: float) -> float | None:
        """Return the first switch between two times, or a peak or a dip that comes before it."""


class ClearSide(NamedTuple):
    """A wall that some species do not touch at the start."""

    axis: int
    side: int  # 0 for the lower, and 1 for the upper
    species: Array  # 1 for those, and 0 for the others


@dataclass(frozen=True)
class Model:
    """The equation on a grid: its cells, its species and its terms.

    `centers`, `spacing` and `periodic` have an entry for each array axis.
    """

    centers: tuple[Array, ...]
    spacing: tuple[float, ...]
    periodic: tuple[bool, ...]
    cells: int  # in the whole domain, of which this model may be a part
    initial_masses: tuple[float, ...]  # one for each species; ∫|ρ| for a signed one
    names: tuple[str, ...]  # of the species, if they have any
    terms: tuple[Term, ...]
    timetable: Landmarks | None = None  # if any term depends on t
    clear_sides: tuple[ClearSide, ...] = ()
    coarsening: float = 1.0  # of the cells, in a run that serves to estimate another's error
    signed: tuple[bool, ...] = ()  # whether each species may be negative; empty if none may
    reacting: tuple[bool, ...] = ()  # whether each has a reaction; empty stands for all or none

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each array axis."""
        return tuple(len(axis) for axis in self.centers)

    @cached_property
    def volume(self) -> float:
        """The volume of one cell."""
        return math.prod(self.spacing)

    @cached_property
    def pressure(self) -> Pointwise | None:
        """The pressure P, summed over the terms that add to it; None if there is none."""
        return joint_law(self.terms, Pressure)

    @cached_property
    def mobility(self) -> PointwiseOnFaces | None:
        """The mobility ψ, or None if no term sets it."""
        return next((term.law for term in self.in_role(Mobility)), None)

    @cached_property
    def reaction(self) -> Pointwise | None:
        """The reaction R, summed over the terms that add to it; None if there is none."""
        return joint_law(self.terms, Reaction)

    @cached_property
    def diffusions(self) -> list[Diffusion]:
        """The terms that diffuse a species."""
        return self.in_role(Diffusion)

    @cached_property
    def linear_diffusivities(self) -> Array:
        """Each species' D, summed over its linear diffusions, by [species]."""
        sums = np.zeros(len(self.initial_masses))
        for term in self.diffusions:
            if term.is_linear:
                sums[term.species] += float(term.diffusivity(np.ones(())))
        return sums

    @cached_property
    def uneven(self) -> list[UnevenDiffusion]:
        """The terms that diffuse a species with a D that is not just one number."""
        return self.in_role(UnevenDiffusion)

    @cached_property
    def flow(self) -> Flow | None:
        """The flow u that depends on the state, or None if there is none."""
        return next(iter(self.in_role(Flow)), None)

    @cached_property
    def fields(self) -> Fields | None:
        """The nonlocal fields that the laws use, or None if they use none."""
        return next(iter(self.in_role(Fields)), None)

    @cached_property
    def sides(self) -> list[Side]:
        """The sides of the domain that are not walls for every species."""
        return [side for term in self.in_role(Boundary) for side in term.sides]

    @cached_property
    def exchanges(self) -> tuple[bool, ...]:
        """Whether each species can gain or lose mass through a side."""
        species = range(len(self.initial_masses))
        return tuple(any(side.kinds[index] != WALL for side in self.sides) for index in species)

    @cached_property
    def reacts(self) -> Array:
        """For each species, 1 if a reaction may change its mass, and else 0."""
        return np.array(self.reacting or [bool(self.reaction)] * len(self.initial_masses), float)

    @cached_property
    def is_nonlocal(self) -> bool:
        """Whether the rate in a cell depends on distant cells, through W or a field."""
        return bool(self.fields or self.in_role(Interaction))

    @cached_property
    def floor(self) -> Array:
        """The least value of each species: 0 for a density, and −∞ for a signed species."""
        return np.where(self.signed or [False] * len(self.initial_masses), -np.inf, 0.0)

    def clipped(self, rho: Array, out: Array | None = None) -> Array:
        """Return values by [state…, species, cell…], with the negative densities raised to 0."""
        floor = self.floor.reshape(-1, *[1] * len(self.shape)) if self.signed else 0
        return np.maximum(rho, floor, out=out)

    def sizes(self, rho: Array) -> Array:
        """Return |ρ|, which takes no work unless a species is signed."""
        return np.abs(rho) if self.signed else rho

    def largest_diffusivity(self, rho: Array) -> float:
        """Return a bound on Φ′ of any species, whose terms add up."""
        sums = [0.0] * len(rho)
        for term in self.diffusions:
            sums[term.species] += term.largest_diffusivity(self.sizes(rho[term.species]))
        return max(sums)

    def in_role(self, role: type[Role]) -> list[Role]:
        """Return the terms that have a role."""
        return [term for term in self.terms if isinstance(term, role)]

    def within(self, box: Box) -> "Model":
        """Return the same equation on a box of the grid's cells."""
        centers = tuple(axis[side] for axis, side in zip(self.centers, box, strict=True))
        terms = tuple(term.within(box) for term in self.terms)
        return dataclasses.replace(self, centers=centers, terms=terms)

    def masses(self, cells: Array) -> Sequence[float]:
        """Return each species' mass, for densities by [species, cell…].

        If all are conserved the initial masses are returned. A signed species has ∫|ρ|.
        """
        if not (self.reaction or self.sides or self.signed):
            return self.initial_masses
        return [float(rho.sum()) * self.volume for rho in self.sizes(cells)]

    def mean_densities(self, masses: Sequence[float]) -> Array:
        """Return each species' mass over the volume of the whole domain, by [species, 1]."""
        return np.array([[mass / (self.volume * self.cells)] for mass in masses])

    @cached_property
    def first_densities(self) -> Array:
        """Each species' initial mean density, by [species]. An absent one takes the largest."""
        means = self.mean_densities(self.initial_masses)[:, 0]
        return np.where(means > 0, means, means.max() or 1.0)

    def lipschitz_speed(self, masses: Sequence[float]) -> float:
        """Return a bound on the speed |a| that holds for every density with these masses."""
        speed = 0.0
        for term in self.terms:
            speed = term.speed_limit(speed, masses)
        return speed


@dataclass(frozen=True)
class Method:
    """The numerical choices of a run: the scheme in space, the integrator and the CFL number."""

    order: int
    flux: str
    limiter: str
    integrator: str
    cfl: float
    wave_speed: float | None  # None is adaptive
    ssp_coefficient: float  # the Euler steps that one of the integrator's steps is worth
    # The paper's scheme keeps its bits: it splits diffusion off, and sets steps by fixed rules.
    is_paper: bool = False
    # `scheme: paper` does so also with implicit steps, which those rules do not know.
    keeps_bits: bool = False
    allows_modes: bool = True  # whether order 4 may begin in Fourier modes
    hand_over_at: float | None = None  # when order 4 gives way, in place of when ρ is sharp
