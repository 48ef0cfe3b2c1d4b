"""Fits to exact solutions and to plain solvers, and what is said when a fit is in doubt."""

import csv
import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import optimize, stats

import aggsim
from aggsim.config.examples import example_data
from aggsim.errors import RunError
from aggsim.mesh import Mesh
from aggsim.storage.export import write_table
from aggsim.studies.fitting import prediction, uncertainty
from aggsim.studies.fitting.columns import ModelQuantities
from aggsim.studies.fitting.profile import InitialProfile
from aggsim.studies.fitting.table import read_series
from scripts import check_fits, made_up_data
from tests.depth import long, long_case
from tests.helpers import cli

TIMES, PLACES = np.array([0.5, 1, 2]), np.linspace(0, np.pi, 15)
WAVE = {
    "parameters": {"D": 0.2, "k": 0.1},
    "diffusion": "D",
    "reaction": "-k*rho",
    "initial": "2 + cos(x)",
    "mass": "given",
    "grid": {"domain": [0, "pi"], "cells": 16},
}


def wave(where, D=0.5, k=0.3):
    t, x = where
    return np.exp(-k * t) * (2 + np.exp(-D * t) * np.cos(x))


def table(noise=0.01, times=TIMES, **truth):
    exact = wave(np.meshgrid(times, PLACES, indexing="ij"), **truth)
    rho = np.random.default_rng(3).normal(exact, noise)
    return made_up_data.long_table(times, PLACES, rho=rho)


def values(found):
    return [one["value"] for one in found["parameters"].values()]


def reaches(found):
    return np.array([(one["high"] - one["low"]) / 2 for one in found["parameters"].values()])


def save(config, data):
    Path("c.yaml").write_text(yaml.safe_dump(config))
    with open("d.csv", "w") as file:
        write_table(data, file)


@pytest.mark.parametrize("has_errors", [False, True])
def test_values_and_intervals_are_those_of_a_fit_of_the_exact_solution(has_errors):
    data = table()
    errors = 0.02 + 0.01 * data["x"] if has_errors else None
    found = aggsim.fit(WAVE, data | ({"error": errors} if has_errors else {}), ["D", "k"])
    where = data["t"], data["x"]
    best, covariance = optimize.curve_fit(wave, where, data["rho"], None, errors, has_errors)
    deviations = np.sqrt(np.diag(covariance))
    assert values(found) == pytest.approx(best, rel=5e-4)
    ratios = reaches(found) / (stats.t.ppf(0.975, 43) * deviations)
    assert ratios.min() > 0.995 and ratios.max() < (1.005 if has_errors else 1.3)
    correlation = covariance[0, 1] / deviations.prod()
    assert found["correlations"]["D"]["k"] == pytest.approx(correlation, abs=2e-3)
    assert found["rms"] == pytest.approx(np.std(wave(where, *best) - data["rho"]), rel=0.02)


def test_each_fitted_number_takes_a_degree_of_freedom():
    # With five values Student's quantile is 3.18 for two fitted numbers, and 2.57 for none.
    where = np.array([0.5, 0.5, 1, 2, 2]), np.array([0, 3, 1.5, 0.2, 2.9])
    rho, errors = np.random.default_rng(0).normal(wave(where), 1e-3), np.full(5, 0.02)
    found = aggsim.fit(WAVE, {"t": where[0], "x": where[1], "rho": rho, "se": errors}, ["D", "k"])
    _, covariance = optimize.curve_fit(wave, where, rho, sigma=errors, absolute_sigma=True)
    expected = stats.t.ppf(0.975, 5 - 2) * np.sqrt(np.diag(covariance))
    assert reaches(found) == pytest.approx(expected, rel=5e-3)


