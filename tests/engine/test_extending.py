"""A term and an integrator from outside the engine, against an exact solution."""

import dataclasses

import numpy as np
import pytest
from scipy.special import ndtr

from aggsim.config.loading import load_spec
from aggsim.engine.convolution.fft import choose_transforms
from aggsim.engine.normal_form import Reaction
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.engine.timestepping.base import Integrator, StepResult
from aggsim.engine.timestepping.stepper import Stepper
from aggsim.problem.assembly import build_problem
from tests.helpers import experiment, slope


class Decay(Reaction):
    """−2tρ, which multiplies the mass by exp(−t²)."""

    class Rate:
        def __call__(self, rho, t):
            return -2 * t * rho

        def derivatives(self, rho, t, by_fields=False):
            return np.full((1, *rho.shape), -2 * t)

    coefficient = Rate()


class Midpoint(Integrator):
    order = stages = 2

    def propose(self, system, now, horizon):
        return min(system.step_bounds.max_step(now), 4 * system.model.mesh.resolution**2)

    def step(self, system, now, dt, horizon):
        y = system.scheme.layout.cells(now.rho)
        middle = y + dt / 2 * system.rate(y, now.t).total()
        end = y + dt * system.rate(middle, now.t + dt / 2).total()
        return StepResult(system.scheme.layout.pad(end))


def gaussian(grid, t):
    """In the well x²/2 with D = 0.05."""
    deviation = np.sqrt(0.05 - 0.03 * np.exp(-2 * t))
    return np.diff(ndtr((grid.edges[0] - 0.3 * np.exp(-t)) / deviation)) / grid.cell_volume


@pytest.mark.parametrize("integrator", ["midpoint", "heun", "ssprk3", "ssprk43", "ssprk104"])
def test_a_toy_term_with_a_toy_integrator_and_with_the_others(integrator, monkeypatch):
    monkeypatch.setitem(INTEGRATORS, "midpoint", Midpoint())
    errors, sizes = [], [64, 128]
    for cells in sizes:
        keys = {"potential": 0, "confinement": "x^2/2", "diffusion": 0.05, "integrator": "heun"}
        keys["flux"] = "bulk"
        spec = load_spec(experiment(grid={"domain": [-1.5, 1.5], "cells": cells}, **keys))
        grid, (model, plan, *_) = spec.mesh, build_problem(spec, spec.mesh)
        model = dataclasses.replace(model, terms=(*model.terms, Decay()))
        plan = dataclasses.replace(plan, integrator=integrator)
        stepper = Stepper(model, plan, gaussian(grid, 0)[None], 0, choose_transforms())
        *_, last = stepper.run([0.5], 0)
        excess = last.densities()[0] - np.exp(-0.25) * gaussian(grid, 0.5)
        errors.append(abs(excess.cumsum()).sum() * grid.cell_volume**2)  # d1
        assert last.diagnostics["mass"] == pytest.approx(np.exp(-0.25), rel=2e-5)
    assert errors[1] < 1e-4
    assert slope(sizes, errors) > 1.8
