"""Tables as laboratories save them give the right series, or one clear refusal."""

from pathlib import Path

import numpy as np
import pytest

import aggsim
from aggsim import AggsimWarning, InputError
from aggsim.studies.fitting.columns import ModelQuantities, read_columns_option
from aggsim.studies.fitting.table import read_series


def read(text, columns="", species=(), measures=(), dimension=1):
    """The rows of each series, by name."""
    if isinstance(text, str):
        Path("d.csv").write_text(text, encoding="utf-8")
    picked = read_columns_option([columns] if columns else [])
    quantities = ModelQuantities(dimension, list(species), list(measures), picked)
    return {
        one.name: np.column_stack(
            [one.t, one.points, one.values, *([] if one.errors is None else [one.errors])]
        ).tolist()
        for one in read_series("d.csv" if isinstance(text, str) else text, quantities)
    }


ROWS = [[1, 0.5, 2.5], [1, 1.5, 3], [2, 0.5, -0.25]]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("t,x,rho\n2,0.5,-0.25\n1,1.5,3\n1,0.5,2.5\n", ""),
        ("Assay 3\n\nPosition (mm);Density;Time [h]\n0,5;2,5;1\n1,5;3;1\n0,5;-0,25;2\n", ""),
        (",rep,t,x,rho\n0,a,1,0.5,2.5\n1,b,1,1.5,3\n2,a,2,0.5,-0.25\n3,b,2,1.5,\n", ""),
        ("t,x,rho\n1,0,NA\n1,0.5,2.5\n1,1,#N/A\n1,1.5,3\n2,0.5,-0.25\n2,1,-\n2,2,NaN\n", ""),
        ("t\tx\trho\nh\tmm\t1/mm\n1\t0.5\t2.5\n1\t1\t\n1\t1.5\t3\n2\t0.5\t-0.25\n", ""),
        ("0.5 1 2.5\n1.5 1 3\n0.5 2 -0.25\n", "x=1,t=2,rho=3"),
        ('h,z0,"n, mean",note\n1,0.5,2.5,ok\n1,1.5,3,\n2,0.5,-0.25,dim\n', "t=h,x=z0,rho=n, mean"),
        ("t,x,A,B\n1,0.5,2.5,\n1,1.5,,3\n2,0.5,-0.25,\n", "rho=A,rho=B"),
        ({"t": [1, 1, 2, 2], "x": [0.5, 1.5, 0.5, 1], "rho": [2.5, 3, -0.25, None]}, ""),
        (
            {
                "t": [[1], [2]],
                "x": [0.5, 1.5],
                "rho": np.ma.masked_equal([[2.5, 3], [-0.25, 9]], 9),
            },
            "",
        ),
    ],
)
def test_layouts_give_the_same_series(text, columns):
    assert read(text, columns) == {"rho": ROWS}


@pytest.mark.parametrize(
    "text",
    [
        "t,x,rho_a,rho_b\n1,0,2,\n1,1,3,4\n",
        "t,x,rho,rho_a,rho_b\n1,0,2,2,\n1,1,7,3,4\n",
        "t,x,A,b\n1,0,2,\n1,1,3,4\n",
        "species,t,x,rho\nb,1,1,4\na,1,1,3\nA,1,0,2\n",
    ],
)
def test_species_in_columns_or_in_rows(text):
    assert read(text, species="ab") == {"rho_a": [[1, 0, 2], [1, 1, 3]], "rho_b": [[1, 1, 4]]}


def test_measures_need_no_place_and_hide_other_titles():
    text = "time,sigma,T,T_error\n1,2,3,0.5\n"
    assert read(text, measures=["sigma", "T"]) == {"sigma": [[1, 2]], "T": [[1, 3, 0.5]]}
    assert read("t,mass\n1,2\n") == {"mass": [[1, 2]]}


@pytest.mark.parametrize(
    ("title", "columns"),
    [("error", ""), ("SEM", ""), ("rho_se", ""), ("Std. Error", ""), ("d", "error=d")],
)
def test_standard_errors(title, columns):
    found = read(f"t,y,x,rho,{title}\n1,3,2,4,0.5\n", columns, dimension=2)
    assert found == {"rho": [[1, 2, 3, 4, 0.5]]}


def test_an_error_of_0_does_not_take_all_the_weight():
    with pytest.warns(AggsimWarning, match="2 standard error.* median of the others, 3"):
        found = read("t,x,rho,se\n1,0,1,0\n1,1,1,2\n1,2,1,4\n1,3,1,\n")
    assert [row[-1] for row in found["rho"]] == [3, 2, 4, 3]


def test_a_point_that_may_separate_thousands_draws_a_warning():
    with pytest.warns(AggsimWarning, match="line 3: 1.025 is read as a decimal"):
        read("t;x;rho\n1;975;20\n1;1.025;30\n")


