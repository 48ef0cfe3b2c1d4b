"""The flux of order 2 for models with diffusion: its energy, its equilibria and its accuracy."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import aggsim
from aggsim.config.loading import load_spec
from aggsim.engine.system import System
from aggsim.problem.assembly import build_problem
from tests.depth import DEPTH, long
from tests.helpers import run_quietly, slope

one_of = st.sampled_from
POTENTIALS = [None, "r^4/4 - r^2/2", "-exp(-4*r^2)", "0.3*log(r)", "-log(r)", "r", "-(r < 0.5)"]
CONFINEMENTS = [None, "cos(pi*x)", "4*cos(2*pi*x)", "2*(abs(x - 0.1) < 0.4)"]
STARTS = ["1 + 0.9*sin(pi*x)", "exp(-40*(x - 0.2)^2)*(2 + cos(pi*r))", "abs(x + 0.3) < 0.35"]


@st.composite
def gradient_flows(draw):
    cells = draw(one_of([[6], [11], [24], [7, 5], [10, 12], [5, 4, 6]]))
    shared = {"potential": draw(one_of(POTENTIALS)), "pressure": draw(one_of([None, "0.2*rho"]))}
    species = {
        name: {
            "initial": draw(one_of(STARTS)),
            "mass": draw(one_of([0.3, 1])),
            "confinement": draw(one_of(CONFINEMENTS)),
            "diffusion": {
                "coefficient": draw(one_of([0.003, 0.05, 0.5])),
                "exponent": draw(one_of([1, 1, 1.2, 2, 3])),
            },
        }
        for name in "ab"[: draw(one_of([1, 1, 2]))]
    }
    boundary = draw(one_of(["wall", "periodic"]))
    grid = {"domain": [[-1, 1]] * len(cells), "cells": cells, "boundary": boundary}
    return shared | {"species": species, "grid": grid, "order": 2, "final_time": 0.3}


@settings(max_examples=20 * DEPTH)
@given(gradient_flows(), one_of(["auto", "ssprk3", "implicit"]))
def test_the_energy_of_a_gradient_flow_never_rises(spec, integrator):
    result = run_quietly(spec | {"flux": "well-balanced", "integrator": integrator})
    energy = result.history["energy"]
    assert not result.energy_may_rise
    # The steps' tolerance is at most 5e-4, and round-off is relative to the energy itself.
    assert np.diff(energy).max() <= 5e-4 * np.ptp(energy) + 1e-13 * abs(energy).max()
    for name, own in spec["species"].items():
        assert result.history[f"min_density_{name}"].min() >= 0
        assert result.history[f"mass_{name}"] == pytest.approx(own["mass"], rel=1e-12)


@pytest.mark.filterwarnings("ignore::aggsim.AggsimWarning")
@settings(max_examples=15 * DEPTH)
@given(gradient_flows(), st.integers(0, 999))
def test_the_default_rate_lowers_the_recorded_energy_at_any_state(spec, seed):
    checked = load_spec(spec)
    model, plan, start, _ = build_problem(checked, checked.mesh)
    assume(plan.flux == "well-balanced")
    system, mesh = System(model, plan), model.mesh

    def energy(rho):
        at = system.scheme.evaluate(system.scheme.layout.pad(rho), 0, with_energy=True)
        return at.energy + sum(term.energy(rho, 0, None) for term in model.terms) * mesh.cell_volume

    # Near the initial data and near equilibrium, where a numerical viscosity would add heat.
    rough = (start + 0.01) * np.random.default_rng(seed).uniform(0.5, 2, start.shape)
    settled = run_quietly(spec | {"final_time": 3}).densities(-1) + 1e-9
    for rho in (rough, settled):
        rate = system.rate(rho, 0).total()
        change = 1e-5 * rate / (abs(rate / rho).max() + 1e-300)
        assert energy(rho + change) - energy(rho - change) <= 1e-14 * (1 + abs(energy(rho)))


@pytest.mark.parametrize("diffusion", [1, "where(x < 0.5, 1, 0.2)"])
@pytest.mark.parametrize("ratio", [10, 1e-3])
def test_a_jump_of_the_confinement_keeps_boltzmanns_ratio(diffusion, ratio):
    # Between the two centres the resistances add up, so D is their harmonic mean there.
    height = -np.log(ratio) * (1 if diffusion == 1 else 2 / (1 + 1 / 0.2))
    spec = {
        "diffusion": diffusion,
        "confinement": f"where(x < 0.5, 0, {height})",
        "boundary": {"left": {"value": 1}},
        "initial": 0,
        "mass": "given",
        "grid": {"domain": [0, 1], "cells": 20},
        "final_time": 1000,
    }
    assert aggsim.run(spec).rho[-1] == pytest.approx(np.repeat([1, ratio], 10), rel=1e-6)


@pytest.mark.parametrize("diffusion", [0.2, 1e-4])
def test_the_order_is_two_at_any_peclet_number(diffusion):
    sizes, errors = [100, 200], []
    for cells in sizes:
        spec = {"confinement": "x^2/2", "diffusion": diffusion, "initial": "exp(-(x - 1)^2/0.08)"}
        grid = {"domain": [-2, 2.5], "cells": cells}
        result = run_quietly(spec | {"grid": grid, "final_time": 0.5, "order": 2})
        deviation = np.sqrt(diffusion + (0.04 - diffusion) / np.e)
        below = ndtr((result.mesh.edges[0][1:] - np.exp(-0.5)) / deviation)
        errors.append(abs(result.rho[-1].cumsum() * 4.5 / cells - below).mean())
        assert result.spec["flux"] == "well-balanced"
    assert slope(sizes, errors) > 1.8


def test_a_tilted_periodic_potential_drives_the_current_of_stratonovich():
    spec = {
        "confinement": "cos(x) - 0.5*x",
        "diffusion": 0.5,
        "initial": 1,
        "grid": {"domain": [0, 2 * np.pi], "cells": 64, "boundary": "periodic"},
        "final_time": 100,
        "order": 2,
    }
    result = aggsim.run(spec)
    x, s = result.x[:, None], (np.arange(2000) + 0.5) * (2 * np.pi / 2000)
    exact = np.exp((np.cos(x + s) - np.cos(x) - 0.5 * s) / 0.5).sum(axis=1)
    assert result.rho[-1] == pytest.approx(exact / exact.mean() / (2 * np.pi), rel=0.01)


def keller_segel(cells):
    return {
        "potential": "log(r)/(2*pi)",
        "diffusion": 1,
        "initial": "exp(-r^2/2)",
        "mass": "8.2*pi",
        "grid": {"domain": [[-20, 20], [-20, 20]], "cells": cells},
        "final_time": 20,
    }


@long
def test_a_supercritical_mass_keeps_contracting_and_the_run_warns_of_its_grid():
    with pytest.warns(aggsim.AggsimWarning, match="large-error|no-convergence"):
        history = aggsim.run(keller_segel(128), estimate=True).history
    # The step to order 2 also changes the quadrature of the moments and of the energy.
    same_order = np.diff(history["order"]) == 0
    assert not same_order.all()
    for name in ("second_moment", "energy"):
        assert np.diff(history[name])[same_order].max() < 0
    assert history["second_moment"][-1] < history["second_moment"][history["order"] == 4].min()


STICKY = {
    "potential": "abs(x)",
    "confinement": "-0.05*x",
    "diffusion": 0.003,
    "initial": "exp(-50*(x + 0.5)^2)",
    "grid": {"domain": [-1.5, 1.5], "cells": 50},
    "final_time": 10,
}


def test_a_peak_that_is_narrower_than_a_cell_moves_at_its_true_speed():
    result = aggsim.run(STICKY)
    assert result.spec["flux"] == "bulk"
    assert result.history["center_of_mass"][-1] == pytest.approx([0], abs=5e-3)


def test_a_given_flux_warns_if_it_would_pin_a_peak_or_cannot_be_used():
    with pytest.warns(aggsim.AggsimWarning, match="pins it"):
        assert aggsim.run(STICKY | {"flux": "well-balanced"}).spec["flux"] == "well-balanced"
    stored = aggsim.run(STICKY | {"diffusion": 0.5, "final_time": 0.01}).spec
    with pytest.warns(aggsim.AggsimWarning, match="cannot take this mobility; bulk is used"):
        assert aggsim.run(stored | {"mobility": "1 - rho/9"}).spec["flux"] == "bulk"
