"""Text tables that were made for other purposes, and the keys `columns` and `time`."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import aggsim
from aggsim.datafiles import rows
from aggsim.datafiles.columns import TextTable
from aggsim.datafiles.picks import Picks
from aggsim.mesh import Mesh
from aggsim.problem.initial.files import read_data_file
from aggsim.species import Species
from tests.helpers import experiment, run_quietly

LINE = Mesh(((0, 4),), (4,))
BY_NAME = {"x": "Position", "rho": "Mean density", "t": "Hours"}
BY_NUMBER = {"x": "2", "rho": "3", "t": "4"}
HEADER = "Well,Position,Mean density,Hours\n"
# At time t the density is x + t. A later measurement is missing.
ROWS = "".join(f"A{x},{x + 0.5},{x + 0.5 + t},{t}\n" for t in (0, 12) for x in range(4))
ROWS += "B0,0.5,,24\nB1,1.5,n/a,24\n"
LATE = [12.5, 13.5, 14.5, 15.5]


def masses(text, columns=(), time=None, grid=LINE):
    Path("d.csv").write_text(text, encoding="utf-8")
    return read_data_file(Path("d.csv"), grid, Species("rho"), Picks(dict(columns), time)).masses(
        grid
    )


@pytest.mark.parametrize("columns", [BY_NAME, BY_NUMBER])
@pytest.mark.parametrize(
    "text",
    [
        HEADER + ROWS,
        "\ufeff" + (HEADER + ROWS).replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "Position and Hours\nPlate,7\n\n" + HEADER + "-,µm,1/µm,h\n" + ROWS,
        "# " + HEADER.upper() + ROWS,
        "Well,Position (µm),Mean density [1/µm],Hours\n" + ROWS,
        HEADER.replace("\n", ",Count\n") + ROWS.replace("\n", ',"1,200"\n'),
        (HEADER + ROWS.replace(",,", ",-,")).replace(",", "   "),
    ],
)
def test_columns_and_a_time_are_picked(text, columns):
    np.testing.assert_array_equal(masses(text, columns, 12), LATE)


@pytest.mark.parametrize(
    ("text", "columns", "time"),
    [
        (ROWS, BY_NUMBER, 12),
        ("Well,x,density,Time\n" + ROWS, {}, 12),
        ("T,x,mass,time\n" + ROWS, {"rho": "mass"}, 12),
        (HEADER + ROWS.replace(",12\n", ",0.30000001\n"), BY_NAME, 0.3),
        ("x,0,12\n" + "".join(f"{x - 12},1,{x}\n" for x in LATE), {"rho": "12"}, None),
        ("".join(f"{x - 12} 7 {x}\n" for x in LATE), {"rho": "3"}, None),
        (",0,1\n" + "".join(f"0,{x - 12},{x}\n" for x in LATE), {"x": "2", "rho": "3"}, None),
        ("x,rho\nµm,1/µm\n" + "".join(f"{x - 12},{x}\n" for x in LATE), {}, None),
    ],
)
def test_what_is_not_picked_is_found(text, columns, time):
    np.testing.assert_array_equal(masses(text, columns, time), LATE)


@pytest.mark.parametrize(
    ("text", "columns", "time", "cause"),
    [
        (HEADER + ROWS, BY_NAME, None, "holds the times 0, 12, 24; pick one with `time`"),
        (HEADER + ROWS, BY_NAME, 12.01, "nothing at time 12.01; its times are 0, 12, 24"),
        (HEADER + ROWS, BY_NAME, 24, "line 10: rho is ''"),
        (HEADER + ROWS, BY_NAME | {"x": "Place"}, 0, "columns.x: .* it has Well, Position, Mean"),
        (HEADER + ROWS, BY_NAME | {"x": "Position (mm)"}, 0, "no column 'Position .mm.'"),
        (HEADER + ROWS, BY_NAME | {"x": "5"}, 0, "no column '5'"),
        (HEADER + ROWS, BY_NAME | {"x": "3"}, 0, "picks one column twice"),
        (HEADER + ROWS, {"x": "2", "rho": "3"}, 0, "no column is t"),
        (HEADER + ROWS, {}, None, "no column x.*`columns`"),
        (HEADER + "A,oops,1,0\n" + ROWS, BY_NAME, 0, "line 2: x is 'oops'"),
        ("0.5,\n1.5,2\n2.5,2\n", {"rho": "2"}, None, "line 1: .*rho is missing"),
        (ROWS, BY_NAME, 0, "count them from 1"),
        ("x,a,a\n1,2,3\n", {"rho": "a"}, None, "'a' heads columns 2 and 3"),
        ("# cell id x c\n7 1 2\n8 2 2\n", {"x": "x", "rho": "c"}, None, "no line names its 3"),
        ("x,rho,t\n1,1,1e9\n2,1,1000000100\n", {}, 1e9 + 50, "nothing at time"),
        ('x,c\n0.5,"1,200"\n1.5,900\n', {"rho": "c"}, None, "no thousands separator"),
        ('x,c\n1,"1,200.5"\n', {"rho": "c"}, None, "take out the thousands separator"),
    ],
)
def test_bad_picks_name_the_file_and_the_cause(text, columns, time, cause):
    with pytest.raises(aggsim.InputError, match=f"^d.csv.*{cause}"):
        masses(text, columns, time)


@pytest.mark.parametrize(
    ("text", "columns", "doubt"),
    [
        ("x,1,2\n1.5,1,2\n2.5,1,2\n", {"rho": "2"}, "number 2, not as the column headed 2"),
        ("p,0,12\n1.5,1,2\n2.5,1,2\n", {"x": "1", "rho": "2"}, "is read as the header"),
        ('x,c\n1,"1,200"\n2,900\n', {"rho": "c"}, "1,200 is read as 1.200"),
        ("p,c\n" + "".join(f"{x / 2},5\n" for x in range(8)), {"x": "p"}, "equal point masses"),
    ],
)
def test_a_doubtful_pick_is_stated(text, columns, doubt):
    with pytest.warns(aggsim.AggsimWarning, match=doubt):
        masses(text, columns)


def profile(title, mark="   "):
    """The density 1 + x at uneven nodes, whose mass on [0, 4] is 12."""
    lines = [f"{x * x / 16}{mark}{1 + x * x / 16}\n" for x in range(9)]
    return f"% Model:   bar\n% Nodes:   9\n% x{mark}{title}\n" * bool(title) + "".join(lines)


@pytest.mark.parametrize(
    ("title", "mark"),
    [("c (mol/m^3) @ t=0", "   "), ("c (mol/m^3) @ t=0", ","), ("Cell density", "\t")],
)
def test_an_exported_profile_is_a_density(title, mark):
    with pytest.warns(aggsim.AggsimWarning, match="is read as a density; `columns: {rho: 2}`"):
        np.testing.assert_allclose(masses(profile(title, mark)), [1.5, 2.5, 3.5, 4.5])
    assert masses(profile(title, mark), {"rho": title}).sum() == pytest.approx(12)
    assert masses(profile(title, mark), {"weight": "2"}).sum() == pytest.approx(21.75)


@pytest.mark.parametrize("title", ["", "u (m/s) @ t=0"])
def test_a_profile_that_does_not_say_what_it_is_stays_points_with_a_warning(title):
    with pytest.warns(aggsim.AggsimWarning, match="read as point masses"):
        assert masses(profile(title)).sum() == pytest.approx(21.75)


def test_the_keys_reach_the_file_and_pick_a_snapshot_too():
    Path("lab.csv").write_text(HEADER + ROWS)
    term = {"file": "lab.csv", "columns": BY_NAME | {"x": 2}, "time": "late"}
    keys = {"grid": {"domain": [0, 4], "cells": 4}, "mass": "given", "parameters": {"late": 12}}
    first = run_quietly(experiment(initial=[term], **keys), "first.h5")
    np.testing.assert_allclose(first.rho[0], LATE)
    again = run_quietly(experiment(initial=[{"file": "first.h5", "time": 0.05}], **keys))
    np.testing.assert_allclose(again.rho[0], first.rho[1])
    with pytest.raises(aggsim.InputError, match=r"initial.0.file: .*first.h5: it has nothing at"):
        aggsim.run(experiment(initial=[{"file": "first.h5", "time": 0.07}], **keys))


def test_a_species_takes_its_own_column_of_a_time():
    Path("d.csv").write_text("x,rho,rho a,t\n" + "".join(f"{x - 12},99,{x},1\n" for x in LATE))
    found = read_data_file(Path("d.csv"), LINE, Species("a"), Picks({}, 1)).masses(LINE)
    np.testing.assert_array_equal(found, LATE)


def test_blocks_change_neither_the_numbers_nor_the_line_of_a_fault(monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 40)
    between = ["", "\n", "# remark\n", ",,\n"]
    text = "x,y,t\n" + "".join(f'{i}.5,"{-i}",{i % 2}\n{between[i // 3 % 4]}' for i in range(60))
    Path("p.csv").write_text(text)
    found = TextTable(rows.Lines(Path("p.csv")), ["x", "y"]).columns(Picks({}, 1))
    np.testing.assert_array_equal([found["x"] - 0.5, -found["y"]], [range(1, 60, 2)] * 2)
    for fault, cause in (("7,1_0,1", "y is '1_0'"), ("7,inf,1", "y is 'inf'"), ("7,1,1,1", "4 v")):
        Path("p.csv").write_text(f"{text}{fault}\n8,1,1\n")
        with pytest.raises(aggsim.InputError, match=f"line {text.count(chr(10)) + 1}: {cause}"):
            TextTable(rows.Lines(Path("p.csv")), ["x", "y"]).columns(Picks({}, 1))


def test_a_long_table_is_not_held_as_strings(monkeypatch):
    # Small blocks make a small file a long one.
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 2**12, raising=False)
    monkeypatch.setattr(rows, "MAX_MEGABYTES", 1)
    Path("p.csv").write_bytes("\ufeffx,y\r\n".encode() + b"0.12345,0.6789\r\n" * 60_000)
    tracemalloc.start()
    try:
        assert len(TextTable(rows.Lines(Path("p.csv")), ["x", "y"]).columns()["x"]) == 60_000
        assert tracemalloc.get_traced_memory()[1] < 4 * Path("p.csv").stat().st_size
    finally:
        tracemalloc.stop()


def test_the_file_is_blamed_for_its_size(monkeypatch):
    with open("d.csv", "wb") as file:
        file.truncate(10**8 + 1)
    with pytest.raises(aggsim.InputError, match="larger than the limit of 100 MB"):
        read_data_file(Path("d.csv"), LINE, Species("rho"))

    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(np, "loadtxt", exhausted)
    with pytest.raises(aggsim.InputError, match=r"d\.csv: the memory ran out while this file"):
        masses("x\n1\n")
