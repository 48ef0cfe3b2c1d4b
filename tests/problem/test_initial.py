from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special

import aggsim
from aggsim.config.loading import load_spec
from aggsim.mesh import Mesh
from aggsim.problem.initial.densities import initial_densities
from tests.helpers import array_term, experiment, slope, write_config


def masses(initial, dimension=1, cells=8, **keys):
    spec = load_spec(experiment(dimension, cells, initial=initial, **keys))
    return initial_densities(spec, spec.mesh)[0][0] * spec.mesh.cell_volume


def normal_masses(cells, centre, sigma):
    shares = np.diff(special.ndtr((np.linspace(-1, 1, cells + 1) - centre) / sigma))
    return shares / shares.sum()


@pytest.mark.parametrize("sigma", [0.2, 0.03, 1e-3, 1e-6])
@pytest.mark.parametrize("cells", [[9], [300], [8, 5], [40, 33], [6, 5, 4]])
def test_gaussians_of_any_width_match_erf(cells, sigma):
    centre, expected = [0.25 + sigma / 2, -0.113, 0.3][: len(cells)], np.ones(())
    for n, middle in zip(cells, centre, strict=True):
        expected = np.multiply.outer(normal_masses(n, middle, sigma), expected)
    square = " + ".join(f"({axis} - ({c}))^2" for axis, c in zip("xyz", centre, strict=False))
    for term in (
        f"exp(-({square})/(2*{sigma}^2))",
        [{"gaussian": {"center": centre, "sigma": sigma}}],
    ):
        found = masses(term, len(cells), cells)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * expected.max())


