"""Experiment files as people type and save them."""

import contextlib
import json
from pathlib import Path

import jsonschema
import pytest
import yaml

import aggsim
from aggsim.config.examples import examples
from aggsim.config.loading import load_spec
from aggsim.simulation import Simulation
from tests.helpers import cli, experiment
from tests.typed import CLEAN, edited


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("final_time: 1e-3", "final_time", 0.001),
        ("final_time: 010", "final_time", 10),
        ("final_time: 2*pi/PI", "final_time", 2),
        ("final_time:\t3", "final_time", 3),
        ("  cells: 1e3", "grid", {"domain": [-1, 1], "cells": 1000, "boundary": "wall"}),
        ("potential: |x|  # as in the paper", "potential", "|x|"),
        ("potential: |\n  |x|", "potential", "|x|"),
        ("potential: 0", "potential", "0"),
        ("title: off", "title", "off"),
        ("title: 1:30", "title", "1:30"),
        ("stop_when_steady: off", "stop_when_steady", None),
        ("FLUX: LxF", "flux", "lax-friedrichs"),
        ("Wave-Speed: Lipschitz", "wave_speed", "lipschitz"),
        ("cfl: null", "cfl", 0.4),
        ("integrator: SSPRK104", "cfl", 2.4),
        ("output.every: 0.1", "output", {"file": "c.h5", "every": 0.1}),
        (
            "parameters: {b: 2*lambda, lambda: 3, gamma: 1}",
            "parameters",
            {"b": 6, "lambda": 3, "gamma": 1},
        ),
    ],
)
def test_values_are_read_as_meant(line, key, value):
    assert Simulation(load_spec(edited(line))).spec.as_dict()[key] == value


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("flxu: upwind", "line 8: flxu: unknown key; did you mean flux?"),
        ("cells: 8", "line 8: cells: unknown key; did you mean grid.cells?"),
        ("output: {evry: 1}", "line 8: output.evry: unknown key; did you mean every?"),
        ("flux: upwnd", "line 8: flux: 'upwnd' is not known; did you mean upwind?"),
        ("mass: 1\nMass: 2", "line 9: mass: this key is given twice"),
        ("mass: [1]", "line 8: mass: one value is needed here, not a list"),
        ("mass: 0", "line 8: mass: it must be greater than 0"),
        ("mass: true", "line 8: mass: 'true' is not a number"),
        ("mass: x", "line 8: mass: a number is needed"),
        ("mass:", "line 8: mass: the key has no value"),
        ("mass: !!python/name:os.system", "line 8: mass: YAML tags"),
        ("order: 3", "line 8: order: it must be 1, 2 or 4"),
        ("cfl: 0.51", "line 8: cfl: 0.51 is above 0.5, the positivity bound"),
        ("final_time: 1:30", "line 7: final_time: '1:30' is not a number"),
        ("final_time: .nan", "line 7: final_time: .nan is not a finite number"),
        ("final_time: off", "line 7: final_time: 'off' is not a number"),
        ("final_time: 0,5", "line 7: final_time: '0,5' has a comma; for a decimal write 0.5"),
        ("final_time: 9^9^9^9", "line 7: final_time: 9^9^9^9 is not a finite number"),
        ("final_time: 1e12", "line 7: final_time: reaching it takes about"),
        ("final_time: null", "final_time: this key is required"),
        ("  cells: 2.5", "line 6: grid.cells: a whole number is needed"),
        ("  cells: [4, 4]", "line 6: grid.cells: 2 given, but the domain is 1D"),
        ("  cells: 1e9", "line 6: grid.cells: 1000000000 cells need about"),
        ("  domain: [1, -1]", "line 5: grid.domain: [1, -1] is no interval"),
        ("  domain: [0, 0,5]", "line 5: grid.domain: an interval is written [a, b]"),
        ("  domain: [[0, 1], [0, 1], [0, 1], [0, 1]]", "line 5: grid.domain: there are 1 to 3"),
        ("  domain: [-1, 1", "line 5: domain: not valid YAML"),
        ("\tmass: 1", "line 8: indent with spaces"),
        ("parameters: {M: 0,5}", "line 8: parameters.M: inside { } a comma ends"),
        ("parameters: {a: b, b: a}", "it is defined through itself"),
        ("parameters: {r: 1}", "for the distance from the origin; choose another"),
        ("parameters: {D: 1}\nD: 3", "unknown key; did you mean parameters.D?"),
        ("parameters: {x: 1}", "line 8: parameters.x: formulas already use this name"),
        ("potential: x^3", "line 2: potential: it must be even"),
        ("potential: y^2", "line 2: potential: there is no variable y"),
        (
            "potential: 2x",
            "line 2: potential: an operator is missing before 'x'; for a product write 2*x",
        ),
        ("potential: sqrt(1 - r)", "line 2: potential: it is not finite at x ="),
        ("potential: 1/r", "line 2: potential: it is too singular at 0"),
        ("initial: old.h5", "line 3: initial: a formula is needed; a file is given as [{file"),
        ("initial: x", "line 3: initial: it is negative"),
        ("initial: 0", "line 3: initial: it is 0 on the whole domain"),
        ("initial: []", "line 3: initial: the list is empty"),
        ("initial: log(x)", "line 3: initial: it is not finite"),
        ("initial: 1/abs(x - 0.3)", "line 3: initial: its mass is not finite"),
        ("initial: [{dirac: 2}]", "line 3: initial.0.dirac: x = 2 is outside the domain"),
        ("initial: [{box: [2, 3]}]", "line 3: initial.0.box: it has no mass in the domain"),
        ("initial: [{dirac: 0, weight: -1}]", "line 3: initial.0.weight: it must be at least 0"),
        ("initial: [{dirac: 0, box: [0, 1]}]", "line 3: initial.0: give exactly one of"),
        ("initial: [{gaussian: {center: 0}}]", "initial.0.gaussian.sigma: this key is required"),
        ("initial: [{file: none.npy}]", "none.npy: cannot be read"),
        ("output: {every: 0.1, snapshots: 3}", "line 8: output: give exactly one of"),
        ("output: {every: 1e-9}", "line 8: output.every: this asks for more than the limit"),
        ("output: {times: [0.1, 0.7]}", "line 8: output.times: 0.7 is outside the run"),
        ("output: {times: [0,1, 0,2]}", "line 8: output.times: 1 is outside the run"),
        ("diffusion: {coefficient: 1, exponent: 0.5}", "diffusion.exponent: it must be at least 1"),
        (
            "confinement: x\nnonlinearity: u",
            "line 9: nonlinearity: it cannot be combined with confinement",
        ),
        (
            "confinement: x^3 + x^2\ngrid.boundary: periodic",
            "line 8: confinement: the grid is periodic",
        ),
        ("nonlinearity: log(u)", "line 8: nonlinearity: it must be finite"),
        ("convergence: {reference: exakt}", "line 8: convergence.reference: 'exakt' is not known"),
        ("convergence: {reference: {cell: 8}}", "convergence.reference.cell: unknown key"),
        ("---\nmass: 1", "line 8: not valid YAML (a second document"),
        ("a: &a [*a]", "aliases expanded"),
    ],
)
def test_bad_input_names_line_key_and_cause_and_writes_nothing(line, message):
    error = cli("run", edited(line), "-o", "new/out.h5", status=2).stderr
    assert error.startswith("error: c.yaml")
    assert message in error
    assert error.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["c.yaml"]


