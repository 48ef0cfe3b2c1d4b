"""Whatever is typed gives a plan or a message, never a traceback."""

import json
import warnings
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from aggsim.config.loading import load_spec
from aggsim.config.sections import SpeciesSection
from tests.depth import DEPTH
from tests.typed import CLEAN, edited

KEYS = [*load_spec("box").as_dict(), "grid.cells", "grid.domain", "grid.boundary", "output.times"]
INNER = ["dirac", "box", "ball", "gaussian", "center", "sigma", "radius", "weight", "table", "file"]
INNER += ["formula", "coefficient", "exponent", "every", "cells", "reference", "density", "a", "0"]
INNER += ["force", "amplitude", "seed", "scale", "mass", "initial", "reaction", "potential", "p"]
WORDS = [
    "given",
    "rho",
    "1 - rho",
    "t",
    "x",
    "r",
    "u",
    "1/x",
    "off",
    "",
    "periodic",
    "averaged",
    "lipschitz",
    "a",
]
values = st.recursive(
    st.sampled_from([None, True, 0, 1, 3, -1, 0.5, 1e-320, 1e-200, 1e200, 1e308, *WORDS])
    | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(INNER), inner, max_size=2)
    ),
    max_leaves=5,
)


def check_or_refuse(*arguments):
    from click.testing import CliRunner

    from aggsim.cli import main

    with warnings.catch_warnings():
        result = CliRunner().invoke(main, ["run", "--check", *arguments], catch_exceptions=False)
    assert (result.exit_code, "error: " in result.stderr) in [(0, False), (2, True)]


@settings(max_examples=200 * DEPTH)
@given(st.dictionaries(st.sampled_from(KEYS), values, min_size=1, max_size=2))
def test_any_values_give_a_plan_or_a_message(changes):
    check_or_refuse(edited("mass: 1"), *(f"--set={k}={json.dumps(v)}" for k, v in changes.items()))


OWN_KEYS = [f"species.p.{name}" for name in SpeciesSection.model_fields] + ["species.p.potential.q"]


@settings(max_examples=50 * DEPTH)
@given(st.dictionaries(st.sampled_from(OWN_KEYS), values, min_size=1, max_size=2))
def test_any_values_in_a_species_give_a_plan_or_a_message(changes):
    config = edited("mass: 1\nspecies: {p: {}, q: {}}")
    check_or_refuse(config, *(f"--set={k}={json.dumps(v)}" for k, v in changes.items()))


@settings(max_examples=134 * DEPTH)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 6),
    st.text(":-[]{}&*!|>'\"#%,? \n\t\\\0é0x", max_size=5),
)
def test_any_damage_gives_a_plan_or_a_message(start, length, insert):
    Path("c.yaml").write_text(CLEAN[:start] + insert + CLEAN[start + length :])
    check_or_refuse("c.yaml")
