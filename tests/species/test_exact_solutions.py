"""Species, pressure, mobility, reaction and drift against exact solutions, with default schemes."""

import numpy as np
import pytest
from scipy import linalg, special

import aggsim


def run(domain, cells, final_time, boundary="wall", **keys):
    grid = {"domain": domain, "cells": cells, "boundary": boundary}
    keys = {"output": {"snapshots": 2}, "mass": "given", "ignore": "wall"} | keys
    return aggsim.run({"grid": grid, "final_time": final_time, **keys})


def cell_means(result, density):
    h = result.mesh.spacing[0]
    return density(result.x + h * (np.arange(64)[:, None] - 31.5) / 64).mean(axis=0)


def centre_and_variance(result, rho):
    centre = np.average(result.x, weights=rho)
    about = np.average((result.x - centre) ** 2, weights=rho)
    return centre, about - result.mesh.spacing[0] ** 2 / 12


def gaussian(centre, sigma):
    return [{"gaussian": {"center": centre, "sigma": sigma}}]


def test_gaussians_that_chase():
    a, masses = np.array([[1, 1.5], [-0.5, 2]]), np.array([1, 0.7])
    centres, diffusions = np.array([-0.5, 0.5]), np.array([0.1, 0.05])
    species = {
        name: {
            "potential": {other: f"{a[s, t]}*r^2/2" for t, other in enumerate("pq")},
            "initial": gaussian(centres[s], 0.3),
            "mass": masses[s],
            "diffusion": diffusions[s],
        }
        for s, name in enumerate("pq")
    }
    result = run([-2.5, 2.5], 160, 0.5, species=species)
    pull = a @ masses
    centres = linalg.expm(0.5 * (a * masses - np.diag(pull))) @ centres
    variances = diffusions / pull + (0.09 - diffusions / pull) * np.exp(-pull)
    found = np.array([centre_and_variance(result, rho) for rho in result.densities(-1)])
    assert abs(found[:, 0] - centres).max() < 2e-6
    assert abs(found[:, 1] / variances - 1).max() < 6e-3


def test_the_steady_state_of_cross_diffusion_stays():
    """Carrillo, Huang and Schmidtchen."""
    core = "where(r < 0.127294, 0.708633*cos(x/sqrt(0.12)) - %s, %s)"
    outer = "max(0, 0.3*(0.522879^2 - x^2) + 0.1*(0.522879 - r))/0.12"
    species = {
        "p": {"potential": {"p": "x^2/2", "q": "r"}, "initial": core % (0.05, outer)},
        "q": {"potential": {"q": "x^2/2", "p": "r"}, "initial": core % (0.3, 0)},
    }
    result = run([-1, 1], 200, 0.2, species=species, pressure="0.12*rho")
    assert result.densities(-1)[:, 100] == pytest.approx([0.6586, 0.4086], abs=6e-4)
    assert abs(result.densities(-1) - result.densities(0)).mean() < 3e-3


@pytest.mark.parametrize(("cells", "error"), [(200, 1.9e-3), (400, 4.75e-4)])
def test_a_sharp_travelling_wave(cells, error):
    result = aggsim.run("travelling_wave", overrides={"grid.cells": cells})
    exact = cell_means(result, lambda x: np.maximum(0, 1 - np.exp(x / 2**0.5 - 2)))
    assert abs(result.rho[-1] - exact).sum() * result.mesh.cell_volume < error


def test_fermi_dirac():
    keys = {"mobility": "1 - rho", "confinement": "x^2/2", "diffusion": 0.2}
    result = run([-3, 3], 100, 30, initial=[{"box": [-1.5, 1.5]}], mass=1.8, **keys)
    exact = cell_means(result, lambda x: special.expit((0.469234 - x**2 / 2) / 0.2))
    error = abs((result.rho[-1] - exact).cumsum()).sum() * result.mesh.cell_volume**2
    assert error < 5.85e-4


