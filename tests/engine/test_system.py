"""The semi-discrete system: its rate is a pure function, and its Jacobian is the derivative."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aggsim
from aggsim.config.loading import load_spec
from aggsim.engine.system import System
from aggsim.problem.assembly import build_problem
from tests.depth import DEPTH

pytestmark = pytest.mark.filterwarnings("ignore::aggsim.AggsimWarning")
one_of = st.sampled_from
LOCAL = {
    "a": {"pressure": "a*b", "mobility": "1 - rho/9", "drift": "cos(pi*x)", "reaction": "a*b"},
    "b": {"diffusion": {"coefficient": 0.3, "exponent": 2}, "reaction": "-a*b*(2 + sin(pi*x))"},
}
NONLOCAL = LOCAL | {"b": LOCAL["b"] | {"potential": {"a": "cos(pi*x)", "b": "sin(pi*x)^2"}}}
SCHEMES = {
    "order 1": {"order": 1},
    "paper": {"scheme": "paper"},
    "order 2": {"order": 2},
    "superbee": {"order": 2, "limiter": "superbee"},
    "order 4": {"order": 4, "integrator": "implicit"},
    "spectral": {},
}
CELLS = [[14], [7, 6], [5, 6, 5]]


def system_of(cells, boundary, /, **keys):
    grid = {"domain": [[-1, 1]] * len(cells), "cells": cells, "boundary": boundary}
    keys = {"initial": "2 + sin(pi*x + 1)", "mass": "given", "final_time": 1} | keys
    spec = load_spec({"grid": grid, **keys})
    problem = build_problem(spec, spec.mesh)
    return System(problem.model, problem.plan), problem.initial


@st.composite
def models(draw, scheme, adaptive_viscosity=True):
    """The arguments of `system_of`, for two species with random terms."""
    cells, is_spectral = draw(one_of(CELLS)), scheme == "spectral"
    boundary = "periodic" if is_spectral else draw(one_of(["wall", "periodic", "absorbing"]))
    options = {
        "potential": ["cos(pi*x)"],
        "confinement": ["0.3*cos(pi*x)"],
        "pressure": ["0.2*a*b"],
        "reaction": ["a*(1 - b) + t"],
        "drift": [["0.5 + t"] * len(cells)],
    }
    diffusions = [0.3]
    if adaptive_viscosity:
        options["mobility"] = ["1 - rho/20"]
    if not is_spectral:
        diffusions += [{"coefficient": 0.2, "exponent": 2}, "0.2 + 0.1*a", "0.3 + 0.1*(x > 0.1)*b"]
        options["drift"] += [["near"] * len(cells), *[["0.1*b"] * len(cells)] * adaptive_viscosity]
    species = {name: {"diffusion": draw(one_of(diffusions))} for name in "ab"}
    for own in species.values():
        own |= {key: value for key in options if (value := draw(one_of([None, *options[key]])))}
    if boundary == "absorbing":
        species["a"]["boundary"] = {"left": draw(one_of([{"value": 1}, {"flux": "2 - a*b"}]))}
    keys = SCHEMES[scheme] | {"species": species}
    if not is_spectral:
        keys["fields"] = {"near": "convolve(0.1*exp(-9*r^2), a)"}
    if not adaptive_viscosity and keys.get("order") != 4 and not is_spectral:
        keys |= {"flux": draw(one_of(["upwind", "lxf"])), "wave_speed": 40}
    return cells, boundary, keys


def parts(rate):
    return [part.copy() for part in rate[1:] if part is not None]


def assert_same_bits(first, second):
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=5 * DEPTH)
@given(data=st.data(), seed=st.integers(0, 999))
def test_equal_arguments_give_equal_bits_in_any_order(scheme, data, seed):
    cells, boundary, keys = data.draw(models(scheme))
    (system, start), (fresh, _) = (system_of(cells, boundary, **keys) for _ in range(2))
    assert system.plan.spectral == (scheme == "spectral")
    random = np.random.default_rng(seed)
    calls = [(random.uniform(0.5, 3, start.shape), t) for t in (0.0, 0.3, 0.3)]
    for first, second in [(system, fresh), (system.linearise(start, 0), fresh.linearise(start, 0))]:
        forward = [parts(first.rate(*call)) for call in calls]
        backward = [parts(second.rate(*call)) for call in calls[::-1]][::-1]
        again = [parts(first.rate(*call)) for call in calls]
        assert not np.array_equal(forward[1][0], forward[2][0])
        for one, other, third in zip(forward, backward, again, strict=True):
            assert_same_bits(one, other)
            assert_same_bits(one, third)


def derivative(rate, y, direction, t=0.2, step=1e-6):
    above, below = (rate(y + sign * step * direction, t).total() for sign in (1, -1))
    return (above - below) / (2 * step)


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=5 * DEPTH)
@given(data=st.data(), seed=st.integers(0, 999))
def test_the_jacobian_agrees_with_differences_of_the_rate(scheme, data, seed):
    cells, boundary, keys = data.draw(models(scheme, adaptive_viscosity=False))
    system, start = system_of(cells, boundary, **keys)
    random = np.random.default_rng(seed)
    y, direction = start * random.uniform(0.9, 1.1, start.shape), random.normal(size=start.shape)
    jacobian, wanted = system.linearise(y, 0.2), derivative(system.rate, y, direction)
    allowed = 2e-5 * abs(wanted).max()
    np.testing.assert_allclose(jacobian.times(direction, y, 1e-7), wanted, atol=allowed)
    if len(cells) == 1:
        product = jacobian.matrix(1e-6 * y) @ direction.ravel()
        np.testing.assert_allclose(product, wanted.ravel(), atol=allowed)


@pytest.mark.parametrize(("order", "power"), [(1, 0.9), (2, 1.8), (4, 3.8)])
def test_a_frozen_viscosity_costs_no_more_than_the_truncation_error(order, power):
    errors = []
    for cells in (64, 256):
        keys = {"species": NONLOCAL, "order": order, "integrator": "implicit", "limiter": "mc"}
        keys["mobility"] = "1 - rho/9"
        system, y = system_of([cells], "periodic", **keys)
        direction = y * np.cos(np.pi * system.model.mesh.centers[0] + 0.4)
        found, wanted = system.linearise(y, 0.2).rate, system.rate
        gap = derivative(found, y, direction, step=1e-4) - derivative(
            wanted, y, direction, step=1e-4
        )
        errors.append(abs(gap.cumsum(axis=1)).mean() / cells)  # the mean error of the flux
    assert errors[1] < errors[0] / 4**power < 1e-2


def dense_jacobian(jacobian):
    """By central differences of one unknown at a time."""
    units = np.eye(jacobian.y.size).reshape(-1, *jacobian.y.shape)
    columns = [derivative(jacobian.rate, jacobian.y, unit, 0) for unit in units]
    return np.reshape(columns, (len(units), -1)).T


@pytest.mark.parametrize("species", [LOCAL, NONLOCAL], ids=["local", "nonlocal"])
@pytest.mark.parametrize("boundary", ["wall", "periodic"])
@pytest.mark.parametrize(("order", "cells"), [(1, 12), (2, 23), (4, 9), (4, 29)])
def test_a_batch_gives_the_whole_jacobian(order, cells, boundary, species):
    system, y = system_of([cells], boundary, species=species, order=order, flux="lxf")
    jacobian, dt = system.linearise(y, 0), 0.01
    target = np.random.default_rng(0).normal(size=y.shape)
    exact = np.linalg.solve(np.eye(y.size) - dt * dense_jacobian(jacobian), target.ravel())
    found = jacobian.factorise(dt, y, exact=True).solve(target)
    np.testing.assert_allclose(found.ravel(), exact, atol=2e-4)


def test_the_boundary_fluxes_account_for_the_change_of_mass():
    keys = {"diffusion": 0.3, "boundary": {"left": {"value": 1}, "top": {"flux": "2 - rho"}}}
    system, y = system_of([8, 5], "wall", **keys)
    rate, mesh = system.rate(y, 0), system.model.mesh
    inward, outward = system.scheme.sides.masses(rate.inflows).sum(axis=(1, 2))
    assert min(inward, outward) > 0.1
    assert mesh.integrate(rate.total()) == pytest.approx([inward - outward], abs=1e-13)


@pytest.mark.parametrize(
    ("keys", "axes"),
    [
        ({"potential": "cos(pi*x)*cos(pi*y)", "drift": [1, "rho"]}, "xy"),
        ({"confinement": "cos(pi*y)"}, "x"),
        ({"drift": [0, "sin(pi*x)"]}, "y"),
        ({"drift": [0, "rho*sin(pi*x)"]}, "y"),
        ({"reaction": "rho*sin(pi*y)", "pressure": "rho"}, "x"),
        ({"diffusion": "2 + sin(pi*x)"}, "y"),
        ({"reaction": "-r*rho"}, ""),
        ({"fields": {"c": "convolve(exp(-9*r^2), rho*cos(pi*x))"}, "reaction": "c"}, "y"),
    ],
)
def test_the_declared_translation_invariance_is_that_of_the_rate(keys, axes):
    system, y = system_of([8, 6], "periodic", **{"diffusion": 0.1} | keys)
    system = System(system.model, dataclasses.replace(system.plan, spectral=False))
    y = np.random.default_rng(0).uniform(1, 2, y.shape)
    for axis, name in enumerate("yx"):
        shifted = system.rate(np.roll(y, 1, axis + 1), 0).total()
        commutes = np.allclose(shifted, np.roll(system.rate(y, 0).total(), 1, axis + 1))
        assert system.is_translation_invariant(axis) == commutes == (name in axes)


def test_a_mass_without_sources_is_conserved_by_declaration(monkeypatch):
    species = {"a": {"potential": {"b": "cos(pi*x)"}}, "b": {"drift": 1}}
    system, _ = system_of([8], "periodic", diffusion=0.1, species=species)
    monkeypatch.setattr(system, "rate", None)
    np.testing.assert_array_equal(system.conserved_masses(np.ones((2, 1))), np.eye(2))


@pytest.mark.parametrize(
    ("a", "b", "laws"),
    [
        ({"reaction": "2*(b - a^2)"}, {"reaction": "a^2 - b"}, [[1, 2, 0]]),
        ({"reaction": "b - a"}, {"reaction": "a - (1 + 1e-9)*b"}, []),
        ({"reaction": "a*(x - m)"}, {"reaction": "b*x"}, [[1, 0, 0]]),
        ({"boundary": {"left": {"flux": 1}, "right": {"flux": -1}}}, {}, [[1, 0, 0], [0, 1, 0]]),
        ({"boundary": "absorbing"}, {}, [[0, 1, 0]]),
    ],
)
def test_sources_that_cancel_conserve_a_combination_of_masses(a, b, laws):
    keys = {"species": {"a": a, "b": b, "c": {}}, "fields": {"m": "integral(a*x)/integral(a)"}}
    system, _ = system_of([12], "wall", diffusion=0.1, **keys)
    found, expected = system.conserved_masses(np.ones((3, 1))), np.array([*laws, [0, 0, 1]])
    np.testing.assert_allclose(
        np.linalg.pinv(found) @ found, np.linalg.pinv(expected) @ expected, atol=1e-12
    )


@pytest.mark.parametrize(
    ("keys", "is_declared"),
    [
        ({"reaction": "rho^2", "pressure": "rho", "mobility": "3 - rho"}, True),
        ({"fields": {"c": {"source": "rho", "diffusion": 1, "decay": 1}}, "pressure": "c"}, True),
        ({"fields": {"c": "convolve(x*y*exp(-9*r^2), rho)"}, "reaction": "c"}, False),
        ({"drift": [1, 0]}, False),
    ],
)
def test_a_declared_mirror_symmetry_is_that_of_the_rate(keys, is_declared):
    system, y = system_of([8, 6], "wall", diffusion=0.1, **keys)
    y = np.random.default_rng(0).uniform(1, 2, y.shape)
    commutes = np.allclose(
        system.rate(y[..., ::-1], 0).total()[..., ::-1], system.rate(y, 0).total()
    )
    assert system.is_mirror_symmetric == commutes == is_declared


def test_an_impulse_response_is_a_column_of_the_jacobian():
    species = {"a": {"potential": {"b": "cos(pi*x)"}}, "b": {"reaction": "a*b"}}
    system, y = system_of([10], "periodic", diffusion=0.1, species=species, integrator="implicit")
    jacobian, scales = system.linearise(y, 0), np.array([[2.0], [0.5]])
    columns = dense_jacobian(jacobian).reshape(2, 10, 2, 10)[..., 3].transpose(0, 2, 1)
    found = jacobian.impulse_response([3], scales, local=False)
    np.testing.assert_allclose(found, columns * scales / scales[:, None], atol=1e-4)


def test_linear_stability_is_that_of_the_system():
    species = {
        "a": {"potential": {"b": "-3*cos(pi*x)"}, "mobility": "1 - rho/9", "drift": 0.7},
        "b": {"pressure": "b^2 - a/5", "reaction": "b*(a - b)"},
    }
    keys = {"species": species, "diffusion": 0.05, "initial": 2, "mass": "given"}
    system, y = system_of([64], "periodic", integrator="implicit", **keys)
    rates = np.linalg.eigvals(dense_jacobian(system.linearise(y, 0)))
    grid = {"domain": [-1, 1], "cells": 8, "boundary": "periodic"}
    modes = aggsim.stability({"grid": grid, "final_time": 1, **keys})["modes"]
    for mode in (one for one in modes if one["mode"][0] <= 2):
        wanted = mode["growth"] + 1j * mode["frequency"]
        assert abs(rates - wanted).min() < 1e-3 * abs(wanted)
