import json
import re
from pathlib import Path

import numpy as np
import pytest

import aggsim
from aggsim.cli.info import with_error
from aggsim.config.loading import load_spec
from aggsim.errors import WARNING_NAMES, Interrupted
from aggsim.studies.accuracy import checks, estimate, other_runs
from aggsim.studies.accuracy.richardson import ExtrapolatedError
from aggsim.studies.accuracy.solution_error import SpeciesError
from scripts.known_answers import KNOWN, measure_ratios, true_error
from tests.helpers import ROOT, array_term, cli, experiment, run_quietly, write_config

CHEAP = ["smooth bump", "blow-up", "two Diracs", "Ornstein-Uhlenbeck", "Barenblatt", "Kuramoto"]


@pytest.mark.parametrize("name", CHEAP)
def test_the_estimate_is_near_the_true_error(name):
    result = run_quietly(KNOWN[name], estimate=True)
    assert 0.7 < result.error_estimate / true_error(KNOWN[name], result) < 3


@pytest.mark.parametrize("name", ["smooth bump", "two Diracs", "Burgers shock"])
def test_the_error_of_each_measure_is_near_the_true_one(name):
    ratios, _ = measure_ratios(KNOWN[name])
    assert all(0.3 < ratio < 10 for ratio in ratios.values()), ratios


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.8314620, 1.3e-5, "0.83146 ± 0.00002"),
        (-12.345, 0.96, "-12 ± 1"),
        (3.14159e-9, 2.1e-12, "3.142e-09 ± 3e-12"),
        (45678.0, 230.0, "4.57e+04 ± 3e+02"),
        (3.21, 17.0, "3.2 ± 20"),
        (-140.0, 230.0, "-140 ± 300"),
        (0.00128, 0.0114, "0.0013 ± 0.02"),
        (0.25, None, "0.25"),
    ],
)
def test_a_measure_is_written_to_the_first_digit_of_its_error(value, error, text):
    assert with_error(value, error) == text


def test_the_errors_of_measures_are_printed_and_stored():
    config = write_config(cells=64, measures={"R": "integral(rho*x^2)"})
    summary = json.loads(cli("run", config, "--json").stdout)
    assert summary["measure_errors"] == aggsim.load("config.h5").measure_errors
    assert re.search(r"measure R +0\.\d+ ± 0\.0+\d\n", cli("info", "config.h5").stdout)


def test_advice_names_no_absurd_number_of_cells():
    spec = load_spec(experiment())
    worst = SpeciesError(0, ExtrapolatedError(value=3, order=0.5, converges=True), False)
    with pytest.warns(aggsim.AggsimWarning, match="try 130 cells, and look again"):
        checks._warn_of_error(spec, spec.mesh, worst)


@pytest.mark.parametrize("cells", [2, 3, 7, 8, 9, 33, 101])
def test_any_number_of_cells(cells):
    keys = experiment(cells=cells, initial="exp(-4*(x - 0.1)^2)", final_time=0.2)
    result = run_quietly(keys, estimate=True)
    assert 0.3 < result.error_estimate / true_error(keys, result) < 8


def test_data_from_a_file_gives_the_estimate_of_its_formula():
    plain = aggsim.run(experiment(cells=128), estimate=True)
    read = aggsim.run(experiment(cells=128, initial=array_term(plain.rho[0])), estimate=True)
    assert read.error_estimate == pytest.approx(plain.error_estimate, rel=1e-6)


def test_a_steady_stop_is_judged_at_its_own_time():
    early = aggsim.run("box", overrides={"stop_when_steady": 0.5, "grid.cells": 96}, estimate=True)
    same = aggsim.run("box", overrides={"final_time": early.t[-1], "grid.cells": 96}, estimate=True)
    assert early.stop_reason == "steady"
    assert early.error_estimate == pytest.approx(same.error_estimate, rel=1e-3)


