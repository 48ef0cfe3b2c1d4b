"""Hold the error estimate against the true error, on experiments whose answers are known.

python scripts/known_answers.py [--tolerance | --measures] [NAME...]
"""

import sys
import time
import warnings

import numpy as np

import aggsim
from aggsim.arrays import open_grid, oscillation_indicator
from aggsim.config.loading import load_spec
from aggsim.distances.metrics import distance_d1
from aggsim.studies.accuracy.solution_error import POINT_MASS_OSCILLATION
from aggsim.studies.convergence.references import choose_reference


def experiment(dimension, half_width, cells, final_time, density=None, boundary="wall", **keys):
    domain = [[-half_width, half_width]] * dimension
    return {
        "grid": {"domain": domain, "cells": cells, "boundary": boundary},
        "final_time": final_time,
        "output": {"snapshots": 2},
        "convergence": {"reference": {"density": density} if density else "auto"},
    } | keys


def ball(radius):
    return [{"ball": {"center": [0, 0], "radius": radius}}]


KNOWN = {
    "smooth bump": experiment(1, 1, 250, 0.075, potential="abs(x)", initial="exp(-36*x^2)"),
    "blow-up": experiment(1, 1, 201, 0.25, potential="abs(x)", initial="exp(-36*x^2)"),
    "two Diracs": experiment(
        1, 1, 300, 0.5, potential="1 - exp(-r)", initial=[{"dirac": -0.5}, {"dirac": 0.47}]
    ),
    "three Diracs": experiment(
        *(2, 1, 96, 0.4),
        potential="r",
        initial=[{"dirac": [-0.5, -0.3]}, {"dirac": [0.47, 0.1]}, {"dirac": [0, 0.6]}],
    ),
    "semicircle": experiment(
        1, 2, 128, 8, "sqrt(max(2 - x^2, 0))", potential="x^2/2 - log(r)", initial="exp(-4*x^2)"
    ),
    "Riesz gas": experiment(
        *(2, 2.2, 48, 4, "max(1.85824^2 - r^2, 0)^0.75"),
        potential="r^-1.5",
        confinement="r^2/2",
        initial="exp(-r^2)",
    ),
    "Ornstein-Uhlenbeck": experiment(
        *(1, 4, 100, 1, "exp(-(x - exp(-t))^2/(0.5 - 0.3*exp(-2*t)))"),
        potential=0,
        confinement="x^2/2",
        diffusion=0.25,
        initial="exp(-(x - 1)^2/0.2)",
    ),
    "Kuramoto": experiment(
        *(1, 3.141592653589793, 24, 20, "exp(4*0.831462024754257*cos(x))", "periodic"),
        potential="-4*cos(x)",
        diffusion=1,
        initial="1 + 0.3*cos(x)",
    ),
    "Burgers shock": experiment(
        1, 4, 160, 20, "sech(2.5*x)^2", potential="abs(x)", diffusion=0.2, initial="exp(-2*x^2)"
    ),
    "Barenblatt": experiment(
        *(2, 5.5, 64, 1, "max(1 - r^2/(16*sqrt(1 + t)), 0)"),
        potential=0,
        diffusion={"coefficient": 1, "exponent": 2},
        initial="max(1 - r^2/16, 0)",
        mass="8*pi",
    ),
    "spreading patch": experiment(
        2, 1.2, 80, 1, "r^2 < 0.25 + t/pi", potential="-log(r)/(2*pi)", initial=ball(0.5)
    ),
    "ellipse law": experiment(
        *(2, 1.6, 64, 8, "x^2/0.5 + y^2/1.5 < 1"),
        potential="-log(r) + 0.5*x^2/r^2",
        confinement="r^2/2",
        initial=ball(0.8),
    ),
}


def true_error(keys, result):
    reference = choose_reference(load_spec(keys), result.mesh, result.mesh.cells[0])
    return float(distance_d1(result.rho[-1], reference.density(result.mesh), result.mesh))


def estimates(names):
    print("| Experiment | Cells | True error | Estimate | Ratio | Warnings |")
    print("|---|--:|--:|--:|--:|---|")
    for name in names:
        result = aggsim.run(KNOWN[name], estimate=True)
        error, estimate = true_error(KNOWN[name], result), result.error_estimate
        print(
            f"| {name} | {' × '.join(map(str, result.mesh.cells))} | {error:.1e} | {estimate:.1e} "
            f"| {estimate / error:.2f} | {', '.join(result.warnings)} |",
            flush=True,
        )


MEASURES = {"spread": "integral(rho*r^2)", "wave": "integral(rho*cos(2*x))", "peak": "maximum(rho)"}


def measure_ratios(keys):
    """Each measure's stated error over its true one, and the warnings."""
    result = aggsim.run(keys | {"measures": MEASURES}, estimate=True)
    fine = result.mesh.refined([81 if result.mesh.dimension == 1 else 9] * result.mesh.dimension)
    rho = choose_reference(load_spec(keys), fine, fine.cells[0]).density(fine)
    point = open_grid(fine.centers)
    true = {
        "spread": (rho * sum(x * x for x in point)).sum() * fine.cell_volume,
        "wave": (rho * np.cos(2 * point[0])).sum() * fine.cell_volume,
    }
    if oscillation_indicator(rho) < POINT_MASS_OSCILLATION:  # as point masses have no peak
        true["peak"] = rho.max()
    last, stated = result.history_row(-1), result.measure_errors
    return {name: stated[name] / abs(last[name] - true[name]) for name in true}, result.warnings


def measures(names):
    print(f"| Experiment | {' | '.join(MEASURES)} | Warnings |\n|---|--:|--:|--:|---|")
    for name in names:
        ratios, warned = measure_ratios(KNOWN[name])
        cells = (f"{ratios[one]:.2f}" if one in ratios else "" for one in MEASURES)
        print(f"| {name} | {' | '.join(cells)} | {', '.join(warned)} |", flush=True)


def tolerances(names):
    """Each is asked for a quarter of the error that it has on its own grid."""
    for name in names:
        keys = KNOWN[name]
        wanted, started = true_error(keys, aggsim.run(keys)) / 4, time.perf_counter()
        try:
            result = aggsim.run(keys | {"tolerance": wanted})
        except aggsim.AggsimError as error:
            print(f"{name}: {error}", flush=True)
            continue
        searched = time.perf_counter()
        aggsim.run(keys, overrides={"grid.cells": list(result.mesh.cells)})
        cost = (searched - started) / (time.perf_counter() - searched)
        print(
            f"{name}: {true_error(keys, result) / wanted:.2f} of {wanted:.1e} on "
            f"{result.mesh.describe_cells()}, in {cost:.1f} times the time of that run alone",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", aggsim.AggsimWarning)
    parts = {"--tolerance": tolerances, "--measures": measures}
    chosen = [name for name in sys.argv[1:] if name not in parts]
    next((parts[flag] for flag in sys.argv if flag in parts), estimates)(chosen or KNOWN)
