"""The Jacobian J at one state, with its neutral modes deflated.

Each conserved mass and each direction of translation gives J an eigenvalue 0. Let P project on
those neutral modes. Newton's method then solves

    (1 − P) rate(ρ) − σ P (ρ − ρ⁰) = 0,    whose Jacobian is    A = (1 − P) J − σ P.

The last term fixes the masses, and is the phase condition that fixes the position. A has the other
eigenvalues of J, and −σ in place of the zeros. Vectors are flat, and in `euclidean_units`.
"""

import functools
import warnings
from typing import Self

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.fourier.series import derivative
from aggsim.engine.jacobian import FINITE_DIFFERENCE_STEP
from aggsim.engine.jacobian.banded import Solve
from aggsim.engine.jacobian.preconditioner import ResolventPreconditioner
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE, euclidean_units, max_norms, means

# On a line one batched call gives the whole matrix, which pays up to so many unknowns.
MAX_DENSE_UNKNOWNS = 1600
# The relative increment of a forward difference, near the square root of the rounding error.
FORWARD_INCREMENT = 1e-7
# Where the rate has a kink at ρ = 0, the derivative in an absent species is taken so many
# increments above it, which no stencil's weights bridge.
KINK_OFFSET_INCREMENTS = 100
# The increments in such a species are smaller by this factor, since ρ^1.5 nears its slope at 0
# slowly, and a species that is 0 has no round-off of its own.
ABSENT_INCREMENT_FACTOR = 1e-5
# An eigenvalue below this fraction of the fastest rate is 0, for all that a solve can tell.
SINGULAR_RTOL = 1e-11
# A residual below this fraction of the fastest rate is round-off, which no correction can improve.
ROUND_OFF_RESIDUAL = 5e-16
# A state counts as travelling if translation makes up this fraction of its rate.
MIN_TRAVELLING_FRACTION = 0.1
# The Fourier symbol preconditions well if no density falls below this fraction of its peak.
MIN_DENSITY_FOR_SYMBOL = 0.02


