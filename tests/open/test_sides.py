"""Sides that let mass through, against exact solutions."""

import itertools

import numpy as np
import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.engine.timestepping import budget
from aggsim.problem.assembly import build_problem
from scripts import manufactured
from tests.depth import long, long_case
from tests.helpers import run_quietly
from tests.open.models import final, last, line, unexplained


@pytest.mark.parametrize("keys", [{}, {"order": 2}, {"scheme": "paper"}])
def test_two_absorbing_ends_leave_the_mass_of_the_sine_series(keys):
    result = aggsim.run(line(diffusion=1, initial=1, boundary="absorbing", **keys))
    assert last(result, "mass") == pytest.approx(0.302118, rel=2e-3)
    assert last(result, "outflow-left") == pytest.approx((1 - 0.302118) / 2, rel=1e-3)
    assert last(result, "inflow-left") == 0
    assert unexplained(result) < 1e-14
    assert result.energy_may_rise


# The cells have another width along each axis.
BOXES = [([1, 1], [16, 8]), ([1, 1.5, 0.8], [12, 10, 14])]


def box(lengths, cells, **keys):
    grid = {"domain": [[0, length] for length in lengths], "cells": cells}
    return line(**keys) | {"grid": grid}


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(("lengths", "cells"), BOXES)
def test_a_given_flux_brings_in_its_integral_over_each_side(lengths, cells, order):
    names = ["left", "right", "bottom", "top", "back", "front"][: 2 * len(cells)]
    fluxes = np.arange(1.0, len(names) + 1)
    sides = {name: {"flux": flux} for name, flux in zip(names, fluxes.tolist(), strict=True)}
    result = aggsim.run(box(lengths, cells, diffusion=0.3, initial=1, boundary=sides, order=order))
    inflows = result.t[-1] * fluxes * np.repeat(np.prod(lengths) / np.array(lengths), 2)
    assert [last(result, f"inflow-{name}") for name in names] == pytest.approx(inflows, rel=1e-9)
    assert last(result, "mass") == pytest.approx(np.prod(lengths) + inflows.sum(), rel=1e-9)


@pytest.mark.parametrize(("order", "tolerance"), [(2, 1e-2), (4, 1e-3)])
@pytest.mark.parametrize(("lengths", "cells"), BOXES)
def test_the_lowest_mode_decays_between_absorbing_sides(lengths, cells, order, tolerance):
    waves = np.pi / np.array(lengths)
    mode = "*".join(f"sin({wave}*{axis})" for wave, axis in zip(waves, "xyz", strict=False))
    keys = {"diffusion": 0.3, "initial": mode, "boundary": "absorbing", "order": order}
    result = aggsim.run(box(lengths, cells, **keys))
    exact = np.prod(2 / waves) * np.exp(-0.3 * np.sum(waves**2) * result.t[-1])
    assert last(result, "mass") == pytest.approx(exact, rel=tolerance)


def test_an_empty_domain_fills_from_a_side():
    sides = {"left": {"value": 1}, "right": "absorbing"}
    result = aggsim.run(line(diffusion="1 + x", initial=0, boundary=sides, final_time=3))
    assert last(result, "mass") == pytest.approx(1 / np.log(2) - 1, rel=1e-5)
    assert unexplained(result) < 1e-14


QUICK = list(zip(manufactured.SHAPES, manufactured.FORMS, strict=True))[2::2]
PAIRS = itertools.product(manufactured.SHAPES, manufactured.FORMS)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(("side", "form"), [p if p in QUICK else long_case(*p) for p in PAIRS])
def test_every_side_and_diffusion_keeps_the_order(side, form, order):
    assert manufactured.fitted_order(side, form, 1, order, (16, 32)) > 0.85 * order


@long
@pytest.mark.parametrize(("side", "form"), QUICK)
def test_the_order_holds_in_the_plane(side, form):
    assert manufactured.fitted_order(side, form, 2, 2, (24, 48)) > 1.9


