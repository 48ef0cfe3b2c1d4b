import csv
import inspect
import json
import math
import re
import shlex
from pathlib import Path

import pytest
import yaml

import aggsim
from aggsim.cli import main
from aggsim.config.examples import examples
from aggsim.config.schema import json_schema
from aggsim.errors import WARNING_NAMES
from aggsim.studies.accuracy import tolerance
from scripts import check_manual
from tests.depth import long
from tests.helpers import ROOT, cli, experiment

PAGES = {page.name: page for page in check_manual.PAGES}


def blocks(name, language):
    found = check_manual.blocks(PAGES[name].read_text())
    return [block.text for block in found if block.language == language]


def prose(name):
    return re.sub(r"^```.*?^```", "", PAGES[name].read_text(), flags=re.S | re.M)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "yaml")])
def test_configs_are_valid(name):
    for language, text, file in check_manual.blocks(PAGES[name].read_text()):
        if language == "csv":
            Path(file).write_text(text)
        if language == "yaml":
            Path("c.yaml").write_text(text)
            assert cli("run", "c.yaml", "--check").stderr == ""


def test_the_script_knows_what_to_do_with_every_block():
    assert len(PAGES) == len(check_manual.PAGES)
    for page in PAGES.values():
        for language, text, _ in check_manual.blocks(page.read_text()):
            assert language in check_manual.LANGUAGES, text
            assert language != "bash" or text.startswith(tuple(check_manual.STAGES)), text


@pytest.mark.parametrize(
    ("shown", "is_right"),
    [
        ("error about 3e-06 in d1, R 0.83146", True),
        ("error about 3e-05 in d1, R 0.83146", False),
        ("error about 3e-06 in d1, R 0.84146", False),
        ("error below 3e-06 in d1, R 0.83146", False),
    ],
)
def test_the_script_notices_output_that_has_changed(shown, is_right):
    assert check_manual.is_printed(shown, "a\nerror   about 2.8e-06 in d1, R 0.831462") is is_right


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
    monkeypatch.setattr(
        tolerance, "MIN_ANNOUNCED_SECONDS", math.inf
    )  # the forecast goes by the clock
    printed = follow("first-experiment.md", "groups.yaml")
    assert check_manual.is_printed(*blocks("first-experiment.md", "text"), printed)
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


# The example on the page about extending is a file of the package, and has a test of its own.
@pytest.mark.parametrize(
    "code",
    [block for name in PAGES if name != "extending.md" for block in blocks(name, "python")],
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
    assert {word for word in words(json_schema()) if not word.isdigit()} - set(
        WARNING_NAMES
    ) <= set(re.findall(r"[\w-]+", code))


@pytest.mark.parametrize("name", main.commands)
def test_every_command_and_flag_is_documented(name):
    section = PAGES["commands.md"].read_text().split(f"## aggsim {name}")[1].split("\n## ")[0]
    flags = {
        flag for option in main.commands[name].params for flag in option.opts if flag[0] == "-"
    }
    assert flags <= set(re.findall(r"(?<=`)-[\w-]+", section))


def test_every_example_is_in_the_manual():
    text = "".join(PAGES[f"{name}.md"].read_text() for name in ("gallery", "paper"))
    assert [name for name in examples() if f"`{name}`" not in text] == []


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for link in re.findall(r"\]\((?!https://)(.*?)\)", prose(name)):
        path, _, anchor = link.partition("#")
        target = PAGES[name].parent / (path or name)
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", prose(target.name), re.M)
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, link


def test_the_index_and_the_readme_list_every_page():
    for name in PAGES.keys() - {"README.md", "index.md"}:
        path = PAGES[name].relative_to(ROOT / "docs")
        assert f"({path})" in prose("index.md")
        assert f"(docs/{path})" in prose("README.md")


def test_the_code_names_only_pages_that_exist():
    for folder in ("aggsim", "configs", "scripts", "tests"):
        for file in [*(ROOT / folder).rglob("*.py"), *(ROOT / folder).rglob("*.yaml")]:
            for path in re.findall(r"docs/[\w/-]+\.md", file.read_text()):
                assert (ROOT / path).exists(), file


@pytest.mark.parametrize("name", PAGES)
def test_commands_within_sentences_exist(name):
    for command, rest in re.findall(r"`aggsim ([a-z]+)([^`]*)`", prose(name)):
        flags = {flag for option in main.commands[command].params for flag in option.opts}
        assert set(re.findall(r" (--?[a-z][\w-]*)", rest)) <= flags, command + rest
    for script in re.findall(r"`(?:python (?:-m )?)?scripts[/.]([\w-]+)", prose(name)):
        assert script in {path.stem for path in (ROOT / "scripts").iterdir()}


def test_a_precise_figure_stands_on_one_page():
    """A figure that stands twice is sooner or later corrected once."""
    pages = {}
    for name in PAGES:
        text = re.sub(r"\[arXiv.*?\)", "", prose(name))
        for figure in set(re.findall(r"\d+[.,]\d+", text)):
            if len(re.sub(r"\D", "", figure).strip("0")) >= 4:
                pages.setdefault(figure, []).append(name)
    assert pages
    assert {figure: names for figure, names in pages.items() if len(names) > 1} == {}


def test_the_readmes_experiment_needs_no_scheme_and_does_not_warn():
    Path("ring.yaml").write_text(config := blocks("README.md", "yaml")[0])
    commands, shown = check_manual.session(blocks("README.md", "console")[0])
    results = [cli(*shlex.split(command)[1:]) for command in commands]
    assert [result.stderr for result in results] == ["", ""]
    printed = "".join(result.stdout for result in results)
    assert [line for line in shown if not check_manual.is_printed(line, printed)] == []
    scheme = json.loads(cli("info", "ring.h5", "--json").stdout)["scheme"]
    assert not yaml.safe_load(config).keys() & {"scheme", *scheme}