@pytest.mark.parametrize(
    ("formula", "antiderivative"),
    [
        ("0.1 < x < 0.2501", lambda x: x.clip(0.1, 0.2501)),
        ("abs(x - 0.30001) < 1e-5", lambda x: x.clip(0.3, 0.30002)),
        ("abs(x - 0.1)", lambda x: (x - 0.1) * abs(x - 0.1)),
        (
            "sqrt(max(0.5 - x^2, 0))",
            lambda x: (lambda u: u * np.sqrt(1 - u * u) + np.arcsin(u))((x * 2**0.5).clip(-1, 1)),
        ),
        (
            "1 + 1e4*exp(-(1e4*(x - 0.3))^2)",
            lambda x: x + np.pi**0.5 / 2 * special.erf(1e4 * (x - 0.3)),
        ),
        ("mod(x + 1, 0.7)", lambda x: (x + 1) // 0.7 * 0.49 + ((x + 1) % 0.7) ** 2),
        ("floor(x + 1.3)", lambda x: (x + 0.3).clip(0) + (x - 0.7).clip(0)),
        ("heaviside(x - 0.3)", lambda x: x.clip(0.3)),
        ("sin(x)/x", lambda x: special.sici(x)[0]),
        ("2 + sin(200*x)", lambda x: 2 * x - np.cos(200 * x) / 200),
    ],
)
@pytest.mark.parametrize("cells", [8, 9])
def test_jumps_kinks_and_spikes_are_refined(formula, antiderivative, cells):
    expected = np.diff(antiderivative(np.linspace(-1, 1, cells + 1)))
    np.testing.assert_allclose(masses(formula, cells=cells), expected / expected.sum(), atol=1e-8)


def test_an_integrable_singularity_is_accepted():
    expected = np.diff(np.sign(edges := np.linspace(-1, 1, 9)) * abs(edges) ** 0.5) / 2
    np.testing.assert_allclose(masses("abs(x)^-0.5"), expected, atol=1e-6)


def test_a_disk_matches_quadrature_and_its_formula():
    disk = masses([{"ball": {"center": [0.1, -0.2], "radius": 0.6}}], 2, [8, 4])

    def height(x):
        half = np.sqrt(max(0.36 - (x - 0.1) ** 2, 0))
        return np.clip(half - 0.2, 0, 0.5)

    area = integrate.quad(height, 0.5, 0.7, points=[0.1 + 0.32**0.5])[0]
    assert disk[2, 6] == pytest.approx(area / (0.36 * np.pi), rel=1e-9)
    np.testing.assert_allclose(masses("(x-0.1)^2 + (y+0.2)^2 < 0.36", 2, [8, 4]), disk, atol=1e-6)


def test_a_ball_has_the_volumes_of_its_caps():
    ball = masses([{"ball": {"center": [0.1, 0.1, 0.1], "radius": 0.6}}], 3)
    u = ((np.linspace(-1, 1, 9) - 0.1) / 0.6).clip(-1, 1)
    for others in [(0, 1), (0, 2), (1, 2)]:
        np.testing.assert_allclose(ball.sum(axis=others), np.diff(3 * u - u**3) / 4, atol=1e-5)


def test_a_box_is_exact_and_equals_its_formula():
    expected = np.outer([0, 0.5, 0.5, 0], [0, 0, 5 / 7, 2 / 7])
    np.testing.assert_allclose(
        masses([{"box": [[0, 0.7], [-0.1, 0.1]]}], 2, 4), expected, atol=1e-15
    )
    np.testing.assert_allclose(masses("0 < x < 0.7 and abs(y) < 0.1", 2, 4), expected, atol=1e-8)


def test_diracs_on_faces_go_to_the_lower_cell_with_their_weights():
    terms = [{"dirac": -1}, {"dirac": 0.2, "weight": 3}, {"dirac": 1, "weight": 4}]
    assert masses(terms, cells=10, mass=8) == pytest.approx([1, 0, 0, 0, 0, 3, 0, 0, 0, 4])


@pytest.mark.parametrize("shape", [{"gaussian": {"sigma": 0.3}}, {"ball": {"radius": 0.4}}])
def test_shapes_wrap_around_a_torus(shape):
    ((kind, size),) = shape.items()
    grid = {"domain": [[-1, 1]] * 2, "cells": 8, "boundary": "periodic"}
    middle, corner = (masses([{kind: size | {"center": [c, c]}}], grid=grid) for c in (0, 1))
    np.testing.assert_allclose(corner, np.roll(middle, 4, (0, 1)), atol=1e-15)


def test_a_shape_that_a_wall_cuts_warns():
    with pytest.warns(aggsim.AggsimWarning, match="50% of it lies outside"):
        assert masses([{"box": [0.75, 1.25]}])[-1] == pytest.approx(1)


def test_points_are_read_relative_to_the_config():
    Path("case").mkdir()
    Path("case/p.csv").write_text("x,y,weight\n0.9,-0.9,3\n-0.9,-0.9,1\n")
    config = write_config("case/c.yaml", dimension=2, cells=2, initial=[{"file": "p.csv"}])
    np.testing.assert_allclose(aggsim.run(config).rho[0], [[0.25, 0.75], [0, 0]])


def test_an_earlier_output_is_regridded_without_losing_mass():
    earlier = aggsim.run(experiment(2, 30), "first.h5")
    coarse = masses([{"file": "first.h5"}], 2, [10, 15])
    blocks = earlier.rho[-1].reshape(15, 2, 10, 3).sum(axis=(1, 3)) * earlier.mesh.cell_volume
    np.testing.assert_allclose(coarse, blocks, atol=1e-15)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((8, 4)), r"its shape is \(8, 4\), but the grid's \(y, x\) is \(4, 8\)"),
        (-np.ones((4, 8)), "negative"),
        (np.full((4, 8), np.nan), "not finite"),
        (np.zeros((4, 8)), "no mass"),
        (np.ones((4, 8), complex), "not real numbers"),
        (np.full((4, 8), None), "plain numbers"),
    ],
)
def test_bad_arrays(array, message):
    with pytest.raises(aggsim.InputError, match=f"initial.0.file: .*{message}"):
        masses(array_term(array), 2, [8, 4])


@pytest.mark.parametrize(("rows", "message"), [("2.0,1", "outside"), ("0.5,-1", "negative")])
def test_bad_points(rows, message):
    Path("p.csv").write_text(rows)
    with pytest.raises(aggsim.InputError, match=message):
        masses([{"file": "p.csv"}])


def test_regridding_keeps_mass_and_sign_and_is_second_order():
    def averages(n):
        return normal_masses(n, 0.1, 0.2) * n / 2

    errors, sizes = [], [40, 80, 160]
    for n in sizes:
        source, target = (Mesh(((-1, 1),), (cells,)) for cells in (n, n * 7 // 4))
        moved = source.transfer(averages(n), target)
        assert moved.min() >= 0
        assert moved.mean() == pytest.approx(0.5, rel=1e-14)
        errors.append(abs(moved - averages(n * 7 // 4)).mean())
    assert slope(sizes, errors) > 1.9
