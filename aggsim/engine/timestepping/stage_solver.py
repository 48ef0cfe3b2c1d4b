"""The linear systems (I − Δt·J) k = b of an implicit step, where J is the rate's Jacobian.

On a line, J is a band or a small full matrix, and is factorised. Elsewhere an iteration takes
products with J from differences of the rate, and the part of J that joins neighbours speeds it up.
"""

import numpy as np

from aggsim.arrays import Array, species_peaks
from aggsim.engine.operator import Operator, difference, total
from aggsim.engine.timestepping import krylov
from aggsim.engine.timestepping.error_control import EXTINCT, FLOOR, Allowance
from aggsim.engine.timestepping.line_solver import NUDGE, LineSolver
from aggsim.engine.timestepping.preconditioner import Preconditioner

# With W, a full matrix is quicker than an iteration up to so many unknowns.
MOST_FULL_UNKNOWNS = 130
# An iteration may leave this share of the step's allowance, and this share of its ripple.
OF_ALLOWANCE, OF_RIPPLE = 0.2, 3e-3
# It weighs a cell by its density plus this share of the peak. Fainter cells are left to the
# preconditioner, which is nearly exact where there is little mass.
ITERATION_FLOOR = 0.1
# What an iteration costs beside its evaluation of the rate, and a direct solve, in evaluations.
SOLVE_WORK = 0.3


class StageSolver:
    """The solver of (I − Δt·J) k = b for all stages of one implicit step.

    Densities are divided by their sizes, so that no unit has a say in pivots or in lengths.
    """

    def __init__(self, operator: Operator, allowance: Allowance, dt: float) -> None:
        self._operator, self._allowance, self._dt = operator, allowance, dt
        rho, peaks = operator.model.species.magnitude(operator.rho), allowance.peaks
        if not peaks.all():
            # An absent species is as large as its supply will make it.
            supply = total(operator.own_balance()) if operator.sides else operator.reaction_rate()
            supplied = dt * species_peaks(np.abs(supply))
            peaks = np.where(peaks > 0, peaks, supplied + EXTINCT * operator.model.species.scales)
        self._peaks = peaks.reshape(-1, *[1] * (rho.ndim - 1))
        self._sizes = rho + ITERATION_FLOOR * self._peaks
        self._krylov: krylov.Krylov | None = None
        self._accuracy = 0.0
        is_exact = rho.ndim == 2 and (operator.is_local or rho.size <= MOST_FULL_UNKNOWNS)
        if not is_exact:
            self.first = operator.own_balance()
            self._krylov = krylov.Krylov(rho.size)
        self._direct: LineSolver | Preconditioner
        if rho.ndim == 2:
            self._units = rho + FLOOR * self._peaks
            self._direct = line = LineSolver(operator, self._units, dt, frozen=not is_exact)
            self.first = line.first if is_exact else self.first
        else:
            self._units = self._peaks
            self._direct = Preconditioner(operator, self.first, self._peaks, dt)
        self.work = self._direct.work  # in evaluations of the rate, beside those of the operator

    @property
    def has_struggled(self) -> bool:
        """Whether the iteration came so near its limit that a longer step might make it fail."""
        return bool(self._krylov and self._krylov.most_iterations > 0.6 * krylov.MOST_ITERATIONS)

    def solve(self, target: Array) -> Array:
        """Return the k that solves (I − Δt·J) k = target, both by [species, cell…]."""
        guess = self.solve_roughly(target)
        if not self._krylov:
            return guess
        guess /= self._sizes
        self._accuracy = self._accuracy or self._accuracy_for(guess)
        # Differences of the rate have no more digits than this.
        accuracy = max(self._accuracy, NUDGE * krylov.length(guess.ravel()))
        found = self._krylov.solve(self._times_matrix, guess.ravel(), accuracy)
        return np.asarray(found.reshape(guess.shape) * self._sizes)

    def solve_roughly(self, target: Array) -> Array:
        """Return the solution by the factorisation alone, which may be just a preconditioner."""
        self.work += SOLVE_WORK
        solved = self._direct.solve((target / self._units).ravel())
        return np.asarray(solved.reshape(target.shape) * self._units)

    def _accuracy_for(self, first: Array) -> float:
        """Return the residual to aim for, given the first stage as shares of the sizes."""
        rows = first.reshape(len(first), -1)
        allowed = self._allowance.shares(np.abs(rows).mean(axis=1)).min()
        wanted = min(OF_ALLOWANCE * allowed, OF_RIPPLE * rows.std(axis=1).max())
        # The floor stands for rounding, and the root turns a share per cell into a length.
        return float(max(wanted, 1e-13) * first.size**0.5)

    def _times_matrix(self, vector: Array) -> Array:
        """Return the preconditioned I − Δt·J times a flat vector, by a difference of the rate."""
        operator, change = self._operator, vector.reshape(self._sizes.shape) * self._sizes
        share = NUDGE / np.abs(change / self._peaks).max()
        nudged = operator.balance(operator.rho + share * change, operator.t)
        change -= total(difference(nudged, self.first)) * (self._dt / share)
        return np.asarray((self.solve_roughly(change) / self._sizes).ravel())
