"""Random combinations of keys give a result or a message in every command."""

import collections

import pytest

import aggsim
from aggsim.cli import main
from aggsim.config.schema import json_schema
from scripts import fuzz
from scripts.fuzzing.commands import command_lines
from scripts.fuzzing.configs import RandomConfig
from tests.depth import long_case
from tests.helpers import cli, experiment, write_config

SCHEMA = json_schema()
# These need other processes or a display, and have tests of their own.
FLAGS_LEFT_OUT = {"jobs", "scheduler", "show"}


def alternatives(node):
    """The forms that a node of the schema allows, each with the name of its section."""
    name = node.get("$ref", "").rpartition("/")[2]
    node = SCHEMA["$defs"][name] if name else node
    for one in node.get("anyOf", ()):
        yield from ((name or inner, form) for inner, form in alternatives(one))
    yield name, node


def keys_in(value, node):
    """Yield the section and the name of each key that a value has."""
    for section, form in alternatives(node):
        for item in value if isinstance(value, list) and "items" in form else ():
            yield from keys_in(item, form["items"])
        for name, item in value.items() if isinstance(value, dict) else ():
            if name in form.get("properties", ()):
                yield section, name
            if inner := form.get("properties", {}).get(name) or form.get("additionalProperties"):
                yield from keys_in(item, inner)


@pytest.fixture(scope="module")
def draws():
    return [RandomConfig(seed) for seed in range(1000)]


def test_every_key_of_the_schema_is_drawn(draws):
    sections = {"": {}} | {name: {"$ref": name} for name in SCHEMA["$defs"]}
    known = {
        (section, key)
        for section, node in sections.items()
        for _, form in alternatives(node or SCHEMA)
        for key in form.get("properties", ())
    }
    assert {("", "final_time"), ("Species", "mass"), ("Noise", "seed")} <= known
    assert known - {key for draw in draws for key in keys_in(draw.keys, SCHEMA)} == set()


def test_every_command_and_flag_is_drawn(draws):
    words = collections.defaultdict(set)
    for name, *arguments in (line for draw in draws[:300] for line in command_lines(draw)):
        words[name].update(arguments)
    assert words.keys() == main.commands.keys()
    for name, command in main.commands.items():
        flags = [one for one in command.params if one.param_type_name == "option"]
        assert {one.name for one in flags if not words[name] & {*one.opts}} <= FLAGS_LEFT_OUT


def faults(seed):
    return [one for one in fuzz.outcomes(seed) if one.verdict in fuzz.FAULTS]


@pytest.mark.parametrize("seed", [15, *map(long_case, [0, 1, 2, 3, 8, 9, 16, 18, 1015])])
def test_no_command_ends_in_a_traceback_or_hangs(seed):
    assert faults(seed) == []


def test_an_endless_loop_and_an_exception_within_a_sweep_are_found(monkeypatch):
    def for_ever():
        while True:
            pass

    monkeypatch.setattr("aggsim.config.schema.json_schema", for_ever)
    assert fuzz.attempt(["schema"], limit=0.01).verdict == "hang"
    monkeypatch.setattr("aggsim.studies.sweep.carry.starting_document", lambda _: 1 / 0)
    monkeypatch.setattr("aggsim.plotting.studies.sweep.save_summary_picture", lambda *_: None)
    found = fuzz.attempt(["sweep", write_config(), "--vary", "mass=1", "-o", "runs"])
    assert (found.verdict, "ZeroDivisionError" in found.text) == ("traceback", True)


def test_a_convergence_study_takes_a_scheme_that_has_no_short_name():
    keys = {"potential": "x^2", "scheme": "paper", "order": 4}
    config = write_config(**keys, convergence={"reference": {"density": "exp(-30*x^2*exp(4*t))"}})
    rows = aggsim.convergence(config, cells=[64, 128])
    assert (rows[1]["scheme"], rows[1]["order"] > 3) == ("paper4", True)
    assert "paper4" in cli("convergence", config, "--cells", "8", "--format", "latex").stdout


def test_a_force_may_end_within_one_cell():
    def end(potential):
        keys = {"potential": potential, "kernel": "averaged", "ignore": ["wall"]}
        return aggsim.run(experiment(cells=4, **keys)).rho[-1]

    assert end({"force": "-(r < 0.3)"}) == pytest.approx(end("min(r, 0.3)"), rel=1e-6)
