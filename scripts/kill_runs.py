"""Kill runs at random moments, resume each, and check that nothing was lost.

python scripts/kill_runs.py [--kills 1000] [--seed 0]
"""

import argparse
import collections
import contextlib
import json
import multiprocessing
import random
import signal
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import aggsim
from aggsim.config.loading import load_spec
from aggsim.simulation import run_to_file

# Many small snapshots, so that most of the time goes into writing.
EXPERIMENT = {
    "potential": "1 - exp(-2*r)",
    "initial": "exp(-30*((x - 0.1)^2 + 2*y^2))",
    "grid": {"domain": [[-1, 1], [-1, 1]], "cells": [24, 20]},
    "final_time": 1,
    "output": {"snapshots": 70},
}


def snapshots_on_disk(path):
    """As plain h5py sees them."""
    with contextlib.suppress(OSError, KeyError), h5py.File(path, "r") as file:
        return min(len(file["t"]), len(file["rho"]))
    return 0


def kill_runs(kills, seed, folder):
    """Returns how many kills left the file in each state. Raises if anything was lost."""
    config, path = folder / "run.yaml", folder / "run.h5"
    config.write_text(json.dumps(EXPERIMENT))
    whole, spec = aggsim.run(config), load_spec(config)

    def start():
        # A fork has everything imported, so no kill is wasted on Python's start.
        arguments = {"spec": spec, "path": path, "resume": True}
        process = multiprocessing.get_context("fork").Process(target=run_to_file, kwargs=arguments)
        process.start()
        return process

    started = time.monotonic()
    start().join()
    duration = time.monotonic() - started
    chance, found = random.Random(seed), collections.Counter()
    while found.total() < kills:
        path.unlink()
        seen = 0
        # A third of the runs are killed again while they resume.
        for _ in range(min(chance.choice([1, 1, 2]), kills - found.total())):
            process = start()
            time.sleep(chance.uniform(0, duration))
            seen = max(seen, snapshots_on_disk(path))
            time.sleep(chance.uniform(0, 0.005))
            process.kill()
            process.join()
            assert process.exitcode in (0, -signal.SIGKILL), "the run failed"
            assert snapshots_on_disk(path) >= seen, "a finished snapshot is gone"
            left = aggsim.load(path) if path.exists() else None
            if left:
                np.testing.assert_array_equal(left.rho, whole.rho[: len(left.t)])
            if process.exitcode:  # it had not ended by itself
                found[left.status if left else "not begun"] += 1
        resumed = aggsim.run(config, path, resume=True)
        assert resumed.status == "finished"
        np.testing.assert_equal(
            (resumed.t, resumed.rho, resumed.history), (whole.t, whole.rho, whole.history)
        )
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        states = kill_runs(arguments.kills, arguments.seed, Path(name))
    print(f"All runs ended bit-identical. {states.total()} kills left them {dict(states)}")
