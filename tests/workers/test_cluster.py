"""Against a real Dask scheduler and workers on this machine, started once for all faults."""

import contextlib
import os
import signal
import socket
import sys
from pathlib import Path

import pytest

import aggsim
from aggsim.storage.reader import open_result
from aggsim.workers import Workers, cluster
from tests.dask_cluster import Dask
from tests.depth import long
from tests.helpers import cli, wait_until
from tests.sweeps import (
    assert_both_chains_hold,
    assert_equal_to_single_runs,
    assert_summary_tells_what_the_files_hold,
    endless_sweep,
    long_sweep,
    summary,
    two_chains,
    writer_of_a_live_run,
)


@long
def test_a_cluster_through_one_fault_after_another(tmp_path, monkeypatch):
    with contextlib.ExitStack() as stack:
        dask = Dask(stack, tmp_path)
        gives_the_results_of_single_runs_even_if_a_worker_is_killed(dask)
        ending_workers_save_their_runs_and_a_late_one_is_checked(dask)
        with monkeypatch.context() as patch:
            patch.setattr(cluster, "TIMEOUT_SECONDS", 3)
            ends_the_sweep_when_the_scheduler_gets(signal.SIGSTOP, dask)
        dask.scheduler.send_signal(signal.SIGCONT)
        ends_the_sweep_when_the_scheduler_gets(signal.SIGKILL, dask)


def gives_the_results_of_single_runs_even_if_a_worker_is_killed(dask):
    here, there = (aggsim.convergence(cells=[16, 32], scheduler=at) for at in (None, dask.address))
    assert [row["error"] for row in there] == [row["error"] for row in here]
    with Workers(1, dask.address) as workers, pytest.raises(aggsim.InputError, match="share"):
        workers.require_shared([Path("elsewhere").absolute()])
    assert not dask.sweep(long_sweep(), lambda: os.kill(writer_of_a_live_run(), signal.SIGKILL), 0)
    assert_equal_to_single_runs()
    assert not dask.sweep(two_chains(), lambda: None, 0)
    assert_both_chains_hold()


def ending_workers_save_their_runs_and_a_late_one_is_checked(dask):
    path, saved = Path("runs/mass=1.h5"), []

    def end(nanny=None):
        wait_until(lambda: path.exists() and open_result(path).status == "running")
        os.kill(nanny.pid if nanny else writer_of_a_live_run(), signal.SIGTERM)
        wait_until(lambda: not Path("runs/.mass=1.h5.lock").exists(), 30)
        saved.append(open_result(path))

    def meanwhile():
        end()
        nanny = dask.add_worker("--nanny")
        end()  # as SLURM does; the nanny starts another
        end(nanny)
        nanny.wait(60)
        dask.add_worker("--no-nanny", "--preload", "import aggsim; aggsim.__version__ = '0.9'")

    command = endless_sweep(["1"])
    assert f"has aggsim 0.9, not {aggsim.__version__}" in dask.sweep(command, meanwhile, 1)
    assert [(left.status, left.stop_reason) for left in saved] == [("interrupted", "SIGTERM")] * 3
    assert saved[0].steps < saved[1].steps < saved[2].steps == open_result(path).steps
    assert_summary_tells_what_the_files_hold()
    assert "has aggsim 0.9" in dask.sweep(command, lambda: None, 2)
    dask.client.run(exec, f"import aggsim; aggsim.__version__ = {aggsim.__version__!r}", {})


def ends_the_sweep_when_the_scheduler_gets(number, dask):
    def meanwhile():
        writer_of_a_live_run()
        dask.scheduler.send_signal(number)

    assert "the Dask scheduler is gone" in dask.sweep(endless_sweep(), meanwhile, 1)
    assert sorted(row["status"] for row in summary()) == ["interrupted", "pending", "pending"]
    assert_summary_tells_what_the_files_hold()


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        flags = ["--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}"]
        assert "no Dask scheduler answers" in cli(*long_sweep(), *flags, status=2).stderr
    assert not Path("runs").exists()


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "`cluster` extra" in cli(*long_sweep(), "--scheduler", "unused", status=2).stderr
