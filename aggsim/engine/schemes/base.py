"""The interface of a discretisation in space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from aggsim.arrays import Array, species_index
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Term
from aggsim.engine.open_form import FieldEvaluator
from aggsim.engine.plan import Plan
from aggsim.engine.schemes.sides import BoundaryFlux, Sides
from aggsim.mesh import Mesh


@dataclass(slots=True)
class Evaluation:
    """The velocities and the speeds that a scheme has computed from a density at one time."""

    rho: Array  # padded by the scheme's layout, by [species, flat cell]
    t: float
    masses: Sequence[float]
    vacuum_density: Array  # below which a cell counts as empty, by [species, 1]
    velocity: Array  # by [axis, side, species, flat cell]
    speed: float = 0.0  # c in the paper
    max_speed: float = 0.0  # the largest |a|; at orders 1 and 2, also where there is no mass
    stiff_speed: float = 0.0  # what the pressure and other stiff terms add to c in the CFL bound
    speed_factor: float = 1.0  # by which a mobility multiplies those speeds in that bound
    diffusive_speed: float = 0.0  # D/h, for diffusion that is not split off
    energy: float = 0.0  # of the interaction, if it was asked for
    state: Array | None = None  # the cell means of the densities and the fields, if there are any
    extra_viscosity: Array | None = None  # for waves that are faster than a flow, by [species, 1]
    boundary: BoundaryFlux | None = None  # if any side is more than a wall

    @property
    def cfl_speed(self) -> float:
        """The speed that stands for all terms in the CFL condition."""
        return self.speed_factor * (self.speed + self.stiff_speed) + self.diffusive_speed


Evaluated = TypeVar("Evaluated", bound=Evaluation)


class Rate(NamedTuple):
    """The right-hand side dρ/dt = div J + R in its parts, on arrays without ghost cells."""

    mesh: Mesh
    flux: Array  # as `Mesh.divergence` takes it, by [axis, state…, species, cell…]
    source: Array | None  # the cell means of R, plus the inflows in the cells beside the sides
    inflows: Array | None = None  # through each boundary face, as in `BoundaryFlux`

    def total(self) -> Array:
        """Return dρ/dt, by [state…, species, cell…]."""
        return self.mesh.divergence(self.flux, self.source)

    def minus(self, other: "Rate") -> "Rate":
        """Return the difference of two rates, part by part.

        A Jacobian that is made of these conserves what the equation conserves, whatever their
        rounding. One from total rates would leak mass, and lose diffusion beside a fast reaction.
        """
        if self.source is None or other.source is None:
            return Rate(self.mesh, self.flux - other.flux, None)
        return Rate(self.mesh, self.flux - other.flux, self.source - other.source)

    def of_states(self, index: int | slice) -> "Rate":
        """Return the flux and the source of some states of a batch."""
        source = None if self.source is None else self.source[index]
        return Rate(self.mesh, self.flux[:, index], source)

    def is_finite(self) -> bool:
        """Whether the flux and the source have a finite value everywhere."""
        return all(part is None or np.isfinite(part).all() for part in (self.flux, self.source))


class Scheme(ABC, Generic[Evaluated]):
    """A discretisation in space, which gives the fluxes and a positivity-preserving Euler step.

    Its densities are padded by its `layout`, and are by [species, flat cell].
    """

    model: Model
    plan: Plan
    layout: Layout
    roles: tuple[type[Term], ...]  # those that it can solve for; a term in another is refused
    reach: int  # the rate in a cell depends on so many cells to either side, but for W
    sides: Sides | None = None  # if any is more than a wall
    _field_evaluator: FieldEvaluator | None = None  # if there are fields

    @abstractmethod
    def evaluate(
        self, rho: Array, t: float, recycled: Evaluated | None = None, with_energy: bool = False
    ) -> Evaluated:
        """Return the velocities and speeds of a density, and its interaction energy if asked.

        `recycled` is an evaluation that the caller is done with, whose arrays are overwritten.
        """

    @abstractmethod
    def rate(self, rho: Array, t: float, frozen: Evaluated, local: bool = False) -> Rate:
        """Return the rate of a density, or on a line of a batch of densities.

        The viscosity and the limiter's branches are those of `frozen`, which `freeze` has returned.
        If `local`, so are W ∗ ρ and the fields.
        """

    def rate_of(self, frozen: Evaluated) -> Rate:
        """Return the rate of the evaluated density itself, which needs no new convolution."""
        return self.rate(frozen.rho, frozen.t, frozen, local=True)

    def freeze(self, at: Evaluated, reference: Array) -> Evaluated:
        """Return an evaluation whose limiter always takes the branches that `reference` gives."""
        return at

    def has_active_limiter(self, at: Evaluated) -> bool:
        """Whether a slope limiter has any effect on the rate near an evaluated state."""
        return False

    def euler(self, at: Evaluated, dt: float) -> tuple[Array, Array | None]:
        """Return the density after a forward Euler step, and what has crossed each boundary face.

        It keeps ρ ≥ 0, and leaves out the terms that `advance_split_terms` advances.
        """
        raise NotImplementedError

    def advance_split_terms(self, rho: Array, dt: float) -> Array:
        """Advance the terms that the scheme splits off, as they would restrict Δt to O(h²)."""
        return rho

    def wall_velocity(self, at: Evaluated, axis: int, side: int) -> Array:
        """Return a at the lower (0) or upper (1) wall across an axis, for each species."""
        raise NotImplementedError

    def point_values(self, rho: Array) -> tuple[Array, Array | None]:
        """Return the densities at the cell centres, and any quadrature weights other than 1."""
        return self.layout.cells(rho), None

    def resolves(self, rho: Array, at: Evaluated, inflows: Array | None = None) -> bool:
        """Whether the scheme suits the density after a step from `at`, with its last inflows."""
        return True

    def masses(self, cells: Array) -> Sequence[float]:
        """Return each species' ∫|ρ|, for densities by [species, cell…].

        If all are conserved, those at the start are returned, which are free of round-off.
        """
        model, volume = self.model, self.layout.cell_volume
        if model.species.all_densities and not (model.reaction or model.sides):
            return model.species.initial_masses
        return [float(rho.sum()) * volume for rho in model.species.magnitude(cells)]

    def mean_densities(self, masses: Sequence[float]) -> Array:
        """Return each species' mass over the volume of the whole domain, by [species, 1]."""
        volume = self.layout.cell_volume * self.model.domain_cells
        return np.array([[mass / volume] for mass in masses])

    def state_of(self, at: Evaluation) -> Array:
        """Return the cell means that the coefficients take: the densities, and any fields."""
        return self.layout.cells(at.rho) if at.state is None else at.state

    def _with_fields(self, rho: Array, t: float, frozen: Evaluation | None = None) -> Array | None:
        """Return the state of a padded density, with the fields of `frozen` if that is given."""
        if not self._field_evaluator:
            return None
        cells, dimension = self.layout.cells(rho), self.model.mesh.dimension
        if not frozen or frozen.state is None:
            return self._field_evaluator(cells, t)
        state = np.broadcast_to(frozen.state, (*rho.shape[:-2], *frozen.state.shape)).copy()
        state[species_index(slice(rho.shape[-2]), dimension)] = cells
        return state

    def _assemble_rate(self, at: Evaluation, flux: Array, source: Array | None) -> Rate:
        """Return the rate with a padded flux, a source and the inflows of an evaluation."""
        inflows = at.boundary.inflows if at.boundary else None
        if self.sides and inflows is not None:
            source = self.sides.as_source(inflows, source)
        return Rate(self.model.mesh, self.layout.cells(flux), source, inflows)

    def _add_sources(
        self, rho: Array, at: Evaluation, source: Array | None, dt: float
    ) -> Array | None:
        """Add an Euler step's inflows and source to a density in place, and keep ρ ≥ 0.

        It returns what has crossed each boundary face.
        """
        cells, crossed = self.layout.cells(rho), None
        if self.sides and at.boundary:
            crossed = self.sides.add_inflows(cells, dt * at.boundary.inflows)
        if source is not None:
            self.model.clip(cells + dt * source, out=cells)
        return crossed
