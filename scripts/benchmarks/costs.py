"""What a step, a run and a sweep cost."""

import functools
import os
import subprocess
import tempfile

import numpy as np
from baseline import Baseline

import aggsim
from aggsim.distances.metrics import distance_d1
from aggsim.engine.convolution import fft
from aggsim.host import usable_cores
from benchmarks.timing import COMMAND, blob, in_turns, measured_run, seconds, stepper


def steps():
    """A second-order Lax-Friedrichs step with Heun's method; aggsim's includes its diagnostics."""
    variants = [
        (name, n) for name in fft.installed_fft_libraries() for n in sorted({1, usable_cores()})
    ]
    print(
        "grid       baseline",
        *(f"{f'{name}, {n} thread(s)':>22}" for name, n in variants),
        "  in FFTs",
    )
    for dimension, cells, rounds in [
        (1, 4096, 3),
        (2, 256, 9),
        (2, 512, 7),
        (2, 1024, 7),
        (3, 64, 3),
    ]:
        runs = [stepper(blob(dimension, cells), *variant) for variant in variants]
        baseline = Baseline(cells, dimension, 2 / cells, "lax-friedrichs")
        rho = runs[0].stepper.state.densities()[0]
        states = [run.stepper.run([1e3], 0) for run in runs]
        np.testing.assert_allclose(
            next(states[0]).densities()[0], baseline.step(rho, baseline.dt), atol=1e-11
        )
        timers = [lambda b=baseline, rho=rho: b.step(rho, b.dt), *(s.__next__ for s in states)]
        plain, *ours = 1e3 * in_turns(timers, rounds)
        ratios = (f"{f'{ms:.3g} ms {plain / ms:5.1f}x':>22}" for ms in ours)
        share = fft_share(runs[0].fft, states[0].__next__, rounds)
        print(f"{f'{cells}^{dimension}':7}{plain:9.4g} ms", *ratios, f"{share:8.0%}")


def fft_share(transforms, step, rounds):
    spent = []
    for name in ("real_forward", "real_backward", "forward", "backward"):
        transform = getattr(transforms, name)
        setattr(transforms, name, lambda *a, f=transform: spent.append(seconds(lambda: f(*a))))
    total = sum(seconds(step) for _ in range(rounds))
    return sum(spent) / total


def relative_steps(title, dimension, cells, variants):
    """Each variant's step, as a multiple of the first's."""
    specs = (blob(dimension, cells, wave_speed=None) | keys for keys in variants.values())
    states = [stepper(spec, "numpy", 1).stepper.run([1e3], 0) for spec in specs]
    took = in_turns([one.__next__ for one in states], 9)
    ratios = (f"{name} {one / took[0]:.2f}x" for name, one in zip(variants, took, strict=True))
    print(f"{title}, {cells}^{dimension}, {1e3 * took[0]:.3g} ms:", ", ".join(ratios))


def variants():
    """The bulk flux against Lax-Friedrichs, and several species against one."""
    slow = {"scheme": "paper", "cfl": 1e-3}  # so that the data stay as they are
    for dimension, cells in [(1, 4096), (2, 256), (2, 1024), (3, 64)]:
        relative_steps("flux", dimension, cells, {f: slow | {"flux": f} for f in ("lxf", "bulk")})

    def crowd(count, form):
        names = [f"s{k}" for k in range(count)]
        felt = [
            {other: form.format(j=j, k=k) for j, other in enumerate(names)} for k in range(count)
        ]
        species = {name: {"potential": own} for name, own in zip(names, felt, strict=True)}
        return {"species": species, "mass": 1, "integrator": "ssprk52", "cfl": 1e-3}

    lone = {"scheme": "auto", "integrator": "ssprk52", "cfl": 1e-3}
    for title, form in [
        ("one shape", "(1 + {j} + {k}/9)*r"),
        ("all unlike", "(r + 1 + {k})^(1 + {j}/9)"),
    ]:
        crowds = {count: crowd(count, form) for count in (2, 4)}
        relative_steps(f"species, {title}", 2, 256, {1: lone} | crowds)


