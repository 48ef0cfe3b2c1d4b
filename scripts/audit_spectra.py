"""Does `aggsim steady` count the growing modes rightly? Holds it against the full spectrum.

    python -m scripts.audit_spectra [--seed N] [--count N] [--first N]

The models have non-uniform steady states on a line or in a plane, in random units, and every third
one has a growing oscillation. Most have a slow species too, behind whose decay such a mode can
hide. The reference uses none of the code for steady states: it takes central differences of a
run's rate at the stored state, and all eigenvalues of that matrix.
"""

import argparse
import collections
import dataclasses
import random
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import aggsim
from aggsim.config.checked import Spec
from aggsim.config.loading import load_document
from aggsim.engine.system import System
from aggsim.problem.assembly import build_problem
from aggsim.studies.steady.eigenvalues import MAX_DENSE_EIG_UNKNOWNS
from scripts.auditing.units import as_experiment

# A stored state may be so far from a root, by one Newton step and relative to each species' peak.
MAX_DISTANCE = 1e-7
# The increment of the central differences, relative to each species' peak.
INCREMENT = 1e-5


def oscillator(rng, hill, grows):
    """A Brusselator in which a hill of its parameter b may pass the Hopf threshold 1 + a²."""
    a, speed = rng.uniform(1, 2), rng.uniform(5, 30)
    level, height = rng.uniform(0.5, 0.7), rng.uniform(0.8, 1.1) if grows else rng.uniform(0.1, 0.3)
    b, diffusion = f"{1 + a * a}*({level} + {height}*{hill})", speed * rng.uniform(1e-3, 2e-3)
    return {
        "u": {
            "initial": a,
            "diffusion": diffusion,
            "reaction": f"{speed}*({a} - (1 + {b})*u + u^2*v)",
        },
        "v": {
            "initial": f"{b}/{a}",
            "diffusion": diffusion * rng.uniform(0.6, 1),
            "reaction": f"{speed}*({b}*u - u^2*v)",
        },
    }


def bistable(rng, hill):
    """A species near its threshold of survival, where several real modes may grow."""
    speed, threshold = rng.uniform(1, 40), f"(0.4 + 0.01*{hill})"
    reaction = f"{speed}*u*(u - {threshold})*(1 + 0.3*{hill} - u) + {speed}*0.001"
    diffusion = speed * rng.uniform(0.008, 0.03)
    return {"u": {"initial": rng.choice([0.4, 1.1]), "diffusion": diffusion, "reaction": reaction}}


def drifting(rng, hill, dimension):
    """A conserved species in a flow, which in a plane has a curl and so complex eigenvalues."""
    drift = [f"{rng.uniform(0.5, 2)}*({hill} - 0.5)*{factor}" for factor in ("1", "(x - 0.5)")]
    return {"u": {"initial": 1, "diffusion": rng.uniform(0.1, 0.3), "drift": drift[:dimension]}}


def experiment(seed, number):
    """One random experiment. Its number decides the kind of model and the size of the grid."""
    rng = random.Random(f"{seed} {number}")
    kind, grid = number % 3, number // 3 % 5
    dimension, periodic = 1 + (grid >= 2), rng.random() < 0.3
    wave = (1 + periodic) * np.pi
    hill = "*".join(
        f"exp({rng.uniform(0.3, 0.8)}*(cos({wave}*{axis} - {rng.uniform(0, 3) * periodic}) - 1))"
        for axis in "xy"[:dimension]
    )
    if kind == 0 or (kind == 1 and rng.random() < 0.5):
        species = oscillator(rng, hill, grows=kind == 0)
    else:
        species = drifting(rng, hill, dimension) if kind == 1 else bistable(rng, hill)
    if rng.random() < 0.8:
        rate = 10 ** rng.uniform(-3, -1)
        species["w"] = {"initial": 1, "diffusion": rate / 10, "reaction": f"{rate}*(u - w)"}
    # A short line gets a dense solve, and a long one and a plane the iterative methods.
    long_line = MAX_DENSE_EIG_UNKNOWNS // len(species) + rng.randint(1, 20)
    cells = (
        [[rng.randint(32, 80)], [long_line]][grid]
        if dimension == 1
        else rng.sample(range(12, 17), 2)
    )
    model = {"species": species, "domain": [[0, 1]] * dimension, "cells": cells}
    model |= {"periodic": periodic, "final_time": 1}
    length, duration, *sizes = (10.0 ** rng.randint(-4, 4) for _ in range(2 + len(species)))
    return as_experiment(model, length, duration, dict(zip(species, sizes, strict=True)))


