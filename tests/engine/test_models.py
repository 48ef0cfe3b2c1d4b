"""Diffusion, confinement, the torus and nonlinear velocities, against exact solutions."""

import numpy as np
import pytest
from scipy.integrate import quad

import aggsim
from tests.depth import long, long_case
from tests.helpers import array_term, experiment, run_quietly, slope

pytestmark = pytest.mark.filterwarnings(r"ignore:.*\[cut-kernel\]")


def order_towards(density, dimension, cells, half_width, **keys):
    grid = {"domain": [[-half_width, half_width]] * dimension, "cells": cells[-1]}
    spec = experiment(grid=grid, convergence={"reference": {"density": density}}, **keys)
    spec["integrator"] = "ssprk52"  # and so order 2, with diffusion split off
    rows = aggsim.convergence(spec, cells=cells)
    return slope(cells, [row["error"] for row in rows])


@pytest.mark.parametrize(
    ("dimension", "cells"), [(1, [64, 128, 256]), (2, [32, 64]), (3, [16, 32])]
)
def test_heat_kernel(dimension, cells):
    keys = {"potential": 0, "diffusion": {"coefficient": 0.5}, "initial": "exp(-r^2/2)"}
    assert order_towards("exp(-r^2/(2 + 2*t))", dimension, cells, 7, final_time=1, **keys) > 1.9


@pytest.mark.parametrize(("dimension", "cells"), [(1, [64, 128, 256, 512]), (2, [32, 64, 128])])
@long
def test_barenblatt_profile(dimension, cells):
    profile = f"max(1 - r^2/(4*{dimension + 2}*T^(2/{dimension + 2})), 0)"
    keys = {"potential": 0, "diffusion": {"coefficient": 1, "exponent": 2}, "final_time": 1}
    mass = {1: "4/3*sqrt(12)", 2: "8*pi"}[dimension]
    final, initial = profile.replace("T", "(1 + t)"), profile.replace("T", "1")
    assert order_towards(final, dimension, cells, 5.5, initial=initial, mass=mass, **keys) >= 1.8


@pytest.mark.parametrize(
    ("well", "dimension", "cells"),
    [
        ({"potential": "r^2/2"}, 1, [128, 256]),
        long_case({"potential": 0, "confinement": "r^2/2"}, 1, [128, 256]),
        long_case({"potential": 0, "confinement": "r^2/2"}, 2, [48, 96]),
    ],
)
@pytest.mark.filterwarnings("ignore::aggsim.AggsimWarning")
def test_gaussian_steady_state_in_a_quadratic_well(well, dimension, cells):
    keys = {"diffusion": 0.25, "initial": "exp(-2.2*r^2)", "final_time": 6, "limiter": "mc"}
    assert order_towards("exp(-2*r^2)", dimension, cells, 2.5, **keys, **well) >= 1.8


def test_confinement_acts_along_the_right_axes():
    start = [{"gaussian": {"center": [0.5, -0.4, 0.3], "sigma": 0.12}}]
    keys = {"potential": 0, "confinement": "x^2/2 + y^2 + z/2", "limiter": "mc"}
    result = aggsim.run(experiment(3, [30, 32, 34], initial=start, final_time=0.4, **keys))
    expected = [0.5 * np.exp(-0.4), -0.4 * np.exp(-0.8), 0.1]
    assert result.history["center_of_mass"][-1] == pytest.approx(expected, abs=2e-3)


def test_linear_diffusion_is_not_held_to_a_parabolic_step():
    coarse, fine = (
        len(aggsim.run(experiment(cells=n, potential=0, diffusion=0.05)).history["t"])
        for n in (512, 2048)
    )
    assert fine < 4.2 * coarse
    assert fine < 0.05 * (0.1 * 2 * 0.05 * 1024**2)


def test_splitting_stays_accurate_when_transport_is_slow():
    # The variance obeys v' = 2D - 2kv.
    keys = {"potential": "0.01*r^2/2", "diffusion": 0.01, "initial": "exp(-r^2/0.08)"}
    result = aggsim.run(experiment(grid={"domain": [-6, 6], "cells": 512}, final_time=40, **keys))
    assert result.history["second_moment"][-1] == pytest.approx(1 - 0.96 * np.exp(-0.8), rel=2e-3)


@pytest.mark.parametrize("snapshots", [5, 1001])
@long
def test_snapshots_do_not_keep_a_state_from_settling(snapshots):
    grid = {"domain": ["-pi", "pi"], "cells": 128, "boundary": "periodic"}
    keys = {"potential": "-cos(x)", "diffusion": 0.25, "initial": "2 + cos(x)", "final_time": 40}
    spec = experiment(grid=grid, stop_when_steady=1e-6, output={"snapshots": snapshots}, **keys)
    assert aggsim.run(spec | {"integrator": "ssprk52"}).stop_reason == "steady"


