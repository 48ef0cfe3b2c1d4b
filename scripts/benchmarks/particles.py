"""Particles and agents: their time to an accuracy, and how their cost and their error scale."""

import functools
import os
import time

import numpy as np

import aggsim
from aggsim.config.loading import load_spec
from aggsim.distances.metrics import distance_d1
from aggsim.mesh import Mesh
from aggsim.plotting import canvas
from aggsim.simulation import Simulation
from benchmarks.timing import FOLDER, blob

# The cells on which the errors after the collapse are measured.
FINE = Mesh(((0, 1), (0, 1)), (256, 256))


def cpu_time(work):
    os.environ["AGGSIM_FFT"] = "numpy"
    started = time.process_time()
    outcome = work()
    return time.process_time() - started, outcome


def least_time(work):
    """The least of several calls, unless one takes long. A busy host only adds time."""
    times = [cpu_time(work)]
    while len(times) < 5 and sum(took for took, _ in times) < 3:
        times.append(cpu_time(work))
    return min(took for took, _ in times), times[0][1]


def three_blobs(scheme, cells):
    keys = {"scheme": scheme, "grid.cells": cells, "final_time": 0.3412, "output.snapshots": 2}
    own_choice = {"flux": None, "integrator": None} if scheme == "auto" else {}
    return aggsim.run("three_blobs", overrides=keys | own_choice, threads=1)


def on_fine_cells(result):
    if result.has_particles:
        return FINE.deposit(*result.particles()) / FINE.cell_volume
    return result.mesh.transfer(result.rho[-1], FINE)


def collapse():
    """Work and precision for three blobs that have collapsed, with each scheme."""
    truth = on_fine_cells(three_blobs("particles", 512))
    sizes = {"particles": (32, 48, 64, 96, 128, 192), "paper": (64, 128, 256)}
    curves = {}
    for scheme, ladder in (sizes | {"auto": sizes["paper"]}).items():
        for cells in ladder:
            took, result = least_time(functools.partial(three_blobs, scheme, cells))
            error = float(distance_d1(on_fine_cells(result), truth, FINE))
            curves.setdefault(scheme, {})[cells] = took, error
            print(f"{scheme} on {cells}^2: d1 = {error:.2e} in {took:.3f} s", flush=True)
    theirs, goal = curves["paper"][256]
    cells, ours = next((n, took) for n, (took, d1) in curves["particles"].items() if d1 <= goal)
    print(f"particles on {cells}^2 reach the paper's d1 on 256^2 {theirs / ours:.0f}x sooner")
    with canvas.plot_style():
        figure = canvas.new_figure(6, 3.8, "Three blobs after their collapse")
        axes = figure.subplots()
        for (scheme, points), color in zip(curves.items(), ("C2", "C1", "C0"), strict=True):
            line = np.array(list(points.values())).T
            axes.loglog(*line, "o-", ms=4, color=color, label=f"scheme: {scheme}")
            for cells, point in points.items():
                axes.annotate(f"{cells}²", point, (4, 3), textcoords="offset points", size=7)
        axes.set(xlabel="seconds, set-up included", ylabel="error in d1")
        axes.margins(x=0.1)
        axes.legend()
        canvas.save(figure, FOLDER / "work_precision_collapse.png", dpi=90)
    print(FOLDER / "work_precision_collapse.png")


def patterns():
    """Three patterns that a grid's viscosity spoils, by particles on 64^2 cells."""
    ring = "exp(-60*(r - 0.55)^2)*(1 + 0.1*cos(3*atan2(y, x)))"
    for name, potential, initial, half, end, weight, truth in [
        ("ring", "r^7/7 - r^1.5/1.5", ring, 1, 20, "cos(3*atan2(y, x))", 0.235),
        ("line", "r^2/2 - log(r) + x^2/r^2", "exp(-3*r^2)", 2, 30, "x^2", 0),
        ("disk", "r^2/2 - log(r)", "exp(-6*r^2)", 1.5, 6, "r^2", 0.5),
    ]:
        spec = blob(2, 64, potential=potential, initial=initial, final_time=end, scheme="particles")
        spec["grid"]["domain"] = [[-half, half]] * 2
        spec["measures"] = {"m": f"integral(rho*{weight})"}
        took, result = cpu_time(functools.partial(aggsim.run, spec))
        print(f"{name}: {result.history['m'][-1]:.5f} against {truth}, in {took:.1f} s", flush=True)


def many():
    """The cost of a step with ten times the particles, up to a million."""
    for dimension, ladder in [
        (1, (10**4, 10**5, 10**6)),
        (2, (100, 316, 1000)),
        (3, (22, 46, 100)),
    ]:
        # Steps too short to be rejected, or to change the data.
        short = {"scheme": "particles", "final_time": 4e-7, "output": {"snapshots": 5}}
        runs = [Simulation(load_spec(blob(dimension, cells, 2, **short))) for cells in ladder]
        steps = [run.stepper.run(run.spec.times, 0).__next__ for run in runs]
        costs = np.min([[cpu_time(step)[0] for step in steps] for _ in range(4)], axis=0)
        counts = [run.particle_count for run in runs]
        ratios = 10 * (costs / counts)[1:] / (costs / counts)[:-1]
        listed = ", ".join(f"{n} in {cost:.3f} s" for n, cost in zip(counts, costs, strict=True))
        print(f"{dimension}D: {listed}; ten times as many cost {ratios.round(1)}x", flush=True)


def agents():
    """The mean d1 between N agents and their equation, for W = x^2/2 with diffusion."""
    spec = {
        "potential": "x^2/2",
        "diffusion": 0.5,
        "initial": [{"gaussian": {"center": 0, "sigma": 0.3}}],
        "grid": {"domain": [-5, 5], "cells": 400},
        "final_time": 1,
        "output": {"snapshots": 2},
    }
    equation, counts, means = aggsim.run(spec), (100, 1000, 10_000, 100_000), []
    for count in counts:
        runs = (aggsim.run(spec | {"agents": {"count": count, "seed": seed}}) for seed in range(20))
        means.append(np.mean([aggsim.distance(run, equation) for run in runs]))
        print(f"N = {count}: d1 = {means[-1]:.2e} = {means[-1] * count**0.5:.2f}/sqrt(N)")
    print(f"d1 falls as N^{np.polyfit(np.log(counts), np.log(means), 1)[0]:.3f}")
