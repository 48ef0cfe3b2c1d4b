"""The Jacobian J of the rate at one state, with the masses and the position held fixed.

Each conserved mass and each direction of sliding gives J an eigenvalue 0. Let P project on those
directions. Newton's method then solves

    (1 − P) rate(ρ) − σ P (ρ − ρ⁰) = 0,    whose Jacobian is    A = (1 − P) J − σ P.

A has the other eigenvalues of J, and −σ in place of the zeros. Vectors are flat, and in units in
which their Euclidean length is a root mean square relative to each species' size.
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array
from aggsim.studies.steady.absence import sizes_of
from aggsim.studies.steady.equation import Equation, derivative
from aggsim.studies.steady.preconditioning import Approximation

Solve = Callable[[Array], Array]

# On a line one batched call gives the whole matrix, which pays up to so many unknowns.
MOST_DENSE = 1600
# The share of its size by which a density is changed for a derivative: near the cube root of the
# rounding for a central difference, and near its square root for a one-sided one.
CENTRAL_NUDGE, ONE_SIDED_NUDGE = 1e-6, 1e-7
# Where the rate has a corner at ρ = 0, the derivative in an absent species is taken so many nudges
# above it, which no stencil's weights bridge. Its nudges are smaller by the second factor, since
# ρ^1.5 nears its slope at 0 slowly, and a species that is 0 has no round-off of its own.
_LIFT, _FINER = 100, 1e-5
# An eigenvalue below this share of the fastest rate is 0, for all that a solve can tell.
_SINGULAR = 1e-11
# A state counts as sliding if that makes up this share of its rate.
_SLIDING = 0.1
# GMRES keeps so many vectors, and starts again so often.
_KRYLOV_VECTORS, _RESTARTS = 60, 4


class Linearisation:
    """The equation near one state. A small one on a line is a matrix, and any other a product."""

    def __init__(
        self, equation: Equation, rho: Array, sizes: Array, near: "Linearisation | None" = None
    ) -> None:
        """Linearise at densities of these `sizes`. One `near` it lends its preconditioner."""
        self.equation, self.rho, self.sizes = equation, rho, sizes
        self.unit = sizes * np.sqrt(rho.size)
        is_absent, sloped = sizes_of(rho) == 0, None
        if equation.plan.order < 4 and is_absent.any():
            # Frozen on an empty state, a limiter would drop every slope, and so the order. On a
            # faint ramp it keeps them all.
            ramp = 1 + np.indices(rho.shape[1:]).sum(axis=0) / sum(rho.shape[1:])
            sloped = rho + is_absent * _FINER * CENTRAL_NUDGE * sizes * ramp
        self._operator = equation.system.linearise(rho, 0.0, sloped)
        self.slides = equation.slide_directions(rho, sizes)
        self.held = np.concatenate([equation.mass_directions(sizes), self.slides])
        self.rate = self.flat(self._operator.base.total())
        # The velocity at which the state slides, along each axis in the order of its array.
        self.velocity = np.zeros(rho.ndim - 1)
        if np.linalg.norm(self.slides @ self.rate) > _SLIDING * np.linalg.norm(self.rate):
            axes = equation.sliding_axes(rho)
            slopes = np.array([self.flat(self._slope(rho, axis)) for axis in axes])
            self.velocity[axes] = np.linalg.lstsq(slopes.T, -self.rate, rcond=1e-3)[0]
        self.is_dense = rho.ndim == 2 and rho.size <= MOST_DENSE
        is_lifted = is_absent & equation.is_guarded
        is_lifted[equation.signed] = False
        # A product nudges all species at once, so there one that is present sets the scale.
        self._fineness = np.where(is_lifted & (self.is_dense or is_lifted.all()), _FINER, 1.0)
        if is_lifted.any():
            centre = rho + is_lifted * _LIFT * CENTRAL_NUDGE * self._fineness * sizes
            self._operator = equation.system.linearise(centre, 0.0, sloped)
        if self.is_dense:
            self._jacobian = self._whole_jacobian()
            # The rate of the finest ripples, which sets the round-off of all the others.
            self.fastest = float(np.abs(self._jacobian).sum(axis=1).max()) or 1.0
            self.sigma = 2 * self.fastest
        else:
            lent = None if near is None or near.is_dense else near.approximation
            self.approximation: Approximation = lent or Approximation(equation, rho, sizes)
            self.fastest, self.sigma = self.approximation.fastest, self.approximation.slow

    def _slope(self, values: Array, axis: int) -> Array:
        """Return the derivative along an axis of space, also of a batch of states."""
        model = self.equation.model
        place = values.ndim - model.mesh.dimension + axis
        return derivative(values, place, model.mesh.periodic[axis]) / model.mesh.spacing[-1 - axis]

    def _carried(self, change: Array) -> Array | float:
        """Return what a change's rate gains in the frame that moves with the state.

        With it Newton's method finds a travelling wave too, which can then be named as one.
        """
        moving = np.flatnonzero(self.velocity).tolist()
        return sum(self.velocity[axis] * self._slope(change, axis) for axis in moving)

    def flat(self, densities: Array) -> Array:
        """Return densities, or their rates, as a vector."""
        return np.asarray((densities / self.unit).ravel())

    def densities(self, vector: Array) -> Array:
        """Return a vector as densities by [species, cell…]."""
        return np.asarray(vector.reshape(self.rho.shape) * self.unit)

    def free(self, vectors: Array) -> Array:
        """Return (1 − P) times a vector, or times each row of an array."""
        return np.asarray(vectors - (vectors @ self.held.T) @ self.held)

    def residual(self, equation: Equation) -> Array:
        """Return the left side of Newton's equation at this state, for any nearby equation."""
        rate = self.rate if equation is self.equation else self.flat(equation.rate(self.rho))
        masses = equation.mass_directions(self.sizes)
        surplus = (masses @ self.flat(self.rho - equation.initial)) @ masses
        return np.asarray(self.free(rate) - self.sigma * surplus)

    def times(self, vector: Array) -> Array:
        """Return J times a vector."""
        if self.is_dense:
            return np.asarray(self._jacobian @ vector)
        if not vector.any():
            return np.zeros_like(vector)
        change = self.densities(vector)
        increment = (
            ONE_SIDED_NUDGE * float(self._fineness.max()) * np.abs(change / self.sizes).max()
        )
        product = self._operator.times(change, self.sizes, increment / np.linalg.norm(vector))
        return self.flat(product + self._carried(change))

    def _whole_jacobian(self) -> Array:
        """Return J by central differences, from batches of nudged states."""
        size, sizes = self.rho.size, np.broadcast_to(self.sizes, self.rho.shape).ravel()
        matrix = self._operator.matrix(CENTRAL_NUDGE * self._fineness * self.sizes)
        if self.velocity.any():
            matrix += np.reshape(
                self._carried(np.eye(size).reshape(-1, *self.rho.shape)), (size, -1)
            ).T
        return np.asarray(matrix * sizes / sizes[:, None])

    @functools.cached_property
    def matrix(self) -> Array:
        """The matrix A, which only a dense linearisation has."""
        held, jacobian = self.held, self._jacobian
        return np.asarray(jacobian - held.T @ (held @ jacobian + self.sigma * held))

    def inverse(self, shift: float) -> Solve:
        """Return a function that multiplies by (shift − J)⁻¹, or by something near it."""
        if self.is_dense:
            return _factorised(shift * np.eye(self.rho.size) - self.matrix)
        solve = self.approximation.inverse(shift)
        return lambda vector: self.flat(solve(self.densities(vector)))

    def resolvent(self, shift: float, accuracy: float) -> Solve:
        """Return a function that multiplies by (shift − J)⁻¹ (1 − P), to a relative accuracy."""
        inverse = self.inverse(shift)

        def nearly(vector: Array) -> Array:
            return self.free(inverse(self.free(vector)))

        if self.is_dense:
            return nearly
        return lambda b: _iterated(lambda x: nearly(shift * x - self.times(x)), nearly(b), accuracy)

    def solve(
        self, target: Array, accuracy: float, border: tuple[Array, Array] | None = None
    ) -> Array:
        """Return x with A x = target, to a relative `accuracy`, or with NaN if none is found.

        A `border` is one more column of A and then one more row, as a continuation adds them.
        """
        size = self.rho.size
        if self.is_dense:
            matrix = self.matrix
            if border:
                # The row is scaled like the others, so that pivots are picked on their merits.
                matrix = np.block([[matrix, border[0][:, None]], [self.fastest * border[1]]])
                target = np.append(target[:size], self.fastest * target[size])
            found = _factorised(matrix)(target)
            if not np.linalg.norm(found) < 1 / _SINGULAR**0.5:
                # Steady states that are not isolated make A singular, and a slight shift picks one.
                found = _factorised(matrix - _SINGULAR * self.fastest * np.eye(len(matrix)))(target)
            return found
        inverse = self.inverse(self.sigma)

        def preconditioned(vector: Array) -> Array:
            free = self.free(vector)
            return np.asarray(-self.free(inverse(free)) - (vector - free) / self.sigma)

        def product(x: Array) -> Array:
            own = x[:size]
            found = self.free(self.times(own)) - self.sigma * (own - self.free(own))
            if border is None:
                return preconditioned(found)
            return np.append(preconditioned(found + x[size] * border[0]), border[1] @ x)

        return _iterated(product, np.append(preconditioned(target[:size]), target[size:]), accuracy)


def _iterated(product: Solve, target: Array, accuracy: float) -> Array:
    """Return x with product(x) = target, by GMRES.

    A solve that falls short still gives a direction, and Newton's method judges that.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    if not np.isfinite(target).all():
        return target * np.nan
    system = LinearOperator((len(target),) * 2, product, dtype=float)
    found, _ = gmres(system, target, rtol=accuracy, restart=_KRYLOV_VECTORS, maxiter=_RESTARTS)
    return np.asarray(found)


def _factorised(matrix: Array) -> Solve:
    """Return a solve with a dense matrix, which gives NaN or infinities if that is singular."""
    from scipy.linalg import LinAlgWarning, lu_factor, lu_solve

    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        factors = lu_factor(matrix, check_finite=False)
    return lambda target: np.asarray(lu_solve(factors, target, check_finite=False))