def test_the_free_energy_is_the_sum_of_its_parts():
    keys = {"potential": "r^2", "confinement": "3*r^2", "initial": "exp(-50*r^2)"}
    variance, close = 0.01, {"rel": 1e-3}
    history = aggsim.run(experiment(cells=512, diffusion=0.02, **keys)).history
    assert history["interaction_energy"][0] == pytest.approx(variance, **close)
    assert history["confinement_energy"][0] == pytest.approx(3 * variance, **close)
    entropy = -np.log(2 * np.pi * np.e * variance) / 2
    assert history["internal_energy"][0] == pytest.approx(0.02 * entropy, **close)
    parts = sum(column for name, column in history.items() if name.endswith("_energy"))
    np.testing.assert_allclose(history["energy"], parts, rtol=1e-14)
    porous = aggsim.run(
        experiment(cells=512, diffusion={"coefficient": 0.02, "exponent": 3}, **keys)
    )
    cube = 1 / (2 * np.pi * variance * 3**0.5)
    assert porous.history["internal_energy"][0] == pytest.approx(0.01 * cube, **close)


@pytest.mark.parametrize("mass", [4 * np.pi, 12 * np.pi])
def test_keller_segel_second_moment(mass):
    overrides = {"mass": mass, "final_time": 0.05, "grid.domain": [[-3, 3]] * 2}
    history = run_quietly("keller_segel_subcritical", overrides=overrides).history
    rate = np.polyfit(history["t"], history["second_moment"], 1)[0]
    assert rate == pytest.approx(4 * mass * (1 - mass / (8 * np.pi)), rel=0.01)


@pytest.mark.parametrize("exponent", [1, 2])
@pytest.mark.parametrize("mode", [(1,), (2,), (4,), (1, 0), (1, 2)])
def test_periodic_modes_follow_linear_theory(mode, exponent):
    wave, width, noise = 2 * np.pi * np.array(mode), 0.08, 0.002 if len(mode) == 2 else 0.02
    phase = " + ".join(f"{k}*{axis}" for k, axis in zip(wave, "xy", strict=False))
    result = aggsim.run(
        experiment(
            potential=f"-exp(-r^2/(2*{width}^2))",
            initial=f"1 + 1e-5*cos({phase})",
            diffusion={"coefficient": noise, "exponent": exponent},
            grid={"domain": [[0, 1]] * len(mode), "cells": 96, "boundary": "periodic"},
            final_time=0.1,
        )
    )
    transform = (2 * np.pi * width**2) ** (len(mode) / 2) * np.exp(-(width**2) * (wave @ wave) / 2)
    expected = (wave @ wave) * (transform - noise * exponent)
    assert np.log(result.rho[-1].std() / result.rho[0].std()) / 0.1 == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.parametrize("exponent", [1, 2])
@pytest.mark.parametrize("shape", [(33,), (12, 9), (6, 5, 8)])
def test_shifting_periodic_data_shifts_the_result(shape, exponent):
    rho, axes = np.random.default_rng(3).random(shape) ** 4, tuple(range(len(shape)))
    grid = {"domain": [[0, 1]] * len(shape), "cells": shape[::-1], "boundary": "periodic"}
    keys = {"grid": grid, "diffusion": {"coefficient": 0.01, "exponent": exponent}}
    plain, shifted = (
        aggsim.run(experiment(initial=array_term(data), **keys)).rho[-1]
        for data in (rho, np.roll(rho, 4, axes))
    )
    np.testing.assert_allclose(shifted, np.roll(plain, 4, axes), rtol=0, atol=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_unequal_diracs_move_at_the_exact_speeds(order):
    result = aggsim.run(
        experiment(
            potential="abs(x)",
            nonlinearity="2/pi*atan(10*u)",
            initial=[{"dirac": -0.5, "weight": 0.3}, {"dirac": 0.5, "weight": 0.7}],
            grid={"domain": [-1.001, 1.001], "cells": 1001},
            order=order,
            scheme="paper",
            final_time=0.2,
        )
    )
    for side, start, (low, high) in [
        (result.x < 0, -0.5, (-1, -0.4)),
        (result.x > 0, 0.5, (-0.4, 1)),
    ]:
        speed = -quad(lambda u: 2 / np.pi * np.arctan(10 * u), low, high)[0] / (high - low)
        centre = np.average(result.x[side], weights=result.rho[-1, side])
        assert centre == pytest.approx(start + 0.2 * speed, abs=1e-9)


def test_a_linear_nonlinearity_changes_nothing():
    plain, linear = (
        aggsim.run(experiment(scheme="auto", order=2, **keys))
        for keys in ({}, {"nonlinearity": "u"})
    )
    np.testing.assert_allclose(linear.rho, plain.rho, atol=1e-11)
