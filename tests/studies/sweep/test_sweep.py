import csv
import os
import signal
import time
from pathlib import Path

import pytest

import aggsim
from aggsim import host
from aggsim.storage.reader import open_result
from aggsim.workers import Workers
from tests.depth import long
from tests.helpers import assert_identical, cli, start, wait_until, write_config
from tests.sweeps import (
    KEYS,
    assert_both_chains_hold,
    assert_equal_to_single_runs,
    assert_summary_tells_what_the_files_hold,
    endless_sweep,
    long_sweep,
    single_run,
    summary,
    two_chains,
    writer_of_a_live_run,
)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_sweep_is_the_product_of_its_lists(jobs):
    config = write_config(parameters={"k": 1}, potential="k*r")
    cli(
        "sweep",
        config,
        "--vary=parameters.k=1,2",
        "--vary=grid.cells=24,[32]",
        "-o",
        "runs",
        "-j",
        jobs,
    )
    rows = summary()
    assert [(row["parameters.k"], row["grid.cells"]) for row in rows] == [
        (k, cells) for k in "12" for cells in ("24", "[32]")
    ]
    single = aggsim.run(config, overrides={"parameters.k": 2, "grid.cells": 24})
    assert_identical(aggsim.load("runs/k=2_grid.cells=24.h5"), single)
    columns = {
        "final_energy": "energy",
        "peak_density": "max_density",
        "second_moment": "second_moment",
    }
    assert all(
        float(rows[2][column]) == single.history[name][-1] for column, name in columns.items()
    )
    assert set(os.listdir("runs")) == {
        ".summary.csv.files",
        "summary.csv",
        "summary.png",
        *(row["file"] for row in rows),
    }


def test_a_failure_stops_nothing_and_a_repeat_skips_what_is_done():
    command = ["sweep", write_config(), "-o", "runs", "--vary"]
    assert "1 run(s) failed" in cli(*command, "wave_speed=0.1,1", status=1).stderr
    failed, finished = summary()
    assert (failed["status"], finished["status"]) == ("failed", "finished")
    assert "raise wave_speed" in failed["reason"]
    before = Path("runs", finished["file"]).stat().st_mtime_ns
    cli(*command, "wave_speed=2,1")
    assert summary()[1] == finished
    assert Path("runs", finished["file"]).stat().st_mtime_ns == before
    assert (
        "mass is 1.0 in the file"
        in cli(*command, "wave_speed=1", "--set=mass=0.5", status=2).stderr
    )


def test_a_damaged_file_stops_nothing_and_force_starts_afresh():
    command = ["sweep", write_config(), "-o", "runs", "--vary=mass=1,2"]
    Path("runs").mkdir()
    aggsim.run("config.yaml", damaged := Path("runs/mass=1.h5"))
    damaged.write_bytes(half := damaged.read_bytes()[:5000])
    assert "mass=1.h5: the file is cut short; delete it" in cli(*command, status=1).stderr
    assert [row["status"] for row in summary()] == ["failed", "finished"]
    assert damaged.read_bytes() == half
    cli(*command, "--force", "--set=final_time=0.05")
    assert [(row["status"], row["time_reached"]) for row in summary()] == [("finished", "0.05")] * 2


@pytest.mark.parametrize("separator", ",;")
def test_a_second_sweep_keeps_the_rows_of_files_that_remain(separator, monkeypatch):
    monkeypatch.setattr("aggsim.plotting.canvas.save", lambda *_: None)
    cli("sweep", write_config(), "-o", "runs", "--vary=title=a,=b,c")
    first, table = summary(), Path("runs/summary.csv")
    table.write_text(table.read_text().replace(",", separator))
    Path("runs", first[2]["file"]).unlink()
    cli("sweep", "config.yaml", "-o", "runs", "--vary=mass=2")
    latest, *earlier = summary()
    assert (latest["mass"], latest["title"], latest["status"]) == ("2", "", "finished")
    assert earlier == [row | {"mass": ""} for row in first[:2]]


def test_the_summary_has_each_runs_estimate_and_warnings(monkeypatch):
    monkeypatch.setattr("aggsim.plotting.canvas.save", lambda *_: None)
    config = write_config(cells=128, final_time=1)
    command = ["sweep", config, "-o", "runs", "--vary=potential=r^2/4,-r"]
    cli(*command, "--no-estimate")
    assert [(row["error_estimate"], row["warnings"]) for row in summary()] == [
        ("", ""),
        ("", "wall"),
    ]
    cli(*command)
    for row in summary():
        result = aggsim.load(Path("runs", row["file"]))
        assert float(row["error_estimate"]) == result.error_estimate > 0
        assert row["warnings"].split() == result.warnings