def test_a_column_that_may_tell_experiments_apart_draws_a_warning():
    with pytest.warns(AggsimWarning, match="not using 'drug'.* count as replicates"):
        read("drug,t,x,rho\nyes,1,0,2\nno,1,0,3\n")


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("t,x,rho\n1,0,2\n,1,3\n", "", "line 3: rho has a value here, but t has none"),
        ("t,x,rho\n1,0,2\n1,3\n1,2,3\n", "", "line 3: 2 value"),
        ("t,x,rho\n1,0,2\n1,1,2..5\n1,2,3\n", "", "line 3: rho is '2..5'"),
        ("t,x,rho\n1,0,2\n1,1,-999\n", "", "line 3: -999 is no density"),
        ("t,x,rho,se\n1,0,2,-1\n", "", "line 2: the standard error of rho is negative"),
        ("hour,x,rho\n1,0,2\n", "", "no column is t; .*--columns t=COLUMN; it has hour, x, rho"),
        ("t,x,n\n1,0,2\n", "", "no column is rho"),
        ("t,x,rho,rho\n1,0,2,3\n", "", "columns 3 and 4 may each be rho"),
        ("1,0,2\n2,0,3\n", "", "no line names its 3 column"),
        ("t,x,n\n1,0,2\n", "rho=m", "rho=m: there is no such column; it has t, x, n"),
        ("t,x,n\n1,0,2\n", "rh=n", "no quantity rh; did you mean rho"),
        ("t,x,n\n1,0,2\n", "rho=x,x=2", "one column twice"),
        ("t,x,n\n1,0,2\n", "n", "write NAME=COLUMN"),
        ("t,x,rho\n1,0,NA\n", "", "only gaps"),
        ("species,t,x,rho\na,1,0,2\nb,1,0,3\n", "", "line 2: the model has no species 'a'"),
        ({"t": [1, 2], "x": [1, 2, 3], "rho": 1}, "", "not of one length"),
        ({"t": np.array([1], "m8[h]"), "x": 1, "rho": 1}, "", "plain numbers"),
    ],
)
def test_refusals(text, columns, message):
    with pytest.raises(InputError, match=message):
        read(text, columns)


@pytest.mark.parametrize(
    ("columns", "advice"),
    [("", "t=COLUMN,mass=COLUMN"), ("t=Hours,rho=Yeast", "t=Hours,mass=Yeast")],
)
def test_a_table_without_places_is_led_to_the_mass(columns, advice):
    table = "Hours,Yeast\n0,9.6\n1,18.3\n"
    with pytest.raises(InputError, match=f"without space, write --columns {advice}$"):
        read(table, columns)
    assert read(table, "t=Hours,mass=Yeast") == {"mass": [[0, 9.6], [1, 18.3]]}


BY_SPECIES = "t,x,species,mass,M,se\n1,0,p,2,7,0.1\n1,0,q,3,7,0.2\n"


@pytest.mark.parametrize("columns", ["mass=mass,species=species", "mass=mass"])
def test_a_column_of_species_divides_the_rows_of_a_mass(columns):
    found = read(BY_SPECIES, columns, species="pq")
    assert found == {"mass_p": [[1, 2, 0.1]], "mass_q": [[1, 3, 0.2]]}


@pytest.mark.parametrize(
    "columns", ["species=species,M=M", "species=3,mass_p=4", "x=x,mass=4", "M_error=se,mass=4"]
)
def test_a_pick_without_effect_is_refused(columns):
    with pytest.raises(InputError, match=f"--columns {columns.split('=')[0]}: it would have no"):
        read(BY_SPECIES, columns, species="pq", measures="M")


def test_places_beside_a_measure_are_not_passed_over_in_silence():
    with pytest.warns(AggsimWarning, match="not using 'x'"):
        read("t,x,M\n1,0,2\n1,1,3\n", measures="M")


def test_two_cultures_in_one_column_give_their_common_growth_rate_and_capacity():
    t, starts = np.tile([3.0, 6, 10, 15], 2), np.repeat([10, 20], 4)
    counts = 500 / (1 + (500 / starts - 1) * np.exp(-0.3 * t))
    data = {"t": t, "flask": np.repeat(["a", "b"], 4), "cells": counts}
    species = {
        name: {"initial": start, "reaction": f"g*{name}*(1 - {name}/K)"}
        for name, start in [("a", 10), ("b", 20)]
    }
    model = {"parameters": {"g": 0.25, "K": 400}, "species": species, "mass": "given"}
    model |= {"grid": {"domain": [0, 1], "cells": 4}, "ignore": ["misfit", "grid-error"]}
    found = aggsim.fit(model, data, ["g", "K"], columns="mass=cells,species=flask")
    assert [one["value"] for one in found["parameters"].values()] == pytest.approx([0.3, 500], 2e-3)
