"""The worked example of docs/how-to/extending.md: a new term is one file and one line."""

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


LOG_DIFFUSION = """
import numpy as np
from aggsim.engine.normal_form import Diffusion
from aggsim.equation.terms.base import TermKey

class LogDiffusion(Diffusion):
    def __init__(self, species, coefficient):
        self.species, self.coefficient = species, coefficient

    def potential(self, rho):
        return self.coefficient * np.log1p(rho)

    def diffusivity(self, rho):
        return self.coefficient / (1 + rho)

class KEY(TermKey):
    name, description, role = "log_diffusion", "D in DΔlog(1 + ρ).", Diffusion

    def build(self, context):
        return [LogDiffusion(*pair) for pair in self.numbers().items()]
"""
USE_LOG_DIFFUSION = """
import json, aggsim, numpy as np

def run(**keys):
    return aggsim.run("config.yaml", overrides=keys)

found = {"ripples": [np.ptp(run(scheme=name).rho[-1]) for name in ("paper", "auto")]}
run(species={"a": {}, "b": {"initial": "x < 1"}}, mobility="1/(1 + rho)")
try:
    run(log_diffusion="1 + x")
except aggsim.InputError as error:
    print(json.dumps(found | {"refusal": str(error)}))
"""


def with_new_term(name, source, script):
    """What a script prints, in a copy of the package that has one more file and one more line."""
    terms = shutil.copytree(ROOT / "aggsim", Path("aggsim")) / "equation/terms"
    (terms / f"{name}.py").write_text(source)
    registry = terms / "__init__.py"
    registry.write_text(registry.read_text().replace('"reaction",', f'"reaction", "{name}",'))
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


def test_another_diffusion_needs_only_its_function_and_its_slope():
    grid = {"domain": [0, "2*pi"], "cells": 32, "boundary": "periodic"}
    keys = {"initial": "3 + 1e-3*cos(x)", "mass": "given", "grid": grid, "final_time": 1}
    write_config(potential=None, log_diffusion=2, **keys)
    found = with_new_term("log_diffusion", LOG_DIFFUSION, USE_LOG_DIFFUSION)
    np.testing.assert_allclose(found["ripples"], 2e-3 * np.exp(-2 / 4), rtol=0.01)
    assert "log_diffusion: a number above 0 is needed" in found["refusal"]


PAGE = (ROOT / "docs/how-to/extending.md").read_text()
EXAMPLE = re.search(r"```python\n(.*?)```", PAGE, re.S)[1]
EXAMPLE_OF_1_2 = """
from typing import TYPE_CHECKING

from aggsim.equation.terms.reaction import ReactionKey
from aggsim.formula import Formula

if TYPE_CHECKING:
    from aggsim.config.species import Species

class UptakeKey(ReactionKey):
    name = "uptake"
    description = "V in the loss −Vρ/(1 + ρ)."

    def formula(self, species: "Species", text: str) -> Formula:
        return super().formula(species, f"-({text})*{species.name}/(1 + {species.name})")

KEY = UptakeKey
"""


@pytest.mark.parametrize("source", [EXAMPLE, EXAMPLE_OF_1_2], ids=["manual", "1.2"])
def test_the_worked_example_adds_a_term(source):
    grid = {"domain": [0, 1], "cells": 16, "boundary": "periodic"}
    write_config(potential=None, uptake=3, diffusion=1, initial=1, mass=2, grid=grid, final_time=1)
    found = with_new_term("uptake", source, USE)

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
