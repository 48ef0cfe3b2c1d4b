"""Newton's method for any system F(x) = 0: the iteration, its damping and its convergence test.

The caller solves the linear systems and chooses the norm. A small dense problem writes

    def correction(x):
        residual = F(x)
        if not residual.any():
            return None                               # x is a root already
        change = np.linalg.solve(jacobian(x), -residual)
        return Correction(change, np.abs(change / scales).max())

    try:
        root = Newton(tolerance=1e-14).solve(correction, guess, project=lambda x: x.clip(0))
    except NewtonFailure:
        ...                                           # there is no root near the guess

`correction` may raise NewtonFailure itself, as for an iterate that has strayed too far.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from aggsim.arrays import Array
from aggsim.errors import RunError

NO_CONVERGENCE = "Newton's method does not converge"


class NewtonFailure(RunError):
    """The failure to find an acceptable root. Its message is the cause, as a clause."""


class Correction(NamedTuple):
    """One Newton correction −J⁻¹F(x)."""

    change: Array
    norm: float  # relative to the scales of the unknowns
    may_be_last: bool = True  # False if the caller's own test of convergence fails


@dataclass(kw_only=True)
class Newton:
    """One damped Newton iteration: its settings, and then a record of how it has converged."""

    tolerance: float  # on the distance from the root, in the norm of the corrections
    max_step: float = math.inf  # a correction of a larger norm is damped to this one
    max_iterations: int = 40
    max_increases: int = 3  # how often a correction may fail to be smaller than the last
    iterations: int = field(default=0, init=False)
    # Whether each correction has been undamped and at most half the last. By Kantorovich's theorem
    # no other root is then nearer to the guess.
    is_contracting: bool = field(default=True, init=False)

    def solve(
        self,
        correction: Callable[[Array], Correction | None],
        guess: Array,
        project: Callable[[Array], Array] = lambda x: x,
    ) -> Array:
        """Return the root that the iteration reaches from a guess, or raise NewtonFailure.

        `correction` returns None if the residual is too small to improve. `project` moves the guess
        and each iterate into the set that is allowed.
        """
        x, previous, increases = project(guess), math.inf, 0
        while found := correction(x):
            norm, ratio = found.norm, found.norm / previous
            self.iterations += 1
            if self.iterations > self.max_iterations or not math.isfinite(norm):
                raise NewtonFailure(NO_CONVERGENCE)
            # The corrections that are still to come add up to less than a geometric series.
            remaining = 2 * ratio * norm if 0 < ratio < 0.5 else norm
            if remaining >= self.tolerance:
                self.is_contracting &= ratio <= 0.5 and norm <= self.max_step
                if (increases := increases + (ratio >= 1)) > self.max_increases:
                    raise NewtonFailure(NO_CONVERGENCE)
            previous = max(norm, 1e-300)
            x = project(x + found.change * min(1, self.max_step / previous))
            if remaining < self.tolerance and found.may_be_last:
                break
        return x
