"""Schemes in space, and all that an integrator may know of one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from aggsim.arrays import Array, of_species
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Term
from aggsim.engine.open_form import FieldEvaluator
from aggsim.engine.plan import Plan
from aggsim.errors import RunError

if TYPE_CHECKING:
    from aggsim.engine.schemes.sides import Sides
    from aggsim.engine.schemes.step_size import StepSize


@dataclass(slots=True)
class Evaluation:
    """The velocities and speeds that a scheme has worked out from a density at one time."""

    rho: Array  # a field of the scheme's layout for each species
    t: float
    masses: Sequence[float]
    negligible: Array  # the density below which a cell counts as empty, by [species, 1]
    velocity: Array  # by [axis, side, species, cell]
    speed: float = 0.0  # c in the paper
    top_speed: float = 0.0  # the largest |a|; at orders 1 and 2, also where there is no mass
    stiff_speed: float = 0.0  # the speed that the pressure adds, or that stands for a stiffness
    gain: float = 1.0  # what speeds are multiplied by, as far as the step goes
    diffusive_speed: float = 0.0  # D/h, for diffusion that is not split off
    energy: float = 0.0  # of the interaction, if it was asked for
    state: Array | None = None  # the cell means of the densities and the fields, if there are any
    waves: Array | None = None  # by how much waves outrun a flow, by [species, 1]
    inflows: Array | None = None  # through the sides, as `Sides` lays them out
    unmet: Array | None = None  # the outflows that a side asks for, but that the cells cannot give

    @property
    def cfl_speed(self) -> float:
        """The speed that stands for all terms in the CFL condition."""
        return self.gain * (self.speed + self.stiff_speed) + self.diffusive_speed


Evaluated = TypeVar("Evaluated", bound=Evaluation)


class Balance(NamedTuple):
    """The two parts of dρ/dt = div J + R, on plain arrays."""

    flux: Array  # J/h on the cells' upper faces, by [axis, state…, species, cell…]; 0 at a wall
    source: Array | None  # the cell means of R, with what enters through the sides


class StepTooLong(Exception):
    """The signal that a step must be taken again, `factor` times as long."""

    def __init__(self, factor: float) -> None:
        self.factor = factor


class HandOver(Exception):
    """The signal that a scheme gives way: Fourier modes to order 4, and that to order 2."""


class TooSharp(HandOver):
    """The signal that the density has become too sharp for the scheme."""


def not_finite(t: float) -> RunError:
    """Return the error for a solution that has overflowed or become NaN at a time."""
    return RunError(
        f"the solution stopped being finite at t = {t:.6g}; "
        "rescale the problem so that mass, potential and domain are nearer to 1"
    )


class Scheme(ABC, Generic[Evaluated]):
    """A discretisation in space, which gives the fluxes and a positive Euler step.

    Its densities are flat fields of its `layout`, by [species, flat cell].
    """

    order: int
    model: Model
    _plan: Plan
    layout: Layout
    step_size: "StepSize"
    roles: tuple[type[Term], ...]  # those that it can solve for; a term in another is refused
    reach: int  # the rate in a cell depends on so many cells to either side, but for W
    sides: "Sides | None" = None  # if any is more than a wall
    _field_evaluator: FieldEvaluator | None = None  # if there are fields

    @abstractmethod
    def evaluate(
        self, rho: Array, t: float, spent: Evaluated | None = None, with_energy: bool = False
    ) -> Evaluated:
        """Return the velocities and speeds of a density, and its interaction energy if asked.

        `spent` is an evaluation that the caller is done with. Its memory is used again.
        """

    @abstractmethod
    def balance(self, rho: Array, t: float, held: Evaluated, frozen: bool = False) -> Balance:
        """Return the flux and the source of a field, or on a line of a batch of fields.

        The speeds of `held` set the viscosity, whatever ρ is, and the first call must be for its
        own density: a limiter then keeps its choices. If `frozen`, W ∗ ρ and the fields are
        those of `held` too.
        """

    def released(self, held: Evaluated) -> Evaluated | None:
        """Return an evaluation whose limiter may choose anew, or None if it has no say."""
        return None

    def balance_of(self, at: Evaluated) -> Balance:
        """Return the whole equation for a state that has been evaluated."""
        return self.balance(at.rho, at.t, at, frozen=True)

    @abstractmethod
    def euler(self, at: Evaluated, dt: float) -> Array:
        """Return the field after a forward Euler step, which keeps ρ ≥ 0.

        It leaves out the terms that `advance_apart` advances. What it has let in through the sides
        is left in their `crossed`.
        """

    def masses(self, cells: Array) -> Sequence[float]:
        """Return each species' ∫|ρ|, for densities by [species, cell…].

        If all are conserved, those at the start are returned, which are free of round-off.
        """
        model = self.model
        if model.species.all_densities and not (model.reaction or model.sides):
            return model.species.initial_masses
        return [
            float(rho.sum()) * self.layout.cell_volume for rho in model.species.magnitude(cells)
        ]

    def mean_densities(self, masses: Sequence[float]) -> Array:
        """Return each species' mass over the volume of the whole domain, by [species, 1]."""
        volume = self.layout.cell_volume * self.model.domain_cells
        return np.array([[mass / volume] for mass in masses])

    def _state(self, at: Evaluation) -> Array:
        """Return the cell means that the laws take: the densities, and any fields."""
        return self.layout.cells(at.rho) if at.state is None else at.state

    def _completed(self, cells: Array, t: float, held: Evaluation | None = None) -> Array | None:
        """Return the cell means with those of the fields, which are `held`'s if that is given."""
        if not self._field_evaluator:
            return None
        if not held or held.state is None:
            return self._field_evaluator(cells, t)
        dimension = self.model.mesh.dimension
        state = np.broadcast_to(
            held.state, (*cells.shape[: -1 - dimension], *held.state.shape)
        ).copy()
        state[of_species(slice(cells.shape[-1 - dimension]), dimension)] = cells
        return state

    def advance_apart(self, rho: Array, dt: float) -> Array:
        """Advance the terms that would hold Euler steps to h², if the scheme splits them off."""
        return rho

    @abstractmethod
    def wall_velocity(self, at: Evaluated, axis: int, side: int) -> Array:
        """Return a at the lower (0) or upper (1) wall across an axis, for each species."""

    def samples(self, rho: Array) -> tuple[Array, Array | None]:
        """Return the densities at the cells' centres, and their quadrature weights.

        The weights are None if they are all 1.
        """
        return self.layout.cells(rho), None

    def can_follow(self, rho: Array, at: Evaluated) -> bool:
        """Whether the scheme suits a density that a step from `at` has led to."""
        return True
