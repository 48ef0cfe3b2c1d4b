"""The generalised conjugate residual method of Eisenstat, Elman and Schultz (1983).

SciPy's solvers start afresh for every equation. The stages of a step share one matrix, so the
directions found for one stage serve the next. Sums use einsum, since BLAS would round by its
number of threads.
"""

from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array

# The search directions that are kept before a restart. Each takes two vectors of memory.
MAX_DIRECTIONS = 24
# The iterations after which a solve gives up.
MAX_ITERATIONS = 40
# A matrix is stiff along a direction that it lengthens by more than this factor.
STIFF_GAIN = 10


class NoConvergence(Exception):
    """The signal that the iteration has given up, so the step must be shorter."""


def norm(vector: Array) -> float:
    """Return the Euclidean norm."""
    return float(np.sqrt(np.einsum("i,i", vector, vector)))


class KrylovSolver:
    """An iterative solver of A x = b that recycles its subspace from one b to the next."""

    def __init__(self, size: int, max_stiff_directions: float = np.inf) -> None:
        """Prepare to give up early, once A has been stiff along more directions than given."""
        self._stiff_directions_left = max_stiff_directions
        # A turns each direction into its image, and the images are orthonormal.
        self._directions, self._images = np.empty((2, MAX_DIRECTIONS, size))
        self._known = 0
        self.max_iterations = 0

    def solve(
        self, times_matrix: Callable[[Array], Array], target: Array, tolerance: float
    ) -> Array:
        """Return x, with a residual no longer than `tolerance`. A must be the same in every call.

        Keeping the product with A would tie this solver to its owner in a cycle, and their memory
        would then wait for the garbage collector.
        """
        solution, residual = self._project(target)
        for iteration in range(MAX_ITERATIONS):
            left = norm(residual)
            if left <= tolerance:
                self.max_iterations = max(self.max_iterations, iteration)
                # This last correction costs nothing, and makes the mass exact.
                return solution + residual
            self._known %= MAX_DIRECTIONS
            overlap, image = self._project(times_matrix(residual))
            size = norm(image)
            self._stiff_directions_left -= size > STIFF_GAIN * left
            if not 0 < size < np.inf or self._stiff_directions_left < 0:
                break
            direction = np.divide(residual - overlap, size, out=self._directions[self._known])
            image = np.divide(image, size, out=self._images[self._known])
            self._known += 1
            step = np.einsum("i,i", image, residual)
            solution += step * direction
            residual -= step * image
        raise NoConvergence

    def _project(self, vector: Array) -> tuple[Array, Array]:
        """Return the best x that the known directions give for A x = vector, and the residual."""
        overlaps = np.einsum("ki,i->k", self._images[: self._known], vector)
        best = np.einsum("k,ki->i", overlaps, self._directions[: self._known])
        return best, vector - np.einsum("k,ki->i", overlaps, self._images[: self._known])
