"""Implicit steps far beyond the fastest time scale: stiff fields, and conserved masses."""

import numpy as np
import pytest
from scipy.linalg import expm

import aggsim
from aggsim.simulation.breakdown import BreakdownMonitor
from tests.depth import long, long_case

pytestmark = pytest.mark.filterwarnings("ignore::aggsim.AggsimWarning")


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    """Fail, and do not hang, if a run's steps stay short."""
    check = BreakdownMonitor.check

    def counting(self, state, steps):
        assert steps < 2000
        check(self, state, steps)

    monkeypatch.setattr(BreakdownMonitor, "check", counting)


def ions(eps, charge, grid, **keys):
    """Two ions beside a fixed charge, with the Debye length eps."""
    return {
        "fields": {"phi": {"source": f"(p - n - {charge})/{eps}^2", "diffusion": 1}},
        "species": {
            "p": {"initial": f"1 + {charge}", "pressure": "phi"},
            "n": {"initial": 1, "pressure": "-phi"},
        },
        "diffusion": 1,
        "mass": "given",
        "grid": grid,
        "final_time": 3,
    } | keys


@pytest.mark.parametrize(
    ("eps", "keys"),
    [(1e-3, {}), (1e-5, {}), (1e-5, {"order": 2}), long_case(1e-3, {"integrator": "implicit"})],
)
def test_a_thin_debye_layer_leaves_donnans_equilibrium(eps, keys):
    # Both halves are neutral and have the same pn, so (2 − n)² = n(n + 1) in the charged one.
    result = aggsim.run(ions(eps, "(x > 0.5)", {"domain": [0, 1], "cells": 200}, **keys))
    assert result.species["n"][-1, 100:].mean() == pytest.approx(0.8, rel=5e-3)
    assert len(result.history["t"]) < 150


@pytest.mark.parametrize("eps", [1e-3, 1e-5])
def test_a_debye_layer_needs_few_steps_on_the_coarse_grids_of_an_error_estimate(eps):
    result = aggsim.run(ions(eps, "(x > 0.5)", {"domain": [0, 1], "cells": 40}))
    assert result.species["n"][-1, 20:].mean() == pytest.approx(0.8, rel=5e-3)
    assert result.steps < 150


@pytest.mark.parametrize("boundary", ["periodic", long_case(None)])
def test_ions_in_a_plane_stay_neutral_and_reach_equilibrium(boundary):
    grid = {"domain": [[0, 2]] * 2, "cells": 20} | ({"boundary": boundary} if boundary else {})
    result = aggsim.run(ions(1e-3, "(1 + cos(pi*x)*cos(pi*y))/4", grid))
    product = result.species["p"][-1] * result.species["n"][-1]
    assert np.ptp(product) < 2e-3
    assert np.ptp(result.species["n"][-1]) > 0.15
    assert len(result.history["t"]) < 150


@long
def test_a_stiff_convolution_leaves_the_slow_modes_their_rate():
    # The field holds u + v uniform, while u − v merely diffuses.
    keys = {
        "fields": {"c": "convolve(exp(-(r/0.03)^2)/0.05, u + v)"},
        "species": {
            "u": {"initial": "1 + 0.5*cos(2*pi*x)", "pressure": "1e4*c"},
            "v": {"initial": "1 - 0.5*cos(2*pi*x)", "pressure": "1e4*c"},
        },
        "grid": {"domain": [0, 1], "cells": 96, "boundary": "periodic"},
    }
    result = aggsim.run(keys | {"diffusion": 0.1, "mass": "given", "final_time": 0.5})
    u = result.species["u"]
    assert np.ptp(u[-1]) / np.ptp(u[0]) == pytest.approx(np.exp(-0.2 * np.pi**2), rel=1e-3)
    assert len(result.history["t"]) < 300


def test_auto_notices_a_field_that_is_stiff_without_any_diffusion():
    keys = {
        "fields": {"c": "convolve(-x*exp(-(x/0.1)^2), rho)"},
        "drift": "-1e5*c",
        "initial": "1 + 0.1*cos(2*pi*x)",
        "grid": {"domain": [0, 1], "cells": 32, "boundary": "periodic"},
    }
    result = aggsim.run(keys | {"mass": "given", "final_time": 10})
    assert np.ptp(result.rho[-1]) < 1e-6
    assert len(result.history["t"]) < 500


@pytest.mark.parametrize(("length", "cells"), [(10, 200), long_case(100, 2000)])
def test_coarsening_keeps_the_mass_beside_a_species_that_reacts(length, cells):
    noise = {"amplitude": 0.9, "scale": 1}
    keys = {
        "species": {
            "n": {"initial": 0.06, "diffusion": 0.1, "pressure": "-5*c", "noise": noise},
            "c": {"initial": 0.06, "diffusion": 1, "reaction": "n - c"},
        },
        "grid": {"domain": [0, length], "cells": cells},
        "output": {"times": [1e2, 1e4, 1e6, 1e8]},
    }
    history = aggsim.run(keys | {"mass": "given", "final_time": 1e10}).history
    assert history["t"][-1] == 1e10
    assert np.ptp(history["mass_n"]) < 1e-13 * history["mass_n"][0]


@pytest.mark.parametrize("domain", [[0, 1], [[0, 1]] * 2], ids=["line", "plane"])
def test_a_reversible_reaction_keeps_its_atoms(domain):
    rate = "(7.3*a*b - 1.7*(1 + x)*c)"
    species = {
        "a": {"initial": "1 + cos(pi*x)/2", "reaction": f"-3*{rate}", "diffusion": 1},
        "b": {"initial": 0.7, "reaction": f"-{rate}", "diffusion": 0.3},
        "c": {"initial": 0, "reaction": rate, "diffusion": 0.01},
    }
    keys = {"species": species, "grid": {"domain": domain, "cells": 12}, "mass": "given"}
    history = aggsim.run(keys | {"final_time": 1e10}).history
    a, b, c = (history[f"mass_{name}"] for name in "abc")
    assert max(np.ptp(a + 3 * c), np.ptp(b + c)) < 1e-13
    assert len(a) < 300


def test_a_loss_that_sets_in_later_is_not_projected_away():
    species = {
        "a": {"initial": 1, "reaction": "b - a"},
        "b": {"initial": 1, "reaction": "a - b - 0.01*b*(t > 1)"},
    }
    keys = {"species": species, "grid": {"domain": [0, 1], "cells": 32}, "mass": "given"}
    result = aggsim.run(keys | {"integrator": "implicit", "final_time": 101})
    expected = expm(100 * np.array([[-1, 1], [1, -1.01]])).sum()
    assert result.history["mass"][-1] == pytest.approx(expected, rel=1e-4)