def test_the_disk_must_hold_all_runs_together(monkeypatch):
    monkeypatch.setattr(host, "free_disk", lambda _: 100e3)
    error = cli("sweep", write_config(), "--vary=mass=1,2", "-o", "runs", status=2).stderr
    assert "the sweep needs 122 kB of disk, but 100 kB is free" in error
    assert os.listdir() == ["config.yaml"]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("cfl=0.2,0.9", "with cfl=0.9, --vary: cfl: 0.9 is above"),
        ("initial=1,x", "with initial=x, --vary: initial: it is negative"),
        ("mass=1,1", "listed twice"),
        ("mass=1,", "write KEY=V1,V2"),
        ("parameters.q=1,2", "no such parameter"),
        ("output.file=../a.h5", "names its files itself"),
    ],
)
def test_everything_is_checked_before_anything_starts(vary, message):
    assert message in cli("sweep", write_config(), "--vary", vary, "-o", "runs", status=2).stderr
    assert os.listdir() == ["config.yaml"]


def test_values_neither_escape_the_folder_nor_become_formulas():
    titles = [
        "../../up",
        "/root",
        "=1+1",
        "@SUM(1,2)",
        "-2+3",
        "a/b",
        "a_b",
        "A_b",
        "$x^$",
        "x" * 400,
    ]
    cli("sweep", write_config(), "--vary", f"title={','.join(titles)}", "-o", "deep/runs")
    assert sorted(os.listdir()) == ["config.yaml", "deep"]
    assert os.listdir("deep") == ["runs"]
    rows = summary("deep/runs")
    assert len({row["file"].lower() for row in rows}) == len(titles)
    assert [aggsim.load(Path("deep/runs", row["file"])).title for row in rows] == titles
    with open("deep/runs/summary.csv") as file:
        assert not any(cell.startswith(tuple("=+-@")) for row in csv.reader(file) for cell in row)


@long
def test_a_killed_worker_loses_no_run():
    process = start(*two_chains(**KEYS), "-j", 2)
    os.kill(writer_of_a_live_run(), signal.SIGKILL)
    assert (process.communicate()[1], process.returncode) == ("", 0)
    for result, mass in zip(assert_both_chains_hold()[::2], ("1", "1.1"), strict=True):
        assert_identical(result, single_run(mass))


def test_an_interrupted_sweep_saves_its_runs_and_goes_on():
    process = start(*long_sweep(), "-j", 2)
    writer_of_a_live_run()
    process.terminate()
    assert "the same command again" in process.communicate()[1]
    assert process.returncode == 143
    assert "interrupted" in {open_result(path).status for path in Path("runs").glob("*.h5")}
    assert_summary_tells_what_the_files_hold()
    cli(*long_sweep())
    assert_equal_to_single_runs()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGUSR1])
def test_a_signal_to_all_while_workers_start_prints_one_line(number):
    process = start(*long_sweep(), "-j", 2, start_new_session=True)
    wait_until(lambda: list(Path("runs").glob(".*/.sweep-*")))
    time.sleep(0.2)
    os.killpg(process.pid, number)
    assert process.communicate()[1] == "interrupted; the same command again goes on\n"
    assert process.returncode == 128 + number


def test_workers_do_not_outlive_a_killed_sweep():
    process = start(*endless_sweep(), "-j", 2)
    writer_of_a_live_run()
    process.kill()
    process.communicate(timeout=30)  # returns once no worker holds the pipes
    wait_until(lambda: not list(Path("runs").glob(".*.h5.lock")))
    assert len(list(Path("runs").glob("*.h5"))) < 3


def test_threads_are_shared_out(monkeypatch):
    monkeypatch.setattr("aggsim.workers.local.default_threads", lambda: 8)
    assert [Workers(jobs).threads for jobs in (1, 3, 16)] == [8, 2, 1]
    assert Workers(4, threads=5).threads == 5


@long
def test_like_warnings_are_counted(monkeypatch):
    monkeypatch.setattr("aggsim.plotting.canvas.save", lambda *_: None)
    config = write_config(potential="-r", final_time=1)
    command = ["sweep", config, "-o", "runs", "--vary=mass=1,1.1", "--no-estimate"]
    assert "(and 1 more like it; see summary.csv) [wall]" in cli(*command).stderr
