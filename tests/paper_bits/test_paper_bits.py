"""`scheme: paper` keeps the bits of release 1.2, in its snapshots and its history."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.helpers import ROOT
from tests.paper_bits.cases import CASES
from tests.paper_bits.record import arrays_of

RELEASED = json.loads(Path(__file__).with_name("digests.json").read_text())


def test_the_papers_scheme_keeps_its_released_bits(tmp_path):
    # The substitutes must be in place before aggsim is imported, and must reach no other test.
    file = tmp_path / "portable.npz"
    command = [sys.executable, "-m", "tests.paper_bits.record", file]
    process = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True)
    found = json.loads(process.stdout)
    assert found.keys() == RELEASED.keys()
    changed = [
        f"{case}: {', '.join(names)}"
        for case, digests in RELEASED.items()
        if (names := [name for name in digests if found[case].get(name) != digests[name]])
    ]
    assert not changed, "\n".join(["these arrays have changed", *changed])

    # The machine's own libraries give the same results up to rounding.
    with np.load(file) as portable:
        for case, config in CASES.items():
            for name, array in arrays_of(config).items():
                key = f"{case}/{name}"
                np.testing.assert_allclose(array, portable[key], 1e-10, 1e-12, err_msg=key)
