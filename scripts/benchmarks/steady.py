"""Newton's method and continuation, beside stepping in time. Times are those of the CPU."""

import tempfile
import time
from pathlib import Path

import numpy as np

import aggsim
from aggsim.problem.assembly import build_problem
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.experiment import read_experiment
from benchmarks.timing import measured_run


def attraction(coupling, amplitude):
    return {
        "potential": f"-{coupling}*(cos(x) + cos(y))",
        "diffusion": 1,
        "initial": f"1 + {amplitude}*(cos(x) + cos(y))",
        "grid": {"domain": [["-pi", "pi"]] * 2, "cells": 128, "boundary": "periodic"},
    }


# Each starts from the right pattern with the wrong amplitude.
NEAR_THRESHOLD = {
    "attraction on a torus, 2% beyond the threshold": attraction(2.04, 0.35),
    "the same, 0.5% beyond": attraction(2.01, 0.17),
    "Turing stripes between walls, 2% beyond": {
        "species": {
            "u": {
                "initial": "1 + 0.15*cos(pi*x/5.4)",
                "diffusion": 1,
                "reaction": "0.1 - u + u^2*v",
            },
            "v": {
                "initial": "0.9 - 0.06*cos(pi*x/5.4)",
                "diffusion": 8.74,
                "reaction": "0.9 - u^2*v",
            },
        },
        "mass": "given",
        "grid": {"domain": [[0, 10.8], [0, 3]], "cells": 128},
    },
}


def cpu_seconds(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def diagram():
    """The diagram of `hysteresis`, beside carried sweeps of 21 points."""
    with tempfile.TemporaryDirectory() as folder:

        def sweep(values):
            vary = {"parameters.K": values}
            aggsim.sweep(
                "hysteresis", vary, Path(folder, values), carry=True, force=True, estimate=True
            )

        works = {
            "bifurcation": lambda: aggsim.bifurcation(
                "hysteresis", ("parameters.K", 1.5, 2.3), Path(folder, "diagram"), force=True
            ),
            "sweep upwards": lambda: sweep("linspace(1.5,2.3,21)"),
            "sweep downwards": lambda: sweep("linspace(2.3,1.5,21)"),
        }
        times = np.min([[cpu_seconds(work) for work in works.values()] for _ in range(2)], axis=0)
    for name, seconds in zip(works, times, strict=True):
        print(f"{name:18}{seconds:6.1f} s, {seconds / times[0]:.2f} times the diagram")


def residual(spec, rho):
    """∫|∂ρ/∂t| over the mass, which is what `stop_when_steady` bounds."""
    checked = read_experiment(spec)
    rate = SteadyEquation(build_problem(checked, checked.mesh)).rate(rho)
    return max(abs(own).sum() / density.sum() for own, density in zip(rate, rho, strict=True))


def plane():
    """A steady state on 128² cells with its eigenvalues, beside a run to the same residual."""
    for name, spec in NEAR_THRESHOLD.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "steady.h5")
            aggsim.steady(spec, path)
            state = aggsim.load(path).densities(0)
        newton = cpu_seconds(lambda spec=spec: aggsim.steady(spec)) / 2
        reached = residual(spec, state)
        run = spec | {"final_time": 50000, "stop_when_steady": reached, "output": {"snapshots": 2}}
        started = time.process_time()
        result = aggsim.run(run, threads=1, estimate=True)
        stepping = time.process_time() - started
        newton += cpu_seconds(lambda spec=spec: aggsim.steady(spec)) / 2
        apart = abs(np.ptp(result.densities(-1)[0]) / np.ptp(state[0]) - 1)
        brief = run | {"final_time": 20, "stop_when_steady": "off"}
        memory = measured_run(spec, command="steady")["bytes"], measured_run(brief)["bytes"]
        print(
            f"{name}: residual {reached:.0e} in {newton:.2f} s; {result.steps} steps to "
            f"t = {result.t[-1]:.0f} in {stepping:.1f} s, {stepping / newton:.1f} times as long; "
            f"amplitudes differ by {apart:.0e}; "
            f"{memory[0] / 1e6:.0f} MB against {memory[1] / 1e6:.0f}",
            flush=True,
        )
