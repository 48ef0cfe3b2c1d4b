"""A quick part of the audit, and changes of a model that must not change its result."""

import random
import re

import numpy as np
import pytest

from scripts import audit
from scripts.auditing.families import FAMILIES, Draw
from scripts.auditing.units import as_experiment
from tests.depth import long_case
from tests.helpers import run_quietly

QUICK = ["reserve", "seasons", "buffer", "settling"]


@pytest.mark.parametrize(
    "family", ["reserve", "buffer", "slime", long_case("column"), long_case("skin")]
)
def test_a_random_model_is_right_or_warns(family, monkeypatch):
    monkeypatch.setitem(audit.PLAIN_CELLS, 1, 200)
    assert audit.judge(family, 0).verdict in ("right", "warned")


def drawn(family):
    model = FAMILIES[family](Draw(random.Random(family)))
    return model | {"cells": [40]}


def assert_alike(found, result, plain):
    """Within the error that the plain run states, and with the same warnings."""
    assert result.warnings == plain.warnings
    share = max(plain.error_shares.values())
    assert audit.errors(found, plain.densities(-1)).max() < max(3 * share, 1e-4)


@pytest.fixture(scope="module", params=QUICK)
def case(request):
    model = drawn(request.param)
    return model, run_quietly(as_experiment(model), estimate=True)


def test_units_change_nothing(case):
    model, plain = case
    sizes = dict(zip(model["species"], (1e-9, 1e7), strict=False))
    result = run_quietly(as_experiment(model, 1e-5, 1e6, sizes), estimate=True)
    assert_alike(result.densities(-1) / np.c_[list(sizes.values())], result, plain)
    assert result.steps == pytest.approx(plain.steps, rel=0.1)
    for name, share in plain.error_shares.items():
        assert result.error_shares[name] == pytest.approx(share, rel=0.3)


def test_an_inert_species_changes_nothing(case):
    model, plain = case
    crowded = model | {"species": model["species"] | {"inert": {"initial": 1}}}
    result = run_quietly(as_experiment(crowded, sizes={"inert": 1e12}), estimate=True)
    assert_alike(result.densities(-1)[:-1], result, plain)


def test_a_mirror_and_a_shift_change_nothing(case):
    model, plain = case

    def mirrored(key, value):
        if key == "drift":
            return [-value[0]]
        return re.sub(r"\bx\b", "(77 - x)", value) if isinstance(value, str) else value

    def moved(keys):
        return {key: mirrored(key, value) for key, value in keys.items()}

    other = {"domain": [[77 - model["domain"][0][1], 77]], "patches": moved(model["patches"])}
    other["species"] = {name: moved(own) for name, own in model["species"].items()}
    result = run_quietly(as_experiment(model | other), estimate=True)
    assert_alike(result.densities(-1)[:, ::-1], result, plain)


def test_a_strip_is_a_line(case):
    model, plain = case
    species = {
        name: own | ({"drift": [*own["drift"], 0]} if "drift" in own else {})
        for name, own in model["species"].items()
    }
    strip = {"domain": [*model["domain"], [0, 2]], "cells": [40, 5], "species": species}
    result = run_quietly(as_experiment(model | strip), estimate=True)
    assert_alike(result.densities(-1).mean(axis=1), result, plain)
