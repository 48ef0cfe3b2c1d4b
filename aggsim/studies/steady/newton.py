"""Newton's method for a steady state, and the test that it has ended."""

import math

import numpy as np

from aggsim.arrays import Array
from aggsim.errors import AggsimError, RunError
from aggsim.studies.steady.absence import sizes_of
from aggsim.studies.steady.equation import LEVEL, Equation
from aggsim.studies.steady.linear import Linearisation

# The iteration has converged once the state is this near its limit, relative to its size.
TOLERANCE = 1e-10
# A residual below this share of the fastest rate is round-off, and no correction can improve it.
ROUND_OFF = 5e-16
# A correction changes the state by at most this share of its size.
LONGEST = 0.5
# An iterative solve reduces the residual to this share. More would be wasted far from the state.
FORCING = 1e-3
MOST_ITERATIONS = 40
DIVERGES = "Newton's method does not converge"


class NotFound(RunError):
    """The failure to find a steady state. Its message is the cause, as a clause."""


class Progress:
    """The lengths of Newton's corrections so far, from which it is judged."""

    def __init__(self, setbacks: int = 3) -> None:
        """Allow the corrections to grow so many times."""
        self._setbacks, self._last, self.iterations = setbacks, math.inf, 0
        # Whether each has been at most half the last. By Kantorovich's theorem no other steady
        # state is then nearer to the guess.
        self.is_direct = True

    def has_converged(self, length: float) -> bool:
        """Take note of a correction, and return whether the state is final once it is made.

        Raises NotFound if the corrections do not shrink.
        """
        ratio, self._last = length / self._last, max(length, 1e-300)
        self.iterations += 1
        if self.iterations > MOST_ITERATIONS or not math.isfinite(length):
            raise NotFound(DIVERGES)
        # What is left is at most the sum of a geometric series.
        if length < TOLERANCE or (0 < ratio < 0.5 and 2 * length * ratio < TOLERANCE):
            return True
        self._setbacks -= ratio >= 1
        self.is_direct &= ratio <= 0.5 and length <= LONGEST
        if self._setbacks < 0:
            raise NotFound(DIVERGES)
        return False


def is_round_off(linear: Linearisation, residual: Array) -> bool:
    """Whether a residual is as small as it can be.

    Near a bifurcation a correction would only magnify it.
    """
    return bool(np.linalg.norm(residual) <= ROUND_OFF * linear.fastest)


def without_traces(rho: Array, sizes: Array) -> Array:
    """Return a state in which a species that is 0 within the tolerance is exactly 0."""
    return np.where(sizes_of(rho) > 10 * TOLERANCE * sizes, rho, 0.0)


def newton(equation: Equation, rho: Array, progress: Progress | None = None) -> Linearisation:
    """Return the linearisation at the steady state that Newton's method reaches from a guess.

    Raises NotFound if it reaches none.
    """
    progress = progress or Progress()
    try:
        return _iterate(equation, rho, progress)
    except AggsimError:
        # A formula that refuses the guess is bad input. One that refuses a later iterate is not.
        if not progress.iterations:
            raise
        raise NotFound(DIVERGES) from None


def _iterate(equation: Equation, rho: Array, progress: Progress) -> Linearisation:
    near = None
    while True:
        linear = Linearisation(equation, rho, equation.sizes(rho), near)
        residual = linear.residual(equation)
        if not is_round_off(linear, residual):
            correction = linear.solve(-residual, FORCING)
            change = linear.densities(correction)
            # The corrections of a species that dies out never shrink beside the species itself.
            shares = sizes_of(change) / np.maximum(linear.sizes, equation.first_sizes)
            length = float(np.sqrt(np.mean(shares**2)))
            is_final = progress.has_converged(length) and np.linalg.norm(correction) < LEVEL
            rho = rho + change * min(1, LONGEST / max(length, TOLERANCE))
            # A preconditioner serves until the state has changed by much.
            near = linear if length < LONGEST / 5 else None
            if not is_final:
                continue
        rho = without_traces(rho, linear.sizes)
        return Linearisation(equation, rho, equation.sizes(rho), linear)
