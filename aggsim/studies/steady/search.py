"""The search for the steady state near some densities.

Newton's method comes first, since it finds unstable states too. If it fails, the densities evolve
in time, over ever longer spans, and it is tried again after each. The same is done if it has
wandered, until it is clear that no nearer state lies ahead.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, oscillation
from aggsim.engine.schemes.smoothness import VACUUM
from aggsim.errors import RunError
from aggsim.studies.steady import flaws
from aggsim.studies.steady.eigenvalues import Spectrum, leading
from aggsim.studies.steady.equation import LEVEL, Equation
from aggsim.studies.steady.linear import Linearisation
from aggsim.studies.steady.newton import DIVERGES, NotFound, Progress, newton

# So many eigenvalues are reported at least.
LISTED = 5
# The evolution gives up after so many steps, or spans of time, each so much longer than the last.
MOST_STEPS, MOST_SPANS, LONGER = 3000, 40, 2.0
# Newton's method is tried again once the state has changed by this share of its size, or has
# slowed down by this factor.
CHANGED, SLOWED = 0.1, 10.0
# The failures that a better guess may mend, and how often any other must come to be final.
_PASSING, REPEATS = (DIVERGES, flaws.NEGATIVE), 3
# A density with this wiggle has most of its mass in a cell or two.
POINT_MASS = 0.3


class Steady(NamedTuple):
    """A steady state: the linearisation there, which holds the densities, and its eigenvalues."""

    linear: Linearisation
    spectrum: Spectrum


def examined(linear: Linearisation, guesses: Sequence[Array] | Array = ()) -> Steady:
    """Return what Newton's method has reached with its eigenvalues; raise NotFound for a flaw."""
    if flaw := flaws.flaw_of(linear.equation, linear.rho):
        raise NotFound(flaw)
    spectrum = leading(linear, LISTED, guesses)
    if motion := flaws.motion_of(linear, spectrum):
        raise NotFound(motion)
    return Steady(linear, spectrum)


def carried_over(found: Steady, equation: Equation) -> Steady:
    """Return the same steady state on the grid of another equation, or raise NotFound."""
    rho, modes = (
        found.linear.equation.mesh.transfer(values, equation.mesh, smoothly=True)
        for values in (found.linear.rho, found.spectrum.modes)
    )
    return examined(newton(equation, rho), modes)


def search(equation: Equation, tell: Callable[[str], None] | None = None) -> Steady:
    """Return the steady state near the initial data, or raise NotFound with the cause.

    `tell` hears how far the search has come.
    """
    start, causes = equation.initial, list[str]()
    best: Steady | None = None

    def distance(first: Array, second: Array) -> float:
        return float(np.sqrt(np.mean(((first - second) / equation.first_sizes) ** 2)))

    nearest = np.inf
    for rho, t in _evolution(equation):
        if best and (distance(rho, start) > nearest or distance(rho, best.linear.rho) < CHANGED):
            break
        if tell:
            tell(f"Newton's method from the state at t = {t:.3g}")
        if edge := flaws.edge_of(equation, rho):
            causes.append(edge)
            continue
        try:
            linear = newton(equation, rho, progress := Progress())
            if (away := distance(linear.rho, start)) < nearest * (1 - LEVEL):
                best, nearest = examined(linear), away
            if progress.is_direct or nearest < CHANGED:
                break
        except NotFound as failure:
            causes.append(str(failure))
            # A flawed state that is reached again and again is where the evolution leads.
            if causes[-1] not in _PASSING and causes[-REPEATS:] == causes[-1:] * REPEATS:
                break
    if best:
        return best
    if causes[-1] not in _PASSING:
        raise NotFound(causes[-1])
    raise NotFound(
        flaws.flaw_of(equation, rho)
        or f"Newton's method finds none from the initial data, nor from their evolution up to "
        f"t = {t:.3g}; the solution may oscillate, travel or grow for ever"
    )


def _evolution(equation: Equation) -> Iterator[tuple[Array, float]]:
    """Yield the initial data, and then the state and the time whenever it has changed enough."""
    tried = equation.initial
    yield tried, 0.0
    stepper, steps = equation.stepper(tried, may_hand_over=True), 0

    def pace(rho: Array) -> float:
        return float(np.sqrt(np.mean((equation.rate(rho) / equation.sizes(rho)) ** 2)))

    tried_pace = pace(tried)
    if not 0 < tried_pace < np.inf:
        return
    target = CHANGED / tried_pace
    with contextlib.suppress(RunError):  # such as an overflow, after which there is no more to try
        for _ in range(MOST_SPANS):
            for _ in stepper.run([target], stepper.state.t):
                if (steps := steps + 1) >= MOST_STEPS:
                    break
            rho, t = stepper.state.densities(), stepper.state.t
            change = np.sqrt(np.mean(((rho - tried) / equation.sizes(rho)) ** 2))
            is_last = steps >= MOST_STEPS or _has_collapsed(equation, rho, tried)
            if is_last or change > CHANGED or SLOWED * pace(rho) < tried_pace:
                tried, tried_pace = rho, pace(rho)
                yield rho, t
            if is_last:
                return
            target *= LONGER


def _has_collapsed(equation: Equation, rho: Array, before: Array) -> bool:
    """Whether a state is becoming a point mass, or has a free edge and has stopped spreading."""
    roughness = [max(oscillation(np.abs(own)) for own in one) for one in (before, rho)]
    if roughness[1] > max(roughness[0], POINT_MASS):
        return True
    filled = [(one > VACUUM * equation.sizes(one)).sum() for one in (before, rho)]
    return bool(flaws.edge_of(equation, rho) and filled[1] < filled[0])
