"""What a potential costs when it is written as a field with a drift."""

import time

import numpy as np

import aggsim

GAUSSIAN = "-exp(-r^2)"
# W, the force −∂W/∂s along an axis s, the dimension, the cells and the other keys.
CASES = {
    "line": (GAUSSIAN, "-2*S*exp(-r^2)", 1, 400, {"diffusion": 0.1, "final_time": 10}),
    "short line": (GAUSSIAN, "-2*S*exp(-r^2)", 1, 100, {"diffusion": 0.1, "final_time": 10}),
    "collapse": ("r", "-sign(S)", 1, 400, {"final_time": 2}),
    "ring": (GAUSSIAN, "-2*S*exp(-r^2)", 1, 200, {"diffusion": 0.1, "final_time": 10}),
    "plane": (GAUSSIAN, "-2*S*exp(-r^2)", 2, 96, {"diffusion": 0.05, "final_time": 3}),
    "plane, D = 0": (GAUSSIAN, "-2*S*exp(-r^2)", 2, 96, {"final_time": 3}),
    "two wells": ("r^4/4 - r^2/2", "S*(1 - r^2)", 2, 96, {"final_time": 0.5}),
    "point mass": ("r", "-S/r", 2, 192, {"final_time": 3, "initial": "r < 1"}),
    "torus": (GAUSSIAN, "-2*S*exp(-r^2)", 2, 64, {"diffusion": 0.05, "final_time": 3}),
}


def both_forms(name):
    """The experiment with `potential`, and with `fields` and `drift`."""
    potential, force, dimension, cells, keys = CASES[name]
    axes, wraps = "xyz"[:dimension], name in ("ring", "torus")
    grid = {"domain": [[-4, 4]] * dimension, "cells": cells}
    shared = {
        "initial": "exp(-r^2)*(1 + 0.5*sin(3*x))" + " + 0.05" * wraps,
        "grid": grid | {"boundary": "periodic" if wraps else "wall"},
        "scheme": "auto",
        "output": {"snapshots": 2},
    } | keys
    forces = {f"f{s}": f"convolve({force.replace('S', s)}, rho)" for s in axes}
    return shared | {"potential": potential}, shared | {"fields": forces, "drift": list(forces)}


def fields():
    """A field with a drift beside `potential`: CPU time, and d1 between them over the estimates."""
    for name in CASES:
        specs, times = both_forms(name), []
        results = [aggsim.run(spec, estimate=True, threads=1) for spec in specs]
        for spec in specs * 3:
            started = time.process_time()
            aggsim.run(spec, threads=1)
            times.append(time.process_time() - started)
        plain, written = np.min(np.reshape(times, (-1, 2)), axis=0)
        apart = aggsim.distance(*results) / sum(result.error_estimate for result in results)
        steps = " and ".join(str(result.steps) for result in results) + " steps"
        print(
            f"{name:13}{plain:7.3f} s{written / plain:6.2f} times, {apart:4.2f} apart, {steps}",
            flush=True,
        )
