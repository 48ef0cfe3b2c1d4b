import csv
import inspect
import math
import re
import shlex
from pathlib import Path

import pytest

import aggsim
from aggsim.cli import main
from aggsim.config.examples import examples
from aggsim.config.schema import json_schema
from aggsim.errors import WARNINGS
from aggsim.studies.accuracy import tolerance
from tests.depth import long
from tests.helpers import ROOT, cli, experiment

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(), re.S | re.M)


@pytest.mark.parametrize("config", [block for name in PAGES for block in blocks(name, "yaml")])
def test_configs_are_valid(config):
    Path("c.yaml").write_text(config)
    assert cli("run", "c.yaml", "--check").stderr == ""


def follow(page, config):
    """What the page's commands print. None may warn."""
    Path(config).write_text(blocks(page, "yaml")[0])
    printed = ""
    for line in "".join(blocks(page, "sh")).splitlines():
        result = cli(*shlex.split(line)[1:])
        assert result.stderr == "", line
        printed += result.stdout
    return printed


def test_the_first_experiment_works_as_written(monkeypatch):
    monkeypatch.setattr(tolerance, "LONG_SECONDS", math.inf)  # the forecast goes by the clock
    follow("first-experiment.md", "groups.yaml")
    assert aggsim.load("fine.h5").error_estimate < aggsim.load("groups.h5").error_estimate


@long
def test_the_rods_line_up_beyond_their_threshold():
    threshold = 3 * math.pi / 2
    assert f"parameters.lambda = {threshold:.6g}." in follow("paper-to-figure.md", "rods.yaml")
    with open("rods/branches.csv") as file:
        stable = [row for row in csv.DictReader(file) if row["stable"] == "yes"]
    order = {float(row["value"]): float(row["S"]) for row in stable}
    assert min(order) < threshold < max(order)
    assert all(s < 1e-6 for crowding, s in order.items() if crowding < threshold)
    assert all(s > 0.3 for crowding, s in order.items() if crowding > 5)


def test_the_changelog_starts_with_this_version():
    assert re.search(r"^## (.*)", PAGES["changelog.md"].read_text(), re.M)[1] == aggsim.__version__


def test_every_python_function_is_documented_with_its_arguments():
    listed = dict(re.findall(r"^\| `(\w+)\((.*?)\)`", PAGES["python.md"].read_text(), re.M))
    for name in filter(str.islower, aggsim.__all__):
        arguments = re.findall(r"(?:^|, )(\w+)", listed[name])
        assert arguments == list(inspect.signature(getattr(aggsim, name)).parameters), name


# The example on the architecture page is a file of the package, and has a test of its own.
@pytest.mark.parametrize(
    "code",
    [block for name in PAGES if name != "architecture.md" for block in blocks(name, "python")],
)
def test_python_examples_run(code, capsys):
    aggsim.run(experiment(), "out.h5")
    exec(code, {})
    assert capsys.readouterr().out


def words(schema):
    """Every key and every choice."""
    if isinstance(schema, dict):
        yield from schema.get("properties", ())
        yield from map(str, schema.get("enum", ()))
        schema = list(schema.values())
    for part in schema if isinstance(schema, list) else ():
        yield from words(part)


def test_every_key_and_choice_is_documented():
    code = " ".join(re.findall(r"`([^`\n]+)`", PAGES["keys.md"].read_text()))
    assert {word for word in words(json_schema()) if not word.isdigit()} - set(WARNINGS) <= set(
        re.findall(r"[\w-]+", code)
    )


@pytest.mark.parametrize("name", main.commands)
def test_every_command_and_flag_is_documented(name):
    section = PAGES["commands.md"].read_text().split(f"## aggsim {name}")[1].split("\n## ")[0]
    flags = {
        flag for option in main.commands[name].params for flag in option.opts if flag[0] == "-"
    }
    assert flags <= set(re.findall(r"(?<=`)-[\w-]+", section))


def test_every_example_is_in_the_manual():
    text = "".join(PAGES[f"{name}.md"].read_text() for name in ("gallery", "models", "paper"))
    assert [name for name in examples() if f"`{name}`" not in text] == []


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", PAGES[name].read_text()):
        target = PAGES[name].parent / (path or name)
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
    assert name == "README.md" or f"docs/{name}" in PAGES["README.md"].read_text()


@long
def test_the_readmes_experiment_does_not_warn():
    Path("ring.yaml").write_text(blocks("README.md", "yaml")[0])
    assert cli("run", "ring.yaml").stderr == ""