def test_the_order_holds_on_a_coarse_grid_in_the_plane():
    assert manufactured.fitted_order("value", "fick", 2, 2, (8, 16)) > 1.7


@pytest.mark.parametrize("integrator", ["implicit", "ssprk104", "euler"])
def test_the_history_has_the_integral_of_a_given_flux(integrator):
    sides = {"left": {"flux": "1 + 2*t"}, "right": "absorbing"}
    spec = line(cells=16, diffusion=0.1, initial="1 - x", boundary=sides, final_time=0.5)
    result = aggsim.run(spec | {"integrator": integrator})
    assert last(result, "inflow-left") == pytest.approx(
        0.75, rel=1e-2 if integrator == "euler" else 1e-7
    )
    assert unexplained(result) < 1e-14


def test_an_open_side_lets_a_pulse_out_and_nothing_in():
    spec = line(cells=64, sides="open", drift=1, initial="0.5 + exp(-100*(x - 0.7)^2)")
    result = aggsim.run(spec | {"final_time": 0.3})
    assert last(result, "inflow-left") == last(result, "outflow-left") == 0
    assert last(result, "outflow-right") == pytest.approx(0.15 + np.pi**0.5 / 20, rel=5e-3)
    assert result.rho[-1, 0] < 1e-3


def test_a_value_is_carried_in_but_does_not_hold_back_an_outflow():
    result = aggsim.run(line(drift=1, initial=0, boundary={"value": 2}, final_time=0.5))
    assert last(result, "inflow-left") == pytest.approx(1, rel=1e-12)
    assert result.history["max_density"].max() < 2 + 1e-12
    assert result.rho[-1, [0, -1]] == pytest.approx([2, 0], abs=1e-3)


@pytest.mark.parametrize("keys", [{"drift": 1, "mobility": "1 - rho"}, {"drift": "1 - rho"}])
def test_a_jam_leaves_an_open_road_at_its_capacity(keys):
    result = run_quietly(
        line(cells=64, initial=1, boundary={"right": "open"}, final_time=0.4, **keys)
    )
    assert last(result, "outflow-right") == pytest.approx(0.4 / 4, rel=0.02)


@pytest.mark.parametrize("rate", [2, 1e8])
def test_an_exchange_of_any_speed_gives_robins_steady_state(rate):
    sides = {"left": {"flux": f"{rate}*(1 - rho)"}, "right": "absorbing"}
    result = aggsim.run(line(cells=8, diffusion=1, initial=0.5, boundary=sides, final_time=8))
    assert result.rho[-1] == pytest.approx(rate / (1 + rate) * (1 - result.x), rel=1e-5)
    assert result.steps < 200


def test_an_exchange_fills_an_empty_porous_medium():
    spec = line(diffusion="rho^2", initial=0, boundary={"left": {"flux": "1 - rho"}})
    assert 0.04 < last(aggsim.run(spec), "mass") < 0.07


def test_what_a_surface_takes_from_one_species_it_gives_to_another():
    species = {
        "a": {"initial": 1, "diffusion": 1, "boundary": {"left": {"flux": "-1000*(a - 2*b)"}}},
        "b": {"initial": 0.1, "diffusion": 0.3, "boundary": {"left": {"flux": "1000*(a - 2*b)"}}},
    }
    result = aggsim.run(line(cells=8, species=species, final_time=20))
    assert np.ptp(result.history["mass"]) < 1e-9
    assert result.densities(-1)[:, 3] == pytest.approx([2.2 / 3, 1.1 / 3], rel=1e-4)


def test_a_flux_takes_no_more_than_there_is_and_says_so():
    spec = line(cells=16, diffusion=1, initial=0.1, boundary={"left": {"flux": -1}}, final_time=1)
    with pytest.warns(aggsim.AggsimWarning, match="boundary.*`signed: true`.*clipped"):
        result = aggsim.run(spec)
    assert result.rho.min() >= 0
    assert unexplained(result) < 1e-14
    assert last(aggsim.run(spec | {"signed": True}), "mass") == pytest.approx(-0.9)