def estimate():
    """What the error estimate adds to 2D runs of ten seconds or more."""
    os.environ.pop("AGGSIM_FFT", None)
    cases = {
        "three_blobs": ("three_blobs", {}),
        "disk": ("disk", {}),
        "blob at 1024^2": (blob(2, 1024, final_time=0.03), {}),
        "keller_segel_subcritical at 384^2": ("keller_segel_subcritical", {"grid.cells": 384}),
    }
    for name, (spec, keys) in cases.items():
        run = functools.partial(aggsim.run, spec, overrides=keys)
        plain, judged = seconds(run), seconds(functools.partial(run, estimate=True))
        print(f"{name}: {plain:.1f} s, and {judged / plain - 1:.0%} more")


def scaling():
    """Time per cell and step on one thread without extras, and the peak memory of a whole run."""
    for dimension, cells in [(2, 256), (2, 512), (2, 1024), (2, 2048), (3, 128)]:
        states = stepper(blob(dimension, cells), "numpy", 1).stepper.run([1e3], 0)
        size = cells**dimension
        took = np.median([seconds(states.__next__) for _ in range(max(3, 3_000_000 // size))])
        del states
        peak = measured_run(blob(dimension, cells, wave_speed="adaptive", final_time=1.5 / cells))[
            "bytes"
        ]
        print(
            f"{cells}^{dimension}: {took / size * 1e9:.0f} ns, "
            f"{peak / 1e6:.0f} MB, {peak / size:.0f} bytes a cell"
        )


def ring():
    """The ring at 256^2 with each choice of c."""
    os.environ.pop("AGGSIM_FFT", None)
    for speed in ("adaptive", "lipschitz"):
        result = aggsim.run("ring", overrides={"wave_speed": speed, "output.snapshots": 2})
        radius = np.hypot(*np.meshgrid(result.x - 1, result.y - 1))
        off = np.average(abs(radius - 3**-0.5), weights=result.rho[-1])
        print(
            f"{speed}: {len(result.history['t']) - 1} steps, {off:.4f} from the circle on average"
        )


def length():
    """Ten times the steps and snapshots."""
    for factor in (1, 10):
        box = {"potential": "x^2/2 - abs(x)", "grid": {"domain": [-1, 3], "cells": 1024}}
        spec = blob(1, 0, 36, final_time=10 * factor, output={"every": 0.05}, **box)
        run = measured_run(spec, "--no-estimate")
        print(
            f"{run['steps']} steps, {run['snapshots']} snapshots: "
            f"{run['seconds'] / run['steps'] * 1e6:.0f} µs a step, {run['bytes'] / 1e6:.0f} MB"
        )


def sweep():
    """Sixteen runs of a few seconds."""
    values = ",".join(str(100 + k) for k in range(16))
    command = [
        *COMMAND,
        "sweep",
        "three_blobs",
        "--set=grid.cells=160",
        f"--vary=parameters.C={values}",
    ]
    took = []
    for flags in (["-j1", "--threads=1"], ["-j2"]):
        with tempfile.TemporaryDirectory() as folder:
            full = [*command, *flags, "--quiet", "-o", folder]
            took.append(seconds(lambda full=full: subprocess.run(full, check=True)))
    print(f"-j 1: {took[0]:.1f} s, -j 2: {took[1]:.1f} s, {took[0] / took[1]:.2f}x")


def distance():
    """d1 between two random densities, and between two schemes' collapsed blobs."""
    for cells in (256, 512):
        runs = [aggsim.run(blob(2, cells, 36, final_time=0.3, order=order)) for order in (1, 2)]
        noise = np.random.default_rng(0).random((2, cells, cells))
        pairs = {
            "random": noise / noise.sum(axis=(1, 2), keepdims=True),
            "collapsed": [run.rho[-1] for run in runs],
        }
        for name, pair in pairs.items():
            took = seconds(functools.partial(distance_d1, *pair, runs[0].mesh))
            print(f"{cells}^2, {name}: {took:.1f} s")
