"""Is aggsim right, or does it say that it is not? Holds random models against a plain solver.

    python -m scripts.audit [--seed N] [--each N] [FAMILY...]

No key about the scheme is set, and every experiment is in random units. A species' error is the
larger of that of its mean and, in L1, that of its departure from the mean, each as a share.
"""

import argparse
import collections
import math
import random
import time
import warnings
from typing import NamedTuple

import numpy as np

import aggsim
from scripts.auditing import plain
from scripts.auditing.families import FAMILIES, OPEN_FAMILIES, Draw
from scripts.auditing.plain_line import PlainLine
from scripts.auditing.units import as_experiment

# An error above the first needs a warning, and one below the second must have none.
WRONG, RIGHT = 0.1, 0.005
# The plain solver's coarser grid has at least so many cells along an axis, by dimension.
PLAIN_CELLS = {1: 500, 2: 72}


class Finding(NamedTuple):
    verdict: str
    error: float = math.nan
    note: str = ""
    seconds: float = 0.0


def errors(found, true):
    """Of each species."""
    found, true = (rho.reshape(len(rho), -1) for rho in (found, true))
    level, wrong = abs(true).mean(axis=1), found - true
    departure = abs(true - true.mean(axis=1, keepdims=True)).mean(axis=1) + 1e-3 * level
    of_shape = abs(wrong - wrong.mean(axis=1, keepdims=True)).mean(axis=1) / departure
    return np.maximum(abs(wrong.mean(axis=1)) / level, of_shape)


def judge(family, seed):
    draw = Draw(random.Random(f"{family} {seed}"))
    model = FAMILIES[family](draw)
    factor = math.ceil(PLAIN_CELLS[len(model["cells"])] / min(model["cells"]))
    solver = PlainLine if family in OPEN_FAMILIES else plain.Plain
    coarse, fine = (plain.on_cells(model, model["cells"], k * factor, solver) for k in (1, 2))
    if not errors(coarse, fine).max() < 0.03:
        return Finding("no truth")
    length, duration, *sizes = (10.0 ** draw.pick(*range(-6, 7)) for _ in range(2 + len(fine)))
    spec = as_experiment(model, length, duration, dict(zip(model["species"], sizes, strict=True)))
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aggsim.AggsimWarning)
        try:
            result = aggsim.run(spec, estimate=True, threads=1)
        except aggsim.AggsimError as refusal:
            return Finding("refused", note=str(refusal))
    found = np.array([rho / size for rho, size in zip(result.densities(-1), sizes, strict=True)])
    error = errors(found, (4 * fine - coarse) / 3).max()
    if set(result.warnings) - {"wall"}:  # which says nothing of accuracy
        verdict = "false alarm" if error < RIGHT else "warned"
    else:
        verdict = "right" if error < WRONG else "silently wrong"
    return Finding(verdict, error, " ".join(result.warnings), time.process_time() - started)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--each", type=int, default=10, help="experiments of each family")
    given, counts = parser.parse_args(), collections.Counter()
    for family in given.families or FAMILIES:
        for seed in range(1000 * given.seed, 1000 * given.seed + given.each):
            verdict, error, note, seconds = judge(family, seed)
            counts[verdict] += 1
            print(
                f"{family:12}{seed:6} {verdict:15}{error:8.1e}{seconds:6.1f} s  {note}", flush=True
            )
    print("; ".join(f"{verdict} {count}" for verdict, count in sorted(counts.items())))
    raise SystemExit(bool(counts["silently wrong"] or counts["refused"]))
