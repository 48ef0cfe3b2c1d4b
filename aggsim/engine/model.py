"""The equation on a mesh, before any scheme has discretised it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from aggsim.arrays import Array, Box
from aggsim.engine.normal_form import (
    Coefficient,
    Diffusion,
    FaceCoefficient,
    Interaction,
    Mobility,
    Pressure,
    Reaction,
    Term,
    total_coefficient,
)
from aggsim.engine.open_form import Boundary, Fields, Flow, Side, VariableDiffusion
from aggsim.mesh import Mesh
from aggsim.species import Mixture

Role = TypeVar("Role", bound=Term)


class Breakpoints(Protocol):
    """The times that no step may pass: where a formula in t has a jump, a kink or an extremum."""

    has_discontinuities: bool

    def next_discontinuity(self, start: float, end: float) -> float | None:
        """Return the first time between two others at which a formula has a jump or a kink."""

    def next_breakpoint(self, start: float, end: float) -> float | None:
        """Return the first discontinuity between two times, or an extremum that comes before it."""


class UntouchedWall(NamedTuple):
    """A wall that some species do not touch at the start, and so may not be meant to meet."""

    axis: int  # in array order
    side: int  # 0 for the lower, and 1 for the upper
    species: Array  # 1 for those species, and 0 for the others


@dataclass(frozen=True)
class Model:
    """The equation: its mesh, its species, and its terms, which it looks up by their roles."""

    mesh: Mesh
    species: Mixture
    terms: tuple[Term, ...]
    domain_cells: int  # in the whole domain, of which `mesh` may be a window
    breakpoints: Breakpoints | None = None  # if any term depends on t
    untouched_walls: tuple[UntouchedWall, ...] = ()

    @cached_property
    def pressure(self) -> Coefficient | None:
        """The pressure P, summed over the terms that add to it; None if there is none."""
        return total_coefficient(self.terms, Pressure)

    @cached_property
    def mobility(self) -> FaceCoefficient | None:
        """The mobility ψ, or None if no term sets it."""
        return next((term.coefficient for term in self.in_role(Mobility)), None)

    @cached_property
    def reaction(self) -> Coefficient | None:
        """The reaction R, summed over the terms that add to it; None if there is none."""
        return total_coefficient(self.terms, Reaction)

    @cached_property
    def diffusions(self) -> list[Diffusion]:
        """The terms of the form ΔΦ(ρ)."""
        return self.in_role(Diffusion)

    @cached_property
    def linear_diffusivities(self) -> Array:
        """Each species' D, summed over its linear diffusions, by [species]."""
        sums = np.zeros(len(self.species))
        for term in self.diffusions:
            if term.is_linear:
                sums[term.species] += float(term.diffusivity(np.ones(())))
        return sums

    @cached_property
    def variable_diffusions(self) -> list[VariableDiffusion]:
        """The diffusions whose D is a formula, or differs from axis to axis."""
        return self.in_role(VariableDiffusion)

    @cached_property
    def flow(self) -> Flow | None:
        """The flow u that depends on the state, or None if there is none."""
        return next(iter(self.in_role(Flow)), None)

    @cached_property
    def fields(self) -> Fields | None:
        """The nonlocal fields that the coefficients use, or None if they use none."""
        return next(iter(self.in_role(Fields)), None)

    @cached_property
    def sides(self) -> list[Side]:
        """The sides of the domain that are not walls for every species."""
        return [side for term in self.in_role(Boundary) for side in term.sides]

    @cached_property
    def is_nonlocal(self) -> bool:
        """Whether the rate in a cell depends on distant cells, through W or a field."""
        return bool(self.fields or self.in_role(Interaction))

    def in_role(self, role: type[Role]) -> list[Role]:
        """Return the terms that have a role."""
        return [term for term in self.terms if isinstance(term, role)]

    def within(self, box: Box) -> "Model":
        """Return the same equation on a box of the mesh's cells."""
        terms = tuple(term.within(box) for term in self.terms)
        return dataclasses.replace(self, mesh=self.mesh.within(box), terms=terms)

    def clip(self, rho: Array, out: Array | None = None) -> Array:
        """Return values by [state…, species, cell…], with the negative densities raised to 0."""
        return self.species.clip(rho, self.mesh.dimension, out)

    def largest_diffusivity(self, rho: Array) -> float:
        """Return a bound on Φ′ of any species, whose terms add up."""
        sums = [0.0] * len(rho)
        for term in self.diffusions:
            own = self.species.magnitude(rho[term.species])
            sums[term.species] += term.largest_diffusivity(own)
        return max(sums)

    def lipschitz_speed(self, masses: Sequence[float]) -> float:
        """Return a bound on the speed |a| that holds for every density with these masses."""
        speed = 0.0
        for term in self.terms:
            speed = term.speed_bound(speed, masses)
        return speed