class DeflatedJacobian:
    """The matrix A at one state: dense for a small problem on a line, and else matrix-free."""

    preconditioner: ResolventPreconditioner  # unless it `is_dense`

    def __init__(
        self, equation: SteadyEquation, rho: Array, scales: Array, nearby: Self | None = None
    ) -> None:
        """Linearise at densities of these scales, reusing the preconditioner of one `nearby`."""
        self.equation, self.mesh, self.rho, self.scales = equation, equation.mesh, rho, scales
        self._units = euclidean_units(self.mesh, scales)
        self.is_dense = rho.ndim == 2 and rho.size <= MAX_DENSE_UNKNOWNS
        self._linearise()
        self._find_neutral_modes()
        if self.is_dense:
            self._matrix = self._dense_matrix()
            # The rate of the shortest modes, which sets the round-off of all the others.
            self.max_rate = float(np.abs(self._matrix).sum(axis=1).max()) or 1.0
            self.sigma = 2 * self.max_rate
        else:
            self.preconditioner = nearby.preconditioner if nearby else self._new_preconditioner()
            self.max_rate, self.sigma = self.preconditioner.max_rate, self.preconditioner.slow_rate

    def _linearise(self) -> None:
        """Evaluate the rate, and take the system's Jacobian clear of any kink at ρ = 0."""
        equation, rho, scales = self.equation, self.rho, self.scales
        is_absent, limiter_state = max_norms(rho) == 0, None
        if equation.plan.order < 4 and is_absent.any():
            # Frozen on an empty state, a limiter would drop every slope, and so the order. On a
            # faint ramp it keeps them all.
            ramp = 1 + np.indices(rho.shape[1:]).sum(axis=0) / sum(rho.shape[1:])
            limiter_state = (
                rho + is_absent * ABSENT_INCREMENT_FACTOR * FINITE_DIFFERENCE_STEP * scales * ramp
            )
        self._jacobian = equation.system.linearise(rho, 0.0, limiter_state)
        self.rate = self.to_vector(self._jacobian.base.total())
        is_at_kink = is_absent & equation.enforces_positivity
        is_at_kink[~equation.species.is_density] = False
        # A product changes all species at once, so there one that is present sets the increment.
        is_fine = is_at_kink & (self.is_dense or is_at_kink.all())
        self._increment_factors = np.where(is_fine, ABSENT_INCREMENT_FACTOR, 1.0)
        if is_at_kink.any():
            offset = (
                is_at_kink
                * KINK_OFFSET_INCREMENTS
                * FINITE_DIFFERENCE_STEP
                * self._increment_factors
            )
            self._jacobian = equation.system.linearise(rho + offset * scales, 0.0, limiter_state)

    def _find_neutral_modes(self) -> None:
        """Find orthonormal rows for the masses and the translations, and the state's velocity."""
        self.velocity = np.zeros(self.mesh.dimension)  # along each axis, in array order
        self.translation_modes = np.zeros((0, self.rho.size))
        if axes := self.equation.translation_axes(self.rho, self.scales):
            slopes = np.array([self.to_vector(derivative(self.mesh, self.rho, k)) for k in axes])
            lengths = np.array(self.mesh.lengths[::-1])[axes, None]
            _, norms, modes = np.linalg.svd(slopes * lengths, full_matrices=False)
            # Stripes have one mode for two axes, though the mesh bends oblique ones a little.
            self.translation_modes = modes[norms > max(NEGLIGIBLE_CHANGE, 1e-3 * norms[0])]
            translation_rate = np.linalg.norm(self.translation_modes @ self.rate)
            if translation_rate > MIN_TRAVELLING_FRACTION * np.linalg.norm(self.rate):
                self.velocity[axes] = np.linalg.lstsq(slopes.T, -self.rate, rcond=1e-3)[0]
        self.mass_modes = self._mass_functionals(self.equation.conserved_masses)
        self.neutral_modes = np.concatenate([self.mass_modes, self.translation_modes])

    def _mass_functionals(self, masses: Array) -> Array:
        """Return orthonormal rows that measure some combinations of masses, by [law, species]."""
        weights = np.linalg.qr((masses * self.scales.ravel()).T)[0].T
        uniform = np.sqrt(self.mesh.volumes / self.mesh.total_volume).ravel()
        return np.reshape(weights[..., None] * uniform, (len(weights), self.rho.size))

    def _new_preconditioner(self) -> ResolventPreconditioner:
        rho, densities = self.rho, self.rho[self.equation.species.is_density]
        is_weak = all(np.ptp(own) <= (1 - MIN_DENSITY_FOR_SYMBOL) * own.max() for own in densities)
        at_mean = self.equation.system.linearise(means(self.mesh, rho) + np.zeros(rho.shape), 0.0)
        return ResolventPreconditioner(at_mean, self.scales, None if is_weak else self._jacobian)

    def _frame_advection(self, change: Array) -> Array | float:
        """Return what the rate of a change gains in the frame that moves with the state.

        With it Newton's method finds a travelling wave too, which can then be named as one.
        """
        moving = np.flatnonzero(self.velocity).tolist()
        return sum(self.velocity[axis] * derivative(self.mesh, change, axis) for axis in moving)

    def _dense_matrix(self) -> Array:
        """Return J, without the deflation, as a matrix that acts on vectors."""
        size, units = self.rho.size, self._units.ravel()
        matrix = self._jacobian.matrix(
            FINITE_DIFFERENCE_STEP * self._increment_factors * self.scales
        )
        if self.velocity.any():
            columns = self._frame_advection(np.eye(size).reshape(-1, *self.rho.shape))
            matrix += np.reshape(columns, (size, -1)).T
        return np.asarray(matrix * units / units[:, None])

    def to_vector(self, densities: Array) -> Array:
        """Return densities, or their rates, as a flat vector without units."""
        return (densities / self._units).ravel()

    def to_densities(self, vector: Array) -> Array:
        """Return a flat vector without units as densities by [species, cell…]."""
        return vector.reshape(self.rho.shape) * self._units

    def deflate(self, vectors: Array) -> Array:
        """Remove the neutral modes from a vector, or from each row of an array."""
        return np.asarray(vectors - (vectors @ self.neutral_modes.T) @ self.neutral_modes)

    def residual(self, equation: SteadyEquation) -> Array:
        """Return the left side of Newton's equation at this state, for any nearby equation."""
        rate = self.rate if equation is self.equation else self.to_vector(equation.rate(self.rho))
        modes = self.mass_modes
        if not np.array_equal(equation.conserved_masses, self.equation.conserved_masses):
            modes = self._mass_functionals(equation.conserved_masses)
        excess_mass = (modes @ self.to_vector(self.rho - equation.initial)) @ modes
        return np.asarray(self.deflate(rate) - self.sigma * excess_mass)

    def is_round_off(self, residual: Array) -> bool:
        """Whether a residual is round-off, which near a bifurcation a solve would magnify."""
        return bool(np.linalg.norm(residual) <= ROUND_OFF_RESIDUAL * self.max_rate)

    def times(self, vector: Array) -> Array:
        """Return J times a vector."""
        if self.is_dense:
            return self._matrix @ vector
        if not vector.any():
            return np.zeros_like(vector)
        change = self.to_densities(vector)
        peak = np.abs(change / self.scales).max() / np.linalg.norm(vector)
        increment = FORWARD_INCREMENT * self._increment_factors.max() * peak
        product = self._jacobian.times(change, self.scales, increment)
        return self.to_vector(product + self._frame_advection(change))

    @functools.cached_property
    def matrix(self) -> Array:
        """The matrix A, with σ beyond every rate. It is expensive unless `is_dense`."""
        modes, size = self.neutral_modes, self.rho.size
        matrix = self._matrix if self.is_dense else np.array([*map(self.times, np.eye(size))]).T
        sigma = self.sigma if self.is_dense else 2 * np.abs(matrix).sum(axis=1).max()
        return np.asarray(matrix - modes.T @ (modes @ matrix + sigma * modes))

    def approximate_resolvent(self, shift: float) -> Solve:
        """Return a function that multiplies by about (shift − J)⁻¹, exactly if `is_dense`."""
        if self.is_dense:
            return _lu_solver(shift * np.eye(self.rho.size) - self.matrix)
        solve = self.preconditioner.inverse(shift)
        return lambda vector: self.to_vector(solve(self.to_densities(vector)))

    def resolvent(self, shift: float, rtol: float) -> Solve:
        """Return a function that multiplies by (shift − J)⁻¹ (1 − P), to a relative tolerance."""
        inverse = self.approximate_resolvent(shift)

        def nearly(vector: Array) -> Array:
            return self.deflate(inverse(self.deflate(vector)))

        if self.is_dense:
            return nearly
        return lambda b: _gmres(lambda x: nearly(shift * x - self.times(x)), nearly(b), rtol)

    def solve(self, target: Array, rtol: float, border: tuple[Array, Array] | None = None) -> Array:
        """Return x with A x = target, to a relative tolerance, or with NaN if none is found.

        A `border` is one more column of A and then one more row, as a continuation adds them.
        """
        size = self.rho.size
        if self.is_dense:
            matrix = self.matrix
            if border:
                # The row is scaled like the others, so that pivots are picked on their merits.
                matrix = np.block([[matrix, border[0][:, None]], [self.max_rate * border[1]]])
                target = np.append(target[:size], self.max_rate * target[size])
            found = _lu_solver(matrix)(target)
            if np.linalg.norm(found) < 1 / SINGULAR_RTOL**0.5:
                return found
            # Steady states that are not isolated make A singular, and a slight shift picks one.
            return _lu_solver(matrix - SINGULAR_RTOL * self.max_rate * np.eye(len(matrix)))(target)
        inverse = self.approximate_resolvent(self.sigma)

        def preconditioned(vector: Array) -> Array:
            deflated = self.deflate(vector)
            return -self.deflate(inverse(deflated)) - (vector - deflated) / self.sigma

        def product(x: Array) -> Array:
            own = x[:size]
            found = self.deflate(self.times(own)) - self.sigma * (own - self.deflate(own))
            if border is None:
                return preconditioned(found)
            return np.append(preconditioned(found + x[size] * border[0]), border[1] @ x)

        return _gmres(product, np.append(preconditioned(target[:size]), target[size:]), rtol)


def _gmres(product: Solve, target: Array, rtol: float) -> Array:
    """Return x with product(x) = target, by restarted GMRES.

    A solve that falls short still gives a direction, and Newton's method judges that.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    if not np.isfinite(target).all():
        return target * np.nan
    operator = LinearOperator((len(target),) * 2, product, dtype=float)
    return np.asarray(gmres(operator, target, rtol=rtol, restart=60, maxiter=4)[0])


def _lu_solver(matrix: Array) -> Solve:
    """Return a solve with a dense matrix, which gives NaN or infinities if that is singular."""
    from scipy.linalg import LinAlgWarning, lu_factor, lu_solve

    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        factors = lu_factor(matrix, check_finite=False)
    return functools.partial(lu_solve, factors, check_finite=False)
