"""Fields, flows, uneven diffusion and signed species, against exact solutions."""

import numpy as np
import pytest
from scipy import integrate, special

import aggsim
from aggsim.engine.timestepping import window
from scripts.benchmarks.fields import both_forms
from tests.depth import long, long_case
from tests.helpers import run_quietly
from tests.open.models import final, last, line


def cell_means(function, grid):
    nodes, weights = np.polynomial.legendre.leggauss(4)
    return function(grid.centers[0][:, None] + nodes * grid.spacing[0] / 2) @ weights / 2


def first_fields(fields, **keys):
    result = run_quietly(line(**{"diffusion": 1, "final_time": 1e-6} | keys, fields=fields))
    return result.mesh, {name: values[0] for name, values in result.fields.items()}


@pytest.mark.parametrize("cells", [40, 200])
def test_a_convolution_is_the_integral_between_the_walls(cells):
    fields = {"c": "convolve(exp(x - x^2), rho^2)", "m": "integral(x*rho)", "both": "c/m + t"}
    grid, found = first_fields(fields, initial="1 + sin(3*x)", cells=cells)

    def true(x):
        return integrate.quad_vec(
            lambda y: np.exp(x - y - (x - y) ** 2) * (1 + np.sin(3 * y)) ** 2, 0, 1
        )[0]

    moment = 0.5 + (np.sin(3) - 3 * np.cos(3)) / 9
    assert found["c"] == pytest.approx(cell_means(true, grid), rel=1e-5)
    assert found["m"] == pytest.approx(moment, rel=1e-6)
    assert found["both"] == pytest.approx(found["c"] / moment, rel=1e-6)


def test_a_kernel_that_looks_ahead_sees_what_is_ahead():
    fields = {"c": "convolve(-0.213 < x < 0, rho)"}
    grid, found = first_fields(fields, initial="1 + sin(2*pi*x)", sides="periodic")
    true = cell_means(lambda x: np.cos(2 * np.pi * x) - np.cos(2 * np.pi * (x + 0.213)), grid)
    assert found["c"] == pytest.approx(0.213 + true / (2 * np.pi), abs=2e-5)


def test_fields_in_the_plane_keep_their_axes_apart():
    spec = line(diffusion=1, initial="2 + sin(2*pi*x)*cos(pi*y/2)", final_time=1e-6)
    spec["grid"] = {"domain": [[0, 1], [0, 2]], "cells": [24, 16], "boundary": ["periodic", "wall"]}
    spec["fields"] = {
        "c": {"source": "rho", "diffusion": 0.1, "decay": 2},
        "level": {"source": "rho"},
        "lever": "convolve(y, rho)",
        "turn": "convolve(sin(2*pi*x), rho*cos(pi*y/2))",
    }
    result = aggsim.run(spec)
    wave, k2 = result.rho[0] - 2, 4.25 * np.pi**2
    assert result.fields["c"][0] == pytest.approx(1 + wave / (2 + 0.1 * k2), abs=1e-6)
    assert result.fields["level"][0] == pytest.approx(wave / k2, abs=1e-6)
    assert pytest.approx(4 * (result.y - 1) + 0 * wave.T, abs=1e-3) == result.fields["lever"][0].T
    assert result.fields["turn"][0] == pytest.approx(
        -np.cos(2 * np.pi * result.x) / 2 + 0 * wave, abs=3e-3
    )


@pytest.mark.parametrize("name", [long_case("short line"), "collapse"])
def test_a_potential_written_as_a_field_gives_the_same_result(name):
    small = {"grid.cells": 64, "final_time": 1.5}
    results = [run_quietly(spec, overrides=small, estimate=True) for spec in both_forms(name)]
    assert aggsim.distance(*results) < sum(result.error_estimate for result in results)
    assert np.ptp(results[1].history["center_of_mass"]) < 5e-3
    assert [result.energy_may_rise for result in results] == [False, True]


def test_a_window_round_the_mass_changes_nothing(monkeypatch):
    spec = both_forms("point mass")[1] | {"final_time": 0.5, "order": 2}
    spec["grid"] |= {"cells": [64, 56]}
    windowed = final(spec)
    monkeypatch.setattr(window, "MIN_WINDOW_CELLS", 10**9)
    whole = final(spec)
    assert 0 < abs(windowed - whole).max() < 1e-12


def test_keller_segel_on_a_torus_decays_at_its_true_rate():
    spec = line(pressure="-c", diffusion=1, initial="36*(1 + 0.001*cos(2*pi*x))")
    spec["fields"] = {"c": {"source": "rho"}}
    spec["grid"] = {"domain": [[0, 1]] * 2, "cells": [32, 5], "boundary": "periodic"}
    ripples = np.ptp(aggsim.run(spec).rho, axis=(1, 2))
    assert np.log(ripples[-1] / ripples[0]) / 0.1 == pytest.approx(36 - 4 * np.pi**2, rel=2e-3)


@pytest.mark.parametrize("order", [2, 4])
def test_a_field_serves_in_every_law_as_its_value_would(order):
    # The mass is 2 throughout, so `m` stands for that number.
    def laws(m):
        return {
            "mobility": f"1 - rho/(3*{m})",
            "pressure": f"0.02*{m}*rho",
            "drift": f"sin(pi*x)*{m}/(1 + rho)",
            "diffusion": f"0.01*{m}*(1 + rho)",
        }

    spec = line(cells=24, initial="2 + cos(pi*x)", order=order, integrator="ssprk104")
    assert final(spec, fields={"m": "integral(rho)"}, **laws("m")) == pytest.approx(
        final(spec, **laws(2)), rel=1e-9
    )


