"""Load files while they are written, and compare every snapshot and row with the true one.

python scripts/load_growing.py [--loads 5000]
"""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

import numpy as np

import aggsim
from aggsim.storage import writer

EXPERIMENT = {
    "potential": "1 - exp(-2*r)",
    "initial": "exp(-30*x^2)",
    "grid": {"domain": [-1, 1], "cells": 64},
    "final_time": 1,
    "output": {"snapshots": 400},
}


def is_start_of(part, whole):
    pairs = [(part.t, whole.t), (part.rho, whole.rho)]
    pairs += [(part.history[name], column) for name, column in whole.history.items()]
    return all(np.array_equal(start, full[: len(start)]) for start, full in pairs)


def load_growing(loads, path):
    """Returns how many loads of an unfinished file were wrong."""
    whole, wrong = aggsim.run(EXPERIMENT), 0
    writer.SNAPSHOT_DELAY_FACTOR = 0  # the worst case: the file changes with every snapshot
    while loads:
        path.unlink(missing_ok=True)
        run = multiprocessing.get_context("fork").Process(
            target=aggsim.run, args=(EXPERIMENT, path)
        )
        run.start()
        while loads and run.is_alive():
            if path.exists():
                result = aggsim.load(path)
                wrong += not is_start_of(result, whole)
                loads -= result.status == "running"
        run.join()
        assert run.exitcode == 0
    return wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--loads", type=int, default=5000)
    count = parser.parse_args().loads
    with tempfile.TemporaryDirectory() as folder:
        misread = load_growing(count, Path(folder, "run.h5"))
    print(f"{misread} of {count} loads of a growing file were wrong")
    raise SystemExit(misread > 0)
