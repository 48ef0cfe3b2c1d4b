"""The commands that read results, with species and with masses that change."""

import copy
import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

import aggsim
from aggsim.cli.info import describe_ending, facts
from tests.ecosystem import ecosystem, grown
from tests.helpers import cli, experiment, run_quietly

GRID = {"domain": [0, 8], "cells": 8}


def still(output=None, **boxes):
    """Each species has a mass, spread evenly between two places."""
    species = {
        name: {"mass": mass, "initial": [{"box": [ends]}]} for name, (mass, *ends) in boxes.items()
    }
    keys = {"species": species, "potential": 0, "grid": GRID, "final_time": 1}
    return run_quietly(keys | {"output": {"snapshots": 2}}, output)


def growth(**keys):
    """ρ = (2 + cos x) e^t."""
    grid = {"domain": [0, 3], "cells": 16}
    return {"initial": "2 + cos(x)", "mass": "given", "grid": grid, "final_time": 0.5} | keys


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


def test_species_that_swap_places_are_apart_though_their_total_is_not():
    first = still(a=(2, 0, 1), b=(2, 3, 4), c=(0, 0, 1))
    second = still(c=(0, 0, 1), b=(2, 0, 1), a=(2, 3, 4))
    found = {m: aggsim.distance(first, second, metric=m) for m in ("d1", "d2", "l1", "linf")}
    assert found == pytest.approx({"d1": 12, "d2": 2 * 18**0.5, "l1": 8, "linf": 2})
    assert aggsim.distance(first, second, species="a") == pytest.approx(6)
    assert aggsim.distance(first, second, species="rho") == 0
    with pytest.raises(aggsim.InputError, match=r"species differ: .* has a, b, c, but .* has a;"):
        aggsim.distance(first, still(a=(2, 0, 1)))


def test_d1_counts_missing_mass_as_moved_by_a_deviation():
    still("a.h5", a=(3, 0, 5))
    still("b.h5", a=(1, 2, 7))
    assert cli("compare", "a.h5", "b.h5").stdout.splitlines() == [
        f"d1 = {1 * 2 + 2 * 2**0.5:.6g}",
        "it includes that a has the masses 3 and 1",
    ]


def test_only_masses_that_were_set_must_agree():
    one, two = (run_quietly(experiment(mass=mass, potential=0)) for mass in (1, 2))
    with pytest.raises(aggsim.InputError, match="the masses differ"):
        aggsim.distance(one, two)
    doubled = run_quietly(experiment(mass=1, potential=0, reaction="10*log(2)*rho"))
    assert aggsim.distance(one, doubled) == pytest.approx(60**-0.5, rel=0.03)


@pytest.mark.parametrize(
    ("keys", "density"),
    [
        ({"reaction": "rho", "mass": "6 + sin(3)"}, "(2 + cos(x))*exp(t)"),
        ({"species": {"a": {"reaction": "a"}, "b": {}}}, "(2 + cos(x))*(1 + exp(t))"),
        ({"species": {"a": {}, "b": {}}, "mass": 3, "potential": 0}, "14 + 7*cos(x)"),
    ],
)
def test_a_reference_is_the_total_and_is_scaled_only_to_a_fixed_mass(keys, density):
    def error(text):
        spec = growth(**keys, convergence={"reference": {"density": text}})
        return aggsim.convergence(spec, cells=[16], metric="l1")[0]["error"]

    assert error(density) < 0.05
    assert (error(f"2*({density})") < 0.05) == ("potential" in keys)


def test_a_study_sees_errors_that_cancel_in_the_total():
    species = {"a": {"initial": "1 + sin(x)/2"}, "b": {"initial": "1 - sin(x)/2"}}
    grid = {"domain": [0, "2*pi"], "cells": 16, "boundary": "periodic"}
    spec = growth(species=species, drift=[1], grid=grid)
    coarse, fine = aggsim.convergence(spec, cells=[16, 32], schemes=["upwind1"])
    assert coarse["error"] > 0.1
    assert fine["order"] == pytest.approx(1, abs=0.25)
    with pytest.raises(aggsim.InputError, match="metric: d2 needs equal masses"):
        aggsim.convergence(growth(reaction="rho"), metric="d2")


def test_info_takes_growth_for_no_error():
    run_quietly(ecosystem(), "out.h5")
    summary = strict_json(cli("info", "out.h5", "--json").stdout)
    assert summary["mass_error"] < 1e-14
    assert summary["species"]["prey"]["final_mass"] == pytest.approx(np.exp(0.1), rel=1e-3)
    lines = [" ".join(line.split()) for line in cli("info", "out.h5").stdout.splitlines()]
    assert {"reaction of late 2*prey", "mass of Fox from 0.02 to 0.02"} <= set(lines)


def test_info_of_a_run_that_starts_from_nothing():
    run_quietly(growth(mass=0, reaction=2), "out.h5")
    summary = strict_json(cli("info", "out.h5", "--json").stdout)
    assert (summary["mass_error"], summary["final_mass"]) == (None, pytest.approx(3))
    assert "from 0 to 3\n" in cli("info", "out.h5").stdout


@pytest.mark.parametrize("steps_of_order_4", [1, None])
def test_info_tells_of_measures_and_of_a_handover(steps_of_order_4):
    result = copy.copy(run_quietly(experiment()))
    history = result.history
    order = np.where(np.arange(result.steps + 1) <= (steps_of_order_4 or np.inf), 4, 2)
    history |= {"order": order, "R": 10 * history["t"], "Q": np.nan * order}
    result._read_history = lambda rows: {name: column[rows] for name, column in history.items()}
    result.spec = result.spec | {"measures": {"R": "10*t", "Q": "t/0"}}
    summary = strict_json(json.dumps(facts(result)))
    assert summary["measures"] == {"R": 1, "Q": None}
    assert summary["handover_time"] == (steps_of_order_4 and history["t"][1])
    fields = describe_ending(summary)
    assert (fields["measure R"], fields["measure Q"]) == ("1", "undefined")
    assert ("fell back to order 2 at t = " in fields["scheme"]) == bool(steps_of_order_4)


def test_an_export_has_every_species_and_starts_a_run():
    spec = ecosystem(2, [16, 4])
    spec["species"]["fox"] = {"initial": "1 + y", "mass": 5}
    result = run_quietly(spec, "out.h5")
    cli("export", "out.h5", "-o", "end.csv")
    header = Path("end.csv").read_text().split()[0]
    assert header == "x,y,rho,rho_prey,rho_Fox,rho_late,rho_none,rho_fox"
    np.savez("end.npz", **{f"rho_{name}": result.snapshot(-1, name) for name in grown().species})
    for file, names in [("end.csv", ["fox", "Fox", "none"]), ("end.npz", ["late", "none"])]:
        start = {"initial": [{"file": file}], "mass": "given", "potential": 0}
        again = aggsim.run(spec | start | {"species": {name: {} for name in names}})
        for name in names:
            np.testing.assert_allclose(again.species[name][0], result.species[name][-1], rtol=1e-13)
        with pytest.raises(aggsim.InputError, match=f"{file} needs one rho_wolf; its species are"):
            aggsim.run(spec | start | {"species": {"wolf": {}}})

    *_, last = csv.DictReader(io.StringIO(cli("export", "out.h5", "--history").stdout))
    assert float(last["mass_fox"]) == pytest.approx(5)
    assert float(last["center_of_mass_Fox_x"]) == pytest.approx(1.1, abs=0.01)
    assert float(last["center_of_mass_fox_y"]) == pytest.approx(5 / 9, abs=0.01)
