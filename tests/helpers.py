import dataclasses
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import yaml
from click.testing import CliRunner

import aggsim
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.problem.assembly import build_problem
from aggsim.simulation import Simulation

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "aggsim"]
EXPLICIT = [name for name, method in INTEGRATORS.items() if not method.memory()]
SCHEMES = [(flux, order) for order in (1, 2) for flux in ("lax-friedrichs", "upwind")]
SCHEMES += [("bulk", 1), ("bulk", 2)]


def experiment(dimension=1, cells=32, **keys):
    """A small collapsing blob, with some keys replaced."""
    return {
        "potential": "r",
        "initial": "exp(-30*r^2)",
        "grid": {"domain": [[-1, 1]] * dimension, "cells": cells},
        "final_time": 0.1,
        "output": {"snapshots": 3},
    } | keys


def write_config(name="config.yaml", **keys):
    Path(name).write_text(yaml.safe_dump(experiment(**keys), sort_keys=False))
    return name


def array_term(rho):
    np.save("rho.npy", rho)
    return [{"file": "rho.npy", "axes": "xyz"[: np.ndim(rho)][::-1]}]


def run_quietly(spec, *arguments, **options):
    """For experiments that are known to touch a wall or to draw a hint."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aggsim.AggsimWarning)
        return aggsim.run(spec, *arguments, **options)


def without_fallback(spec):
    """A simulation that stays at order 4, however sharp the density."""
    problem = build_problem(spec, spec.mesh)
    plan = dataclasses.replace(problem.plan, fallback_time=np.inf)
    return Simulation(spec, 1, problem=problem._replace(plan=plan))


def cli(*arguments, status=0):
    from aggsim.cli import main

    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes, **options)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def assert_identical(first, second):
    np.testing.assert_array_equal(first.t, second.t)
    np.testing.assert_array_equal(first.rho, second.rho)
    assert first.history.keys() == second.history.keys()
    for name, column in first.history.items():
        np.testing.assert_array_equal(column, second.history[name], err_msg=name)


def slope(cells, errors):
    return -np.polyfit(np.log(cells), np.log(errors), 1)[0]
