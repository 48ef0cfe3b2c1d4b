"""What holds for every model with open sides, uneven diffusion, signed species and fields."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aggsim
from aggsim.config.loading import load_spec
from aggsim.errors import Interrupted
from aggsim.simulation import Simulation, run_to_file
from tests.depth import DEPTH, long_case
from tests.helpers import assert_identical, run_quietly
from tests.open.models import unexplained

one_of = st.sampled_from
SCHEMES = [
    {},
    {"order": 2},
    {"integrator": "implicit"},
    {"integrator": "heun"},
    {"scheme": "paper"},
]
RULES = [
    "wall",
    "absorbing",
    "open",
    {"value": "1 + t"},
    {"flux": "1"},
    {"flux": "2*(1 - OWN) - 0.1*p*q"},
]
SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]
# The powers of length and of time in each key. All are linear in the species' own unit but these.
POWERS = {"drift": (1, -1), "coefficient": (2, -1), "pressure": (2, -1), "flux": (1, -1)}
POWERS |= {"reaction": (0, -1), "value": (0, 0), "initial": (0, 0)}
WITHOUT_DENSITY = ("drift", "coefficient", "pressure")


@st.composite
def models(draw, dimensions=(1, 1, 2, 3), reactions=("0",), rough=True):
    dimension = draw(one_of(dimensions))
    wraps = [draw(one_of([False, False, True])) for _ in range(dimension)]
    sides = [side for pair, wrap in zip(SIDES, wraps, strict=False) if not wrap for side in pair]
    starts = ["1 + 0.5*sin(pi*x)", *["1*(x > 0.3)"] * rough, *["0"] * (rough and dimension == 1)]
    species = {
        name: {
            "initial": draw(one_of(starts)),
            "drift": [draw(one_of(["0", "1", "1 - near", "0.5*q"])) for _ in wraps],
            "diffusion": {
                "coefficient": [
                    draw(one_of(["0.1", "0.1 + 0.05*sin(pi*x)", *["0", f"0.1*{name}^2"] * rough]))
                    for _ in wraps
                ],
                "form": draw(one_of(["fick", "ito"])),
            },
            "pressure": draw(one_of(["0", "-0.3*c"])),
            "reaction": draw(one_of(reactions)),
            "boundary": rewritten(
                {side: draw(one_of(RULES)) for side in sides},
                lambda _, text, own=name: text.replace("OWN", own),
            ),
        }
        for name in "pq"
    }
    species["p"]["initial"] += " + 0.5*(x < 0)" * rough
    if draw(st.booleans()):
        species["q"] |= {"signed": True, "initial": "sin(pi*x) + 0.2"}
    grid = {"domain": [[-1, 1]] * dimension, "cells": {1: [16], 2: [8, 6], 3: [5, 5, 5]}[dimension]}
    return draw(one_of(SCHEMES)) | {
        "species": species,
        "fields": {
            "near": "convolve(exp(-9*(x - 0.1)^2), p)",
            "c": {"source": "p", "diffusion": 1, "decay": 1},
        },
        "mass": "given",
        "grid": grid | {"boundary": ["periodic" if wrap else "wall" for wrap in wraps]},
        "final_time": 0.1,
        "output": {"snapshots": 3},
    }


@settings(max_examples=8 * DEPTH)
@given(models())
def test_densities_stay_positive_and_the_budget_closes(spec):
    result = run_quietly(spec)
    for name, own in spec["species"].items():
        assert own.get("signed") or result.history[f"min_density_{name}"].min() >= 0
        assert not result.species[name].any() or unexplained(result, f"_{name}") < 1e-13
    assert unexplained(result) < 1e-13


def rewritten(tree, change, key=None):
    """The model with `change(key, formula)` in the place of each formula of its species."""
    if isinstance(tree, dict):
        return {name: rewritten(part, change, name) for name, part in tree.items()}
    if isinstance(tree, list):
        return [rewritten(part, change, key) for part in tree]
    return change(key, tree) if key in POWERS else tree


@settings(max_examples=3 * DEPTH)
@given(models((1,), ("0", "p*(1 - near)"), rough=False))
def test_units_change_nothing(spec):
    length, time, size = 2.0**-20, 2.0**17, 2.0**-30
    units = {"x": length, "t": time, "p": size, "q": size}

    def natural(text):
        return re.sub(r"\b[xtpq]\b", lambda name: f"({name[0]}/{units[name[0]]})", text)

    def converted(key, text):
        factor = length ** POWERS[key][0] * time ** POWERS[key][1]
        return f"{factor * (1 if key in WITHOUT_DENSITY else size)}*({natural(text)})"

    other = spec | {"species": rewritten(spec["species"], converted), "final_time": 0.1 * time}
    other["grid"] = spec["grid"] | {"domain": [-length, length]}
    other["fields"] = {
        "near": f"{natural(spec['fields']['near'])}/{length}",
        "c": {"source": natural("p"), "diffusion": length**2, "decay": 1},
    }
    plain, scaled = run_quietly(spec), run_quietly(other)
    assert scaled.densities(-1) / size == pytest.approx(plain.densities(-1), abs=1e-7)


@settings(max_examples=3 * DEPTH)
@given(models((1, 2), ("0", "p*(1 - near)"), rough=False))
def test_a_mirror_changes_nothing(spec):
    def reflected(text):
        return re.sub(r"\bx\b", "(-x)", text)

    species = rewritten(spec["species"], lambda _, text: reflected(text))
    for own in species.values():
        own["drift"][0] = f"-({own['drift'][0]})"
        swapped = {"left": "right", "right": "left"}
        own["boundary"] = {swapped.get(side, side): rule for side, rule in own["boundary"].items()}
    fields = spec["fields"] | {"near": reflected(spec["fields"]["near"])}
    # Explicit steps, since a Jacobian from differences is not mirrored to the last digits.
    spec |= {"integrator": "ssprk104"}
    mirrored = run_quietly(spec | {"species": species, "fields": fields}).densities(-1)
    assert mirrored[..., ::-1] == pytest.approx(run_quietly(spec).densities(-1), abs=1e-8)


@pytest.mark.parametrize("rough", [False, long_case(True)])
@settings(max_examples=3 * DEPTH)
@given(data=st.data(), when=st.floats(0.01, 0.08))
def test_an_interrupted_run_resumes_bit_for_bit(tmp_path, rough, data, when):
    spec = data.draw(models((1, 2), ("0", "p*(1 - near)"), rough=rough))
    path, spec = tmp_path / "run.h5", spec | {"ignore": ["wall", "clipped"]}
    try:
        run_to_file(load_spec(spec), path, force=True, progress=lambda t: t > when)
    except Interrupted:
        run_to_file(load_spec(spec), path, resume=True)
    resumed, whole = aggsim.load(path), aggsim.run(spec)
    assert_identical(resumed, whole)
    np.testing.assert_array_equal(resumed.fields["c"], whole.fields["c"])


@settings(max_examples=4 * DEPTH)
@given(models((1,), ("0", "p*(1 - near)"), rough=False))
def test_the_system_has_the_whole_rate_for_a_batch_as_for_one_state(spec):
    spec |= {"integrator": "euler", "order": spec.get("order", 4), "ignore": ["wall", "clipped"]}
    stepper = Simulation(load_spec(spec | {"final_time": 1e-7, "output": {"snapshots": 2}})).stepper
    rho = stepper.state.densities()
    jacobian = stepper.system.linearise(rho, 0.0)
    with np.errstate(all="ignore"):
        rates = [jacobian.rate(state, 0.0).total() for state in (rho, 1.1 * rho)]
        assert jacobian.rate(np.array([rho, 1.1 * rho]), 0.0).total() == pytest.approx(
            np.array(rates), abs=1e-8
        )
    *_, after = stepper.run([1e-7], 0.0)
    assert (after.densities() - rho) / 1e-7 == pytest.approx(rates[0], rel=1e-4, abs=1e-4)
