"""A rebound problem is the one that a config with those numbers gives."""

import numpy as np
import pytest

from aggsim.config.loading import load_spec
from aggsim.engine.convolution.fft import choose_transforms
from aggsim.engine.timestepping.stepper import Stepper
from aggsim.errors import InputError
from aggsim.problem.assembly import build_problem
from aggsim.problem.rebinding import Rebinding


def config(K=2.0, width=0.5, D=0.1, own=0.1, m=2.0, mass=1.5, end=3.0, speed=0.2, sigma=0.4):
    return {
        "parameters": {"K": K, "twice": "2*K", "width": width, "idle": 1},
        "potential": "-twice*exp(-r^2)",
        "diffusion": {"coefficient": D, "exponent": m},
        "species": {
            "A": {"initial": "exp(-(x/width)^2)", "mass": mass, "drift": speed},
            "B": {
                "initial": {"gaussian": {"center": 0, "sigma": sigma}},
                "mass": "given",
                **({} if own == 0.1 else {"diffusion": {"coefficient": own, "exponent": m}}),
            },
        },
        "grid": {"domain": [-3, end], "cells": 24},
        "final_time": 0.01,
    }


def final_state(problem):
    model, plan, initial, _ = problem
    stepper = Stepper(model, plan, initial, 0.0, choose_transforms(None), 1, None)
    return list(stepper.run([0.01], 0.0))[-1].densities()


@pytest.mark.parametrize(
    ("name", "argument", "start"),
    [
        ("parameters.K", "K", 2),
        ("width", "width", 0.5),
        ("diffusion", "D", 0.1),
        ("Diffusion.exponent", "m", 2),
        ("species.B.diffusion", "own", 0.1),
        ("species.A.mass", "mass", 1.5),
        ("species.A.drift", "speed", 0.2),
        ("species.B.initial.gaussian.sigma", "sigma", 0.4),
        ("grid.domain[1]", "end", 3),
    ],
)
def test_any_number_gives_the_problem_of_a_config_that_has_it(name, argument, start):
    spec = load_spec(config())
    before = spec.as_yaml(), repr(spec.document)
    rebinding = Rebinding(spec, [name])
    assert rebinding.start == [start]
    written = load_spec(config(**{argument: 1.25 * start}))
    wanted = final_state(build_problem(written, written.mesh))
    assert np.array_equal(final_state(rebinding.problem([1.25 * start])), wanted)
    assert not np.array_equal(final_state(rebinding.problem([start])), wanted)
    assert (spec.as_yaml(), repr(spec.document)) == before


def test_a_mass_as_given_starts_from_that_of_the_data():
    spec = load_spec(config(), changes={"species.A.mass": "given"})
    rebinding = Rebinding(spec, ["species.A.mass"])
    assert rebinding.start == pytest.approx([0.5 * np.sqrt(np.pi)])
    assert rebinding.problem([3], cells=[48]).initial[0].sum() / 8 == pytest.approx(3)


def test_the_scheme_is_chosen_once():
    keys = {"potential": "r^2", "diffusion": 0, "initial": 1, "final_time": 1}
    spec = load_spec(keys | {"grid": {"domain": [0, 1], "cells": 8}})
    assert Rebinding(spec, ["diffusion"]).problem([1]).plan.order == 2
    assert Rebinding(spec, ["diffusion"], typical=[1]).problem([0]).plan.order == 4


def test_a_file_of_initial_data_is_read_once(tmp_path):
    np.save(file := tmp_path / "start.npy", np.arange(24.0))
    spec = load_spec(config(), changes={"species.A.initial": [{"file": file}]})
    rebinding = Rebinding(spec, ["K"])
    file.unlink()
    rebinding.problem([3]).initial[...] = 0
    assert rebinding.problem([4]).initial[0, -1] == pytest.approx(1.5 * 4 * 23 / 276)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["parameters.widht"], "no such number; did you mean width"),
        (["Widht"], "no such number; did you mean width"),
        (["reaction"], "give it a value in the config first"),
        (["idle"], "nothing in the experiment uses"),
        (["potential"], "put a parameter into its formula"),
        (["grid.cells"], "change smoothly"),
        (["grid.domain"], "such as grid.domain.0"),
        (["cfl"], "no number of the model"),
        (["K", "parameters.K"], "named twice"),
    ],
)
def test_a_name_of_no_number_is_refused(names, message):
    with pytest.raises(InputError, match=message):
        Rebinding(load_spec(config()), names)


def test_a_value_that_its_key_refuses_is_refused():
    with pytest.raises(InputError, match=r"diffusion.* at least 0"):
        Rebinding(load_spec(config()), ["diffusion"]).problem([-1])
