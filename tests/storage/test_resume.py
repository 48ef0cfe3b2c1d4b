import itertools
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.engine.schemes.paper_scheme import LIMITERS
from aggsim.errors import Interrupted
from aggsim.simulation import run_to_file
from aggsim.storage import layout, writer
from tests.depth import long_case
from tests.helpers import (
    EXPLICIT,
    ROOT,
    array_term,
    assert_identical,
    cli,
    experiment,
    run_quietly,
    start,
    wait_until,
    write_config,
)

pytestmark = pytest.mark.filterwarnings(r"ignore:.*\[cut-kernel\]")

PAIRS = [{"integrator": name, "limiter": limiter} for name in EXPLICIT for limiter in LIMITERS]
QUICK_LIMITER = dict(zip(EXPLICIT, itertools.cycle(LIMITERS)))
CASES = [
    *(
        one if one["limiter"] == QUICK_LIMITER[one["integrator"]] else long_case(one)
        for one in PAIRS
    ),
    {"wave_speed": 1.3},
    {"scheme": "auto"},  # hands over to order 2
    {"scheme": "auto", "integrator": "implicit"},
    {"diffusion": 0.02, "final_time": 3, "potential": "r - (r < 0.3)/9"},
    {"diffusion": {"coefficient": 0.1, "exponent": 2}, "final_time": 9},
    {"dimension": 2, "cells": [56, 48], "initial": [{"ball": {"center": [0.2, 0], "radius": 0.3}}]},
    {"dimension": 3, "cells": 14, "flux": "upwind", "order": 1},
    {"diffusion": 0.01, "confinement": "x^2"},
    {"diffusion": {"coefficient": 0.01, "exponent": 2}},
    {"dimension": 2, "grid": {"domain": [[-1, 1]] * 2, "cells": 24, "boundary": "periodic"}},
    {"nonlinearity": "tanh(3*u)"},
    {"stop_when_steady": 1e-2, "final_time": 50},
]


@pytest.mark.parametrize("keys", CASES, ids=str)
def test_stopping_every_few_steps_changes_no_bit(keys):
    spec, stops = experiment(**{"cells": 96, "final_time": 0.4} | keys), 0
    whole = aggsim.run(spec)
    stride, steps = max(1, len(whole.history["t"]) // 4), itertools.count(1)
    while True:
        try:
            run_to_file(
                load_spec(spec),
                Path("out.h5"),
                resume=True,
                progress=lambda _: next(steps) % stride == 0,
            )
            break
        except Interrupted:
            stops += 1
            assert aggsim.load("out.h5").status == "interrupted"
    assert stops >= 3
    assert_identical(aggsim.load("out.h5"), whole)


@pytest.mark.parametrize("keys", [{}, {"stop_when_steady": 1e-2, "final_time": 50}])
def test_resuming_a_finished_file_does_nothing(keys):
    config = write_config(**keys)
    cli("run", config, "--resume")
    before = Path("config.h5").stat()
    assert "0 in" in cli("run", config, "--resume").stdout
    assert Path("config.h5").stat().st_mtime_ns == before.st_mtime_ns


@pytest.mark.parametrize("output", [{"every": 0.05}, {"times": ["T/T*0.05", 0.1, "T"]}])
def test_a_later_final_time_extends_the_run_and_keeps_the_users_notes(output):
    config = write_config(parameters={"T": 0.15}, final_time="T", output=output)
    cli("run", config)
    with h5py.File("config.h5", "r+") as file:
        file["notes"], file.attrs["author"] = [1, 2], "me"
    later = ["--set", "parameters.T=0.3"]
    later += ["--set", "output.times=[0.05, 0.1, 0.15, T]"] * ("times" in output)
    cli("run", config, "--resume", *later)
    cli("run", config, "-o", "whole.h5", *later)
    assert_identical(aggsim.load("config.h5"), aggsim.load("whole.h5"))
    with h5py.File("config.h5") as file:
        assert (list(file["notes"]), file.attrs["author"]) == ([1, 2], "me")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("flux=upwind", "flux is lax-friedrichs in the file and upwind now"),
        ("grid.cells=64", "grid.cells is 32 in the file and 64 now"),
        ("final_time=0.05", "final_time is 0.1 in the file and 0.05 now"),
        ("parameters.k=3", "parameters.k is 2.0 in the file and 3.0 now"),
        ("diffusion=1", "diffusion.coefficient is not set in the file"),
        ("output.every=0.01", "output.snapshots is 3 in the file"),
    ],
)
def test_another_experiment_is_refused_by_its_difference(setting, message):
    config = write_config(parameters={"k": 2}, potential="k*r")
    cli("run", config)
    assert message in cli("run", config, "--resume", "--set", setting, status=2).stderr


def test_extending_leaves_no_sliver_at_the_old_end():
    spec = experiment(final_time=0.7 - 0.4, output={"every": 0.1})
    aggsim.run(spec, "out.h5")
    longer = aggsim.run(spec | {"final_time": 0.5}, "out.h5", resume=True)
    assert longer.t == pytest.approx([0, 0.1, 0.2, 0.3, 0.4, 0.5])