def test_round_off_in_a_convolution_seeds_no_invasion():
    spec = line(100, 100, fields={"seeds": "convolve(0.5*(r < 1), rho)"}, initial="1*(x < 3)")
    rho = final(spec, reaction="seeds*(1 - rho)", final_time=45)
    assert rho[30] > 0.9
    assert rho[90] == 0


@pytest.mark.parametrize("form", ["fick", "ito"])
def test_a_jump_in_the_diffusion_carries_the_right_flux(form):
    diffusion = {"coefficient": "where(x < 0.43, 1, 0.02)", "form": form}
    sides = {"left": {"value": 1}, "right": "absorbing"}
    result = aggsim.run(
        line(cells=10, diffusion=diffusion, initial=1, boundary=sides, final_time=400)
    )
    flux = np.diff(result.history["outflow-right"][-2:]) / last(result, "dt")
    assert flux == pytest.approx(1 / (0.43 + 0.57 / 0.02) if form == "fick" else 1, rel=1e-4)


def test_layers_along_the_flux_add_their_conductances():
    sides = {"left": {"value": 1}, "right": "absorbing"}
    spec = line(diffusion="where(y < 0.43, 1, 0.02)", initial="1 - x", boundary=sides)
    spec["grid"] = {"domain": [[0, 1]] * 2, "cells": 8}
    result = aggsim.run(spec)
    assert last(result, "outflow-right") == pytest.approx(0.1 * (0.43 + 0.57 * 0.02), rel=1e-4)


def test_fick_levels_a_density_and_ito_gathers_it_where_d_is_small():
    spec = line(cells=16, initial="1 + x", final_time=20)
    assert final(spec, diffusion="1 + x") == pytest.approx(1.5, rel=1e-6)
    true = 1.5 * np.diff(np.log(np.linspace(1, 2, 17))) * 16 / np.log(2)
    assert final(spec, diffusion={"coefficient": "1 + x", "form": "ito"}) == pytest.approx(
        true, rel=1e-4
    )


def test_a_diffusion_that_vanishes_with_the_density_moves_its_front():
    spec = line(3, 60, initial="max(1 - x^2, 0)", final_time=7 / 12)
    x = np.linspace(0, 3, 121)[1::2]
    assert abs(final(spec, diffusion="2*rho") - np.maximum(1 - x**2 / 4, 0) / 2).mean() < 1e-3


def test_a_drift_in_the_density_moves_a_shock_without_overshoot():
    spec = line(2, 100, drift="1 - rho", initial="0.2 + 0.7*(x > 1)", order=2, final_time=2)
    rho = final(spec, boundary={"left": {"value": 0.2}, "right": {"value": 0.9}})
    assert 0.2 - 1e-4 < rho.min() < rho.max() < 0.9 + 1e-4
    assert (rho < 0.55).sum() == 40  # It moves at 1 − 0.2 − 0.9.


@long
def test_burgers_shock_stands_between_values_of_either_sign():
    spec = line(2, 64, signed=True, drift="rho/2", diffusion=0.05, initial="1 - x", final_time=15)
    result = aggsim.run(spec | {"boundary": {"value": "tanh(10*(1 - x))"}}, estimate=True)
    assert result.rho[-1] == pytest.approx(
        cell_means(lambda x: np.tanh(10 * (1 - x)), result.mesh), abs=2e-3
    )


@pytest.mark.parametrize("keys", [{}, {"order": 2}, {"integrator": "implicit"}])
def test_a_signed_wave_travels_and_its_error_is_judged_in_l1(keys):
    spec = line(sides="periodic", signed=True, drift=1, diffusion=0.01, initial="sin(2*pi*x)")
    result = aggsim.run(spec | keys | {"final_time": 0.5}, estimate=True)
    true = cell_means(lambda x: -np.exp(-0.02 * np.pi**2) * np.sin(2 * np.pi * x), result.mesh)
    share = abs(result.rho[-1] - true).sum() / abs(result.rho[0]).sum()
    assert share < 0.02
    assert share / 3 < result.error_share < 3 * share
    assert abs(result.history["mass"]).max() < 1e-15


def test_a_signed_species_goes_below_zero_where_a_density_is_clipped():
    species = {"u": {"initial": 1, "reaction": "-v"}, "v": {"initial": 0, "reaction": "u"}}
    spec = line(cells=5, species=species, final_time=4)
    assert aggsim.run(spec | {"signed": True}).densities(-1)[:, 0] == pytest.approx(
        [np.cos(4), np.sin(4)], rel=1e-3
    )
    with pytest.warns(aggsim.AggsimWarning, match="`signed: true`"):
        aggsim.run(spec)


def test_measures_take_fields_and_signed_values():
    measures = {"m": "total", "cc": "integral(c^2)", "above": "integral(c*(rho < 0))"}
    fields = {"c": {"source": "rho", "decay": 1}, "total": "integral(rho^2)"}
    spec = line(np.pi, signed=True, diffusion=1, initial="cos(x)", fields=fields, measures=measures)
    first = aggsim.run(spec).history_row(0)
    assert [first[name] for name in measures] == pytest.approx(
        [np.pi / 2, np.pi / 8, -0.5], rel=1e-4
    )


def test_a_diffusion_in_time_spreads_by_its_integral():
    spec = line(8, 64, diffusion="1*(t > 0.1)*t", initial="exp(-4*(x - 4)^2)", final_time=0.6)
    width = np.sqrt(0.25 + 2 * (0.6**2 - 0.1**2))
    true = np.diff(special.erf((np.linspace(0, 8, 65) - 4) / width)) * 8 * np.pi**0.5 / 4
    assert final(spec) == pytest.approx(true, abs=1e-4)
