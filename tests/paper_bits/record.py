"""Run the cases in portable arithmetic, print their digests, and save their arrays to a file.

`digests.json` is this output for release 1.2. After adding a case, record it with that release:

    git worktree add ../release 6d50b86
    PYTHONPATH=../release:. python -P -m tests.paper_bits.record > tests/paper_bits/digests.json
"""

import hashlib
import json
import sys
import warnings

import numpy as np

from tests.paper_bits import portable
from tests.paper_bits.cases import CASES


def arrays_of(config):
    import aggsim

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aggsim.AggsimWarning)
        result = aggsim.run(config)
    snapshots = {f"snapshots of {name}": rho for name, rho in result.species.items()}
    return {"snapshot times": result.t} | snapshots | result.history


def digest(array):
    # Which zero `min` and `max` return depends on the CPU. Adding 0 turns −0 into +0.
    values = (np.asarray(array, float) + 0.0).astype("<f8")
    return hashlib.sha256(values.tobytes()).hexdigest()[:8]


def main(file=None):
    portable.install()
    runs = {case: arrays_of(config) for case, config in CASES.items()}
    lines = [
        f'"{case}": {json.dumps({name: digest(array) for name, array in arrays.items()})}'
        for case, arrays in runs.items()
    ]
    print("{", ",\n".join(lines), "}", sep="\n")
    if file:
        np.savez(
            file, **{f"{case}/{name}": runs[case][name] for case in runs for name in runs[case]}
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
