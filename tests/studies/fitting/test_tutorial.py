"""The commands of the tutorial do what its text says."""

import json
import re
import shlex
from pathlib import Path

import pytest

from aggsim.config.examples import examples
from scripts.made_up_data import BACTERIA
from tests.depth import long
from tests.helpers import cli
from tests.test_docs import blocks


@long
def test_the_biologists_tutorial_works_as_written():
    page = "model-to-fit.md"
    Path("bacteria.yaml").write_text(config := blocks(page, "yaml")[0])
    assert examples()["bacteria"].read_text().endswith(config)
    printed, warned = "", []
    for line in "".join(blocks(page, "sh")).splitlines():
        command, _, target = line.partition(" > ")
        result = cli(*shlex.split(command)[1:])
        if target:
            Path(target).write_text(result.stdout)
        printed += result.stdout
        warned += re.findall(r"\[([\w-]+)\]$", result.stderr, re.M)
    assert warned == ["misfit", "undetermined"]
    table, summary = blocks(page, "text")
    assert table in printed
    found = json.loads(Path("fitted/fit.json").read_text())["parameters"]
    for line, (name, truth) in zip(summary.splitlines(), BACTERIA.items(), strict=True):
        shown = [float(number) for number in re.findall(r"\d+\.\d+", line)]
        assert list(found[name].values()) == pytest.approx(shown, rel=5e-3)
        assert found[name]["low"] < truth < found[name]["high"]