@pytest.mark.parametrize(
    ("drift", "centre", "variance"),
    [
        ("0.7", 0.7, 0.04),
        ("-x", 0, 0.04 * np.exp(-2)),
        ("2*t", 1, 0.04),
        ("sin(5*t)^3", (2 / 3 - np.cos(5) + np.cos(5) ** 3 / 3) / 5, 0.04),
        ("where(t > 0.5, 1, 0)", 0.5, 0.04),
        ("20*exp(-((t - 0.9)/0.01)^2)", 0.2 * np.pi**0.5, 0.04),
    ],
)
def test_a_drift_carries_a_gaussian(drift, centre, variance):
    result = run([-1, 2], 150, 1, drift=drift, initial=gaussian(0, 0.2))
    found = centre_and_variance(result, result.rho[-1])
    assert found[0] == pytest.approx(centre, abs=2e-3)
    assert found[1] == pytest.approx(variance, abs=2e-4)


def test_each_component_of_a_drift_acts_along_its_axis():
    start = gaussian([0, 0, 0], 0.25)
    species = {"p": {"drift": [0.4, "-0.4*t", 0.1]}, "q": {"drift": ["1 - y", "x", 0]}}
    result = run([[-1.5, 1.5]] * 3, [18, 16, 14], 0.5, species=species, initial=start)
    assert result.history["center_of_mass_p"][-1] == pytest.approx([0.2, -0.05, 0.05], abs=0.01)
    turned = [np.sin(0.5), 1 - np.cos(0.5), 0]
    assert result.history["center_of_mass_q"][-1] == pytest.approx(turned, abs=0.01)


def test_a_moving_trap_drags_a_gaussian():
    keys = {"confinement": "(x - sin(3*t))^2/2", "diffusion": 0.04, "initial": gaussian(0, 0.2)}
    result = run([-1.5, 2], 100, 2, **keys)
    centre = (np.sin(6) - 3 * np.cos(6) + 3 * np.exp(-2)) / 10
    assert centre_and_variance(result, result.rho[-1]) == pytest.approx((centre, 0.04), abs=1e-3)
    energy = ((centre - np.sin(6)) ** 2 + 0.04) / 2
    assert result.history["confinement_energy"][-1] == pytest.approx(energy, abs=1e-3)


@pytest.mark.parametrize(
    ("reaction", "start", "diffusion", "exact"),
    [
        ("rho*(1 - rho)", 0.1, 0, lambda x: 1 / (1 + 9 * np.exp(-2)) + 0 * x),
        ("rho*cos(x)*sin(2*t)", 1, 0, lambda x: np.exp(np.cos(x) * (1 - np.cos(4)) / 2)),
        ("1 + cos(x)", 1, 1, lambda x: 3 + (1 - np.exp(-2)) * np.cos(x)),
        ("1 + cos(x)", 0, 1, lambda x: 2 + (1 - np.exp(-2)) * np.cos(x)),
        ("t*(1 + cos(x))", 1, 1, lambda x: 3 + (1 + np.exp(-2)) * np.cos(x)),
        ("where(t > 1, 1 - rho, 0)", 0, 0, lambda x: 1 - np.exp(-1) + 0 * x),
        ("50*exp(-((t - 1.8)/0.02)^2)", 1, 0, lambda x: 1 + np.pi**0.5 + 0 * x),
        ("1 - rho^2", 0, 0, lambda x: np.tanh(2) + 0 * x),
    ],
)
def test_reactions(reaction, start, diffusion, exact):
    keys = {"reaction": reaction, "initial": start, "diffusion": diffusion}
    result = run([-np.pi, np.pi], 48, 2, "periodic", **keys)
    assert result.rho[-1] == pytest.approx(cell_means(result, exact), rel=5e-3)


def test_a_small_source_that_changes_is_not_overlooked():
    reaction = "where(abs(x - 0.5) < 0.04 and abs(y - 0.5) < 0.04, 1 + sin(20*t), 0)"
    result = run([[0, 1]] * 2, 32, 2, reaction=reaction, initial=1)
    added = (result.rho[-1] - 1).mean() / 0.08**2
    assert added == pytest.approx(2 + (1 - np.cos(40)) / 20, rel=2e-3)


def test_a_rare_species_reacts_as_accurately_as_a_common_one():
    species = {"common": {"initial": 1}, "rare": {"initial": 1e-7, "reaction": "-1e7*rare^2"}}
    result = run([0, 1], 32, 3, species=species)
    assert result.species["rare"][-1] == pytest.approx(1e-7 / 4, rel=2e-3)


