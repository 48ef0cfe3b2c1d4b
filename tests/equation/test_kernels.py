"""The averaged kernel against closed forms, and the choice of a scheme."""

import json

import numpy as np
import pytest
from scipy import integrate

import aggsim
from aggsim.config.loading import load_spec
from aggsim.mesh import Mesh
from aggsim.problem.assembly import build_problem
from aggsim.problem.initial.shapes import ball_fractions
from tests.helpers import assert_identical, cli, experiment, run_quietly, write_config

pytestmark = pytest.mark.filterwarnings(r"ignore:.*\[cut-kernel\]")


def kernel_of(potential, dimension, cells, **keys):
    spec = load_spec(experiment(dimension, cells, potential=potential, scheme="auto", **keys))
    return build_problem(spec, spec.mesh).model.terms[0].kernels[0, 0]


@pytest.mark.parametrize(("dimension", "tolerance"), [(1, 1e-8), (2, 1e-4), (3, 3e-3)])
@pytest.mark.parametrize("radius", [0.01, 0.375, 0.4137])
def test_a_jump_has_the_means_of_a_ball_wherever_it_lies(dimension, tolerance, radius):
    n, h = 8, 0.25
    kernel = kernel_of(f"r < {radius}", dimension, n)
    between = Mesh(((-n * h, n * h), *[(h / 2 - n * h, n * h - h / 2)] * (dimension - 1)),
                   (2 * n, *[2 * n - 1] * (dimension - 1)))  # fmt: skip
    volume = [2, np.pi, 4 * np.pi / 3][dimension - 1] * radius**dimension
    masses = volume * ball_fractions(between, [0] * dimension, radius)
    expected = np.diff(masses)[..., n - 1 :] / h
    np.testing.assert_allclose(kernel.force[-1], expected, atol=tolerance * abs(expected).max())


def test_a_strong_singularity_has_its_integrals():
    h = 0.25

    def over_quadrant(width, height):
        """Of r^-1.5 in polar coordinates: the integral along a ray is 2·sqrt(its length)."""
        corner = np.arctan2(height, width)
        ray = lambda a: 2 * min(width / np.cos(a), height / np.sin(a)) ** 0.5  # noqa: E731
        return integrate.quad(ray, 0, np.pi / 2, points=[corner])[0]

    masses = 2 * np.diff([0, *(over_quadrant(k * h, h / 2) for k in (1, 2, 3))])
    kernel = kernel_of("r^-1.5", 2, 8)
    np.testing.assert_allclose(kernel.force[1][7, 1:3], np.diff(masses) / h, rtol=1e-6)
    np.testing.assert_allclose(kernel.force[0][8:10, 0], np.diff(masses) / h, rtol=1e-6)


