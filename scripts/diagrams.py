"""Draws the manual's carried sweeps into docs/images, and prints how far off they are.

The true values come from the fixed-point equation ρ ∝ exp(−(W∗ρ + V)/D), without aggsim.
"""

import csv
import json
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import i0, i1

IMAGES = Path(__file__).parent.parent / "docs" / "images"
COMMANDS = {
    "kuramoto": '--vary "parameters.K=linspace(1,5,21)"',
    "phase_transition": '--vary "parameters.D=linspace(0.4,0.5,21)" '
    "--set final_time=5000 --set stop_when_steady=1e-7",
    "hysteresis": '--vary "parameters.K=linspace(1.5,2.22,19),linspace(2.18,1.5,18)"',
}


def kuramoto_root(coupling):
    if coupling <= 2:
        return 0.0
    return brentq(lambda r: i1(coupling * r) / i0(coupling * r) - r, 1e-6, 1)


def double_well(noise, mean):
    """The mean and the variance of the state that a given mean calls for."""
    x = np.linspace(-5, 5, 2001)
    rho = np.exp((mean * x - x**4 / 4) / noise)
    first = np.average(x, weights=rho)
    return first, np.average((x - first) ** 2, weights=rho)


def two_harmonics(coupling):
    """R on the upper branch, by iterating from a point mass; 0 where there is no such branch."""
    waves = np.cos(np.outer([1, 2], np.linspace(-np.pi, np.pi, 256, endpoint=False)))
    moments = np.ones(2)
    for _ in range(3000):
        rho = np.exp(coupling * moments @ waves)
        moments = waves @ rho / rho.sum()
    return moments[0]


def judge_kuramoto(rows):
    error = max(abs(R - kuramoto_root(K)) for K, R in rows if abs(K - 2) > 0.1)
    print(f"  R is within {error:.1e} of the root, at every K but 2")
    return error < 2e-3


def judge_phase_transition(rows):
    true = brentq(lambda noise: double_well(noise, 0)[1] - noise, 0.3, 0.6)
    last = max(D for D, mean in rows if mean > 0.01)
    first = min(D for D, mean in rows if mean < 0.01)
    error = max(
        abs(mean - brentq(lambda m, D=D: double_well(D, m)[0] - m, 1e-6, 2))
        for D, mean in rows
        if true - 0.005 > D
    )
    print(f"  the mean vanishes between D = {last:g} and {first:g}; truly at {true:.4f}")
    print(f"  up to D = 0.45 it is within {error:.1e}")
    return last < true < first


def judge_hysteresis(rows):
    top = int(np.argmax([K for K, _ in rows]))
    errors = [
        abs(R - (0 if index < top and K < 2 else two_harmonics(K)))
        for index, (K, R) in enumerate(rows)
    ]
    fold = brentq(lambda coupling: two_harmonics(coupling) - 0.1, 1.6, 1.9, xtol=1e-4)
    up, down = (min(K for K, R in branch if R > 0.1) for branch in (rows[: top + 1], rows[top:]))
    print(f"  order sets in at K = {up:g} and lasts down to {down:g}; truly 2 and {fold:.3f}")
    print(f"  R is within {max(errors):.1e} on both branches")
    return max(errors) < 2e-3


JUDGES = {
    "kuramoto": ("R", judge_kuramoto),
    "phase_transition": ("mean", judge_phase_transition),
    "hysteresis": ("R", judge_hysteresis),
}


def draw(name, folder):
    command = f"aggsim sweep {name} {COMMANDS[name]} --carry -o {name}"
    print(command, flush=True)
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", *shlex.split(command), "-q"], cwd=folder, check=True)
    with open(folder / name / "summary.csv") as file:
        rows = list(csv.DictReader(file))
    record = json.loads((folder / name / "sweep.json").read_text())
    (key,), (measure, judge) = record["variations"], JUDGES[name]
    moving = [row[key] for row in rows if row["steady"] == "no"]
    print(f"  {time.perf_counter() - started:.0f} s; linear threshold {record['thresholds'][0]}")
    print(f"  not yet steady: {', '.join(moving) or 'none'}")
    shutil.copy(folder / name / "summary.png", IMAGES / f"{name}_sweep.png")
    return judge([(float(row[key]), float(row[measure])) for row in rows])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        verdicts = [draw(name, Path(scratch)) for name in sys.argv[1:] or COMMANDS]
    sys.exit(not all(verdicts))
