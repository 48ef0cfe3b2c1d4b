"""The search for the steady state near some densities.

Newton's method comes first, since it finds unstable states too. If it fails, the densities evolve
in time, over spans that double, and it is tried again after each. The same is done if it has
wandered, until it is clear that no nearer state lies ahead.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, oscillation_indicator
from aggsim.engine.schemes.smoothness import VACUUM_FRACTION_OF_PEAK
from aggsim.errors import AggsimError, RunError
from aggsim.studies.accuracy.tolerance import Announce
from aggsim.studies.newton import NO_CONVERGENCE, NewtonFailure
from aggsim.studies.steady import rejection
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.eigenvalues import Eigenpairs, leading_eigenpairs
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.modes import ComplexArray
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE, means, relative_norm
from aggsim.studies.steady.roots import find_root

# At least so many eigenvalues are reported.
MIN_REPORTED_EIGENVALUES = 5
# The evolution gives up after so many time steps.
MAX_EVOLUTION_STEPS = 3000
# It also gives up after its time has doubled so often.
MAX_TIME_DOUBLINGS = 40
# Newton's method is tried again once the state has changed by this fraction of its scale.
SIGNIFICANT_CHANGE = 0.1
# It is also tried again once the evolution has slowed down by this factor.
SIGNIFICANT_SLOWDOWN = 10.0
# The failures that a better guess may mend.
RETRYABLE_FAILURES = (NO_CONVERGENCE, rejection.NEGATIVE)
# Any other failure is final once it has come so many times in a row.
MAX_REPEATED_FAILURES = 3
# A density with this oscillation indicator has most of its mass in a cell or two.
COLLAPSED_OSCILLATION = 0.3
# Growth that no sink seems able to stop is followed until it has reached this factor.
ENDLESS_GROWTH_FACTOR = 100.0


class SteadyState(NamedTuple):
    """An accepted root: the Jacobian there, which holds the densities, and its eigenvalues."""

    jacobian: DeflatedJacobian
    eigenpairs: Eigenpairs

    @property
    def reported_eigenvalues(self) -> ComplexArray:
        """The leading few eigenvalues and all that grow, with no conjugate pair cut in two."""
        count = max(MIN_REPORTED_EIGENVALUES, self.eigenpairs.growing)
        values = self.eigenpairs.values
        return values[: count + int(values[:count][-1].imag > 0)]


def accept_root(
    jacobian: DeflatedJacobian, guesses: Sequence[Array] | Array = (), nearest_only: bool = False
) -> SteadyState:
    """Return a root with its eigenvalues, or raise NewtonFailure if it is to be rejected."""
    # The state is checked first, since the eigenvalues of a bad one are slow to find, if ever.
    reason = rejection.reason_against_state(jacobian.equation, jacobian.rho)
    if reason := reason or rejection.reason_against_balance(jacobian):
        raise NewtonFailure(reason)
    eigenpairs = leading_eigenpairs(jacobian, MIN_REPORTED_EIGENVALUES, guesses, nearest_only)
    if reason := rejection.reason_against_motion(jacobian, eigenpairs):
        raise NewtonFailure(reason)
    return SteadyState(jacobian, eigenpairs)


def find_on_other_mesh(
    state: SteadyState, equation: SteadyEquation, nearest_only: bool = False
) -> SteadyState:
    """Return the same steady state on the mesh of another equation, or raise NewtonFailure."""
    transfer = functools.partial(state.jacobian.mesh.transfer, target=equation.mesh, smoothly=True)
    root, _ = find_root(equation, transfer(state.jacobian.rho))
    return accept_root(root, transfer(state.eigenpairs.modes), nearest_only)


def search(equation: SteadyEquation, announce: Announce) -> SteadyState:
    """Return the steady state near the initial data, or raise NewtonFailure with the cause."""
    start, causes, nearest = equation.initial, list[str](), np.inf
    best: SteadyState | None = None
    previous = start
    norm = functools.partial(relative_norm, equation.mesh, scales=equation.initial_scales)
    for rho, t in _evolving_guesses(equation, announce):
        has_arrived = best and norm(rho - best.jacobian.rho) < SIGNIFICANT_CHANGE
        if has_arrived or norm(rho - start) > nearest:
            break
        is_growing, previous = _grows_unchecked(equation, rho, previous), rho
        if is_growing and not best:
            if norm(rho) > ENDLESS_GROWTH_FACTOR:
                raise NewtonFailure(
                    f"the mass still grows at t = {t:.3g}, and its sources exceed its sinks at "
                    "every larger mass too, so it will grow for ever"
                )
            causes.append(rejection.UNBALANCED)
            continue
        announce(f"Newton's method from the state at t = {t:.3g}")
        if reason := rejection.reason_against_support(equation, rho):
            causes.append(reason)
            continue
        try:
            root, is_nearest = find_root(equation, rho)
            if (distance := norm(root.rho - start)) < nearest * (1 - NEGLIGIBLE_CHANGE):
                best, nearest = accept_root(root), distance
            if is_nearest or nearest < SIGNIFICANT_CHANGE:
                break
        except NewtonFailure as failure:
            causes.append(cause := str(failure))
            # A rejected state that is reached again and again is where the evolution leads.
            is_repeated = causes[-MAX_REPEATED_FAILURES:] == [cause] * MAX_REPEATED_FAILURES
            # Time steps lose a source in the same round-off as Newton's method does.
            is_lost = cause == rejection.UNBALANCED and is_nearest
            if is_lost or (is_repeated and cause not in RETRYABLE_FAILURES):
                break
    if best:
        return best
    if causes[-1] not in RETRYABLE_FAILURES:
        raise NewtonFailure(causes[-1])
    negative = f"; it only finds one in which {rejection.NEGATIVE}" * (rejection.NEGATIVE in causes)
    raise NewtonFailure(
        rejection.reason_against_state(equation, rho)
        or f"Newton's method finds none from the initial data, nor from their evolution up to "
        f"t = {t:.3g}{negative}; the solution may oscillate, travel or grow for ever"
    )


def _evolving_guesses(
    equation: SteadyEquation, announce: Announce
) -> Iterator[tuple[Array, float]]:
    """Yield the initial data, and then the state and the time whenever it has changed enough."""

    def relative_rate(rho: Array) -> float:
        return relative_norm(equation.mesh, equation.rate(rho), equation.scales(rho))

    guess = equation.initial
    yield guess, 0.0
    stepper, steps = equation.stepper(guess, may_fall_back=True), 0
    if not 0 < (old_rate := relative_rate(guess)) < np.inf:
        return
    with contextlib.suppress(RunError):  # such as an overflow, after which there is no more to try
        for target in SIGNIFICANT_CHANGE / old_rate * 2.0 ** np.arange(MAX_TIME_DOUBLINGS):
            for _ in stepper.run([float(target)], stepper.state.t):
                announce(f"time step {steps + 1} of at most {MAX_EVOLUTION_STEPS}, for a new guess")
                if (steps := steps + 1) >= MAX_EVOLUTION_STEPS:
                    break
            rate = relative_rate(rho := stepper.state.densities())
            change = relative_norm(equation.mesh, rho - guess, equation.scales(rho))
            is_last = steps >= MAX_EVOLUTION_STEPS or _has_collapsed(equation, rho, guess)
            if is_last or change > SIGNIFICANT_CHANGE or SIGNIFICANT_SLOWDOWN * rate < old_rate:
                guess, old_rate = rho, rate
                yield rho, stepper.state.t
            if is_last:
                return


def _grows_unchecked(equation: SteadyEquation, rho: Array, before: Array) -> bool:
    """Whether every mass that can change has grown, and would go on at any multiple of a state.

    The multiples reach as far as the evolution could, at a small part of its cost.
    """
    mesh, is_open = equation.mesh, np.array([not one.conserves_mass for one in equation.species])
    levels = means(mesh, rho)
    has_grown = np.abs(levels) > (1 + SIGNIFICANT_CHANGE) * np.abs(means(mesh, before))
    if not (is_open.any() and has_grown[is_open].all()):
        return False
    for factor in 2.0 ** np.arange(MAX_TIME_DOUBLINGS):
        # The uniform part reaches any sink that the solution has not spread to yet.
        larger = rho + is_open.reshape(levels.shape) * (factor - 1) * (rho + levels)
        try:
            source = equation.system.rate(larger, 0.0).source
        except AggsimError:
            return False
        if source is None or not (means(mesh, source) * levels > 0)[is_open].all():
            return False
    return True


def _has_collapsed(equation: SteadyEquation, rho: Array, before: Array) -> bool:
    """Whether a state is becoming a point mass, or has a free boundary that recedes."""
    earlier, now = (max(map(oscillation_indicator, np.abs(one))) for one in (before, rho))
    if now > max(earlier, COLLAPSED_OSCILLATION):
        return True
    filled = [
        np.count_nonzero(one > VACUUM_FRACTION_OF_PEAK * equation.scales(one))
        for one in (before, rho)
    ]
    return bool(rejection.reason_against_support(equation, rho) and filled[1] < filled[0])
