"""What the benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from aggsim.config.loading import load_spec
from aggsim.simulation import Simulation

FOLDER = Path("reproduction")
COMMAND = [sys.executable, "-m", "aggsim"]


def blob(dimension, cells, sharpness=4, **keys):
    """The default blob fills the domain, so the engine cannot save work by skipping empty cells."""
    distance = " + ".join(f"({axis} - 1)^2" for axis in "xyz"[:dimension])
    return {
        "potential": "r",
        "initial": f"exp(-{sharpness}*({distance}))",
        "grid": {"domain": [[0, 2]] * dimension, "cells": cells},
        "wave_speed": 1,
        "final_time": 0.1,
        "output": {"snapshots": 2},
    } | keys


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def burst(work, duration=0.5):
    """The median of calls in a row, as a run makes them."""
    times = []
    while sum(times) < duration:
        times.append(seconds(work))
    return np.median(times)


def stepper(spec, library, threads):
    os.environ["AGGSIM_FFT"] = library
    return Simulation(load_spec(spec), threads)


def measured_run(spec, *flags, command="run"):
    """The summary of a command in a process of its own, with its peak memory in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.yaml").write_text(json.dumps(spec))
        # A child starts with its parent's peak, so a small process has to come between.
        meter = (
            "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
            "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
        )
        words = [sys.executable, "-c", meter, *COMMAND, command, "run.yaml", "--json", *flags]
        printed = subprocess.check_output(words, cwd=folder, text=True)
    summary, _, peak = printed.strip().rpartition("\n")
    return json.loads(summary) | {"bytes": int(peak) * (1 if sys.platform == "darwin" else 1024)}


def in_turns(works, rounds):
    """The median seconds of each. Taking turns gives all the same share of the machine's moods."""
    return np.median([[burst(work) for work in works] for _ in range(rounds)], axis=0)
