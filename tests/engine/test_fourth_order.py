"""Order 4 against exact solutions and finer grids."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import aggsim
from aggsim.config.loading import load_spec
from aggsim.engine import layout, threads
from aggsim.engine.convolution import passes as convolution
from aggsim.engine.schemes import smoothness
from tests.engine.test_invariants import potentials, rough_data
from tests.helpers import (
    array_term,
    assert_identical,
    experiment,
    run_quietly,
    slope,
    without_fallback,
)

pytestmark = pytest.mark.filterwarnings(r"ignore:.*\[(wall|cut-kernel)\]")


def smooth(dimension, cells, boundary="wall", **keys):
    grid = {"domain": [[-1, 1]] * dimension, "cells": cells, "boundary": boundary}
    return experiment(grid=grid, scheme="auto", output={"snapshots": 2}) | keys


@pytest.mark.parametrize("diffusion", [0, 0.2])
@pytest.mark.parametrize(("dimension", "cells"), [(1, [48, 96]), (2, [32, 48]), (3, [28, 36])])
def test_a_gaussian_contracts_at_fourth_order(dimension, cells, diffusion):
    start = 0.04 if dimension == 3 else 0.03  # as wide as the walls allow at each accuracy
    variance = f"({diffusion} + ({start} - {diffusion})*exp(-2*t))"
    spec = smooth(
        dimension, 8, potential="r^2/2", diffusion=diffusion, initial=f"exp(-r^2/(2*{start}))"
    )
    spec["final_time"] = 0.002 if diffusion else 0.1
    spec["convergence"] = {"reference": {"density": f"exp(-r^2/(2*{variance}))"}, "metric": "l1"}
    assert slope(cells, [row["error"] for row in aggsim.convergence(spec, cells=cells)]) > 3.8


def order_of(make, sizes):
    """From three grids that double, in the L1 norm of each species."""
    runs = [aggsim.run(make(n)) for n in sizes]
    assert all(run.history["order"][-1] == 4 for run in runs)
    coarsest = [run.mesh.transfer(run.densities(-1), runs[0].mesh, smoothly=True) for run in runs]
    return np.log2(np.divide(*(abs(part).sum() for part in np.diff(coarsest, axis=0))))


RIPPLE = {"initial": "2 + sin(pi*x)", "mass": "given", "boundary": "periodic", "potential": None}
TWO = {"a": {"potential": {"b": "cos(pi*x)"}}, "b": {"potential": "-cos(pi*x)", "diffusion": 0.1}}


@pytest.mark.parametrize(
    "keys",
    [
        RIPPLE | {"diffusion": {"coefficient": 0.05, "exponent": 2.5}},
        RIPPLE | {"pressure": "0.05*rho^2", "drift": "1 + cos(pi*x - 5*t)"},
        RIPPLE | {"reaction": "rho*(2 + cos(pi*x + t) - rho)", "confinement": "t*cos(pi*x)"},
        RIPPLE | {"mobility": "1 - rho/(9 + cos(pi*x))", "drift": 1, "diffusion": 0.01},
        RIPPLE | {"species": TWO, "final_time": 0.05},
        {"potential": "exp(-r^2)", "initial": "2 + x", "diffusion": 0.3, "final_time": 1},
    ],
    ids=["porous", "pressure", "reaction", "mobility", "species", "mass at the walls"],
)
def test_every_term_keeps_the_order(keys, monkeypatch):
    monkeypatch.setattr("aggsim.engine.plan._suits_fourier_modes", lambda *_: False)
    assert order_of(lambda n: smooth(1, n, **keys), [24, 48, 96]) > 3.7


def test_oblong_cells_with_a_wall_and_a_ring():
    keys = {"potential": "cos(pi*x)*exp(-y^2)", "confinement": "y*(1 + cos(pi*x)/2)", "initial": 1}
    keys |= {"diffusion": 1, "boundary": ["periodic", "wall"], "final_time": 0.5}
    assert order_of(lambda n: smooth(2, [n, n * 3 // 4], **keys), [12, 24, 48]) > 3.7


def test_energy_and_moments_are_as_accurate_as_the_scheme():
    def rho(x):
        return np.exp(x) / (2 * np.sinh(1))

    def quad(f):
        return integrate.quad(f, -1, 1)[0]

    second, centre = quad(lambda x: x * x * rho(x)), quad(lambda x: x * rho(x))
    exact = {
        "second_moment": second,
        "center_of_mass": centre,
        "interaction_energy": second - centre**2,
        "confinement_energy": quad(lambda x: np.sin(x) * rho(x)),
        "internal_energy": quad(lambda x: rho(x) * np.log(rho(x))),
    }
    keys = {"potential": "x^2", "confinement": "sin(x)", "diffusion": 1, "initial": "exp(x)"}
    history = aggsim.run(smooth(1, 64, final_time=1e-3, **keys)).history
    for name, value in exact.items():
        assert history[name][0] == pytest.approx(value, abs=1e-6), name


@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    shape=st.lists(st.integers(5, 8), min_size=1, max_size=2).map(tuple),
    potential=potentials,
    boundary=st.sampled_from(["wall", "periodic"]),
    integrator=st.sampled_from(["ssprk104", "ssprk3"]),
)
def test_positivity_mass_and_symmetry_even_on_rough_data(
    seed, shape, potential, boundary, integrator, monkeypatch
):
    monkeypatch.setattr(smoothness, "MAX_FORCED_OSCILLATION", np.inf)

    def final(rho):
        keys = {"potential": potential, "initial": array_term(rho), "integrator": integrator}
        spec = load_spec(smooth(len(shape), shape[::-1], boundary, order=4, ignore="wall", **keys))
        result = without_fallback(spec).in_memory()
        assert result.history["min_density"].min() >= 0
        assert abs(result.history["mass"] - 1).max() < 1e-13
        return result.rho[-1]

    plain = final(rough_data(seed, shape))
    mirrored = final(np.flip(rough_data(seed, shape)))
    np.testing.assert_allclose(np.flip(mirrored), plain, atol=1e-9 * plain.max())


def test_it_hands_over_before_blow_up_and_is_never_worse_than_the_paper():
    spec = experiment(cells=128, initial="exp(-36*x^2)", scheme="auto", final_time=0.3)
    history = aggsim.run(spec).history
    assert (np.diff(history["order"]) <= 0).all()
    assert 0.05 < history["t"][history["order"] == 4].max() < np.pi**0.5 / 12
    for time in (0.05, 0.12, 0.3):
        auto, paper = aggsim.convergence(
            spec | {"final_time": time}, cells=[128], schemes=["auto", "lxf2"]
        )
        assert auto["error"] < paper["error"]


def test_point_masses_start_at_second_order():
    result = run_quietly(experiment(initial=[{"dirac": 0.3}, {"dirac": -0.3}], order=4))
    assert set(result.history["order"]) == {2}


def test_small_blocks_and_threads_change_nothing(monkeypatch):
    spec = smooth(2, [20, 28], initial="exp(-9*r^2)", diffusion=0.01)
    whole = aggsim.run(spec)
    monkeypatch.setattr(layout, "SLAB_CELLS", 100)
    monkeypatch.setattr(convolution, "BLOCK_VALUES", 200)
    monkeypatch.setattr(threads, "CELLS_PER_THREAD", 10)
    one, three = (aggsim.run(spec, threads=count) for count in (1, 3))
    assert_identical(one, three)
    np.testing.assert_allclose(one.rho, whole.rho, atol=1e-12)


def test_what_it_cannot_do_is_refused_by_name():
    assert aggsim.run(experiment(nonlinearity="u")).spec["order"] == 2
    with pytest.raises(aggsim.InputError, match=r"order 4 cannot .* nonlinearity"):
        aggsim.run(experiment(order=4, nonlinearity="u"))


@pytest.mark.parametrize("integrator", ["ssprk104", "implicit"])
def test_diffusion_alone_damps_a_short_wave_to_sixth_order(integrator):
    keys = {"potential": None, "diffusion": 1e-2, "initial": "2 + cos(4*pi*x)", "mass": "given"}
    spec = smooth(1, 32, integrator=integrator, output={"snapshots": 5}, final_time=0.5, **keys)
    result = aggsim.run(spec)
    decay = np.log(np.ptp(result.rho[0]) / np.ptp(result.rho[-1]))
    # With eight cells to a wave, the stencil of order 4 is 0.4% off.
    assert decay == pytest.approx(0.08 * np.pi**2, rel=5e-4)
