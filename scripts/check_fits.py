"""Fit noisy data from plain solvers again and again, and count how often the intervals are right.

    python -m scripts.check_fits [CASE...] [--fits N]

A 95% interval should hold the true value in 88 to 99 of 100 fits.
"""

import argparse
import collections
import warnings

import numpy as np

import aggsim
from scripts import made_up_data

INVASION = {
    "parameters": {"D": 1, "growth": 0.6},
    "diffusion": "D",
    "reaction": "growth*rho*(1 - rho)",
    "initial": "0.1 + 0.6*exp(-x^2/8)",
    "mass": "given",
    "grid": {"domain": [0, 12], "cells": 32},
}
SWARM = {
    "parameters": {"strength": 2, "reach": 1},
    "potential": "-strength*exp(-(x/reach)^2)",
    "diffusion": 0.2,
    "initial": "exp(cos(pi*x/4) + 0.5*sin(pi*x/2))/16",
    "mass": "given",
    "grid": {"domain": [-4, 4], "cells": 96, "boundary": "periodic"},
}
FROM_DATA = {name: value for name, value in INVASION.items() if name != "initial"}
# Each has a config, its solver, the true values, and the noise for an exact density.
GROWING = (made_up_data.invasion, {"D": 0.5, "growth": 1.0})
SWARMING = (made_up_data.swarm, {"strength": 3.0, "reach": 0.6})
CASES = {
    "even": (INVASION, *GROWING, lambda rho: 0.02),
    "uneven": (INVASION, *GROWING, lambda rho: 0.05 * rho),
    "start": (FROM_DATA, *GROWING, lambda rho: 0.02),
    "kernel": (SWARM, *SWARMING, lambda rho: 0.01 * rho),
    "peak": (SWARM, *SWARMING, lambda rho: 0.01 * rho.max()),
}


def check(case, fits):
    config, solver, truth, noise = CASES[case]
    exact, random = solver(**truth), np.random.default_rng(0)
    held, worst, warned = collections.Counter(), collections.Counter(), collections.Counter()
    for _ in range(fits):
        data = exact | {"rho": random.normal(exact["rho"], noise(exact["rho"]))}
        found = aggsim.fit(config, data, list(truth), threads=1)
        warned.update(found["warnings"])
        for name, one in found["parameters"].items():
            held[name] += one["low"] <= truth[name] <= one["high"]
            worst[name] = max(worst[name], abs(one["value"] / truth[name] - 1))
    for name in truth:
        print(f"{case}: {name} held in {held[name]} of {fits}, and at worst {worst[name]:.1%} off")
    print(f"{case}: warnings {dict(warned)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--fits", type=int, default=100)
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"{unknown.pop()} is not one of {', '.join(CASES)}")
    warnings.simplefilter("ignore", aggsim.AggsimWarning)
    for case in given.cases or CASES:
        check(case, given.fits)
