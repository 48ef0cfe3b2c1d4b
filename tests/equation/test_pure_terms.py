"""A term's values depend on its arguments alone, and a potential's amplitude is found exactly."""

import numpy as np
import pytest

from aggsim.config.loading import load_spec
from aggsim.equation.kernels.potential import split_amplitude
from aggsim.errors import InputError
from aggsim.formula import parse
from aggsim.problem.assembly import build_problem


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("end", [0, 1])
def test_a_rough_diffusivity_on_a_side_is_that_on_the_last_faces_in_any_order_of_calls(axis, end):
    keys = {
        "diffusion": "where(y > 0.2 + 0.5*x, 10, 1)*(1 + rho)",
        "initial": "2 + x + y",
        "mass": 9,
        "final_time": 1,
    }
    spec = load_spec(keys | {"grid": {"domain": [[-1, 2], [0, 1]], "cells": [9, 7]}})
    problem = build_problem(spec, spec.mesh)
    diffusivity = problem.model.variable_diffusions[0].coefficients[axis]
    cells = problem.initial
    on_side = cells.take([-end], axis + 1)
    first = diffusivity.on_side(on_side, 0.0, axis, end, cells)
    faces = diffusivity.between_cells(cells, 0, axis)
    assert np.array_equal(first, diffusivity.on_side(on_side, 0.0, axis, end, cells))
    assert np.array_equal(first, faces.take([-end], axis + 1))


@pytest.mark.parametrize(
    ("text", "amplitude", "shape"),
    [
        ("-3*(cos(r) + r)", -3, "cos(r) + r"),
        ("-(2*r^2)*3/4", -1.5, "r^2"),
        ("3/r", 1, "3/r"),
        ("(2 + r)*r", 1, "(2 + r)*r"),
        ("2*r + r", 1, "2*r + r"),
        ("0*r", 1, "0*r"),
        ("r/0", 1, "r/0"),
    ],
)
def test_the_outer_constant_factors_of_a_potential_are_its_amplitude(text, amplitude, shape):
    assert split_amplitude(parse(text, {}, ["r"])) == (amplitude, parse(shape, {}, ["r"]))


def test_an_error_quotes_the_values_of_the_potential_with_its_amplitude():
    keys = {"potential": "100*x", "scheme": "auto", "initial": 1, "final_time": 1}
    spec = load_spec(keys | {"grid": {"domain": [0, 4], "cells": 4}})
    with pytest.raises(InputError, match="but is 300 at x = 3"):
        build_problem(spec, spec.mesh)


def test_species_may_have_formulas_with_a_constant_where_another_has_a_function():
    species = {"a": {"reaction": "a*2"}, "b": {"reaction": "exp(b) + a"}}
    keys = {"species": species, "initial": 1, "mass": 1, "final_time": 1}
    spec = load_spec(keys | {"grid": {"domain": [0, 1], "cells": 4}})
    problem = build_problem(spec, spec.mesh)
    np.testing.assert_allclose(problem.model.reaction(problem.initial, 0.0)[:, 0], [2, np.e + 1])
