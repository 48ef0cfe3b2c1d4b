"""Stiff and periodic models, against the scripts that a user would write for them."""

import os
import time

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp

import aggsim
from aggsim.plotting import canvas
from benchmarks.timing import FOLDER

ROUNDS = 7


class OnALine:
    """Two species between walls. The script has centred differences and LSODA with a band."""

    script_cells, own_cells = (400, 800, 1600, 3200), (80, 106, 150, 212, 280, 400)
    goal_cells = 1600

    def __init__(self, length, end, waves, level, flux, reaction, species):
        self.length, self.end, self.waves, self.level = length, end, waves, level
        self.flux, self.reaction, self.species = flux, reaction, species

    def script(self, n, tolerance=1e-7):
        h, angle = self.length / n, np.pi * (np.arange(n) + 0.5) / n
        through = np.zeros((2, n + 1))

        def rate(_, state):
            u, v = both = state.reshape(n, 2).T
            through[0, 1:-1], through[1, 1:-1] = self.flux(u, *(both[:, 1:] - both[:, :-1]))
            change = (through[:, 1:] - through[:, :-1]) / h**2
            change += self.reaction(u, v)
            return change.T.ravel()

        start = np.full((n, 2), float(self.level))
        start[:, 0] = 1 + 0.1 * np.cos(self.waves * angle) + 0.05 * np.cos(3 * angle)
        options = {"rtol": tolerance, "atol": tolerance / 100, "lband": 3, "uband": 3}
        found = solve_ivp(rate, (0, self.end), start.ravel(), "LSODA", [self.end], **options)
        return fft.dct(found.y[::2, -1])[:30] / n

    def own(self, n):
        k = np.pi / self.length
        starts = (f"1 + 0.1*cos({self.waves * k}*x) + 0.05*cos({3 * k}*x)", self.level)
        species = zip("uv", self.species, starts, strict=True)
        u = run(
            species={name: keys | {"initial": start} for name, keys, start in species},
            grid={"domain": [0, self.length], "cells": n},
            final_time=self.end,
        )
        return fft.dct(u)[:30] / n / np.sinc(np.arange(30) / (2 * n))

    def truth(self):
        return (4 * self.script(3200, 1e-10) - self.script(1600, 1e-10)) / 3


class Adhesion:
    """Spots on a 2D torus. The script has Fourier modes and an integrating factor."""

    script_cells, own_cells, goal_cells = (32, 48, 64, 96), (36, 40, 48, 64, 96), 48
    start = "0.5 + 0.02*cos(0.8*pi*(x + y)) + 0.02*cos(1.2*pi*x + 1) + 0.01*cos(0.4*pi*(x - 2*y))"

    def script(self, n, steps=None):
        steps = steps or round(n**1.5 / 2)
        x, y = np.meshgrid(*[2 * np.pi * np.arange(n) / n] * 2)
        rho = 0.5 + 0.02 * (np.cos(2 * (x + y)) + np.cos(3 * x + 1)) + 0.01 * np.cos(x - 2 * y)
        k = 2 * np.pi * np.array(np.meshgrid(fft.rfftfreq(n, 5 / n), fft.fftfreq(n, 5 / n)))
        squared, dt = (k**2).sum(axis=0), 1 / steps
        to_fields = np.array([np.ones(squared.shape), *(-11j * k * np.exp(-0.02 * squared))])
        half, slope = np.exp(-squared * dt / 2), 1j * k

        def kick(modes):
            fields = fft.irfft2(to_fields * modes, (n, n))
            u = fields[0]
            fields[1:] *= u * (1 - u)
            fields[0] = 10 * u * (1 - 2 * u)
            growth, along_x, along_y = fft.rfft2(fields)
            return dt * (growth + slope[0] * along_x + slope[1] * along_y)

        modes = fft.rfft2(rho)
        for _ in range(steps):
            first, middle = half * kick(modes), half * modes
            second = kick(middle + first / 2)
            third = kick(middle + second / 2)
            fourth = kick(half * (middle + third))
            modes = half * (middle + first / 6 + (second + third) / 3) + fourth / 6
        return modes[:8, :8] / n**2

    def own(self, n):
        keys = {"potential": "-11*exp(-r^2/0.08)/(0.08*pi)", "mobility": "1 - u", "diffusion": 1}
        u = run(
            species={"u": keys | {"reaction": "10*u*(1 - 2*u)", "initial": self.start}},
            grid={"domain": [[0, 5]] * 2, "cells": n, "boundary": "periodic"},
            final_time=1,
        )
        # From cell means about the centres to the amplitudes of waves that start at the corner.
        undo = np.exp(-1j * np.pi * np.arange(8) / n) / np.sinc(np.arange(8) / n)
        return fft.rfft2(u)[:8, :8] / n**2 * np.outer(undo, undo)

    def truth(self):
        return self.script(96, 1000)


