"""A sweep that lasts long enough to be disturbed."""

import contextlib
import csv
from pathlib import Path

import aggsim
from tests.helpers import assert_identical, wait_until, write_config

MASSES = ["1", "1.1", "1.2"]


def long_sweep():
    config = write_config(cells=1200, final_time=1, output={"snapshots": 20})
    return ["sweep", config, "--vary", f"mass={','.join(MASSES)}", "-o", "runs"]


def summary(folder="runs"):
    with open(f"{folder}/summary.csv") as file:
        return list(csv.DictReader(file))


def writer_of_a_live_run():
    """The id of a worker process of this sweep that is in the middle of a run."""
    found = []

    def look():
        for path in Path("runs").glob("*.h5"):
            with contextlib.suppress(OSError, IndexError):
                found.append(int(Path("runs", f".{path.name}.lock").read_text().split()[0]))
        return found

    wait_until(look)
    return found[0]


def assert_equal_to_single_runs():
    assert [row["status"] for row in summary()] == ["finished"] * len(MASSES)
    for mass in MASSES:
        single = aggsim.run("config.yaml", overrides={"mass": mass})
        assert_identical(aggsim.load(f"runs/mass={mass}.h5"), single)