@long
def test_units_and_the_order_of_rows_do_not_matter():
    data, order = table(), np.random.default_rng(0).permutation(45)
    found = aggsim.fit(WAVE, data, ["D", "k"])
    assert aggsim.fit(WAVE, {name: one[order] for name, one in data.items()}, ["D", "k"]) == found
    other = {"t": data["t"] * 1e4, "x": data["x"] * 1e-6, "rho": data["rho"] * 1e12}
    keys = {"initial": "1e12*(2 + cos(1e6*x))", "grid.domain": [0, "pi*1e-6"]}
    keys["parameters"] = {"D": 0.2e-16, "k": 0.1e-4}
    scaled = aggsim.fit(WAVE, other, ["D", "k"], overrides=keys)
    assert values(scaled) == pytest.approx(values(found) * np.array([1e-16, 1e-4]), 1e-4, 0)
    assert reaches(scaled) == pytest.approx(reaches(found) * [1e-16, 1e-4], 1e-2, 0)


@pytest.mark.parametrize("start", [{"D": 0.005, "k": -0.2}, long_case({"D": 5, "k": 0})])
def test_a_far_start_and_a_wrong_sign_are_overcome(start):
    found = aggsim.fit(WAVE, table(), ["D", "k"], overrides={"parameters": start})
    assert values(found) == pytest.approx([0.5, 0.3], rel=0.03)


def test_the_law_of_the_noise_is_found():
    levels = np.geomspace(0.01, 1, 2000)
    true = 1e-3 + levels**2
    squares = np.random.default_rng(0).normal(0, np.sqrt(true)) ** 2
    assert uncertainty._modelled_variances(squares, levels) == pytest.approx(true, rel=0.2)


@pytest.mark.parametrize("wraps", [False, True])
def test_values_at_points_have_the_fifth_order(wraps):
    def error(n):
        grid = Mesh(((0, 2 * np.pi), (0, 1)), (n, 6), (wraps, False))
        (x, y), (h, g) = grid.points, grid.spacing
        means = np.sin(x) * np.sinc(h / 2 / np.pi) * (y * y + g * g / 12)
        points = np.random.default_rng(0).uniform((-9 * wraps, 0), (2 * np.pi, 1), (500, 2))
        found = prediction.interpolation_matrix(grid, points) @ means.ravel()
        return np.abs(found - np.sin(points[:, 0]) * points[:, 1] ** 2).max()

    assert error(40) < min(error(20) / 25, 1e-4)


def test_scattered_points_in_the_plane():
    t, x, y = np.random.default_rng(0).uniform(0, np.pi, (3, 60))
    t = np.ceil(t) / 4
    rho = 2 + np.exp(-5 * 0.3 * t) * np.cos(2 * x) * np.cos(y) + 0.005 * np.sin(1e4 * x)
    keys = {"diffusion": 1, "initial": "2 + cos(2*x)*cos(y)", "mass": "given"}
    keys["grid"] = {"domain": [[0, "pi"]] * 2, "cells": [20, 12]}
    found = aggsim.fit(keys, {"t": t, "x": x, "y": y, "rho": rho}, "diffusion")
    assert values(found) == pytest.approx([0.3], rel=0.015)


def test_species_of_unequal_sizes_both_count():
    species = {"a": {"diffusion": 0.2}, "b": {"diffusion": 0.2, "initial": "1e-6*(2 + cos(x))"}}
    data = table(D=0.5, k=0.1)
    data |= {"rho_a": data.pop("rho"), "rho_b": 1e-6 * table(0.002, D=0.1, k=0.1)["rho"]}
    config = WAVE | {"species": species, "reaction": None}
    for name, own in species.items():
        own["reaction"] = f"-k*{name}"
    found = aggsim.fit(config, data, ["species.a.diffusion", "species.b.diffusion"])
    assert values(found) == pytest.approx([0.5, 0.1], rel=0.03)
    assert reaches(found)[1] < reaches(found)[0] / 5


