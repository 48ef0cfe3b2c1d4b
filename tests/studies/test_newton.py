"""Newton's method, on scalar equations whose iterates are known."""

import math

import numpy as np
import pytest

from aggsim.studies.newton import Correction, Newton, NewtonFailure


def correction_for(function, slope):
    def correction(x):
        change = -function(x) / slope(x)
        return Correction(change, abs(change[0])) if change.any() else None

    return correction


SQUARE_ROOT = correction_for(lambda x: x**2 - 2, lambda x: 2 * x)
ARCTANGENT = correction_for(np.arctan, lambda x: 1 / (1 + x**2))


def test_quadratic_convergence_ends_without_a_confirming_iteration():
    newton = Newton(tolerance=1e-10)
    assert newton.solve(SQUARE_ROOT, np.array([1.0]))[0] == pytest.approx(math.sqrt(2), abs=2e-12)
    # Heron's corrections are 0.5, 0.083, 2.5e-3, 2.1e-6 and 1.6e-12.
    assert (newton.iterations, newton.is_contracting) == (5, True)
    newton = Newton(tolerance=1e-8)
    newton.solve(SQUARE_ROOT, np.array([1.0]))
    assert newton.iterations == 4


def test_growing_corrections_fail_unless_they_are_damped():
    newton = Newton(tolerance=1e-10, max_increases=2)
    with pytest.raises(NewtonFailure):
        newton.solve(ARCTANGENT, np.array([3.0]))
    assert newton.iterations == 4
    damped = Newton(tolerance=1e-10, max_step=1)
    assert abs(damped.solve(ARCTANGENT, np.array([3.0]))[0]) < 1e-10
    assert not damped.is_contracting


def test_the_iterates_are_projected_and_a_root_needs_no_correction():
    root = Newton(tolerance=1e-10).solve(SQUARE_ROOT, np.array([-1.0]), np.abs)
    assert root[0] == pytest.approx(math.sqrt(2))
    newton = Newton(tolerance=1e-10)
    assert newton.solve(ARCTANGENT, np.zeros(1))[0] == newton.iterations == 0


def test_the_callers_own_test_can_withhold_convergence():
    newton = Newton(tolerance=1e-3, max_iterations=9)
    with pytest.raises(NewtonFailure):
        newton.solve(lambda x: Correction(-x / 4, 1e-4, may_be_last=False), np.ones(1))
    assert newton.iterations == 10
