import io
from pathlib import Path

import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.datafiles.columns import TextTable
from aggsim.datafiles.measurements import TextMeasurements
from aggsim.datafiles.rows import Lines
from tests.helpers import write_config


def read(text, required=("x", "y"), encoding="utf-8"):
    Path("p.csv").write_bytes(text.encode(encoding))
    table = TextTable(Lines(Path("p.csv")), required, ["weight"])
    return {name: list(column) for name, column in table.columns().items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0.5,-1\n2,0.25\n",
        "0.5,-1\r\n2,0.25",
        "Y, X\n-1, 0.5\n0.25, 2\n",
        "x;y\n0,5;-1\n2;0,25\n",
        "sep=;\n0,5;−1\n2;2,5E-1\n",
        'x,y\n"0,5","-1"\n"2","0,25"\n',
        "x\ty\n0,5\t-1\n2\t0,25\n",
        "# x y\n0.5  -1\n2    0.25\n",
        "# y,x\n-1,0.5\n0.25,2\n",
        "2024 survey, site 5\n\nx,y,\n,,\n0.5,-1,\n\n2,0.25,\n,,\n",
        "Bird positions\n0.5,-1\n2,0.25\n",
        ",x,y\n0,0.5,-1\n1,2,0.25\n",
        ",0,1\n0,0.5,-1.0\n1,2.0,0.25\n",
        ",Unnamed: 0,x,y\n0,0,0.5,-1\n1,1,2,0.25\n",
        '"# y","x"\n-1,0.5\n0.25,2\n',
        "# y x\n-1,0.5\n0.25,2\n",
        "# y, x\n-1 0.5\n0.25 2\n",
        "y x\n-1;0,5\n0,25;2\n",
        "# Birds\n# columns: y [m]  x (m)\n# seen in May\n-1 0.5\n0.25 2\n",
        "# x values\ny,x\n-1,0.5\n0.25,2\n",
        "x,y\n(m),-\n0.5,-1\n2,0.25\n",
        "y,x\n# x values\n-1,0.5\n0.25,2\n",
        "# Bird positions\n# seen from x = 0, in May\n0.5,-1\n2,0.25\n",
        "% y x\n -1.0D+00 5.0D-01\n 2.5D-01 2.0D+00\n",
    ],
)
def test_forms_of_one_table(text, encoding):
    assert read(text, encoding=encoding) == {"x": [0.5, 2], "y": [-1, 0.25]}


def test_a_legacy_code_page_is_read():
    with pytest.warns(aggsim.AggsimWarning, match="Windows-1252"):
        assert read("Vögel\nx;y\n1;2\n", encoding="cp1252") == {"x": [1], "y": [2]}


def test_other_columns_are_skipped_with_a_warning():
    with pytest.warns(aggsim.AggsimWarning, match="not using 'name', 'remarks'"):
        table = read("name,x,y,remarks\na,1,2,mass\nx,3,4,\nc,5,6,far; away\n")
    assert table == {"x": [1, 3, 5], "y": [2, 4, 6]}


@pytest.mark.parametrize("header", ["# y,x,size", "# y x size", "#y;x;size"])
@pytest.mark.parametrize("row", ["0.5,-0.25,3", "0.5 -0.25 3"])
def test_a_header_behind_a_hash_may_have_other_columns(header, row):
    with pytest.warns(aggsim.AggsimWarning, match="not using 'size'"):
        assert read(f"{header}\n{row}\n") == {"y": [0.5], "x": [-0.25]}


@pytest.mark.parametrize("text", ["x,y\n0,1\n2.0,0.5\n", "0,1\n2,0.5\n2.5,0.5\n", "0 1\n2.0 0.5"])
def test_a_first_point_may_look_like_column_numbers(text):
    assert read(text)["x"][:2] == [0, 2]


@pytest.mark.parametrize("text", ["# lat lon\n1 2\n", "0,0.5,0.5\n1,0.5,0.5\n2,0.5,0.5\n"])
def test_a_doubtful_reading_is_stated(text):
    with pytest.warns(aggsim.AggsimWarning, match="read as x, y"):
        read(text)


def test_a_config_comes_from_standard_input(monkeypatch):
    text = Path(write_config(mass=3)).read_text()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode("utf-16"))))
    spec = load_spec("-")
    assert (spec.keys.mass, spec.output_path) == (3, Path("experiment.h5"))


def test_a_header_settles_what_a_comma_means():
    assert read("x\n0,5\n1\n", ["x"]) == {"x": [0.5, 1]}
    assert read("x,weight\n0,5\n1,2\n", ["x"]) == {"x": [0, 1], "weight": [5, 2]}
    with pytest.raises(aggsim.InputError, match="'0,5' may be one number or two; add a header"):
        read("0,5\n1,2\n", ["x"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("x,y\n", "no rows of numbers"),
        ("x,y\n1,2\n3\n", "line 3: 1 value"),
        ("1,oops\n3,4\n", "line 1: y is 'oops'"),
        ("O.5,1\n3,4\n", "line 1: the header has no column x"),
        ("x,y\n1,nan\n", "line 2: y is 'nan', not a finite number"),
        ("x,y\n#DIV/0!,1\n1,2\n", "line 2: x is '#DIV/0!'"),
        ("x,y\n,1\n1,2\n", "line 2: x is ''"),
        ("lat,lon\n1,2\n", "line 1: the header has no column x"),
        ("# lat,lon\n1,2\n", "line 1: the header has no column x"),
        (",0\n0.5,1.0\n1.5,2.0\n", "the first does not just count the rows"),
        ("# x weight\n1,2\n", "has no column y"),
        ("0,1\n-0.25,0.5\n-0.5,0.25\n", "line 1: '0,1' may be data, or the column numbers"),
        ("x,x\n1,2\n", "appears twice"),
        ("x,weight\n1,2\n", "has no column y"),
        ("0,5,1,5\n", "4 column"),
        ("x;y\n1.234;0,5\n", "one decimal mark"),
    ],
)
def test_what_is_unclear_gets_a_message(text, message):
    with pytest.raises(aggsim.InputError, match=message):
        read(text)


def test_a_table_of_measurements_has_one_title_for_each_column():
    Path("data.csv").write_text("t,mass\n0,1\n1,2\n2,3\n")
    assert TextMeasurements(Path("data.csv"), ["t", "mass"]).titles == ["t", "mass"]