def test_measures_alone():
    t = np.linspace(0, 2, 9)
    jitter = 1 + 0.002 * np.random.default_rng(0).normal(size=(2, 9))
    data = {"t": t, "M": 2 * np.pi * np.exp(-0.3 * t) * jitter[0]}
    data["C"] = np.pi / 2 * np.exp(-0.8 * t) * jitter[1]
    measures = {"M": "integral(rho)", "C": "integral(rho*cos(x))"}
    found = aggsim.fit(WAVE | {"measures": measures}, data, ["D", "k"])
    assert values(found) == pytest.approx([0.5, 0.3], rel=0.01)


@pytest.mark.filterwarnings("ignore:.*grid-error")
def test_a_result_on_another_grid_serves_as_data():
    keys = {"parameters.D": 0.5, "grid.cells": 7, "final_time": 1, "output.snapshots": 3}
    aggsim.run(WAVE, "made.h5", overrides=keys)
    assert values(aggsim.fit(WAVE, "made.h5", "D")) == pytest.approx([0.5], rel=2e-3)


def test_the_noise_of_a_measured_start_widens_the_interval():
    data = table(times=np.array([0, 0.5, 1, 2]), k=0.1) | {"error": 0.01}
    known = aggsim.fit(WAVE, data, "D")
    measured = aggsim.fit(WAVE | {"initial": None}, data, "D")
    assert measured["quantities"]["rho"]["values"] == 45
    # Noise in the start changes the amplitude of cos x, which the fit takes for a change of D.
    fading = np.exp(-0.6 * TIMES)
    ratio = np.sqrt(1 + np.sum(TIMES * fading**2) ** 2 / np.sum((TIMES * fading) ** 2))
    assert reaches(measured) / reaches(known) == pytest.approx(ratio, rel=0.1)


@pytest.mark.parametrize("wraps", [False, True])
def test_values_at_points_are_exact_for_a_quartic_on_unequal_cells(wraps):
    mesh, edges = Mesh(((0, 1),), (12,), (wraps,)), np.linspace(0, 1, 13) ** 1.5
    vars(mesh)["edges"] = [edges]
    x = np.linspace(0.1, 0.7, 20)
    found = prediction.interpolation_matrix(mesh, x[:, None] - 3 * wraps) @ (
        np.diff(edges**5) / np.diff(edges)
    )
    assert found == pytest.approx(5 * x**4)


def test_a_coarse_start_with_gaps_is_joined_smoothly():
    t, y, x = np.meshgrid([0, 1], *(np.arange(n) * 2 * np.pi / n for n in (9, 12)), indexing="ij")
    rho = 2 + np.exp(-0.4 * t) * np.cos(x - 0.7 * t) * np.sin(y)
    rho[0, 2, 0] = rho[0, 6, 5:7] = np.nan
    grid = Mesh(((0, 2 * np.pi),) * 2, (16, 16), (True, True))
    (series,) = read_series({"t": t, "x": x, "y": y, "rho": rho}, ModelQuantities(2, [], [], {}))
    profile, (x, y) = InitialProfile(series, grid), grid.points
    exact = 2 + np.cos(x) * np.sin(y) * np.sinc(1 / 16) ** 2
    errors = np.abs(profile.cell_means(profile.means, "spline") - exact)
    # Straight lines would be off by 0.06 at each peak, and by 0.3 in the wider gap.
    assert np.median(errors) < 1e-3 and errors.max() < 0.02


def test_a_start_does_not_swing_beside_two_places_that_nearly_agree():
    data = {"t": 0, "x": [0, 0.25, 0.5, 0.501, 0.75, 1], "rho": [1, 1, 1, 1.1, 1, 1]}
    profile = InitialProfile(
        read_series(data, ModelQuantities(1, [], [], {}))[0], Mesh(((0, 1),), (20,))
    )
    assert np.ptp(profile.cell_means(profile.means, "spline")) < 0.1


