import json
import re
from pathlib import Path

import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.errors import Interrupted
from aggsim.studies.accuracy import tolerance
from aggsim.studies.accuracy.estimate import run_and_estimate
from aggsim.studies.accuracy.solution_error import ErrorEstimate
from scripts import known_answers
from scripts.known_answers import KNOWN, true_error
from tests.depth import long
from tests.helpers import assert_identical, cli, experiment, write_config
from tests.sweeps import summary


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("smooth bump", 1e-5),
        ("Ornstein-Uhlenbeck", 1e-6),
        ("two Diracs", 1e-2),
        ("Barenblatt", 0.02),
    ],
)
def test_the_true_error_is_below_it_and_not_by_far(name, wanted):
    result = aggsim.run(KNOWN[name] | {"tolerance": wanted})
    assert wanted / 30 < true_error(KNOWN[name], result) < wanted
    assert (result.error_estimate < wanted, result.warnings) == (True, [])


@long
def test_erratic_orders_end_the_search_neither_in_success_nor_in_despair(monkeypatch):
    """The Quasi-Morse flock has a sharp edge. 48² cells show the order 3.4, and 68² then ½."""
    keys = known_answers.experiment(
        *(2, 2, 48, 30),
        potential="100*(10/9*k0(r/1.5) - k0(r/2))/(2*pi)",
        initial=known_answers.ball(1),
        scheme="auto",
        tolerance=2.3e-4,
    )
    seen, next_mesh = [], tolerance.next_mesh

    def stop_before_the_long_run(*arguments):
        seen.append(next_mesh(*arguments))
        if len(seen) == 2:
            raise TimeoutError
        return seen[-1]

    monkeypatch.setattr(tolerance, "next_mesh", stop_before_the_long_run)
    with pytest.raises(TimeoutError):
        aggsim.run(keys)
    assert 48 < seen[0].cells[0] < seen[1].cells[0] < 300


def test_the_cells_are_optional_and_the_stored_spec_runs_again():
    keys = {"grid": {"domain": [[-1, 1], [-0.7, 0.65]]}, "scheme": "auto", "final_time": 0.02}
    with pytest.raises(aggsim.InputError, match=r"grid\.cells: .* unless a tolerance"):
        aggsim.run(experiment(**keys))
    result = aggsim.run(experiment(tolerance=1e-5, ignore="wall", **keys))
    assert result.mesh.cells[0] > 48
    assert result.mesh.spacing[0] == pytest.approx(result.mesh.spacing[1], rel=0.02)
    assert_identical(aggsim.run(result.spec), result)


def test_a_search_that_is_stopped_goes_on_and_a_finished_one_can_be_tightened():
    config, path = write_config(tolerance=1e-4), Path("config.h5")
    whole = aggsim.run(config)

    def stop_on_the_second_grid(_):
        return path.exists() and aggsim.load(path).mesh.cells[0] > 96

    with pytest.raises(Interrupted):
        run_and_estimate(load_spec(config), path, progress=stop_on_the_second_grid)
    assert f"{whole.mesh.cells[0]} cells" in cli("run", config, "--resume").stdout
    assert_identical(aggsim.load(path), whole)
    assert "0 in" in cli("run", config, "--resume").stdout
    tighter = json.loads(cli("run", config, "--resume", "--tolerance", "2e-5", "--json").stdout)
    assert tighter["error_estimate"] < 1e-5 < whole.error_estimate


def test_what_is_out_of_reach_is_said_early_and_the_file_says_so():
    config = write_config(dimension=2, initial=[{"dirac": [0.3, 0]}, {"dirac": [-0.3, 0]}])
    error = cli("run", config, "--tolerance", "1e-9", status=1).stderr
    assert "tolerance: 1e-09 is out of reach" in error
    assert "reach about" in error
    kept = aggsim.load("config.h5")
    assert "tolerance" in kept.warnings
    assert max(kept.mesh.cells) < 200


def test_a_long_run_is_announced(monkeypatch):
    monkeypatch.setattr(tolerance, "MIN_ANNOUNCED_SECONDS", 0)
    said = cli("run", write_config(tolerance=1e-4)).stderr
    assert re.search("the tolerance may take .* `scheme: auto`", said)


def test_each_run_of_a_sweep_gets_its_own_grid():
    command = ["sweep", write_config(), "--vary", "tolerance=1e-2,1e-4", "-o", "runs"]
    cli(*command)
    coarse, fine = (aggsim.load(f"runs/{row['file']}") for row in summary())
    assert coarse.mesh.size < fine.mesh.size
    assert float(summary()[1]["error_estimate"]) == fine.error_estimate < 1e-4
    cli(*command)
    assert_identical(aggsim.load(fine.path), fine)


def test_neither_the_first_grid_nor_grids_that_do_not_converge_are_taken_at_their_word():
    spec = load_spec(experiment(tolerance=1e-3))
    first, finer = tolerance.first_mesh(spec), tolerance.proportional_mesh(spec, 200)
    found = ErrorEstimate(error=3e-4, scale=1, order=2, converges=True)

    def is_met(mesh, estimate):
        return tolerance.RefinementLevel(spec, mesh, estimate, steps=1).meets_tolerance

    assert is_met(finer, found)
    assert not is_met(first, found)
    assert not is_met(finer, found._replace(converges=False))
    assert is_met(finer, found._replace(converges=False, error=9e-5))
