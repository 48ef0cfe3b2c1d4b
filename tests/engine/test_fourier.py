"""Fourier modes, against exact solutions and against finite volumes."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import aggsim
from aggsim.config.loading import load_spec
from aggsim.distances.metrics import d1_of_species
from aggsim.engine.timestepping.exponential import phi_functions
from aggsim.errors import Interrupted
from aggsim.simulation import Simulation, run_to_file
from tests.helpers import assert_identical, cli, run_quietly, write_config


def torus(dimension, cells, length=2 * np.pi, **keys):
    grid = {"domain": [[0, length]] * dimension, "cells": cells, "boundary": "periodic"}
    return {"grid": grid, "mass": "given", "final_time": 1, "output": {"snapshots": 2}} | keys


def in_modes(result):
    return result.history["fourier-modes"] == 1


def wave(result, numbers, phase=0.0):
    """The cell means of cos(k·x + phase), with the wave numbers x first."""
    points = np.meshgrid(*result.mesh.centers[::-1], indexing="ij")[::-1]
    blur = np.prod(np.sinc(np.multiply(numbers, result.mesh.spacing) / (2 * np.pi)))
    return blur * np.cos(sum(k * x for k, x in zip(numbers, points, strict=True)) + phase)


def test_the_phi_functions_keep_their_digits():
    z = -np.array([0, 1e-9, 0.19, 0.21, 3, 1e4])
    for k, found in enumerate(phi_functions(z), start=1):
        exact = special.hyp1f1(1, k + 1, z) / special.factorial(k)
        np.testing.assert_allclose(found, exact, rtol=1e-12)


@pytest.mark.parametrize("cells", [[12], [160], [12, 9], [12, 8, 7]], ids=str)
def test_a_wave_drifts_and_decays_exactly(cells):
    dimension = len(cells)
    numbers, drift = [2, 1, -1][:dimension], [0.5, -0.3, 0.2][:dimension]
    angle = " + ".join(f"{k}*{axis}" for k, axis in zip(numbers, "xyz", strict=False))
    keys = {"initial": f"2 + cos({angle})", "drift": drift, "diffusion": 0.2}
    result = aggsim.run(torus(dimension, cells, **keys))
    height = np.exp(-0.2 * np.dot(numbers, numbers))
    exact = 2 + height * wave(result, numbers, -np.dot(numbers, drift))
    assert in_modes(result).all()
    # Order 4 is off by 5e-3 with six cells to a wave.
    assert abs(result.rho[-1] - exact).max() < 5e-5
    np.testing.assert_allclose(result.history["mass"], result.history["mass"][0], rtol=1e-14)


@pytest.mark.parametrize("cells", [[24], [24, 6]], ids=str)
def test_a_confinement_that_moves_carries_its_equilibrium_along(cells):
    keys = {"confinement": "-cos(x - t)", "drift": [1, 0][: len(cells)], "diffusion": 1}
    result = aggsim.run(torus(len(cells), cells, initial="exp(cos(x))", **keys))
    terms = (2 * special.iv(k, 1) * wave(result, [k, 0][: len(cells)], -k) for k in range(1, 12))
    assert in_modes(result).all()
    assert abs(result.rho[-1] - special.iv(0, 1) - sum(terms)).max() < 6e-5


def test_kuramoto_reaches_its_order_parameter_on_few_cells():
    keys = {"potential": "-4*cos(x)", "diffusion": 1, "initial": "3 + cos(x)", "mass": 1}
    result = aggsim.run(
        torus(1, 32, final_time=40, measures={"R": "-integral(-rho*cos(x))"}, **keys)
    )
    order_parameter = result.history["R"][-1]
    assert order_parameter == pytest.approx(0.8314620248, abs=1e-6)
    assert result.history["interaction_energy"][-1] == pytest.approx(-2 * order_parameter**2, 1e-6)
    assert result.steps < 40


EVERY_TERM = {
    "u": {
        "potential": {"u": "-0.05*cos(x)*cos(y)", "v": "0.03*cos(x + y)"},
        "mobility": "1 - rho/9",
        "pressure": "-0.3*v",
        "reaction": "u*(1 + sin(y + t)/3 - u)",
        "diffusion": 0.3,
        "initial": "1 + 0.3*sin(x + y)",
    },
    "v": {
        "drift": ["sin(y)", 0.3],
        "reaction": "u - v",
        "diffusion": 0.5,
        "initial": "1 + cos(x)/3",
    },
}


def test_every_term_agrees_with_finite_volumes_on_a_finer_grid():
    spec = torus(2, [16, 14], species=EVERY_TERM, final_time=0.5)
    modes = aggsim.run(spec, estimate=True)
    finer = aggsim.run(spec | {"integrator": "ssprk104"}, overrides={"grid.cells": [48, 42]})
    truth = finer.densities(-1).reshape(2, 14, 3, 16, 3).mean(axis=(2, 4))
    assert in_modes(modes).all() and "fourier-modes" not in finer.history
    assert abs(modes.densities(-1) - truth).max() < 2e-5
    assert 1 / 3 < d1_of_species(modes.densities(-1), truth, modes.mesh) / modes.error_estimate < 3


def test_the_fluxes_on_faces_give_the_rate_of_the_modes():
    stepper = Simulation(load_spec(torus(2, [8, 9], species=EVERY_TERM))).stepper
    scheme, now = stepper.system.scheme, stepper.now
    found = stepper.system.rate(stepper.state.cells, 0).total()
    rate = scheme.modes.means(now.nonlinear - scheme.decay * now.spectrum)
    np.testing.assert_allclose(found, rate, atol=1e-13)


@pytest.mark.parametrize("cells", [[16], [140], [16, 8]], ids=str)
def test_a_tiny_ripple_grows_at_its_true_rate(cells):
    strength = 3 / (2 * np.pi) ** len(cells)  # so that the ripple grows at the rate ½
    keys = {"potential": f"-{strength}*cos(x)", "diffusion": 1, "initial": "1 + 1e-8*cos(x)"}
    result = run_quietly(torus(len(cells), cells, final_time=16, **keys))
    assert np.ptp(result.rho[-1]) / np.ptp(result.rho[0]) == pytest.approx(np.exp(8), rel=0.01)


FISHER = {"diffusion": 1, "reaction": "rho*(1 - rho)", "final_time": 30}


@pytest.mark.parametrize("initial", ["abs(x - 100) < 5", "exp(-(x - 100)^2/20)"])
def test_a_front_that_runs_into_empty_space_has_the_right_speed(initial):
    result = aggsim.run(torus(1, 400, 200, initial=initial, **FISHER))
    t, half_width = result.history["t"], result.history["mass"] / 2
    speed = (half_width[-1] - np.interp(25, t, half_width)) / 5
    assert not in_modes(result).any()
    assert speed == pytest.approx(2 - 1.5 / 27.5, rel=0.01)  # with Bramson's delay
    assert result.rho[-1].min() < 1e-12


def test_a_hole_that_empties_hands_over_before_round_off_can_seed_it():
    reaction = "where(t < 8, -2*(1 + cos(pi*x/50))*rho, rho*(1 - rho))"
    spec = torus(1, 128, 100, initial="1 + cos(pi*x/50)/9", **FISHER) | {"reaction": reaction}
    spec["final_time"] = 14
    found, volumes = (run_quietly(spec | keys) for keys in ({}, {"integrator": "implicit"}))
    assert in_modes(found)[1] and not in_modes(found)[-1]
    assert found.history["min_density"][in_modes(found)].min() > 1e-6
    # The densities span eleven powers of ten, and so are compared by their logarithms.
    np.testing.assert_allclose(np.log10(found.rho[-1]), np.log10(volumes.rho[-1]), atol=0.2)


def test_a_stiff_reaction_hands_over_to_implicit_steps():
    species = {
        "a": {"reaction": "1e6*(b - a)", "diffusion": 1, "initial": "2 + cos(x)"},
        "b": {"reaction": "1e6*(a - b)", "diffusion": 0.2, "initial": "2 + cos(x)"},
    }
    result = aggsim.run(torus(2, [16, 6], species=species))
    assert result.steps < 60 and not in_modes(result)[-1]
    exact = 2 + np.exp(-0.6) * wave(result, [1, 0])
    assert abs(result.species["a"][-1] - exact).max() < 2e-4


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": "2 + (x < 3)", "drift": 1, "diffusion": 1e-3},
        {"reaction": "-max(rho - 2, 0)"},
        {"reaction": "(x < 2) - rho"},
        {"diffusion": {"coefficient": 0.1, "exponent": 2}},
        {"initial": 1, "reaction": "-rho"},
        {"scheme": "paper", "order": 4, "integrator": "auto"},
    ],
    ids=str,
)
def test_what_is_not_smooth_takes_finite_volumes(keys):
    spec = torus(1, 64, initial="2 + sin(x)", diffusion=0.1, final_time=0.1) | keys
    assert not np.any(aggsim.run(spec).history.get("fourier-modes", 0))


GATHERING = {"potential": "-3*cos(x)", "diffusion": 0.02, "initial": "3 + cos(x)", "mass": 1}


@pytest.mark.parametrize("cells", [[48], [48, 6]], ids=str)
def test_resuming_is_exact_across_both_hand_overs(cells):
    spec = torus(len(cells), cells, **GATHERING) | {"final_time": 3}
    whole = run_quietly(spec)
    assert in_modes(whole)[2] and whole.history["order"][-1] == 2
    last_in_modes, steps = in_modes(whole).sum() - 1, itertools.count(1)
    stops = {2, last_in_modes, last_in_modes + 1}
    for resumes in range(len(stops) + 1):
        try:
            quiet = load_spec(spec | {"ignore": list(whole.warnings)})
            run_to_file(
                quiet, Path("run.h5"), resume=resumes > 0, progress=lambda _: next(steps) in stops
            )
        except Interrupted:
            assert resumes < len(stops)
    assert_identical(aggsim.load("run.h5"), whole)


def test_the_summary_tells_of_the_modes():
    grid = torus(1, 32)["grid"]
    write_config(grid=grid, potential="-cos(x)", diffusion=1, initial="3 + cos(x)")
    assert "Fourier modes throughout" in cli("run", "config.yaml", "-o", "a.h5").output
    assert '"fourier_until": 0.1' in cli("info", "a.h5", "--json").output
