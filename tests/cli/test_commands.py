import contextlib
import csv
import fcntl
import io
import json
import os
import pty
import struct
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest
import yaml
from click.testing import CliRunner

import aggsim
from aggsim.cli import main
from aggsim.config.examples import examples
from tests.helpers import COMMAND, cli, write_config


def test_the_summary_in_each_form():
    config = write_config(cells=128)
    text = cli("run", config)
    assert all(
        word in text.stdout for word in ("steps", "seconds", "mass error", "energy", "config.h5")
    )
    assert text.stderr == ""
    assert cli("run", config, "--force", "--quiet").output == ""
    summary, history = (
        json.loads(cli("run", config, "--force", "--json").stdout),
        aggsim.load("config.h5").history,
    )
    assert (summary["steps"], summary["final_energy"]) == (
        len(history["t"]) - 1,
        history["energy"][-1],
    )
    assert summary["mass_error"] < 1e-14


def test_the_summary_says_why_a_run_stopped():
    assert "became steady" in cli("run", write_config(stop_when_steady=0.01, final_time=50)).stdout


def test_check_predicts_the_run_and_writes_nothing():
    config = write_config(dimension=2, cells=100, wave_speed=1, output={"snapshots": 9})
    plan = json.loads(cli("run", config, "--check", "--json").stdout)
    assert "100 × 100 cells" in cli("run", config, "--check").stdout
    assert os.listdir() == [config]
    assert plan["steps"] == json.loads(cli("run", config, "--json").stdout)["steps"]
    assert plan["dt"] == pytest.approx(0.2 * 0.02)
    assert plan["disk_bytes"] == pytest.approx(Path("config.h5").stat().st_size, rel=0.1)


def test_progress_appears_on_a_terminal():
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    subprocess.run(
        [*COMMAND, "run", write_config()], stderr=theirs, stdout=subprocess.DEVNULL, check=True
    )
    os.close(theirs)
    with contextlib.closing(os.fdopen(ours, "rb", 0)) as terminal:
        shown = terminal.read(10_000).decode()
    assert "of 0.1" in shown
    assert "left" in shown


def test_info_and_export():
    cli("run", write_config(dimension=2, title="Mine"))
    result = aggsim.load("config.h5")
    assert "32 × 32 cells" in cli("info", "config.h5").stdout
    assert json.loads(cli("info", "config.h5", "--json").stdout)["title"] == "Mine"
    assert yaml.safe_load(cli("info", "config.h5", "--spec").stdout) == result.spec

    cli("export", "config.h5", "--history", "-o", "history.csv")
    history = np.genfromtxt("history.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(history["energy"], result.history["energy"])
    np.testing.assert_array_equal(
        history["center_of_mass_y"], result.history["center_of_mass"][:, 1]
    )
    near = cli("export", "config.h5", "--time", 0.06)
    assert "the nearest, at t = 0.05, is used" in near.stderr
    assert [float(row["rho"]) for row in csv.DictReader(io.StringIO(near.stdout))] == list(
        result.rho[1].flat
    )
    assert "is for a result" in cli("export", "config.h5", "-o", "other.h5", status=2).stderr


def test_examples_are_listed_and_printed():
    assert [line.split()[0] for line in cli("examples").stdout.splitlines()] == list(examples())
    assert cli("examples", "ring").stdout == examples()["ring"].read_text()
    assert "did you mean ring?" in cli("examples", "rnig", status=2).stderr


@pytest.mark.parametrize("command", [[], *([name] for name in main.commands)])
def test_every_help_has_an_example(command):
    assert f"Example:\n    aggsim {''.join(command)}" in cli(*command, "--help").stdout


def test_help_imports_nothing_heavy():
    code = "import sys, aggsim.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "scipy", "h5py", "matplotlib", "pydantic", "yaml"} & set(loaded)


@pytest.mark.parametrize(
    ("words", "offered"),
    [("con", "convergence"), ("plot --kind sp", "spacetime"), ("examples rin", "ring")],
)
def test_shell_completion(words, offered):
    environment = {
        "_AGGSIM_COMPLETE": "bash_complete",
        "COMP_WORDS": f"aggsim {words}",
        "COMP_CWORD": str(len(words.split())),
    }
    assert (
        CliRunner().invoke(main, prog_name="aggsim", env=environment).stdout == f"plain,{offered}\n"
    )


@pytest.mark.parametrize("command", [["convergence", "config.yaml"], ["export", "config.h5"]])
def test_a_table_never_replaces_an_input(command):
    Path("p.csv").write_text("x\n-0.2\n0.3\n")
    cli("run", write_config(initial=[{"file": "p.csv"}]))
    assert "input of the run" in cli(*command, "-o", "p.csv", status=2).stderr
    assert Path("p.csv").read_text() == "x\n-0.2\n0.3\n"


def test_python_callers_get_input_errors_too():
    with pytest.raises(aggsim.InputError, match="a mapping is needed"):
        aggsim.run("box", overrides=["flux=upwind"])
    with pytest.raises(aggsim.InputError, match="results or paths"):
        aggsim.distance(np.ones(3), np.ones(3))


@pytest.mark.parametrize(
    ("keys", "may_rise"),
    [
        ({}, False),
        ({"confinement": "x^2", "mobility": "5 - rho"}, False),
        ({"diffusion": 0.01, "mobility": "1 + rho"}, True),
        ({"species": {"p": {"potential": {"q": "r"}}, "q": {}}, "potential": 0}, True),
    ],
)
def test_an_energy_that_may_rise_is_called_so(keys, may_rise):
    printed = cli("run", write_config(mass=1, **keys)).stdout, cli("info", "config.h5").stdout
    label = aggsim.plot(aggsim.load("config.h5"), kind="energy").axes[0].get_ylabel()
    assert ["may rise" in text for text in (*printed, label)] == [may_rise] * 3


def test_the_python_bar_of_a_single_step_has_no_negative_time_left(capsys):
    aggsim.run(write_config(final_time=1e-6, output={"snapshots": 2}), progress=True)
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert "-00:" not in shown