@long
def test_straight_lines_between_the_places_of_a_start_are_in_the_interval():
    data = made_up_data.long_table([0, 0.5], PLACES[::2])
    data["rho"] = np.random.default_rng(0).normal(wave((data["t"], data["x"]), k=0.1), 1e-3)
    save(WAVE | {"initial": [{"file": "d.csv", "time": 0}]}, data | {"se": 0 * data["t"] + 1e-3})
    found = aggsim.fit("c.yaml", "d.csv", "D")["parameters"]["D"]
    assert found["value"] < 0.48 and found["high"] > 0.5


@long
def test_a_start_from_later_data_shifts_the_time():
    data = table(0.002, np.array([1, 1.5, 2, 3]), k=0.1)
    start = [{"file": "d.csv", "time": 1}]
    save(WAVE | {"initial": start}, data)
    with pytest.warns(aggsim.AggsimWarning, match="starts from the data at t = 1"):
        assert values(aggsim.fit("c.yaml", "d.csv", "D")) == pytest.approx([0.5], rel=0.02)


def warned(message, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = aggsim.fit(*arguments, **options)
    assert any(message in str(one.message) for one in caught), caught
    assert found["warnings"] == [one.message.name for one in caught]
    return found


@pytest.mark.parametrize("formula", ["D*a", long_case("D + a^2")])
def test_numbers_that_act_only_together_get_no_interval(formula):
    config = WAVE | {"diffusion": formula, "parameters": {"D": 0.2, "a": 0.4, "k": 0.1}}
    found = warned("cannot tell D and a apart", config, table(), ["D", "a", "k"])["parameters"]
    assert found["D"]["high"] is None and found["a"]["high"] is None
    assert 0.29 < found["k"]["low"] < found["k"]["high"] < 0.31


@long
def test_a_number_without_effect_is_named():
    config = WAVE | {"reaction": "-0.3*rho + k*(t > 5)"}
    found = warned("hardly depend on k", config, table(), ["D", "k"])
    assert values(found) == pytest.approx([0.5, 0.1], rel=0.02)


def test_a_number_on_a_bound():
    found = warned("k rests on its upper bound, 0.298", WAVE, table(), ["D", "k=,0.298"])
    assert found["parameters"]["k"]["high"] == 0.298
    # The limit of a key is a bound too.
    found = warned("D rests on its lower bound, 0", WAVE, table(D=-0.01), {"D": None, "k": (0, 1)})
    assert found["failed_runs"] == 0


def test_a_coarse_grid_is_named_and_its_error_is_in_the_interval():
    options = {"overrides": {"grid.cells": 6, "order": 2}}
    found = warned("the grid's own error", WAVE, table(1e-4), ["D", "k"], **options)
    low, value, high = (found["parameters"]["D"][name] for name in ("low", "value", "high"))
    assert low < 0.5 < value - 0.005 < high


def test_a_model_that_lacks_a_term_is_named():
    warned("in a pattern that is not scatter", WAVE, table(), "D")


def test_failed_runs_do_not_end_the_fit(monkeypatch):
    run, calls = prediction.Predictor.__call__, itertools.count()

    def fragile(self, trial):
        # The first derivative fails on one side, and then the first step does.
        if next(calls) in (1, 3) or 0.2 < trial.values[0] < 0.45:
            raise RunError("it blew up")
        return run(self, trial)

    monkeypatch.setattr(prediction.Predictor, "__call__", fragile)
    found = aggsim.fit(WAVE, table(k=0.1), "D", overrides={"parameters.D": 2})
    assert values(found) == pytest.approx([0.5], rel=0.02)
    assert found["failed_runs"] >= 2
    # Where they bar the way, the fit says so.
    with pytest.raises(RunError, match=r"not converged.* D = 0\.(19|2).* it blew up"):
        aggsim.fit(WAVE, table(k=0.1), "D", overrides={"parameters.D": 0.1})


@long
def test_a_trial_that_blows_up_does_not_end_the_fit():
    t = np.linspace(0.1, 1, 10)
    data = {"t": t, "mass": np.random.default_rng(0).normal(np.pi / (1 - 0.95 * t), 0.5)}
    found = aggsim.fit(WAVE | {"reaction": "k*rho^2", "initial": 1}, data, "k")
    assert values(found) == pytest.approx([0.95], rel=2e-3)
    assert found["failed_runs"] > 0


def test_data_without_noise_draw_no_warning_on_a_fine_grid():
    found = aggsim.fit(WAVE, table(0, k=0.1), "D", overrides={"grid.cells": 48})
    assert values(found) == pytest.approx([0.5], rel=1e-4)


def test_a_fit_that_runs_out_ends_with_status_1():
    save(WAVE, table())
    done = cli("fit", "c.yaml", "d.csv", "--free", "D", "--max-runs", 2, "--json", status=1)
    assert "has not converged" in done.stderr
    found = json.loads(done.stdout)
    assert not found["converged"] and found["parameters"]["D"]["low"] is None


def test_the_folder_holds_a_config_that_gives_its_run(monkeypatch):
    data = table(times=np.array([0, 0.5, 1, 2]))
    np.save("half.npy", np.full(16, 0.5))
    other = {"initial": [{"file": "half.npy"}], "diffusion": 1}
    config = {"species": {"a": {"diffusion": "D", "reaction": "-k*a"}, "b": other}}
    config |= {name: WAVE[name] for name in ("parameters", "mass", "grid")}
    save(config | {"title": "1: $a # null"}, {"rho_a": data.pop("rho")} | data)
    command = ["fit", "c.yaml", "d.csv", "--free", "parameters.D", "--free", "k", "-o", "out"]
    printed = cli(*command).stdout
    assert "--force" in cli(*command, status=2).stderr
    assert "is an input" in cli("fit", "out/fitted.yaml", *command[2:], "--force", status=2).stderr
    monkeypatch.chdir("out")
    found, stored = json.loads(Path("fit.json").read_text()), aggsim.load("fitted.h5")
    assert f"parameters.D  {values(found)[0]:.4g}, with the 95% interval" in printed
    assert list(stored.spec["parameters"].values()) == values(found)
    assert stored.title == "1: $a # null"
    again = aggsim.run("fitted.yaml")
    assert stored.spec == again.spec and stored.spec["output"]["file"] == "fitted.h5"
    np.testing.assert_array_equal(again.rho, stored.rho)
    with open("residuals.csv") as file:
        misses = [float(row["residual"]) for row in csv.DictReader(file) if row["fitted"] == "1"]
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(found["rms"])
    assert Path("fit.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--free", "D=1,2"], "parameters.D: the fit starts from 0.2, outside the bounds 1 to 2"),
        (["--free", "D=1"], "KEY=LOW,HIGH"),
        (["--free", "D=2,1"], "must be below"),
        (["--free", "D,k"], "repeat --free"),
        (["--free", "final_time"], "the data set this"),
        (["--free", "D", "--set", "grid.domain=[0,1]"], "outside it; are both in the same units"),
    ],
)
def test_bad_input_leaves_nothing(arguments, message):
    save(WAVE, table())
    assert message in cli("fit", "c.yaml", "d.csv", "-o", "out", *arguments, status=2).stderr
    assert not Path("out").exists()


def test_the_shipped_data_can_be_printed_and_say_what_they_are():
    assert cli("examples", "bacteria.csv").stdout.startswith("# No real measurement")


@long
def test_the_shipped_data_are_those_of_their_script():
    assert example_data()["bacteria.csv"].read_text() == made_up_data.bacteria_table()


@long
def test_processes_give_the_same_bits():
    assert aggsim.fit(WAVE, table(), ["D", "k"], jobs=2) == aggsim.fit(WAVE, table(), ["D", "k"])


@long
def test_a_kernel_comes_back_with_its_sign():
    data = made_up_data.swarm(3, 0.6)
    data["rho"] = np.random.default_rng(0).normal(data["rho"], 0.01 * data["rho"].max())
    found = aggsim.fit(check_fits.SWARM, data, ["strength", "reach"])
    assert values(found) == pytest.approx([3, 0.6], rel=0.03)