def test_a_nonlinearity_is_refused_in_2d():
    with pytest.raises(aggsim.InputError, match=r"nonlinearity: .*1D"):
        aggsim.run(experiment(2, nonlinearity="u"))


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(9))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "the file is empty"),
        (b"# only a comment\n", "the file is empty"),
        (b"- a\n- b\n", "lines like `potential: r`"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0", "not a text file"),
        (b"#" * 1_000_001, "limit of 1 MB"),
        (b"a:\n" + b"- " * 2000, "not valid YAML"),
        (BOMB.encode(), "aliases expanded"),
    ],
    ids=range(7),
)
def test_files_that_are_no_experiment(data, message):
    Path("c.yaml").write_bytes(data)
    assert message in cli("run", "c.yaml", status=2).stderr


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_newlines(encoding, newline):
    clean = load_spec(edited("mass: 1")).as_dict()
    Path("c.yaml").write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    guessed = pytest.warns(aggsim.AggsimWarning, match="Windows-1252")
    with guessed if encoding == "cp1252" else contextlib.nullcontext():
        assert load_spec("c.yaml").as_dict() == clean


@pytest.mark.parametrize(
    ("line", "setting", "key", "value"),
    [
        ("output: mine.h5", "output.every=0.1", "output", {"file": "mine.h5", "every": 0.1}),
        ("diffusion: 3", "diffusion.exponent=2", "diffusion", {"coefficient": 3, "exponent": 2}),
        (
            "diffusion: off",
            "diffusion.coefficient=3",
            "diffusion",
            {"coefficient": 3, "exponent": 1},
        ),
        (
            "output.times: [0.1, 0.3]",
            "output.times.0=0.2",
            "output",
            {"file": "c.h5", "times": [0.2, 0.3]},
        ),
    ],
)
def test_a_setting_keeps_the_rest_of_its_section(line, setting, key, value):
    assert load_spec(edited(line), [setting]).as_dict()[key] == value


