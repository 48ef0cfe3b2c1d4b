"""The keys of the full model: what they mean, and what is refused."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml

import aggsim
from aggsim.config.loading import load_spec
from tests.depth import long_case
from tests.helpers import assert_identical, cli, experiment, run_quietly, write_config

TWO = {"p": {}, "q": {}}


def start(dimension=1, cells=32, **keys):
    keys = {"potential": "0", "final_time": 1e-6, "mass": "given", "initial": 1} | keys
    result = run_quietly(experiment(dimension, cells, **keys))
    return {name: rho[0] for name, rho in result.species.items()}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("species: {red: {potential: {rde: r}}}", "potential.rde: there is no such species; did"),
        ("species: {p: {reaction: -q}}", "species.p.reaction: "),
        ("potential: {red: r}", "potential.red: unknown key"),
        ("species: {x: {}}", "species.x: this is the name of a coordinate"),
        ("species: {t: {}}", "species.t: this is the name of a coordinate"),
        ("species: {rho: {}}", "species.rho: formulas already use this name"),
        ("species: {exp: {}}", "species.exp: formulas already use this name"),
        ("species: {a/b: {}}", "a name starts with a letter"),
        ("{species: {k: {}}, parameters: {k: 1}}", "species.k: a parameter has this name"),
        ("{pressure: rho^2, parameters: {rho: 1}}", "pressure: rho is a parameter here"),
        ("species: {}", "species: there are 1 to 8, not 0"),
        (f"species: { {f's{k}': {} for k in range(9)} }", "species: there are 1 to 8, not 9"),
        ("species: [p, q]", "species: "),
        ("species: {p: {final_time: 1}}", "species.p.final_time: unknown key"),
        ("{species: {p: {}}, mass: null}", "species.p.mass: this key is required with species"),
        ("{reaction: rho, mass: null}", "mass: this key is required with reaction"),
        ("{species: {p: {}}, initial: null}", "species.p.initial: this key is required"),
        ("{species: {p: {}}, mass: 0}", "there is no mass, and no reaction"),
        ("mobility: 1 - rho", "mobility: the data lie above its cap"),
        ("mobility: 1 - q", "mobility: "),
        ("pressure: -rho", "pressure: the pressure makes the problem ill-posed"),
        ("species: {p: {pressure: p + 3*q}, q: {pressure: q + 3*p}}", "ill-posed at p = "),
        ("pressure: log(rho)", "pressure: it is not finite at rho = 0; log(rho) is `diffusion`"),
        ("reaction: log(x)", "reaction: it is not finite"),
        ("{reaction: rho*log(rho), initial: [{box: [0, 1]}]}", "rho = 0; give its limit there"),
        (
            "species: {p: {mobility: p}, q: {}}",
            "mobility: it is 0 where p is, and the scheme cannot move a front",
        ),
        ("confinement: x^2*sqrt(0.06 - t)", "confinement: at t = 0.075 it is not finite"),
        ("drift: [1, 2]", "drift: 2 given, but the domain is 1D"),
        ("drift: 1/x", "drift: it is not finite at x = 0"),
        ("confinement: rho", "confinement: "),
        ("noise: 2", "it must be at most 1"),
        ("noise: {amplitude: 0.1, seed: 0.5}", "noise.seed: a whole number"),
        ("noise: {amplitude: 0.1, scale: 9}", "noise.scale: it must lie between"),
        ("grid: {domain: [0, 1], cells: 8, boundary: [wall, wall]}", "grid.boundary: 2 given"),
    ],
)
def test_bad_input(keys, message):
    error = cli("run", write_config(**{"mass": 1} | yaml.safe_load(keys)), status=2).stderr
    assert error.startswith("error: config.yaml")
    assert message in error
    assert not Path("config.h5").exists()


@pytest.mark.parametrize("k", [1.05, 1.2, long_case(1.1), long_case(1.3), long_case(1.5)])
def test_a_blow_up_does_not_pass_for_extinction(k):
    # ρ = 1/(1 − kt). An implicit step across the pole gives negative values, which are clipped.
    keys = {"reaction": f"{k}*rho^2", "diffusion": 0.2, "initial": 1, "mass": "given"}
    keys |= {"grid": {"domain": [0, "pi"], "cells": 16}, "final_time": 1}
    with pytest.raises(aggsim.RunError, match="the reaction blows up") as caught:
        aggsim.run(keys | {"output": {"snapshots": 11}})
    assert float(str(caught.value).split("at t = ")[1].split()[0]) == pytest.approx(1 / k, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reaction": "rho^2"}, r"at t = (1|0\.9).* the reaction blows up"),
        ({"reaction": "rho^2", "boundary": "absorbing"}, "time; the reaction blows up[^;]*;[^;]*$"),
        long_case({"diffusion": 1, "boundary": {"flux": "1/(1 - t)^2"}}, "; a value or a flux on"),
        ({"reaction": "rho", "pressure": "rho*(3 - rho)"}, r"at t = 0\.[4-9].* ill-posed"),
    ],
)
def test_a_run_ends_where_its_solution_does(keys, message):
    spec = experiment(cells=8, potential="0", initial=1, mass="given", final_time=1.5, **keys)
    with pytest.raises(aggsim.RunError, match=message):
        run_quietly(spec)


def test_parameters_keep_their_meaning_beside_the_models_names():
    parameters = {"rho": 2, "given": 3, "force": 30, "noise": 0.01}
    keys = {"potential": "rho*r", "mass": "given", "initial": "exp(-force*r^2)"}
    named = aggsim.run(experiment(parameters=parameters, diffusion="noise", **keys))
    assert_identical(named, aggsim.run(experiment(potential="2*r", mass=3, diffusion=0.01)))


@pytest.mark.parametrize("name", ["u", "N", "on", "potential", "noise", "box", "output", "mass"])
def test_a_species_may_be_named_like_a_key(name):
    species = {name: {"potential": {name: "r"}, "reaction": f"-{name}"}}
    config = write_config(species=species, mass=1, cells=8, ignore="wall")
    result = aggsim.run(config, overrides={f"species.{name}.mass": 2})
    assert result.history[f"mass_{name}"][-1] == pytest.approx(2 * np.exp(-0.1), rel=1e-3)


def test_given_data_is_not_scaled_and_a_shapes_weight_is_its_mass():
    terms = [{"formula": "x + 1", "weight": 2}, {"box": [0, 0.5], "weight": 3}]
    assert start(cells=4, initial=terms)["rho"] == pytest.approx([0.5, 1.5, 2.5 + 6, 3.5])


@pytest.mark.parametrize("dimension", [1, 2])
def test_noise_is_one_field_on_every_grid(dimension):
    coarse, fine = (start(dimension, cells, noise=0.1)["rho"] for cells in (20, 60))
    merged = fine.reshape((20, 3) * dimension).mean(axis=(1, 3)[:dimension])
    assert merged == pytest.approx(coarse, abs=1e-3)
    assert 0.08 < abs(fine - 1).max() < 0.1 + 1e-12
    assert abs(np.fft.fftn(fine)[11:50]).max() < 1e-4 * fine.size


def test_noise_depends_on_the_seed_and_the_name_but_not_the_order():
    first = start(species=TWO, noise=0.1)
    swapped = start(species={"q": {}, "p": {}}, noise=0.1)
    reseeded = start(species=TWO, noise={"amplitude": 0.1, "seed": 1})
    np.testing.assert_array_equal(first["p"], swapped["p"])
    assert min(abs(first["p"] - other).max() for other in (first["q"], reseeded["p"])) > 0.03


def test_a_species_may_switch_off_what_holds_for_the_others():
    off = dict.fromkeys(["potential", "diffusion", "drift", "noise", "pressure"], "off")
    keys = {"diffusion": 0.1, "drift": 1, "noise": 0.1, "pressure": "0.01*rho", "mass": 1}
    spec = experiment(species={"p": off, "q": {}}, ignore="wall", **keys)
    result = aggsim.run(spec)
    assert result.species["p"][-1] == pytest.approx(result.species["p"][0], abs=1e-13)
    assert_identical(aggsim.run(result.spec), result)
    schema = json.loads(cli("schema").stdout)
    for tree in (spec, result.spec, load_spec(spec).as_dict()):
        jsonschema.validate(tree, schema)


@pytest.mark.parametrize(("key", "example"), [("species", "a: {}"), ("measures", "integral")])
def test_a_list_in_place_of_names_gets_an_example_of_its_own_key(key, example):
    with pytest.raises(aggsim.InputError, match=f"{key}: a mapping by name .*{example}"):
        aggsim.run(experiment(**{key: ["a", "b"]}))
