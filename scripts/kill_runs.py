"""Kill runs at random moments, resume each, and check that nothing was lost.

python scripts/kill_runs.py [--runs 200] [--seed 0]
"""

import argparse
import collections
import contextlib
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import aggsim

# Many small snapshots, so that most of the time goes into writing.
EXPERIMENT = {
    "potential": "1 - exp(-2*r)",
    "initial": "exp(-30*((x - 0.1)^2 + 2*y^2))",
    "grid": {"domain": [[-1, 1], [-1, 1]], "cells": [48, 44]},
    "final_time": 1,
    "output": {"snapshots": 150},
}


def snapshots_on_disk(path):
    """As plain h5py sees them."""
    with contextlib.suppress(OSError, KeyError), h5py.File(path, "r") as file:
        return min(len(file["t"]), len(file["rho"]))
    return 0


def kill_runs(runs, seed, folder):
    """Returns how many kills left the file in each state. Raises if anything was lost."""
    config, path = folder / "run.yaml", folder / "run.h5"
    config.write_text(json.dumps(EXPERIMENT))
    command = [sys.executable, "-m", "aggsim", "run", config, "-o", path, "--resume", "--quiet"]
    started = time.monotonic()
    subprocess.run(command, check=True)
    duration, whole = time.monotonic() - started, aggsim.load(path)
    chance, found = random.Random(seed), collections.Counter()
    for _ in range(runs):
        path.unlink()
        seen = 0
        # A third of the runs are killed again while they resume.
        for _ in range(chance.choice([1, 1, 2])):
            with subprocess.Popen(command) as process:
                time.sleep(chance.uniform(0, duration))
                seen = max(seen, snapshots_on_disk(path))
                time.sleep(chance.uniform(0, 0.005))
                process.kill()
            assert snapshots_on_disk(path) >= seen, "a finished snapshot is gone"
            left = aggsim.load(path) if path.exists() else None
            if left:
                np.testing.assert_array_equal(left.rho, whole.rho[: len(left.t)])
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
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        states = kill_runs(arguments.runs, arguments.seed, Path(name))
    print(f"{arguments.runs} runs ended bit-identical; the kills left them {dict(states)}")
