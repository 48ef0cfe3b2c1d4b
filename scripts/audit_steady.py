"""Does a run confirm what `aggsim steady` says? Holds it against random models, in random units.

    python -m scripts.audit_steady [--seed N] [--count N] [FAMILY...]

A stable state must stay where it is, though disturbed. An unstable one must be left at the stated
rate. That rate is measured from runs alone: the gap between a disturbed run and an undisturbed one
is scaled back to its first size again and again, until only the fastest mode is left of it.
"""

import argparse
import collections
import itertools
import math
import random
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import aggsim
from scripts.auditing.families import FAMILIES, Draw
from scripts.auditing.units import as_experiment

# The size of a disturbance, and how far a stable state may move, as shares of each species' size.
DISTURBANCE, STAYS = 1e-5, 1e-3
RATE_ERROR = 0.05
# A gap grows by e to this power before it is scaled back, at most so often.
E_FOLDS, MOST_ROUNDS = 3, 12


def run_from(spec, rho, duration, snapshots=2):
    """The snapshots of a run from some densities, by [snapshot, species, cell…]."""
    changes = {"final_time": duration, "output.snapshots": snapshots}
    for name, own in zip(spec["species"], rho, strict=True):
        changes[f"species.{name}.initial"] = [{"values": own}]
    result = aggsim.run(spec, overrides=changes, threads=1)
    return np.array([result.densities(index) for index in range(len(result.t))])


def disturbance(rho, sizes):
    """A rough change that keeps the masses, and the sign of each density."""
    noise = np.random.RandomState(0).uniform(-1, 1, rho.shape)
    axes = tuple(range(1, rho.ndim))
    mean = (noise * abs(rho)).sum(axes, keepdims=True) / (
        abs(rho).sum(axes, keepdims=True) + 1e-300
    )
    return np.where(rho.any(axes, keepdims=True), (noise - mean) * abs(rho), sizes * (1 + noise))


def measured_growth(spec, rho, sizes, growth, frequency):
    # An oscillation is followed for whole half periods, after which it has its shape again.
    span = E_FOLDS / growth
    if frequency:
        span = max(1, round(span * frequency / math.pi)) * math.pi / frequency
    size = DISTURBANCE * math.exp(E_FOLDS - growth * span)
    gap, rates = disturbance(rho, sizes), []
    # Snapshots keep the steps short, which error control would not for so small a change.
    snapshots = 1 + math.ceil(3 * span * math.hypot(growth, frequency))
    rest = run_from(spec, rho, span, snapshots)[-1]
    for _ in range(MOST_ROUNDS):
        start = rho + gap * size / np.sqrt(np.mean((gap / sizes) ** 2))
        start = np.where(rho >= 0, np.maximum(start, 0), start) if rho.min() >= 0 else start
        gap = run_from(spec, start, span, snapshots)[-1] - rest
        rates.append(
            math.log(np.linalg.norm(gap / sizes) / np.linalg.norm((start - rho) / sizes)) / span
        )
        if len(rates) > 2 and abs(rates[-1] - rates[-2]) < 0.002 * growth:
            break
    return rates[-1]


def judge(spec):
    """The verdict on one experiment, whose species are named and have `mass: given`, and a note."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            found = aggsim.steady(spec, path := Path(folder, "steady.h5"))
        except aggsim.RunError as refusal:
            return "none found", str(refusal).partition("steady state: ")[2]
        rho = aggsim.load(path).densities(0)
    first = aggsim.run(spec, overrides={"final_time": spec["final_time"] * 1e-9}).densities(0)
    peaks = np.array(
        [abs(own).max() or abs(other).max() or 1 for own, other in zip(rho, first, strict=True)]
    )
    sizes = peaks.reshape(-1, *[1] * (rho.ndim - 1))
    growth, frequency, _ = found["eigenvalues"][0].values()
    note = " ".join(found["warnings"])
    if found["stable"]:
        duration = min(10 / max(-growth, 1e-300), 100 * spec["final_time"])
        start = rho + DISTURBANCE * disturbance(rho, sizes)
        moved = (abs(run_from(spec, start, duration, 11) - rho) / sizes).max()
        return "stays" if moved < STAYS else "WRONG", f"moved by {moved:.0e} {note}"
    ratio = measured_growth(spec, rho, sizes, growth, frequency) / growth
    verdict = "leaves" if abs(ratio - 1) < RATE_ERROR else "WRONG"
    return verdict, f"at {ratio:.4f} of the rate {note}"


def experiments(families, seed):
    """Random experiments that do not depend on t, from each family in turn."""
    for number, family in itertools.product(range(1000 * seed, 1000 * seed + 1000), families):
        draw = Draw(random.Random(f"{family} {number}"))
        model = FAMILIES[family](draw)
        length, duration, *sizes = (
            10.0 ** draw.pick(*range(-6, 7)) for _ in range(2 + len(model["species"]))
        )
        spec = as_experiment(
            model, length, duration, dict(zip(model["species"], sizes, strict=True))
        )
        if "(t/" not in str(spec):
            yield f"{family:12}{number:6}", spec


def audit(named_experiments):
    counts = collections.Counter()
    warnings.simplefilter("ignore", aggsim.AggsimWarning)
    for name, spec in named_experiments:
        started = time.process_time()
        verdict, note = judge(spec)
        counts[verdict] += 1
        print(f"{name} {verdict:11}{time.process_time() - started:5.1f} s  {note}", flush=True)
    print("; ".join(f"{verdict} {count}" for verdict, count in sorted(counts.items())))
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=30, help="experiments in all")
    given = parser.parse_args()
    drawn = itertools.islice(experiments(given.families or FAMILIES, given.seed), given.count)
    raise SystemExit(bool(audit(drawn)["WRONG"]))
