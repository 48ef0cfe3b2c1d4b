"""The linear systems (I − Δt·J) k = b in the stages of an implicit step.

On a line, J is a band or a small dense matrix, and is factorised. Elsewhere a Krylov method takes
products with J, and a factorisation of its local part is the preconditioner. Where a nonlocal
coupling is too stiff for that, the step goes on with a factorisation that holds the coupling.
"""

import functools
from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array, flat_by_species, species_peaks
from aggsim.engine.jacobian import FINITE_DIFFERENCE_STEP, Jacobian, krylov
from aggsim.engine.jacobian.elliptic import factorise_with_fields
from aggsim.engine.jacobian.linearisation import Factorisation
from aggsim.engine.jacobian.neighbours import MAX_SPARSE_UNKNOWNS
from aggsim.engine.timestepping.error_control import (
    CELL_SCALE_FLOOR,
    EXTINCT_FRACTION,
    StepTolerance,
)

# With nonlocal terms, a dense matrix is quicker than an iteration up to so many unknowns.
MAX_DENSE_UNKNOWNS = 130
# The largest error in the entries of that matrix I − Δt·J with which it is used.
MAX_DENSE_MATRIX_ERROR = 0.01
# Where the iteration fails, a dense matrix is affordable up to so many unknowns.
MAX_AFFORDABLE_DENSE_UNKNOWNS = 1024
# The iteration copes with a coupling that is stiff along so few directions, as an integral is.
MAX_STIFF_DIRECTIONS = 4
# An iteration may leave a residual of this fraction of the step's tolerance.
RESIDUAL_OF_TOLERANCE = 0.2
# It may leave at most this fraction of the step's departure from a uniform change.
RESIDUAL_OF_PERTURBATION = 3e-3
# It scales a cell by its density plus this fraction of the peak. Emptier cells are left to the
# preconditioner, which is nearly exact where there is little mass.
RESIDUAL_SCALE_FLOOR = 0.1
# What one solve with the factors costs, in evaluations of the rate.
SOLVE_WORK = 0.3