def test_a_changed_data_file_is_refused():
    config = write_config(initial=array_term(np.hanning(32) ** 8))
    cli("run", config)
    array_term(np.hanning(32) ** 9)
    assert "rho.npy has changed" in cli("run", config, "--resume", status=2).stderr


def add_to(path):
    with h5py.File(path, "r+") as file:
        file["history/short"], file["history/scalar"] = [1.0, 2.0], 7
        file["history/short"].dims[0].attach_scale(file["t"])
        file["history/more/deep"], file["checkpoint/note"] = [3], "text"
        file["history/alias"] = h5py.SoftLink("/nowhere")
        file["rho"].attrs["units"], file["history"].attrs["by"] = np.bytes_("kg"), "me"
        file["history/mass"].attrs["scale"] = np.float32(2)


def test_additions_disturb_nothing_and_outlive_a_resume():
    spec = experiment(output={"every": 0.05})
    before = aggsim.run(spec, "out.h5")
    table = cli("export", "out.h5", "--history").stdout
    add_to("out.h5")
    writer.store_accuracy_in_file(Path("out.h5"), layout.AccuracyReport(0.1, 1.0))
    assert_identical(aggsim.load("out.h5"), before)
    assert cli("export", "out.h5", "--history").stdout == table
    longer = spec | {"final_time": 0.2}
    resumed = aggsim.run(longer, "out.h5", resume=True)
    assert_identical(resumed, aggsim.run(longer))
    assert resumed.error_estimate is None
    with h5py.File("out.h5") as file:
        history = file["history"]
        assert (list(history["short"]), history["scalar"][()]) == ([1, 2], 7)
        assert (list(history["more/deep"]), file["checkpoint/note"][()]) == ([3], b"text")
        assert history["short"].dims[0][0] == file["t"] == file["rho"].dims[0][0]
        assert history.get("alias", getlink=True).path == "/nowhere"
        assert (file["rho"].attrs["units"], history.attrs["by"]) == (b"kg", "me")
        assert history["mass"].attrs["scale"].dtype == np.float32


def test_a_file_of_version_1_keeps_its_additions_as_it_takes_todays_format():
    before = aggsim.load(shutil.copyfile(ROOT / "tests/fixtures/format_1.h5", "old.h5"))
    add_to("old.h5")
    with h5py.File("old.h5", "r+") as file:
        file.attrs["warnings"] = "mine"
    assert_identical(aggsim.load("old.h5"), before)
    later = {"final_time": 2 * before.spec["final_time"]}
    resumed = run_quietly(before.spec, "old.h5", overrides=later, resume=True)
    assert resumed.history.keys() == before.history.keys()
    with h5py.File("old.h5") as file:
        assert (file.attrs["format_version"], file.attrs["user_warnings"]) == (4, "mine")
        assert list(file["history/short"]) == [1, 2]


@pytest.fixture
def handle():
    earlier = {}
    yield lambda number, handler: earlier.setdefault(number, signal.signal(number, handler))
    for number, handler in earlier.items():
        signal.signal(number, handler)


def run_with_signal(number):
    def send(t):
        assert signal.getsignal(number) != signal.SIG_DFL  # which would end the tests
        if t > 0.02:
            signal.raise_signal(number)

    return run_to_file(load_spec(experiment(cells=96)), Path("out.h5"), progress=send)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU"])
def test_a_signal_saves_the_state(name, handle):
    handle(number := signal.Signals[name], signal.SIG_DFL)
    with pytest.raises(Interrupted) as stop:
        run_with_signal(number)
    assert (stop.value.exit_status, signal.getsignal(number)) == (128 + number, signal.SIG_DFL)
    stopped = aggsim.load("out.h5")
    assert (stopped.status, stopped.stop_reason, len(stopped.t)) == ("interrupted", name, 1)
    outcome = run_to_file(load_spec(experiment(cells=96)), Path("out.h5"), resume=True)
    whole = aggsim.run(experiment(cells=96))
    assert outcome.steps == whole.steps - stopped.steps
    assert_identical(aggsim.load("out.h5"), whole)


@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda *_: None], ids=["nohup", "own"])
def test_a_notice_that_is_ignored_or_in_use_stops_nothing(handler, handle):
    handle(signal.SIGHUP, handler)
    run_with_signal(signal.SIGHUP)
    assert aggsim.load("out.h5").status == "finished"


def test_the_command_saves_its_state_when_the_terminal_closes(handle):
    handle(signal.SIGHUP, signal.SIG_DFL)
    process = start("run", write_config(cells=400, final_time=5000, output={"snapshots": 2}))
    wait_until(Path("config.h5").exists)
    process.send_signal(signal.SIGHUP)
    _, error = process.communicate()
    assert (process.returncode, "--resume" in error) == (129, True)
    assert aggsim.load("config.h5").stop_reason == "SIGHUP"
