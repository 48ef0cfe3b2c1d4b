"""The shipped experiments with sides, fields and uneven diffusion, against theory."""

import numpy as np
import pytest
from scipy import linalg

import aggsim
from tests.open.models import last


@pytest.mark.parametrize(("name", "species"), [("elliptic", "rho"), ("parabolic", "cells")])
def test_both_keller_segel_models_settle_at_the_same_peak(name, species):
    result = aggsim.run(f"keller_segel_{name}", overrides={"grid.cells": 64, "final_time": 30})
    on_wall = result.snapshot(-1, species)[:4] @ [25, -23, 13, -3] / 12
    assert on_wall == pytest.approx(34.4286, rel=2e-3)


def test_nonlocal_competition_grows_seven_clumps_at_the_linear_rate():
    result = aggsim.run("nonlocal_fisher", overrides={"noise.amplitude": 1e-5, "final_time": 10})
    first, *_, final = abs(np.fft.rfft(result.rho))
    assert (final / first)[1:11].argmax() + 1 == 7
    assert np.log(final[7] / first[7]) / 10 == pytest.approx(0.177547, rel=2e-3)


def test_the_queue_moves_against_the_traffic_and_makes_no_new_peak():
    result = aggsim.run("traffic", overrides={"grid.cells": 100, "output.every": 4})
    assert (np.diff(result.x[result.rho.argmax(axis=1)]) < -0.5).all()
    assert 0.6 - 1e-4 < result.rho.min() <= result.rho[1:].max() < result.rho[0].max()


def test_the_particle_leaves_on_the_right_as_often_as_theory_says():
    result = aggsim.run("first_passage", overrides={"grid.cells": 100, "final_time": 15})
    # The mean of e^−x over the Gaussian start is e^(σ²/2 − 1).
    chance = (1 - np.exp(0.05**2 / 2 - 1)) / (1 - np.exp(-3))
    assert last(result, "outflow-right") == pytest.approx(chance, rel=1e-4)
    assert last(result, "outflow-left") == pytest.approx(1 - chance, rel=1e-4)


def test_kramers_oscillator_has_the_moments_of_its_langevin_equation():
    squares = {name: f"integral({name[0]}*{name[1]}*rho)" for name in ("xx", "xy", "yy")}
    changes = {"grid.cells": 64, "output.snapshots": 2}
    result = aggsim.run(
        "kramers", overrides=changes | {f"measures.{k}": v for k, v in squares.items()}
    )
    mean = linalg.expm(5 * np.array([[0, 1], [-1, -1]])) @ [2.5, 0]
    assert [last(result, "position"), last(result, "velocity")] == pytest.approx(mean, abs=2e-4)
    moments = (
        np.array([last(result, name) for name in squares]) - np.outer(mean, mean).flat[[0, 1, 3]]
    )
    assert moments == pytest.approx([0.988365, 0.006767, 0.993077], abs=2e-4)
