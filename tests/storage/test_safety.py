"""Kills, full disks, and other readers and writers."""

import errno
import fcntl
import os
import resource
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.simulation import run_to_file
from aggsim.storage import layout, lock, ordered_file, writer
from aggsim.storage.reader import open_result, read_restart
from scripts.kill_runs import kill_runs
from tests.depth import long
from tests.helpers import assert_identical, cli, experiment, start, wait_until, write_config


def test_killed_runs_lose_nothing(tmp_path):
    assert sum(kill_runs(kills=5, seed=1, folder=tmp_path).values()) >= 5


def images_after_every_write(spec, monkeypatch):
    """The output as a kill would leave it, at each moment from when it takes its name."""
    images, was_past_end, put = [], False, ordered_file.OrderedFile._put

    def watched(self, offset, data):
        nonlocal was_past_end
        put(self, offset, data)
        if Path("out.h5").exists():
            is_past_end = bool(images) and offset >= len(images[-1])
            if is_past_end and was_past_end:
                images.pop()  # of several such writes, the last stands for all
            was_past_end = is_past_end
            images.append(Path("out.h5").read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(writer, "SNAPSHOT_DELAY_FACTOR", 0)
        patch.setattr(ordered_file.OrderedFile, "_put", watched)
        return aggsim.run(spec, "out.h5"), images


def test_the_file_is_whole_after_every_single_write(monkeypatch):
    # Tiny chunks make the chunk indexes split, as they do in long runs.
    monkeypatch.setattr(layout, "_HISTORY_CHUNK_ROWS", 1)
    spec = experiment(cells=200, wave_speed=1, final_time=0.3, output={"snapshots": 4})
    monkeypatch.setattr(layout, "_SNAPSHOT_CHUNK_VALUES", 4)
    whole, images = images_after_every_write(spec, monkeypatch)
    counts = []
    for image in images:
        Path("killed.h5").write_bytes(image)
        left = aggsim.load("killed.h5")
        np.testing.assert_array_equal(left.rho, whole.rho[: len(left.t)])
        for name, column in left.history.items():
            np.testing.assert_array_equal(column, whole.history[name][: len(column)])
        assert left.history["t"][-1] >= left.t[-1]
        counts.append(len(left.t))
        if len(counts) % 40 == 0:
            assert_identical(aggsim.run(spec, "killed.h5", resume=True), whole)
    assert counts == sorted(counts)
    assert set(counts) == {1, 2, 3, 4}


@pytest.mark.parametrize("keys", [{}, {"stop_when_steady": 3.8}])
@long
def test_long_gaps_get_checkpoints_that_any_kill_can_resume(keys, monkeypatch):
    spec = experiment(**{"final_time": 0.15, "output": {"snapshots": 2}, "potential": "-r"} | keys)
    with monkeypatch.context() as patch:
        patch.setattr(writer, "CHECKPOINT_SECONDS", 0)
        whole, images = images_after_every_write(spec, monkeypatch)
    times = []
    for image in images[::3] + images[-12:]:
        Path("killed.h5").write_bytes(image)
        times.append(read_restart(Path("killed.h5"), open_result(Path("killed.h5"))).t)
        resumed = aggsim.run(spec, "killed.h5", resume=True)
        assert_identical(resumed, whole)
        assert (resumed.status, resumed.stop_reason) == ("finished", whole.stop_reason)
    assert set(times) == set(whole.history["t"])
    assert (whole.stop_reason, whole.steps > 2) == ("steady" if keys else "final_time", True)


def test_readers_and_second_writers_beside_a_live_run():
    config = write_config(cells=400, final_time=500, output={"every": 0.02})
    process = start("run", config)
    try:
        wait_until(Path("config.h5").exists)
        with h5py.File("config.h5"):
            seen = len(open_result(Path("config.h5")).t)
            wait_until(lambda: len(open_result(Path("config.h5")).t) > seen + 70)
        assert "running" in cli("info", "config.h5").stdout
        cli("plot", "config.h5")
        for flags in ([], ["--force"], ["--resume"]):
            assert "another run is writing" in cli("run", config, *flags, status=2).stderr
        assert process.poll() is None
    finally:
        process.terminate()
        process.communicate()
    assert aggsim.load("config.h5").status == "interrupted"


def test_an_existing_output_needs_force_and_outlives_a_false_start():
    config = write_config()
    cli("run", config)
    before = Path("config.h5").read_bytes()
    assert "--force replaces it" in cli("run", config, status=2).stderr
    cli("run", config, "--force", "--set", "initial=-1", status=2)
    cli("run", config, "--force", "--set", "wave_speed=0.01", status=1)
    assert Path("config.h5").read_bytes() == before
    assert "input of the run" in cli("run", config, "--force", "-o", config, status=2).stderr
    with h5py.File("config.h5"):
        cli("run", config, "--force", "--set", "mass=2")
    assert aggsim.load("config.h5").spec["mass"] == 2
    assert sorted(os.listdir()) == ["config.h5", "config.yaml"]


def test_a_file_system_without_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def second_writer(_):
        with pytest.raises(aggsim.InputError, match="another run is writing"):
            aggsim.run(experiment(), "out.h5", force=True)

    monkeypatch.setattr(fcntl, "flock", refuse)
    Path(".out.h5.lock").write_text(f"99999999 {os.uname().nodename}")  # left by a killed run
    run_to_file(load_spec(experiment()), Path("out.h5"), progress=second_writer)
    assert aggsim.load("out.h5").status == "finished"


@pytest.mark.parametrize("flock", ["granted", "absent"])
@pytest.mark.parametrize(("mark", "alive", "dead"), [(" touches", 90, 130), ("", 800, 1000)])
def test_a_holder_on_another_host_is_heeded_while_it_lives(flock, mark, alive, dead, monkeypatch):
    def leave_lock(age):
        Path(".out.h5.lock").write_text(f"1 elsewhere{mark}")
        os.utime(".out.h5.lock", (time.time() - age,) * 2)

    if flock == "absent":
        monkeypatch.setattr(fcntl, "flock", lambda *_: os.close(-1))
    leave_lock(alive)
    with pytest.raises(aggsim.InputError, match=r"another run is writing.*on elsewhere"):
        aggsim.run(experiment(), "out.h5")
    assert Path(".out.h5.lock").read_text() == f"1 elsewhere{mark}"
    leave_lock(dead)
    assert aggsim.run(experiment(), "out.h5").status == "finished"
    assert os.listdir() == ["out.h5"]


def test_a_holder_keeps_its_lock_fresh_and_removes_only_its_own(monkeypatch):
    monkeypatch.setattr(lock, "TOUCH_SECONDS", 0.01)
    with lock.writing_lock(Path("out.h5")):
        os.utime(".out.h5.lock", (0, 0))
        wait_until(lambda: os.path.getmtime(".out.h5.lock") > 0, 10)
        Path(".out.h5.lock").write_text("1 elsewhere")
    assert Path(".out.h5.lock").exists()


def test_a_table_on_standard_output_is_added_to_the_log():
    aggsim.run(experiment(), "out.h5")
    table = cli("export", "out.h5").stdout
    for name in ("-", "/dev/stdout"):
        assert cli("export", "out.h5", "-o", name).stdout == table
    study = ["convergence", "--cells=16,32", "--schemes=lxf1", "--format=csv", "-o", "-"]
    assert cli(*study).stdout.startswith("scheme,cells,")
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        Path("link").symlink_to(f"/dev/fd/{log.fileno()}")
        cli("export", "out.h5", "-o", "link")
        log.write("later\n")
    assert Path("log").read_text() == f"earlier\n{table}later\n"
    assert sorted(os.listdir()) == ["link", "log", "out.h5"]


def test_a_full_disk_keeps_earlier_snapshots():
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    config = write_config(dimension=2, cells=64, output={"snapshots": 20})
    process = start("run", config, preexec_fn=limit_file_size)
    _, error = process.communicate()
    assert (process.returncode, error.count("\n")) == (1, 1)
    assert "config.h5: cannot be written: File too large; earlier snapshots are kept" in error
    left, whole = aggsim.load("config.h5"), aggsim.run(config)
    assert 3 < len(left.t) < 20
    np.testing.assert_array_equal(left.rho, whole.rho[: len(left.t)])
    assert_identical(aggsim.run(config, "config.h5", resume=True), whole)


def test_an_unwritable_folder_is_named(monkeypatch):
    config = write_config()
    assert "cannot be written" in cli("run", config, "-o", f"{config}/out.h5", status=2).stderr
    assert "must be a plain file" in cli("run", config, "-o", ".", status=2).stderr

    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(os, "open", refuse)  # tests may run as root, whom no folder refuses
    assert "config.h5: cannot be written: Permission denied" in cli("run", config, status=2).stderr


def test_a_verdict_changes_in_place_and_the_estimate_comes_last(monkeypatch):
    whole, verdict = (
        aggsim.run(experiment(), "out.h5"),
        layout.AccuracyReport(0.1, 2.0, ("large-error",)),
    )
    size, seen, put = os.path.getsize("out.h5"), [], ordered_file.OrderedFile._put

    def watched(self, offset, data):
        put(self, offset, data)
        assert_identical(left := aggsim.load("out.h5"), whole)
        seen.append(left.accuracy)

    monkeypatch.setattr(ordered_file.OrderedFile, "_put", watched)
    writer.store_accuracy_in_file(Path("out.h5"), verdict)
    assert {found for found in seen if found.error_estimate} == {verdict}
    assert (seen[-1], os.path.getsize("out.h5")) == (verdict, size)
