"""The equation rate(ρ) = 0 on one mesh, with the scales of its species and its invariances."""

import dataclasses
from functools import cached_property

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.generic_states import generic_states, smooth_perturbations
from aggsim.engine.schemes.ghost_cells import MIN_CELLS_FOR_ORDER_4
from aggsim.engine.state import State
from aggsim.engine.system import System
from aggsim.engine.timestepping.stepper import Stepper
from aggsim.errors import AggsimError
from aggsim.problem.assembly import Problem
from aggsim.problem.measures import Measures
from aggsim.studies.steady import absent_species
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE, max_norms, rms

# Two rates that differ by less than this fraction are equal but for round-off, and for the error of
# the quadratures that have put the formulas on the mesh.
SAME_RATE_RTOL = 1e-9
# A state is clear of a wall if it is uniform in so many cells beside it.
WALL_MARGIN_CELLS = 3
# A density that is negative by less than this fraction of its peak is 0 but for round-off.
CLIPPING_ROUND_OFF = 1e-12


class SteadyEquation:
    """The equation rate(ρ) = 0 of one experiment on one mesh.

    Densities are by [species, cell…]. Axes are those of space, in array order.
    """

    def __init__(self, problem: Problem, reference: "SteadyEquation | None" = None) -> None:
        """Set up the system. A `reference` of the same family has absent species' scales."""
        self.model, self.plan, self.initial, self.spec = problem
        self.mesh, self.species, self._reference = self.model.mesh, self.model.species, reference
        if self.plan.order == 4 and min(self.mesh.shape) < MIN_CELLS_FOR_ORDER_4:
            self.plan = dataclasses.replace(self.plan, order=2, spectral=False)  # as a run does
            self.spec = self.spec.with_defaults({}, order=2)
        plan = dataclasses.replace(self.plan, spectral=False)
        # Without a reaction or a side no species comes or goes. Between walls, order 2 would be
        # another scheme for signed species than the one that a run takes.
        is_open = bool(self.model.sides or (self.model.reaction and plan.order == 4))
        model = absent_species.without_positivity(self.model) if is_open else self.model
        self.system = System(model, plan)
        # Whether the rate enforces ρ ≥ 0, and so has a kink at 0.
        self.enforces_positivity = not is_open or absent_species.needs_positivity(
            self.rate, self.initial, self.species
        )
        if is_open and self.enforces_positivity:
            self.system = System(self.model, plan)

    def rate(self, rho: Array) -> Array:
        """Return dρ/dt, or NaN for a made-up state that a formula refuses."""
        try:
            return self.system.rate(rho, 0.0).total()
        except AggsimError:
            return np.full(rho.shape, np.nan)

    def is_same_rate(self, first: Array, second: Array) -> bool:
        """Whether two rates agree to round-off, for each species on its own scale."""
        allowed = SAME_RATE_RTOL * rms(self.mesh, first)
        return bool((rms(self.mesh, first - second) <= allowed).all())

    def scales(self, rho: Array) -> Array:
        """Return each species' root mean square, with a floor for one that dies out."""
        return np.maximum(rms(self.mesh, rho), 1e-3 * self.initial_scales)

    @cached_property
    def initial_scales(self) -> Array:
        """Each species' root mean square at first, or if it is absent its significant scale."""
        scales = rms(self.mesh, self.initial)
        absent = np.flatnonzero(scales == 0).tolist()
        if absent and self._reference:
            return np.where(scales > 0, scales, self._reference.initial_scales)
        # One absent species may feed another, whose scale then shows in a second pass.
        for species in absent * 2:
            scales[species] = scales[species] or absent_species.significant_scale(
                self.rate, self.mesh, scales, self._generic_profiles, species
            )
        # What nothing feeds can only grow by itself, as far as its reaction lets it.
        for species in absent:
            others = scales.copy()
            others[species] = 0
            if not self.rate(others * self._generic_profiles)[species].any():
                scales[species] = (
                    self._density_scale_from_reaction(others, species) or scales[species]
                )
        return np.where(scales > 0, scales, scales.max() or 1.0)

    @cached_property
    def _generic_profiles(self) -> Array:
        """A generic positive shape of about 1/2 for each species."""
        return np.asarray(0.5 + smooth_perturbations(self.mesh, len(self.species), 1)[0] / 4)

    def _density_scale_from_reaction(
        self, scales: Array, species: int, of_all: bool = False
    ) -> float:
        """Return the scale at which an absent species changes its own or all reactions, or 0.

        The whole rate says less, since beside a side that absorbs it is ruled by the cells' width.
        """
        if (reaction := self.model.reaction) is None:
            return 0.0
        rows = slice(None) if of_all else slice(species, species + 1)
        return absent_species.significant_scale(
            lambda rho: reaction(rho, 0.0)[rows], self.mesh, scales, self._generic_profiles, species
        )

    def invader_scale(self, scales: Array, species: int) -> float:
        """Return the scale that an absent species may reach among others of these scales."""
        scale = self._density_scale_from_reaction(scales, species)
        if not (scale or self.initial[species].any()):  # a predator, say, which its prey limits
            scale = self._density_scale_from_reaction(scales, species, of_all=True)
        return scale or float(self.initial_scales[species].item())

    @property
    def _density_upper_bounds(self) -> Array:
        """Each species' initial peak or scale, below which its formulas should be defined."""
        peaks = max_norms(self.initial)
        return np.where(peaks > 0, peaks, self.initial_scales)

    def generic_state(self) -> Array:
        """Return a fixed smooth state without any symmetry, and no higher than the initial data."""
        return np.asarray(generic_states(self.mesh, self._density_upper_bounds, 1)[0])

    @cached_property
    def conserved_masses(self) -> Array:
        """A basis of the conserved combinations of the species' masses, by [law, species]."""
        return self.system.conserved_masses(self._density_upper_bounds)

    @cached_property
    def invariant_axes(self) -> list[int]:
        """The axes along which the equation is translation invariant, for states clear of walls."""
        return [
            axis
            for axis in range(self.mesh.dimension)
            if self.system.is_translation_invariant(axis)
            or (self.model.fields and self._commutes_with_shift(axis))
        ]

    def _commutes_with_shift(self, axis: int) -> bool:
        """Whether shifting a generic state by one cell shifts its rate.

        With fields the terms can be invariant together though none is alone, so that none can
        declare it. An example is the pressure cos(x) ∫ρ cos(x) + sin(x) ∫ρ sin(x).
        """
        rho = self.generic_state()
        if not self.mesh.periodic[axis]:
            bump = (
                np.cos(np.linspace(-2, 2, self.mesh.shape[axis]).clip(-np.pi / 2, np.pi / 2)) ** 4
            )
            bump[: 2 * WALL_MARGIN_CELLS] = bump[-2 * WALL_MARGIN_CELLS :] = 0
            rho = rho * bump.reshape(-1, *[1] * (rho.ndim - 2 - axis))
        of_shifted = self.rate(np.roll(rho, 1, axis + 1))
        return self.is_same_rate(of_shifted, np.roll(self.rate(rho), 1, axis + 1))

    def translation_axes(self, rho: Array, scales: Array) -> list[int]:
        """Return the axes along which a shift turns a steady state into another one."""
        found = []
        for axis in self.invariant_axes:
            jumps = np.abs(np.diff(rho / scales, axis=axis + 1))
            sides = np.s_[:WALL_MARGIN_CELLS], np.s_[-WALL_MARGIN_CELLS:]
            margins = () if self.mesh.periodic[axis] else sides
            at_walls = max((jumps[along(axis + 1, side)].max() for side in margins), default=0)
            if at_walls < NEGLIGIBLE_CHANGE * jumps.max():
                found.append(axis)
        return found

    def stepper(self, rho: Array, may_fall_back: bool = False) -> Stepper:
        """Return a time loop that starts from a state, without its slightly negative tails."""
        clipped = self.model.clip(rho)
        for own, original in zip(clipped, rho, strict=True):
            if (own != original).any():
                mass = self.mesh.integrate(original)
                own *= mass / self.mesh.integrate(own) if mass > 0 else 0
        # With a memory the order stays, however sharp the state may look to a run.
        memory = None if may_fall_back else {"order": self.plan.order}
        return Stepper(self.model, self.plan, clipped, 0.0, self.system.fft, 1, memory)

    def measured(self, rho: Array) -> State:
        """Return a state with the diagnostics and the measures that a result holds of it.

        The densities are the root itself, since clipping an undershoot would leave a residual. The
        energy and the measures may need ρ ≥ 0, and so are those of the clipped state.
        """
        state = Measures(self.spec, self.mesh).added_to(self.stepper(rho).state)
        clipped = state.densities()
        is_round_off = np.abs(clipped - rho) <= CLIPPING_ROUND_OFF * max_norms(rho)
        whole = tuple(slice(0, cells) for cells in self.mesh.shape)
        return state._replace(box=whole, cells=np.where(is_round_off, clipped, rho))
