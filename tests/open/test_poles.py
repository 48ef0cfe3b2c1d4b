"""Formulas that become infinite during a run, and sides that feed themselves without bound."""

import warnings

import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.errors import AggsimWarning, RunError
from aggsim.problem.assembly import build_problem
from tests.open.models import line

HEAT = line(diffusion=0.1, initial=1, final_time=2)


def warnings_of(keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AggsimWarning)
        spec = load_spec(HEAT | keys)
        build_problem(spec, spec.mesh)
    return [str(one.message) for one in caught]


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        ({"reaction": "rho/(1 - t)"}, "reaction: it becomes infinite at t = 1,"),
        ({"drift": "x*tan(t)"}, "drift: it becomes infinite at t = 1.5708,"),
        ({"diffusion": "1/abs(t - 0.3)"}, "diffusion: it becomes infinite at t = 0.3,"),
        (
            {"boundary": {"left": {"flux": "-log(abs(t - 0.7))"}}},
            "boundary.left.flux: it becomes infinite at t = 0.7,",
        ),
    ],
)
def test_a_pole_is_named_with_its_key_and_time(keys, start):
    (message,) = warnings_of(keys)
    assert start in message
    assert message.endswith("[infinite]")


@pytest.mark.parametrize(
    "value", ["1/(1.001 - sin(t))", "1/(2.1 - t)", "2*(t > 1)", "exp(-1/abs(t - 0.7))"]
)
def test_what_stays_finite_during_the_run_is_no_pole(value):
    assert warnings_of({"boundary": {"left": {"value": value}}}) == []


def test_a_pole_at_an_output_time_ends_the_run():
    keys = {"boundary": {"left": {"value": "1/(2 - t)"}}, "ignore": ["infinite"]}
    with pytest.raises(RunError, match=r"at t = 2 .* look at boundary\.left\.value"):
        aggsim.run(HEAT | keys)


def test_a_flux_that_feeds_itself_ends_the_run_and_is_named():
    with pytest.raises(RunError, match=r"grows without bound; look at boundary\.left\.flux"):
        aggsim.run(HEAT | {"boundary": {"left": {"flux": "exp(rho)"}}})