PROBLEMS = {
    "Chemotaxis on a line": OnALine(
        *(25, 50, 8, 1),
        lambda u, du, dv: (du - 2.5 * (u[1:] + u[:-1]) * dv, dv),
        lambda u, v: (u * (1 - u), u - v),
        [
            {"diffusion": 1, "pressure": "-5*v", "reaction": "u*(1 - u)"},
            {"diffusion": 1, "reaction": "u - v"},
        ],
    ),
    "A Turing pattern on a line": OnALine(
        *(40, 200, 6, 0.9),
        lambda u, du, dv: (du, 30 * dv),
        lambda u, v: (0.1 - u + (made := u * u * v), 0.9 - made),
        [
            {"diffusion": 1, "reaction": "0.1 - u + u^2*v"},
            {"diffusion": 30, "reaction": "0.9 - u^2*v"},
        ],
    ),
    "Adhesion on a 2D torus": Adhesion(),
}


def run(**keys):
    spec = keys | {"mass": "given", "output": {"snapshots": 2}}
    return aggsim.run(spec, threads=1).species["u"][-1]


def work_and_precision(problem):
    """Seconds and the error by cells, for the script and for aggsim. They take turns."""
    truth, found = problem.truth(), ({}, {})
    solvers = [(problem.script, problem.script_cells), (problem.own, problem.own_cells)]
    for _ in range(ROUNDS):
        for points, (solve, sizes) in zip(found, solvers, strict=True):
            for n in sizes:
                started = time.process_time()
                error = abs(solve(n) - truth).max()
                took = time.process_time() - started
                points[n] = min(took, points.get(n, [took])[0]), error
    return found


def scripts():
    """Work and precision beside plain SciPy scripts, with no key about the scheme."""
    os.environ["AGGSIM_FFT"] = "numpy"
    with canvas.plot_style():
        figure = canvas.new_figure(11, 4, "Work and precision beside plain scripts")
        for axes, (title, problem) in zip(figure.subplots(1, 3), PROBLEMS.items(), strict=True):
            theirs, ours = work_and_precision(problem)
            took, goal = theirs[problem.goal_cells]
            n, (own, error) = next(item for item in ours.items() if item[1][1] <= goal)
            print(
                f"{title}: the script reaches {goal:.1e} in {took:.3f} s, and aggsim {error:.1e} "
                f"in {own:.3f} s on {n} cells a side, {took / own:.2f}x sooner",
                flush=True,
            )
            for name, points, color in [("plain script", theirs, "0.45"), ("aggsim", ours, "C0")]:
                axes.loglog(*np.array(list(points.values())).T, "o-", ms=4, label=name, color=color)
            axes.set(
                title=title, xlabel="seconds, set-up included", ylabel="largest error of a mode"
            )
            ticks = [tick for tick in (0.05, 0.1, 0.2, 0.5, 1) if tick < axes.get_xlim()[1]]
            axes.set_xticks(ticks, map(str, ticks))
            axes.set_xticks([], minor=True)
            axes.legend()
        canvas.save(figure, FOLDER / "beside_scripts.png", dpi=90)
    print(FOLDER / "beside_scripts.png")