def test_it_is_printed_stored_and_added_later():
    config = write_config(cells=64)
    assert "not estimated" in cli("run", config, "--no-estimate").stdout
    assert json.loads(cli("info", "config.h5", "--json").stdout)["error_estimate"] is None
    summary = json.loads(cli("run", config, "--resume", "--json").stdout)
    result = aggsim.run(config, estimate=True)
    assert summary["error_estimate"] == result.error_estimate
    deviation = result.history["second_moment"][0] ** 0.5
    assert summary["error_share"] == pytest.approx(result.error_estimate / deviation)
    assert f"about {result.error_estimate:.2g} in d1" in cli("info", "config.h5").stdout
    longer = ["--set", "final_time=0.12", "--resume", "--json"]
    assert json.loads(cli("run", config, *longer, "--no-estimate").stdout)["error_estimate"] is None


def test_a_failed_or_interrupted_estimate_costs_nothing_else(monkeypatch):
    def fail(*_, **__):
        assert aggsim.load("config.h5").status == "finished"
        raise aggsim.RunError("no luck")

    config = write_config(cells=64)
    with monkeypatch.context() as patch:
        patch.setattr(other_runs, "Simulation", fail)
        assert "a run on another grid failed: no luck [no-estimate]" in cli("run", config).stderr
    with pytest.raises(Interrupted, match="interrupted"):
        estimate.run_and_estimate(
            load_spec(config), Path("config.h5"), False, True, 1, lambda _: True
        )
    assert aggsim.load("config.h5").warnings == ["no-estimate"]
    assert aggsim.run(config, "config.h5", resume=True, estimate=True).warnings == []


def test_a_large_error_names_enough_cells():
    config = write_config(cells=24)
    error = cli("run", config).stderr
    assert "set `scheme: auto`, or" in error
    cells = int(re.search(r"about (\d+) cells for 2%.*\[large-error\]", error)[1])
    assert 0.002 < aggsim.run(experiment(cells=cells), estimate=True).error_share < 0.03
    assert json.loads(cli("info", "config.h5", "--json").stdout)["warnings"] == ["large-error"]
    assert cli("run", config, "--force", "--set", "ignore=large-error").stderr == ""
    assert "did you mean wall" in cli("run", config, "--set", "ignore=[wal]", status=2).stderr


def test_grids_that_do_not_converge_say_so(monkeypatch):
    monkeypatch.setattr(other_runs, "MAX_FINER_RUN_WORK", 0)
    # Only the finest grid sees the ripple.
    keys = {"potential": "-cos(4*pi*x)/20", "initial": "1 + 0.9*cos(4*pi*x)", "final_time": 1}
    grid = {"domain": [-1, 1], "cells": 16, "boundary": "periodic"}
    result = run_quietly(experiment(grid=grid, **keys), "out.h5", estimate=True)
    assert "no-convergence" in result.warnings
    assert "do not converge" in cli("info", "out.h5").stdout


def test_a_rising_energy_warns_unless_the_run_began_at_rest():
    keys = {"scheme": "paper", "grid.cells": 48, "final_time": 0.5}
    with pytest.warns(aggsim.AggsimWarning, match=r"should only fall.*scheme: auto"):
        aggsim.run("double_well", overrides=keys)
    rest = aggsim.run(
        "box", overrides={"initial": [{"box": [-1, 1]}], "final_time": 1, "output": None}
    )
    assert np.diff(rest.history["energy"]).max() > 0


def test_a_lone_point_mass_is_judged_by_its_way():
    keys = {"potential": 0, "confinement": "x^2", "initial": [{"dirac": 0.8}], "final_time": 1}
    assert aggsim.run(experiment(cells=400, **keys), estimate=True).error_share < 0.03


def test_every_warning_is_explained():
    page = (ROOT / "docs/reference/warnings.md").read_text()
    assert [name for name in WARNING_NAMES if f"| `{name}` |" not in page] == []


def test_a_warning_points_at_the_users_line():
    with pytest.warns(aggsim.AggsimWarning, match="large-error") as seen:
        aggsim.run(KNOWN["blow-up"], overrides={"grid.cells": 64}, estimate=True)
    assert [warning.filename for warning in seen] == [__file__]
