"""The time of a fit, beside SciPy's optimiser round a plain solver."""

import statistics
import time

import made_up_data
import numpy as np
from scipy import optimize

import aggsim

GUESS = {"D": 0.5, "chi": 5, "k": 3}
# On so many cells the plain solver's values are within a tenth of their intervals of its limit.
PLAIN_CELLS = 384


def fit():
    """The fit of `bacteria`, with its intervals and checks, over a bare fit by a script."""
    exact = made_up_data.bacteria(**made_up_data.BACTERIA)
    measured = np.random.default_rng(0).normal(exact["rho_cells"], 0.005)
    data = {"t": exact["t"], "x": exact["x"], "rho_cells": measured}

    def ours():
        found = aggsim.fit("bacteria", data, list(GUESS), threads=1)["parameters"]
        return [one["value"] for one in found.values()]

    def residuals(values):
        return made_up_data.bacteria(*values, cells=PLAIN_CELLS)["rho_cells"] - measured

    def plain():
        start = list(GUESS.values())
        return optimize.least_squares(
            residuals, start, bounds=(0, np.inf), diff_step=1e-3, ftol=1e-5
        ).x

    ratios = []
    for _ in range(3):
        seconds = []
        for work in (ours, plain):
            started = time.process_time()
            values = work()
            seconds.append(time.process_time() - started)
            print(f"{work.__name__:>5}: {seconds[-1]:.1f} s for {np.round(values, 3)}", flush=True)
        ratios.append(seconds[0] / seconds[1])
    print(f"aggsim takes {statistics.median(ratios):.2f} of the script's time")