@pytest.mark.parametrize("reaction", ["-1", "-sqrt(p)", "-6*p"])
@pytest.mark.filterwarnings(r"ignore:.*\[clipped\]")
def test_a_species_dies_out(reaction):
    species = {"p": {"reaction": reaction}, "q": {}}
    result = run([-1, 1], 8, 4, species=species, initial="1 - x^2/2", potential="r^2/20")
    assert 0 <= result.species["p"][-1].min() <= result.species["p"][-1].max() < 1e-6
    assert result.history["mass_q"][-1] == pytest.approx(5 / 3, rel=1e-13)


@pytest.mark.parametrize("reaction", ["-1", "-sqrt(rho)"])
@pytest.mark.filterwarnings(r"ignore:.*\[clipped\]")
def test_all_mass_dies_out(reaction):
    result = run([-1, 1], 8, 4, reaction=reaction, initial="1 - x^2/2", potential="r^2/20")
    assert 0 <= result.rho[-1].min() <= result.rho[-1].max() < 1e-6


def test_one_species_turns_into_another_that_starts_from_nothing():
    species = {
        "p": {"reaction": "-p", "initial": gaussian(0, 0.3)},
        "q": {"reaction": "p", "mass": 0},
    }
    result = run([-2, 2], 64, 1, species=species, potential="r^2/2", diffusion=0.09)
    assert result.history["mass_q"][-1] == pytest.approx(1 - np.exp(-1), rel=1e-3)
    assert centre_and_variance(result, result.species["q"][-1])[1] == pytest.approx(0.09, rel=0.02)


@pytest.mark.parametrize("boundary", [["wall", "periodic"], ["periodic", "wall"]])
def test_heat_with_a_boundary_for_each_axis(boundary):
    # Half a wave fits between walls, and a sine only round a ring.
    waves = ["cos(%s/2)" if side == "wall" else "sin(%s)" for side in boundary]
    start = f"1 + {waves[0] % 'x'}*{waves[1] % 'y'}"
    result = run([[0, "2*pi"]] * 2, [24, 20], 1, boundary, initial=start, diffusion=1)
    assert result.rho[-1] - 1 == pytest.approx((result.rho[0] - 1) * np.exp(-1.25), abs=3e-3)


@pytest.mark.filterwarnings(r"ignore:.*\[cut-kernel\]")
def test_attraction_reaches_round_the_periodic_axis_alone():
    start = gaussian([0.7, 0.6], 0.06) + gaussian([-0.7, -0.6], 0.06)
    result = run([[-1, 1]] * 2, 48, 0.2, ["periodic", "wall"], initial=start, potential="r^2/2")
    weights = result.rho[-1] * (result.y[:, None] > 0)
    found = [(part % 2 * weights).sum() / weights.sum() for part in result.mesh.points]
    assert found == pytest.approx([1 - 0.3 * np.exp(-0.4), 0.6 * np.exp(-0.4)], abs=3e-3)


def test_a_pressure_spreads_barenblatts_profile():
    def profile(x, t):
        return np.maximum(1 - x**2 / (12 * t ** (2 / 3)), 0) / t ** (1 / 3)

    result = run([-6, 6], 96, 1, initial="max(0, 1 - x^2/12)", pressure="2*rho")
    assert abs(result.rho[-1] - cell_means(result, lambda x: profile(x, 2))).mean() < 1e-3
    energy = (result.rho[-1] ** 2).sum() * result.mesh.cell_volume
    assert result.history["pressure_energy"][-1] == pytest.approx(energy, rel=1e-3)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(("mobility", "speed"), [("rho", 1), ("rho^2", 1), ("1 - rho/2", None)])
def test_a_mobility_makes_shocks_and_fans(mobility, speed, way):
    keys = {"initial": f"where({way}*x < 0, 1, 0)", "drift": way, "mobility": mobility}
    result = run([-3, 3], 120, 0.5, **keys)
    x, near = way * result.x, abs(result.x) < 1
    exact = 1.0 * (x < speed * 0.5) if speed else (1 - x / 0.5).clip(0, 1)
    assert abs(result.rho[-1] - exact)[near].mean() < 0.025