def test_settings_override_any_key():
    settings = [
        "grid.cells=[8, 4]",
        "grid.domain.1=[0, 2]",
        "parameters.M=2",
        "output.every=3",
        "title=a: [b] #1",
        "initial=[{dirac: [0, 1]}]",
        "initial[0].weight=2",
        "potential=|x|",
    ]
    spec = load_spec("three_blobs", settings).as_dict()
    assert spec["grid"] == {"domain": [[0, 1], [0, 2]], "cells": [8, 4], "boundary": "wall"}
    assert (spec["final_time"], spec["output"]) == (12, {"file": "out.h5", "every": 3})
    assert (spec["title"], spec["potential"]) == ("a: [b] #1", "|x|")
    assert spec["initial"] == [{"dirac": [0, 1], "weight": 2}]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("cfl", "write KEY=VALUE"),
        ("cfl=", "--set: cfl: the key has no value"),
        ("grid.cels=4", "--set: grid.cels: unknown key; did you mean cells?"),
        ("parameters.c=4", "no such parameter; it has M, C"),
        ("grid.domain.2=[0, 1]", "list with items 0 to 1"),
        ("grid.cells=[1,", "not valid YAML"),
    ],
)
def test_bad_settings(setting, message):
    assert message in cli("run", "three_blobs", "--set", setting, status=2).stderr


@pytest.fixture(scope="module")
def validator():
    """The schema, checked once: that takes far longer than checking a config against it."""
    schema = json.loads(cli("schema").stdout)
    dialect = jsonschema.validators.validator_for(schema)
    dialect.check_schema(schema)
    return dialect(schema)


@pytest.mark.parametrize("name", examples())
def test_examples_fit_the_schema_and_their_stored_form_reads_back(name, validator):
    spec = load_spec(name)
    for tree in (yaml.safe_load(examples()[name].read_text()), spec.as_dict()):
        validator.validate(tree)
    Path("again.yaml").write_text(spec.as_yaml())
    assert load_spec("again.yaml").as_dict() == spec.as_dict()


@pytest.mark.parametrize("keys", [{"flux": "roe"}, {"fluxx": "upwind"}, {"grid": {"cells": 4}}])
def test_the_schema_refuses_what_is_wrong(keys, validator):
    with pytest.raises(jsonschema.ValidationError):
        validator.validate(experiment(**keys))


def test_a_model_without_space_is_told_what_grid_to_give():
    Path("c.yaml").write_text("{reaction: rho, initial: 1, final_time: 1}")
    assert (
        "`grid: {domain: [0, 1], cells: 4}` and `mass: g" in cli("run", "c.yaml", status=2).stderr
    )