class StageSolver:
    """The solver of (I − Δt·J) k = b for all stages of one implicit step.

    Densities are divided by their scales, so that no unit affects the pivots or the norms.
    """

    def __init__(
        self, jacobian: Jacobian, tolerance: StepTolerance, dt: float, is_safeguarded: bool
    ) -> None:
        self._jacobian, self._tolerance, self._dt = jacobian, tolerance, dt
        model, peaks = jacobian.model, tolerance.peaks
        rho = model.species.magnitude(jacobian.y)
        if not peaks.all():
            # An absent species is as large as its supply will make it.
            supply = model.reaction(jacobian.y, jacobian.t) if model.reaction else 0 * rho
            supplied = dt * species_peaks(np.abs(jacobian.base.total() if model.sides else supply))
            peaks = np.where(peaks > 0, peaks, supplied + EXTINCT_FRACTION * model.species.scales)
        self._peaks = peaks.reshape(-1, *[1] * (rho.ndim - 1))
        self._scales = rho + RESIDUAL_SCALE_FLOOR * self._peaks
        self._residual = 0.0  # to aim for, which the first stage sets
        is_line = rho.ndim == 2
        is_exact = is_line and (not model.is_nonlocal or rho.size <= MAX_DENSE_UNKNOWNS)
        scales = rho + CELL_SCALE_FLOOR * self._peaks if is_line else self._peaks
        self._factors = jacobian.factorise(dt, scales, is_exact)
        is_elliptic = is_safeguarded and model.fields and model.fields.elliptic_equations
        if is_elliptic and self._factors.error > MAX_DENSE_MATRIX_ERROR:
            # A stiff field magnifies the error of the differences, unless it is an unknown too.
            self._factors, is_exact = jacobian.factorise(dt, scales), False
        self._krylov = None if is_exact else krylov.KrylovSolver(rho.size)
        self._is_safeguarded = is_safeguarded
        self._refactorise: Callable[[], Factorisation] | None = None
        if is_safeguarded and not is_exact:
            self._prepare_refactorisation(scales)
        self.base = self._factors.base if is_exact else jacobian.base  # the rate at the start
        self.work = self._factors.work  # in evaluations of the rate, beside the Jacobian's own

    def _prepare_refactorisation(self, scales: Array) -> None:
        """Let the iteration give up early, if a factorisation with the coupling is affordable."""
        jacobian, size, fields = self._jacobian, self._jacobian.y.size, self._jacobian.model.fields
        dimension = jacobian.model.mesh.dimension
        if fields and fields.elliptic_equations and size <= MAX_SPARSE_UNKNOWNS[dimension]:
            self._refactorise = functools.partial(
                factorise_with_fields, jacobian, self._dt, self._peaks
            )
            self._krylov = krylov.KrylovSolver(size, 0)
        elif dimension == 1 and size <= MAX_AFFORDABLE_DENSE_UNKNOWNS:
            self._refactorise = functools.partial(jacobian.factorise, self._dt, scales, exact=True)
            self._krylov = krylov.KrylovSolver(size, MAX_STIFF_DIRECTIONS)

    @property
    def is_near_failure(self) -> bool:
        """Whether the iteration came so near its limit that a longer step might make it fail."""
        return bool(self._krylov and self._krylov.max_iterations > 0.6 * krylov.MAX_ITERATIONS)

    def solve(self, target: Array) -> Array:
        """Return the k that solves (I − Δt·J) k = target, both by [species, cell…]."""
        try:
            return self._solve(target)
        except krylov.NoConvergence:
            if not self._refactorise:
                raise
        self._factors, self._refactorise = self._refactorise(), None
        self._krylov, self._residual = krylov.KrylovSolver(target.size), 0.0
        self.work += self._factors.work
        return self._solve(target)

    def _solve(self, target: Array) -> Array:
        """Return the solution with the present factorisation, or raise NoConvergence."""
        guess = self.precondition(target)
        if not self._krylov:
            return guess
        guess /= self._scales
        is_first, self._residual = (
            not self._residual,
            self._residual or self._target_residual(guess),
        )
        # Finite differences of the rate have no more digits than this.
        floor = FINITE_DIFFERENCE_STEP * krylov.norm(guess.ravel())
        found = self._krylov.solve(
            self._apply_preconditioned_matrix, guess.ravel(), max(self._residual, floor)
        )
        # A stiff coupling that the preconditioner lacks makes its guess far too large a scale.
        may_tighten = is_first and self._is_safeguarded
        if (
            may_tighten
            and (aim := self._target_residual(found.reshape(guess.shape))) < self._residual / 2
        ):
            self._residual = aim
            found = self._krylov.solve(
                self._apply_preconditioned_matrix, guess.ravel(), max(aim, floor)
            )
        return np.asarray(found.reshape(guess.shape) * self._scales)

    def precondition(self, target: Array) -> Array:
        """Return the solution by the factorisation alone, which may be an approximate one."""
        self.work += SOLVE_WORK
        return self._factors.solve(target)

    def _target_residual(self, first: Array) -> float:
        """Return the norm of the residual to aim for, given the scaled first stage."""
        rows = flat_by_species(first)
        rtol = self._tolerance.rtol(np.abs(rows).mean(axis=1)).min()
        wanted = min(
            RESIDUAL_OF_TOLERANCE * rtol, RESIDUAL_OF_PERTURBATION * rows.std(axis=1).max()
        )
        # The floor stands for round-off, and the root turns a value per cell into a norm.
        return float(max(wanted, 1e-13) * first.size**0.5)

    def _apply_preconditioned_matrix(self, vector: Array) -> Array:
        """Return the preconditioned I − Δt·J times a flat, scaled vector."""
        change = vector.reshape(self._scales.shape) * self._scales
        change -= self._jacobian.times(change, self._peaks, factor=self._dt)
        return np.asarray((self.precondition(change) / self._scales).ravel())