@pytest.mark.parametrize("boundary", ["wall", "periodic"])
@pytest.mark.parametrize("cells", [[9], [8, 7], [5, 6, 4]])
def test_averaging_a_quadratic_changes_no_force(cells, boundary):
    cross = ["", " + x*y", " + x*y - y*z"][len(cells) - 1] * (boundary == "wall")
    grid = {"domain": [[-1, 1]] * len(cells), "cells": cells, "boundary": boundary}
    sampled, averaged = (
        kernel_of(f"r^2{cross}", 1, 0, grid=grid, kernel=name) for name in ("sampled", "averaged")
    )
    # Within a cell of half a period, W has a kink.
    near = tuple((n - 2) // 2 if boundary == "periodic" else n for n in cells[::-1])
    np.testing.assert_allclose(averaged.within(near).force, sampled.within(near).force, atol=1e-12)


@pytest.mark.parametrize(
    ("dimension", "spellings"),
    [
        (1, ["where(r < 0.25, -1, 0)", "-(abs(x) <= 0.25)", "(sign(x^2 - 1/16) - 1)/2"]),
        (2, ["where(r < 0.25, -1, 0)", "-(x^2 + y^2 <= 1/16)"]),
        (2, ["min(r, 0.25)^2", "where(x^2 + y^2 < 1/16, x^2 + y^2, 1/16)"]),
    ],
)
def test_spellings_of_one_potential_give_one_result(dimension, spellings):
    first, *others = (
        run_quietly(experiment(dimension, 16, potential=w, diffusion=0.01)) for w in spellings
    )
    for other in others:
        np.testing.assert_allclose(other.rho, first.rho, atol=1e-7)


@pytest.mark.parametrize(("place", "dimension"), [(0.2, 1), (0.2137, 1), (0.225, 1), (0.21, 2)])
def test_a_jump_in_the_confinement_gives_boltzmanns_ratio(place, dimension):
    keys = {"potential": 0, "diffusion": 1, "initial": f"exp(-(x > {place}))", "final_time": 0.2}
    rho = run_quietly(
        experiment(dimension, [40, 24][:dimension], confinement=f"x > {place}", **keys)
    )
    assert rho.rho[-1].flat[-1] / rho.rho[-1].flat[0] == pytest.approx(np.exp(-1), rel=0.015)


@pytest.mark.parametrize(
    ("keys", "scheme", "kernel"),
    [
        ({}, "paper", "sampled"),
        ({"potential": "min(r, 0.3)^2"}, "paper", "sampled"),
        ({"potential": "r^2 - log(r)", "dimension": 2}, "paper", "sampled"),
        ({"potential": "1/r", "dimension": 3, "cells": 6}, "paper", "sampled"),
        ({"potential": "x^2/r^2 - log(r)", "dimension": 2}, "paper", "sampled"),
        ({"diffusion": 0}, "paper", "sampled"),
        ({"diffusion": 0.1}, "auto", "sampled"),
        ({"confinement": "abs(x)"}, "auto", "sampled"),
        ({"nonlinearity": "u"}, "auto", "sampled"),
        ({"scheme": "auto", "potential": "max(0.5 - r, 0)^2"}, "auto", "sampled"),
        ({"scheme": "auto", "potential": "min(r, 0.3)^2"}, "auto", "averaged"),
        ({"scheme": "auto", "potential": "exp(-(r/0.01)^2)"}, "auto", "averaged"),
        ({"kernel": "auto", "potential": "min(r, 0.3)^2"}, "paper", "averaged"),
        ({"potential": "r^2 + 0.001*(r > 0.4)"}, "auto", "averaged"),
        ({"potential": "abs(y) < 0.3", "dimension": 2}, "auto", "averaged"),
        ({"potential": "log(r)"}, "auto", "averaged"),
        ({"potential": "1/r", "dimension": 2}, "auto", "averaged"),
        ({"confinement": "y^2 + (r > 0.3)", "dimension": 2}, "auto", "averaged"),
    ],
    ids=str,
)
def test_what_is_chosen(keys, scheme, kernel):
    check = cli("run", write_config(**keys), "--check", "--json")
    chosen = json.loads(check.stdout)["scheme"]
    assert (chosen["scheme"], chosen["kernel"], check.stderr) == (scheme, kernel, "")
    assert (chosen["flux"] == "lax-friedrichs") == (scheme == "paper")


def test_set_keys_are_obeyed_and_the_stored_spec_holds_the_choices():
    result = aggsim.run(experiment(diffusion=0.01, flux="upwind", cfl=0.3))
    chosen = [result.spec[name] for name in ("scheme", "flux", "limiter", "integrator", "cfl")]
    assert chosen == ["auto", "upwind", "mc", "auto", 0.3]
    assert_identical(aggsim.run(result.spec), result)


def test_the_names_of_the_papers_schemes_mean_them_whatever_the_model():
    spec = experiment(diffusion=0.05, convergence={"reference": {"cells": 128}})
    (named,), (paper,), (own,) = (
        aggsim.convergence(spec | keys, cells=[32], schemes=schemes)
        for keys, schemes in [({}, ["lxf2"]), ({"scheme": "paper"}, None), ({}, None)]
    )
    assert (paper["scheme"], own["scheme"]) == ("lxf2", "auto")
    assert named["error"] == paper["error"] > 2 * own["error"]
