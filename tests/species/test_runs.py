"""What works for one density works for a model with every term."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.engine.convolution.fft import installed_fft_libraries
from aggsim.errors import Interrupted
from aggsim.simulation import run_to_file
from tests.helpers import assert_identical

pytestmark = pytest.mark.filterwarnings(r"ignore:.*\[cut-kernel\]")


def model(cells=(12, 10), **keys):
    boundary = ["periodic", "wall", "wall"][: len(cells)]
    return {
        "species": {
            "q": {"potential": {"q": "r^2", "p": "-r^2/3"}, "diffusion": 0.02, "reaction": "t*p*q"},
            "p": {"potential": {"q": "r^2"}, "drift": ["cos(t)"] * len(cells)},
        },
        "initial": "0.3*exp(-3*r^2)",
        "mass": "given",
        "noise": 0.1,
        "mobility": "1 - rho",
        "pressure": "0.01*rho",
        "grid": {"domain": [[-1, 1]] * len(cells), "cells": cells, "boundary": boundary},
        "final_time": 0.002,
        "output": {"snapshots": 3},
        "ignore": "wall",
    } | keys


def assert_same_species(first, second):
    assert_identical(first, second)
    np.testing.assert_array_equal(first.densities(-1), second.densities(-1))


@pytest.mark.parametrize("cells", [[24], [6, 5, 4]])
def test_stopping_between_snapshots_and_running_the_stored_spec_change_no_bit(cells):
    spec, steps, stops = (
        model(cells, final_time=2),
        itertools.count(1),
        0,
    )
    whole = aggsim.run(spec)
    while True:
        try:
            run_to_file(
                load_spec(spec), Path("o.h5"), resume=True, progress=lambda _: next(steps) % 3 == 0
            )
            break
        except Interrupted:
            stops += 1
    assert stops >= 2
    assert_same_species(aggsim.load("o.h5"), whole)
    assert_same_species(aggsim.run(aggsim.load("o.h5").spec), whole)


def test_threads_change_no_bit_and_fft_libraries_only_round_off(monkeypatch):
    spec = model([192, 176], final_time=2e-5, output={"snapshots": 2})
    alone = aggsim.run(spec, threads=1)
    assert_same_species(aggsim.run(spec, threads=3), alone)
    monkeypatch.setenv("AGGSIM_FFT", installed_fft_libraries()[0])
    np.testing.assert_allclose(aggsim.run(spec).densities(-1), alone.densities(-1), atol=1e-14)


def test_an_earlier_result_gives_each_species_its_own_density():
    earlier = aggsim.run(model(), "old.h5")
    spec = model(initial=[{"file": "old.h5"}], noise="off")
    spec["species"] = dict(reversed(spec["species"].items()))
    assert aggsim.run(spec).densities(0)[::-1] == pytest.approx(earlier.densities(-1), rel=1e-12)


def test_the_estimate_sees_errors_that_cancel_in_the_total():
    species = {
        "p": {"drift": 1, "initial": "1 + sin(x)"},
        "q": {"drift": 1, "initial": "1 - sin(x)"},
    }
    grid = {"domain": [0, "2*pi"], "cells": 32, "boundary": "periodic"}
    spec = {"species": species, "mass": "given", "grid": grid, "final_time": "2*pi"}
    result = aggsim.run(spec, estimate=True)
    lags = (result.densities(-1) - result.densities(0)).cumsum(axis=1) * result.mesh.cell_volume**2
    error = abs(lags - np.median(lags, axis=1, keepdims=True)).sum()
    assert 0.3 < result.error_estimate / error < 4
