"""Runs that take their worker with them, or that never come back."""

import contextlib
import logging
import os
import pickle
import re
import shutil
import signal
import types
from concurrent.futures import Future
from pathlib import Path

import distributed
import pytest
from distributed.cli import dask_worker

import aggsim
from aggsim.errors import Interrupted, RunError
from aggsim.studies.sweep import running as sweep
from aggsim.workers import cluster
from aggsim.workers.tasks import Batch, WorkerDied
from tests.dask_cluster import Dask
from tests.depth import long
from tests.helpers import ROOT, cli, experiment, start, wait_until, write_config
from tests.sweeps import endless_sweep, summary, writer_of_a_live_run


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("aggsim.plotting.studies.sweep.save_summary_picture", lambda *_: None)


@pytest.mark.parametrize("fault", [WorkerDied("its worker died"), MemoryError()])
def test_a_run_that_is_too_large_to_check_fails_alone(monkeypatch, fault):
    def build(spec, _):
        if spec.mesh.size > 100:
            raise fault

    monkeypatch.setattr(sweep, "Simulation", build)
    rows = aggsim.sweep(experiment(), {"grid.cells": [16, 128, 32]}, "runs")
    assert [row["status"] for row in rows] == ["finished", "failed", "finished"]
    assert "a worker needs about 90.1 MB of memory" in rows[1]["reason"]


def test_a_task_queued_behind_a_deadly_one_gets_another_try(monkeypatch):
    """The client stands in for Dask, which gives up every task that a dying worker had."""
    submitted = []

    def submit(task, pure):
        submitted.append(task)
        future, is_lost = Future(), task == "deadly" or len(submitted) <= 2
        if is_lost:
            future.set_exception(distributed.KilledWorker(task, None, 3))
        else:
            future.set_result(("", task))
        return future

    client = types.SimpleNamespace(submit=submit, status="running")
    monkeypatch.setattr(distributed, "Client", lambda *_, **__: client)
    monkeypatch.setattr(cluster, "_with_version_check", lambda _run, _work, task: task)
    monkeypatch.setattr(cluster.Cluster, "_ping", lambda _: None)
    monkeypatch.setattr(cluster.Cluster, "_cores_per_task", lambda _: 1)
    logging.getLogger("distributed.client").setLevel(logging.WARNING)  # as Dask sets it
    outcomes = dict(cluster.Cluster("unused").map(Batch(str, ["deadly", "next", "last"], {1: 2})))
    assert isinstance(outcomes.pop(0), WorkerDied)
    assert outcomes == {1: "next", 2: "last"}
    assert submitted == ["deadly", "next", "deadly", "next", "last"]
    assert not logging.getLogger("distributed.client").isEnabledFor(logging.ERROR)


@pytest.mark.parametrize("stop", [Interrupted("interrupted", signal.SIGINT), RunError("failed")])
def test_a_run_that_is_cut_short_has_its_seconds(monkeypatch, stop):
    def run_for_a_minute(spec, path, *_, **_options):
        aggsim.run(experiment(), path, resume=True)
        later = path.stat().st_mtime + 60
        os.utime(path, (later, later))
        raise stop

    monkeypatch.setattr(sweep, "run_and_estimate", run_for_a_minute)
    with contextlib.suppress(Interrupted):
        aggsim.sweep(experiment(), {"mass": [1]}, "runs")
    assert 60 <= float(summary()[0]["seconds"]) < 120
    assert not list(Path("runs").glob(".*/.sweep-*"))


def test_an_interruption_prints_as_its_message():
    stop = pickle.loads(pickle.dumps(Interrupted("interrupted at t = 1", signal.SIGTERM)))
    assert (str(stop), stop.exit_status) == ("interrupted at t = 1", 143)


@long
def test_a_memory_limit_and_then_a_lost_cluster(tmp_path):
    with contextlib.ExitStack() as stack:
        dask = Dask(stack, tmp_path, [["--nanny", "--memory-limit", "400MB"]])
        flags = ["-o", "runs", "--no-estimate", "--scheduler", dask.address]
        config = write_config("2d.yaml", dimension=2, final_time=1e-3)
        said = cli("sweep", config, "--vary=grid.cells=16,2500,24", *flags, status=1).stderr
        assert "grid.cells=2500.h5: the cluster lost it" in said
        assert [row["status"] for row in summary()] == ["finished", "failed", "finished"]

        shutil.rmtree("runs")
        process = stack.enter_context(start(*endless_sweep(), "--scheduler", dask.address))
        stack.callback(process.kill)
        writer_of_a_live_run()
        dask.workers[0].terminate()
        wait_until(lambda: dask.workers[0].poll() is not None)
        dask.scheduler.kill()
        said = process.communicate(timeout=60)[1]
        assert said == f"error: --scheduler {dask.address}: the Dask scheduler is gone\n"
        assert [float(row["seconds"]) > 0 for row in summary()].count(True) == 1


def test_the_manuals_dask_command_keeps_its_one_thread():
    """With `--nworkers auto`, Dask chooses the threads itself, whatever `--nthreads` says."""
    line = re.search("^dask worker (.*?) *#", (ROOT / "docs/how-to/batch.md").read_text(), re.M)[1]
    flags = dask_worker.main.make_context("worker", line.split()).params
    assert (flags["n_workers"], flags["nthreads"]) == ("-1", 1)