@long
def test_a_pressure_feeds_from_a_side_like_a_porous_medium():
    spec = line(initial=0.5, boundary={"left": {"value": 1}, "right": {"value": 0.5}}, final_time=5)
    x = np.linspace(0, 1, 65)[1::2]
    for keys in ({"pressure": "2*rho"}, {"diffusion": {"coefficient": 1, "exponent": 2}}):
        assert final(spec, **keys) == pytest.approx(np.sqrt(1 - 0.75 * x), rel=1e-4)


@pytest.mark.parametrize("order", [2, 4])
def test_a_potential_pushes_mass_through_an_open_side(order):
    # A uniform density under W = −|x| stays uniform, and ρ′ = −2ρ².
    spec = line(potential="-r", initial=1, boundary="open", order=order, final_time=0.5)
    assert final(spec) == pytest.approx(0.5, rel=0.01 if order == 2 else 1e-3)


@pytest.mark.parametrize("side", ["left", "top", "back"])
def test_each_side_of_a_cube_is_where_its_name_says(side):
    spec = line(diffusion=1, initial=1, boundary={side: "absorbing"}, final_time=0.01)
    spec["grid"] = {"domain": [[0, 1]] * 3, "cells": [5, 6, 7]}
    axis = {"left": 2, "top": 1, "back": 0}[side]
    layers = np.moveaxis(final(spec), axis, 0)
    assert np.ptp(layers, axis=(1, 2)).max() < 1e-6
    assert layers[:, 0, 0].argmin() == (len(layers) - 1) * (side == "top")


def test_a_window_narrower_than_a_face_lets_in_its_own_flux():
    spec = line(diffusion=1, initial=1, boundary={"left": {"flux": "abs(y - 0.41) < 0.01"}})
    spec["grid"] = {"domain": [[0, 1]] * 2, "cells": 8}
    assert last(aggsim.run(spec), "inflow-left") == pytest.approx(0.002, rel=1e-4)


@pytest.mark.parametrize(("flux", "total", "rtol"), [("2", 2, 1e-13), ("4*t^3", 1, 1e-7)])
def test_implicit_steps_count_a_given_inflow_exactly(flux, total, rtol):
    keys = {"diffusion": "1 + rho", "initial": "1 + x", "integrator": "implicit", "final_time": 1}
    result = run_quietly(line(boundary={"left": {"flux": flux}}, order=2, **keys))
    assert last(result, "inflow-left") == pytest.approx(total, rel=rtol)


def test_a_wall_is_not_blamed_for_a_species_that_touches_it_from_the_start():
    species = {"far": {"initial": "abs(x - 0.5) < 0.1"}, "near": {"initial": 1, "drift": "x - 0.5"}}
    spec = line(species=species, cells=100, diffusion=0.001, final_time=0.01)
    assert "wall" not in run_quietly(spec).warnings
    species["far"]["drift"] = 100
    assert "wall" in run_quietly(spec).warnings


@pytest.mark.parametrize(("mass", "to_density"), [(1.0, 1e-6), (1e-9, 0.0)])
def test_a_defect_of_the_budget_goes_to_the_density_unless_that_is_drained(mass, to_density):
    spec = load_spec(line(diffusion=1, initial=mass))
    rho, crossed = np.full(32, mass), np.ones(2)
    # A given flux does not respond to the density. The defect is in units of a cell's volume.
    budget._remove_budget_defect(
        build_problem(spec, spec.mesh).model, rho, crossed, np.zeros(2), 32e-6
    )
    assert rho == pytest.approx(mass - to_density, rel=1e-12)
    assert crossed.sum() == pytest.approx(2 + 32 * (1e-6 - to_density), rel=1e-12)
