"""The semi-discrete equation, and the Jacobians that are derived from it."""

import numpy as np
import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.engine.operator import Operator
from aggsim.engine.timestepping.line_solver import LineSolver
from tests.helpers import without_fallback

pytestmark = pytest.mark.filterwarnings("ignore::aggsim.AggsimWarning")
LOCAL = {
    "a": {"pressure": "a*b", "mobility": "1 - rho/9", "drift": "cos(pi*x)", "reaction": "a*b"},
    "b": {"diffusion": {"coefficient": 0.3, "exponent": 2}, "reaction": "-a*b*(2 + sin(pi*x))"},
}
NONLOCAL = LOCAL | {"b": LOCAL["b"] | {"potential": {"a": "cos(pi*x)", "b": "sin(pi*x)^2"}}}


def operator_of(cells, boundary, **keys):
    grid = {"domain": [-1, 1], "cells": cells, "boundary": boundary}
    keys = {"initial": "2 + sin(pi*x + 1)", "mass": "given", "final_time": 1} | keys
    stepper = without_fallback(load_spec({"grid": grid, **keys})).stepper
    equation = Operator(stepper._scheme, stepper.now)
    equation.rate(equation.rho, 0)
    return equation


def jacobian(equation):
    """By central differences of one unknown at a time."""
    nudges = 1e-6 * np.eye(equation.rho.size).reshape(-1, *equation.rho.shape)
    columns = [
        equation.rate(equation.rho + d, 0) - equation.rate(equation.rho - d, 0) for d in nudges
    ]
    return np.reshape(columns, (len(nudges), -1)).T / 2e-6


@pytest.mark.parametrize("species", [LOCAL, NONLOCAL], ids=["local", "nonlocal"])
@pytest.mark.parametrize("boundary", ["wall", "periodic"])
@pytest.mark.parametrize(("order", "cells"), [(1, 12), (2, 23), (4, 9), (4, 29)])
def test_a_batch_gives_the_whole_jacobian(order, cells, boundary, species):
    equation = operator_of(cells, boundary, species=species, order=order, flux="lxf")
    sizes, dt = equation.rho, 0.01
    target = np.random.default_rng(0).normal(size=sizes.size)
    found = LineSolver(equation, sizes, dt, frozen=False).solve(target / sizes.ravel())
    exact = np.linalg.solve(np.eye(sizes.size) - dt * jacobian(equation), target)
    np.testing.assert_allclose(found * sizes.ravel(), exact, atol=2e-4)


def test_linear_stability_is_that_of_the_operator():
    species = {
        "a": {"potential": {"b": "-3*cos(pi*x)"}, "mobility": "1 - rho/9", "drift": 0.7},
        "b": {"pressure": "b^2 - a/5", "reaction": "b*(a - b)"},
    }
    keys = {"species": species, "diffusion": 0.05, "initial": 2, "mass": "given"}
    rates = np.linalg.eigvals(jacobian(operator_of(64, "periodic", **keys)))
    grid = {"domain": [-1, 1], "cells": 8, "boundary": "periodic"}
    modes = aggsim.stability({"grid": grid, "final_time": 1, **keys})["modes"]
    for mode in (one for one in modes if one["mode"][0] <= 2):
        wanted = mode["growth"] + 1j * mode["frequency"]
        assert abs(rates - wanted).min() < 1e-3 * abs(wanted)
