"""A problem for other parameters is the one that a config with those numbers gives."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from aggsim.config.loading import load_spec
from aggsim.engine.convolution.fft import choose_transforms
from aggsim.engine.timestepping.stepper import Stepper
from aggsim.equation.terms import interaction
from aggsim.errors import InputError
from aggsim.problem.assembly import build_problem
from aggsim.problem.parametric import ParametricProblem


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
        "flux": "bulk",  # `auto` chooses it from the values, and a varied problem keeps its own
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
    parametric = ParametricProblem(spec, [name])
    assert parametric.start == [start]
    written = load_spec(config(**{argument: 1.25 * start}))
    wanted = final_state(build_problem(written, written.mesh))
    assert np.array_equal(final_state(parametric.with_parameters([1.25 * start])), wanted)
    assert not np.array_equal(final_state(parametric.with_parameters([start])), wanted)
    assert (spec.as_yaml(), repr(spec.document)) == before


def test_a_mass_as_given_starts_from_that_of_the_data():
    spec = load_spec(config(), changes={"species.A.mass": "given"})
    parametric = ParametricProblem(spec, ["species.A.mass"])
    assert parametric.start == pytest.approx([0.5 * np.sqrt(np.pi)])
    assert parametric.with_parameters([3], cells=[48]).initial[0].sum() / 8 == pytest.approx(3)


def test_the_scheme_is_chosen_once():
    keys = {"potential": "r^2", "diffusion": 0, "initial": 1, "final_time": 1}
    spec = load_spec(keys | {"grid": {"domain": [0, 1], "cells": 8}})
    assert ParametricProblem(spec, ["diffusion"]).with_parameters([1]).plan.order == 2
    assert ParametricProblem(spec, ["diffusion"], typical=[1]).with_parameters([0]).plan.order == 4


def test_a_file_of_initial_data_is_read_once(tmp_path):
    np.save(file := tmp_path / "start.npy", np.arange(24.0))
    spec = load_spec(config(), changes={"species.A.initial": [{"file": file}]})
    parametric = ParametricProblem(spec, ["K"])
    file.unlink()
    parametric.with_parameters([3]).initial[...] = 0
    assert parametric.with_parameters([4]).initial[0, -1] == pytest.approx(1.5 * 4 * 23 / 276)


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
        ParametricProblem(load_spec(config()), names)


def test_a_value_that_its_key_refuses_is_refused():
    with pytest.raises(InputError, match=r"diffusion.* at least 0"):
        ParametricProblem(load_spec(config()), ["diffusion"]).with_parameters([-1])


# Each parameter enters one term, or the initial data, or the mesh. Between them they use every key.
MODELS = {
    "open": {
        "fields": {"c": {"source": "rho", "decay": "1 + p0"}, "n": "integral(rho)*p1"},
        "potential": "-p2*exp(-r^2)/3",
        "confinement": "p3*x^2*(1 + t)",
        "drift": "0.1*p4*c + 0.1*n",
        "diffusion": "0.1 + p5*x^2",
        "pressure": "p6*(rho + 0.1*c)",
        "mobility": "1/(1 + p7*rho)",
        "reaction": "p8*rho*(t < 0.005*p9)",
        "boundary": {"left": {"value": "p10"}},
        "initial": "1 + p11*x^2",
        "mass": "given",
    },
    "nonlinear": {
        "potential": "p0*r + p1*r^2",
        "nonlinearity": "atan((1 + p2)*u)",
        "diffusion": "0.1*p3",
        "initial": "1 + x",
        "mass": "0.5 + p4",
    },
    "split": {
        "scheme": "paper",
        "kernel": "averaged",
        "potential": "p0*r^2",
        "confinement": "p1*(x > 0.1)",
        "diffusion": "p2",
        "initial": "1 + x",
        "grid": {"domain": [-1, "1 + p3"], "cells": 16},
    },
}


def model_spec(name, values):
    keys = {"grid": {"domain": [-1, 1], "cells": 16}, "final_time": 0.01} | MODELS[name]
    return load_spec(keys | {"parameters": values})


def parametric_model(name):
    names = [f"p{k}" for k in range(12) if f"p{k}" in str(MODELS[name])]
    values = dict.fromkeys(names, 0.7)
    return ParametricProblem(model_spec(name, values), names), values


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 11), st.sampled_from([0, 0.3, 0.7, 1])), max_size=4))
@example([(k, 0.3) for k in range(12)])
@example([(3, 0), (2, 0), (1, 0), (0, 0), (2, 1), (0, 1)])
def test_any_sequence_of_changes_gives_the_bits_of_a_fresh_build(name, changes):
    parametric, values = parametric_model(name)
    parametric.with_parameters(values.values())
    for index, value in changes:
        values[f"p{index % len(values)}"] = value
        reused = parametric.with_parameters(values.values())
        spec = model_spec(name, values).with_defaults(reused.spec.scheme._asdict())
        with spec.holding_warnings():
            fresh = build_problem(spec, spec.mesh)
        assert (reused.plan, reused.model.species) == (fresh.plan, fresh.model.species)
        energies = (
            [term.energy(one.initial, 0.0, None) for term in one.model.terms]
            for one in (reused, fresh)
        )
        assert next(energies) == next(energies)
        assert reused.spec.warned == spec.warned
        assert np.array_equal(final_state(reused), final_state(fresh))


@pytest.mark.parametrize(
    ("parameter", "rebuilt"),
    [
        ("p2", ["Interaction"]),
        ("p5", ["FormulaDiffusion"]),
        ("p8", ["ReactionTerm"]),
        ("p10", ["FormulaBoundary"]),
        ("p11", []),
    ],
)
def test_only_the_terms_that_use_a_parameter_are_rebuilt(parameter, rebuilt):
    parametric, values = parametric_model("open")
    before = parametric.with_parameters(values.values()).model.terms
    after = parametric.with_parameters((values | {parameter: 0.2}).values()).model.terms
    pairs = zip(before, after, strict=True)
    assert [type(new).__name__ for old, new in pairs if new is not old] == rebuilt


def test_the_amplitude_of_a_potential_only_scales_its_kernels(monkeypatch):
    calls = []
    for name in ("build_kernel", "fourth_order_kernel", "roughness_of_potential"):
        function = getattr(interaction, name)
        monkeypatch.setattr(interaction, name, lambda *a, f=function: calls.append(f) or f(*a))
    parametric = ParametricProblem(load_spec(config()), ["K"])

    def kernels(problem):
        term = problem.model.terms[0]
        return [*term.kernels[0, 1].force, term.smooth_kernels()[0, 1].energy]

    kernels(parametric.with_parameters([2]))
    calls.clear()
    scaled = kernels(parametric.with_parameters([-3.3]))
    assert not calls
    # A sum has no amplitude to factor out.
    spec = load_spec(config(), changes={"potential": "6.6*exp(-r^2) + 0*r"})
    for ours, direct in zip(scaled, kernels(build_problem(spec, spec.mesh)), strict=True):
        np.testing.assert_allclose(ours, direct, rtol=0, atol=1e-13)


def test_other_threads_and_processes_share_the_initial_data_and_no_term(tmp_path):
    np.save(file := tmp_path / "start.npy", np.arange(24.0))
    spec = load_spec(config(), changes={"species.A.initial": [{"file": file}]})
    parametric = ParametricProblem(spec, ["K"])
    ours = parametric.with_parameters([3])
    file.unlink()
    with ThreadPoolExecutor(1) as pool:
        of_thread = pool.submit(parametric.with_parameters, [3]).result()
    for other in (of_thread, pickle.loads(pickle.dumps(parametric)).with_parameters([3])):
        assert not {*map(id, other.model.terms)} & {*map(id, ours.model.terms)}
        assert np.array_equal(final_state(other), final_state(ours))
