import csv
import io
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import aggsim
from scripts.published import PUBLISHED
from tests.depth import long, long_case
from tests.helpers import array_term, cli, experiment, slope, write_config

HOSTILE = 'a$b_c^2 & 50% #1 {x} \\input{/none} ~ <|> "q", é ρ² 漢 [1]\n\\end{table}'


def assert_published(name, rows, tolerance):
    assert rows
    for row in rows:
        assert row["error"] == pytest.approx(
            PUBLISHED[name][row["scheme"], row["cells"]], rel=tolerance
        ), row


def test_the_bare_command_gives_table_1():
    table = json.loads(cli("convergence", "--format", "json").stdout)
    assert (table["metric"], len(table["rows"])) == ("d1", 24)
    assert list(table["rows"][0]) == ["scheme", "cells", "error", "order", "seconds"]
    assert_published("table1", table["rows"], 0.02)


@pytest.mark.parametrize(
    ("name", "cells", "tolerance"),
    [
        long_case("table2", [32, 64, 128], 0.03),
        ("table3_left", [64, 128, 256], 0.03),
        ("table3_right", [64, 128, 256], 0.17),
        long_case("table4", [32, 64], 0.04),
    ],
)
def test_coarse_rows_of_the_other_1d_tables(name, cells, tolerance):
    assert_published(name, aggsim.convergence(name, cells=cells), tolerance)


def test_coarse_rows_of_table_5():
    # A reference only 4 times finer hides a quarter of a first-order error, and 1/16 at order 2.
    rows = aggsim.convergence(
        "table5", cells=[32, 64, 128], overrides={"convergence.reference.cells": 512}
    )
    for coarse, fine in zip(rows[1::3], rows[2::3], strict=True):
        order = int(fine["scheme"][-1])
        whole = fine["error"] * (1 - 16.0**-order) / (1 - 4.0**-order)
        assert whole == pytest.approx(PUBLISHED["table5"][fine["scheme"], 128], rel=0.12)
        assert fine["lower"] < fine["error"] < fine["upper"]
        assert order == 1 or coarse["order"] < fine["order"]


@long
def test_slopes_of_the_rate_figure():
    rows = aggsim.convergence("rate", cells=[64, 128, 256, 512])
    for part, expected in [(rows[:4], 0.52), (rows[4:8], 0.62), (rows[8:], 0.69)]:
        assert slope(*np.array([(r["cells"], r["error"]) for r in part]).T) == pytest.approx(
            expected, abs=0.05
        )


@pytest.mark.parametrize("metric", ["d1", "l1"])
def test_grids_need_not_divide_or_double(metric):
    spec = experiment(potential="x^2", convergence={"reference": {"cells": 1999}})
    rows = aggsim.convergence(spec, cells=[101, 150, 233], metric=metric)
    exact = {"convergence.reference": {"density": "exp(-30*(x*exp(2*t))^2)"}}
    truth = aggsim.convergence(spec, cells=[101, 150, 233], metric=metric, overrides=exact)
    assert [row["error"] for row in rows] == pytest.approx(
        [row["error"] for row in truth], rel=0.02
    )
    assert rows[2]["order"] == pytest.approx(
        np.log(rows[1]["error"] / rows[2]["error"]) / np.log(233 / 150)
    )


def test_an_array_serves_every_grid_of_the_ladder():
    rows = aggsim.convergence(experiment(cells=128, initial=array_term(np.hanning(128) ** 6)))
    assert [row["cells"] for row in rows] == [16, 32, 64, 128]
    assert rows[-1]["order"] > 1.5


def test_round_off_has_no_order():
    rows = aggsim.convergence(experiment(potential=0, initial="1"), cells=[30, 70])
    assert rows[1]["error"] < 1e-13
    assert rows[1]["order"] is None


def test_workers_give_the_same_table():
    flags = ["--cells", "16,32", "--format", "markdown"]
    assert cli("convergence", *flags, "-j", 2).stdout == cli("convergence", *flags).stdout


def table(form, *flags):
    config = write_config(title=HOSTILE)
    return cli(
        "convergence", config, "--cells=24,32", "--schemes=lxf2,upwind1", "--format", form, *flags
    ).stdout


def test_csv_json_and_text_agree_whatever_the_title():
    parsed = json.loads(table("json", "--plot", "errors.svg"))
    assert parsed["title"] == HOSTILE
    errors = [row["error"] for row in parsed["rows"]]
    assert [float(row["error"]) for row in csv.DictReader(io.StringIO(table("csv")))] == errors
    for form in ("text", "markdown", "latex"):
        assert all(f"{error:.2e}" in table(form) for error in errors)
    assert "order 2" in Path("errors.svg").read_text()


def test_latex_holds_no_live_command_of_the_title():
    caption = table("latex").split("\\caption")[1]
    assert r"a\$b\_c\textasciicircum{}2 \& 50\% \#1 \{x\} \textbackslash{}input" in caption
    assert caption.isascii()
    assert caption.count("\\end{table}") == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles():
    Path("t.tex").write_text(
        r"\documentclass{article}\begin{document}" + table("latex") + r"\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "t.tex"], check=True)
    assert Path("t.pdf").stat().st_size > 1000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cells", "32,x"], "--cells: convergence.cells.1"),
        (["--schemes", "lxf3"], "did you mean lxf"),
        (["--plot", "p.jpg"], "must end in"),
        (["-o", "."], "is a folder"),
        (["table5", "--metric", "d2"], "--metric: convergence.metric: d2 is for 1D"),
    ],
)
def test_bad_flags(flags, message):
    assert message in cli("convergence", *flags, status=2).stderr
