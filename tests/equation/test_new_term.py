"""The worked example of docs/architecture.md: a new term is one file and one line."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import lambertw

import aggsim
from aggsim.engine.normal_form import Term
from aggsim.equation.terms import TERMS
from aggsim.equation.terms.reaction import ReactionKey
from tests.helpers import ROOT, experiment, write_config

USE = """
import json, aggsim
from click.testing import CliRunner
from aggsim.cli import main

def mass(**keys):
    return aggsim.run("config.yaml", overrides=keys).history["mass"][-1]

def say(*words):
    return CliRunner().invoke(main, words).output

say("run", "config.yaml")
print(json.dumps({
    "masses": [mass(order=n, integrator=i) for n in (2, 4) for i in ("ssprk104", "implicit")],
    "stability": aggsim.stability("config.yaml", overrides={"reaction": 1}),
    "info": say("info", "config.h5"),
    "schema": json.loads(say("schema")),
}))
"""


def test_the_worked_example_adds_a_term():
    page = (ROOT / "docs/architecture.md").read_text()
    terms = shutil.copytree(ROOT / "aggsim", Path("aggsim")) / "equation/terms"
    (terms / "uptake.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    registry = terms / "__init__.py"
    registry.write_text(registry.read_text().replace('"reaction",', '"reaction", "uptake",'))
    grid = {"domain": [0, 1], "cells": 16, "boundary": "periodic"}
    write_config(potential=None, uptake=3, diffusion=1, initial=1, mass=2, grid=grid, final_time=1)
    ran = subprocess.run([sys.executable, "-c", USE], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    found = json.loads(ran.stdout)

    # ρ + log ρ falls at the rate 3.
    np.testing.assert_allclose(found["masses"], lambertw(2 * np.exp(2 - 3)).real, rtol=1e-3)
    assert found["stability"]["state"]["rho"] == pytest.approx(0.5)
    assert found["stability"]["modes"][0]["growth"] == pytest.approx(-3 / 1.5**2)
    assert re.search(r"^uptake +3$", found["info"], re.M)
    assert "uptake" in found["schema"]["$defs"]["Species"]["properties"]


def test_a_term_in_a_role_that_no_scheme_knows_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(ReactionKey, "role", type("Strange", (Term,), {}))
    with pytest.raises(aggsim.InputError, match="reaction: no scheme can solve for this term"):
        aggsim.run(experiment(reaction="-rho", mass=1))


@pytest.mark.parametrize("name", [kind.name for kind in TERMS])
def test_few_files_know_a_key_by_its_name(name):
    spelt = re.compile(rf"""["']{name}["']|keys\.{name}\b|^ +{name}: .* = key\(""", re.M)
    files = [
        path.name for path in (ROOT / "aggsim").rglob("*.py") if spelt.search(path.read_text())
    ]
    assert 1 <= len(files) <= 3, files
