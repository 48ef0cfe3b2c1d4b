"""Initial data as cell means: the key `values`, and a NumPy array in Python."""

from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml

import aggsim
from aggsim.config.schema import json_schema
from tests.helpers import assert_identical, cli, write_config

MEANS = [0.1, 1, 3, 0.1]


def spec(initial, cells=(4,), **keys):
    grid = {"domain": [[0, 1]] * len(cells), "cells": list(cells), "boundary": "periodic"}
    own = {"diffusion": 0.01, "initial": initial, "mass": "given", "final_time": 1e-4}
    return own | {"grid": grid, "output": {"snapshots": 2}} | keys


def start(*arguments, **keys):
    return aggsim.run(spec(*arguments, **keys)).rho[0]


@pytest.mark.parametrize(
    "initial",
    [np.array(MEANS), [np.array(MEANS)], [{"values": MEANS}], {"values": np.array(MEANS)}],
)
def test_an_array_is_the_cell_means(initial):
    np.testing.assert_array_equal(start(initial), MEANS)


def test_values_are_a_term_like_any_other():
    terms = [{"values": ["a", 1, "3*a", 0], "weight": 2}, "5"]
    np.testing.assert_allclose(start(terms, parameters={"a": 2}), [9, 7, 17, 5])
    np.testing.assert_allclose(start(np.array([True, False, True, False]), mass=3), [6, 0, 6, 0])
    species = {"a": {"initial": np.array(MEANS)}, "b": {"initial": np.zeros(4)}}
    result = aggsim.run(spec(None, species=species), overrides={"species.a.initial": np.ones(4)})
    assert [list(rho[0]) for rho in result.species.values()] == [[1] * 4, [0] * 4]


@pytest.mark.parametrize(("axes", "order"), [(None, (0, 1, 2)), ("yxz", (1, 2, 0))])
def test_values_are_indexed_like_a_result_unless_axes_says_otherwise(axes, order):
    rho = np.arange(24.0).reshape(2, 3, 4)
    term = {"values": rho.transpose(order), "axes": axes}
    np.testing.assert_array_equal(start([term], (4, 3, 2)), rho)


def test_a_bare_list_keeps_its_meaning_and_warns():
    with pytest.warns(aggsim.AggsimWarning, match="4 numbers are constant terms.*values"):
        np.testing.assert_allclose(start(MEANS), 4.2)
    for meant in ([1, 2], [1, 1, "2*x^0 - 1"], [{"formula": 1}] * 3, np.array([3.0])):
        np.testing.assert_allclose(start(meant), 3)


def test_a_large_array_is_stored_and_resumes():
    rho = np.random.default_rng(0).random((40, 50))
    keys = spec(rho, (50, 40), scheme="paper")
    first = aggsim.run(keys, "a.h5")
    np.testing.assert_array_equal(first.rho[0], rho)
    assert_identical(aggsim.run(first.spec), first)
    Path("again.yaml").write_text(first.spec_text)
    assert_identical(aggsim.run("again.yaml"), first)
    assert len(first._repr_html_()) < 10_000
    assert aggsim.run(keys | {"final_time": 2e-4}, "a.h5", resume=True).t[-1] == 2e-4
    with pytest.raises(aggsim.InputError, match="different experiment: initial") as refusal:
        aggsim.run(keys | {"initial": rho + 1, "final_time": 2e-4}, "a.h5", resume=True)
    assert len(str(refusal.value)) < 1000


def test_beside_a_tolerance_any_cells_will_do():
    result = aggsim.run(spec(np.array([1.0, 1, 1]), tolerance=1e-3, cells=(16,)))
    np.testing.assert_allclose(result.rho[0], 1)
    assert_identical(aggsim.run(result.spec), result)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ({"values": np.ones((4, 2))}, r"\(4, 2\), but the grid's \(y, x\) is \(2, 4\).*axes: xy"),
        ({"values": [1] * 8}, r"values: its shape is \(8,\)"),
        ({"values": [[1, 2], [3]]}, "rows differ in length"),
        ({"values": [[1, 1, 1, 1], [1, -1, 1, 1]]}, r"value at \[1, 1\] is negative"),
        ({"values": np.ma.masked_equal(np.eye(2, 4), 1)}, "not a finite number"),
        ({"values": 3}, "a list with a number for each cell"),
        ({"values": {"shape": [2, 4], "base64": "AAAA"}}, "base64 does not hold"),
        ({"values": [1], "time": 0}, "columns and time go with a file"),
        ({"formula": 1, "axes": "xy"}, "axes goes with a file"),
        ({"file": "a.npy", "axes": "ij"}, "axes: 'ij' is not known"),
        ({"file": "a.npy", "axes": "xyz"}, "axes: the domain is 2D"),
        ({"file": "a.npy", "columns": {"z": 1}}, "columns.z: the domain is 2D"),
        ({"file": "a.npy", "columns": {"rho": 1, "weight": 2}}, "only one of rho and weight"),
    ],
)
def test_bad_terms(term, cause):
    with pytest.raises(aggsim.InputError, match=cause):
        start([term], (4, 2))


@pytest.mark.parametrize("name", ["time", "columns", "Time", "values", "axes"])
def test_a_species_may_have_the_name_of_a_new_key(name):
    keys = spec("2 + sin(2*pi*x)", potential="cos(2*pi*x)")
    named = aggsim.run(keys | {"species": {name: {}}, "potential": {name: keys["potential"]}})
    np.testing.assert_allclose(named.species[name], aggsim.run(keys).rho)


def test_the_new_keys_suit_editors_and_the_command_line():
    Path("w.csv").write_text("a,b,T\n0,1,0\n3,4,0\n0,0,1\n3,0,1\n")
    table = {"table": "w.csv", "columns": {"r": "a", "W": 2}, "time": 0}
    config = write_config(potential=table, initial=[{"values": MEANS, "axes": "x"}], cells=4)
    jsonschema.validate(yaml.safe_load(Path(config).read_text()), json_schema())
    cli("run", config, "--set", "potential.time=1", "--no-estimate", "-o", "a.h5")
    result = aggsim.load("a.h5")
    assert not result.history["energy"].any()
    assert_identical(aggsim.run(result.spec), result)