def reference(spec, rho):
    """All eigenvalues but the zeros of conserved masses, and the state's distance from a root."""
    checked = Spec(load_document(spec | {"scheme": "auto"}), [])
    problem = build_problem(checked, checked.mesh)
    # A steady state is that of the finite volumes, even where a run would take Fourier modes.
    system = System(problem.model, dataclasses.replace(problem.plan, spectral=False))
    peaks = np.abs(rho).max(axis=tuple(range(1, rho.ndim)), keepdims=True)

    def rate(change):
        return (system.rate(rho + peaks * change.reshape(rho.shape), 0.0).total() / peaks).ravel()

    columns = [rate(step) - rate(-step) for step in INCREMENT * np.eye(rho.size)]
    matrix = np.transpose(columns) / (2 * INCREMENT)
    # Subtracting its mean from a conserved species' rows moves that zero far to the left.
    for index, own in enumerate(spec["species"].values()):
        if "reaction" not in own:
            rows = slice(index * rho[0].size, (index + 1) * rho[0].size)
            matrix[rows, rows] -= np.abs(matrix).max() / rho[0].size
    distance = np.abs(np.linalg.solve(matrix, rate(np.zeros(rho.size)))).max()
    return np.linalg.eigvals(matrix), distance


def judge(spec):
    """The verdict on one experiment, what kind of state it has, and a note."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            found = aggsim.steady(spec, path := Path(folder, "steady.h5"))
        except aggsim.RunError as refusal:
            return "none found", "", str(refusal).partition("steady state: ")[2]
        rho = aggsim.load(path).densities(0)
    values, distance = reference(spec, rho)
    growing, first = values[values.real > 0], found["eigenvalues"][0]
    counted = sum(one["growth"] > 0 for one in found["eigenvalues"])
    is_oscillatory = (np.abs(growing.imag) > 1e-4 * np.abs(growing)).any()
    kind = "oscillatory" if is_oscillatory else "unstable" if len(growing) else "stable"
    is_right = (
        counted == len(growing)
        and found["stable"] in (None, not len(growing))
        and abs(first["growth"] - values.real.max()) <= first["error"] + 1e-4 * abs(first["growth"])
        and distance < MAX_DISTANCE
    )
    verdict = "WRONG" if not is_right else "not known" if found["stable"] is None else "right"
    variation = max(np.ptp(own) / own.max() for own in rho)
    note = (
        f"{counted} of {len(growing)} grow; {distance:.0e} from a root; varies by {variation:.1%}"
    )
    return verdict, kind, f"{rho.shape}: {note} {' '.join(found['warnings'])}"


def audit(seed, numbers):
    counts = collections.Counter()
    warnings.simplefilter("ignore", aggsim.AggsimWarning)
    for number in numbers:
        started = time.process_time()
        verdict, kind, note = judge(experiment(seed, number))
        counts.update([verdict, kind] if kind else [verdict])
        seconds = time.process_time() - started
        print(f"{number:4} {verdict:11}{kind:12}{seconds:5.1f} s  {note}", flush=True)
    print("; ".join(f"{name} {count}" for name, count in sorted(counts.items())))
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=100, help="experiments in all")
    parser.add_argument("--first", type=int, default=0, help="the number of the first one")
    given = parser.parse_args()
    numbers = range(given.first, given.first + given.count)
    raise SystemExit(bool(audit(given.seed, numbers)["WRONG"]))
