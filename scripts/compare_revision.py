"""Compare this checkout with another revision on every shipped config, on small grids.

    python scripts/compare_revision.py                  # all three variants, against release 1.2
    python scripts/compare_revision.py --only paper     # the bits of the paper's scheme alone
    python scripts/compare_revision.py ring spots --revision main

With `scheme: paper` the snapshots and the history must have equal bits. With the config's own
scheme, and with `scheme: auto`, the distance between the two results must be within the error that
the other revision estimates. Both are printed as fractions of mass × spread.

The other revision and its results are cached in the temporary folder.
"""

import argparse
import hashlib
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import yaml

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "6d50b86"
VARIANTS = {
    "paper": {"scheme": "paper", "agents": "off"},
    "own": {},
    "auto": {"scheme": "auto", "agents": "off"},
}
# By dimension. The counts differ between the axes and are not powers of two.
CELLS = {1: [60], 2: [28, 24], 3: [20, 18, 16]}
# A run lasts for half the config's final time, and at most this long.
LONGEST_TIME = 0.5
# The same for the configs that take hundreds of explicit steps.
SHORTER_TIMES = dict.fromkeys(
    ("broken_ring", "cell_sorting", "double_well", "first_passage", "phase_transition", "spots"),
    0.1,
) | {"keller_segel_elliptic": 0.05, "keller_segel_parabolic": 0.02}


def reduced(name, variant):
    """Return a shipped config with fewer cells and a shorter time."""
    config = yaml.safe_load((ROOT / "configs" / f"{name}.yaml").read_text())
    config.pop("convergence", None)
    config["grid"]["cells"] = CELLS[np.size(config["grid"]["domain"]) // 2]
    longest = SHORTER_TIMES.get(name, LONGEST_TIME)
    config["final_time"] = f"min(({config['final_time']})/2, {longest})"
    return config | {"output": {"snapshots": 5}} | VARIANTS[variant]


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout


def unpacked(revision):
    """Return a folder that holds the package as it is in a revision."""
    commit = git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    cache = Path(tempfile.gettempdir(), f"aggsim-revisions-{os.getuid()}")
    cache.mkdir(mode=0o700, exist_ok=True)
    if cache.stat().st_uid != os.getuid():
        raise SystemExit(f"{cache} belongs to another user; set TMPDIR to a folder of your own")
    if not (cache / commit).exists():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            archive = git("archive", "--prefix=tree/", commit, "aggsim", "configs")
            subprocess.run(["tar", "-xC", scratch], input=archive, check=True)
            if not (cache / commit).exists():  # Another process may have been quicker.
                Path(scratch, "tree").rename(cache / commit)
    return cache / commit


def environment():
    """Return what the bits of a result depend on, apart from the code and the config."""
    packages = sorted(f"{one.name} {one.version}" for one in importlib.metadata.distributions())
    settings = [os.environ.get(name) for name in ("AGGSIM_FFT", "NPY_DISABLE_CPU_FEATURES")]
    return [sys.version, platform.node(), packages, settings]


def run_in(tree, jobs):
    """Run jobs, each a config, whether to estimate its error, and a file, with another aggsim."""
    variables = os.environ | {"PYTHONPATH": str(tree)}
    command = [sys.executable, "-P", __file__, "--worker"]
    subprocess.run(command, input=json.dumps(jobs), text=True, env=variables, check=True)


def work():
    """Run the jobs on standard input. One that fails leaves its message in place of the result."""
    import aggsim
    from aggsim.errors import InputError, RunError

    for config, estimate, file in json.load(sys.stdin):
        with tempfile.TemporaryDirectory(dir=Path(file).parent) as scratch:
            made = Path(scratch, "result.h5")
            try:
                aggsim.run(config, made, estimate=estimate, threads=1)
            except (InputError, RunError) as error:
                made.write_text(f"{type(error).__name__}: {error}")
            made.replace(file)


def failure(file):
    """Return the message of a run that failed, or None."""
    content = Path(file).read_bytes()
    return None if content.startswith(b"\x89HDF") else content.decode()


def changed_arrays(old, new):
    """Return the names of the old result's arrays that have other bits in the new one."""
    before, after = (
        {"snapshot times": one.t}
        | {f"snapshots of {name}": array for name, array in (one.species | one.fields).items()}
        | one.history
        for one in (old, new)
    )
    return [
        name
        for name, array in before.items()
        if name not in after or array.tobytes() != after[name].tobytes()
    ]


def compared(variant, old_file, new_file):
    """Return whether two results agree, and a description."""
    import aggsim

    old_failure, new_failure = failure(old_file), failure(new_file)
    if old_failure or new_failure:
        # Such a case compares nothing, so it never passes.
        return False, f"before: {old_failure or 'ran'}; now: {new_failure or 'ran'}"
    old, new = aggsim.load(old_file), aggsim.load(new_file)
    if not (changed := changed_arrays(old, new)):
        return True, f"equal bits in {old.steps} steps"
    if variant == "paper":
        return False, f"other bits in {', '.join(changed)}"
    if old.error_share is None or any(old.signed.values()):
        difference = np.abs(new.rho[-1] - old.rho[-1]).sum() / np.abs(old.rho[-1]).sum()
        return difference < 1e-9, f"differs by {difference:.1e} in L1, with no estimate in d1"
    difference = aggsim.distance(old, new) * old.error_share / old.error_estimate
    text = f"differs by {difference:.1e}, estimated error {old.error_share:.1e}"
    return difference <= old.error_share, text


def main():
    shipped = sorted(path.stem for path in (ROOT / "configs").glob("*.yaml"))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("configs", nargs="*", default=shipped, help="names; by default all")
    parser.add_argument("--revision", default=RELEASE)
    parser.add_argument("--only", choices=VARIANTS, action="append", help="may be repeated")
    options = parser.parse_args()
    if unknown := set(options.configs) - set(shipped):
        parser.error(f"there is no config {', '.join(sorted(unknown))}")

    tree, context = unpacked(options.revision), environment()
    cases = [(name, variant) for variant in options.only or VARIANTS for name in options.configs]
    with tempfile.TemporaryDirectory() as scratch:
        old_jobs, new_jobs = [], []
        for name, variant in cases:
            config, estimate = reduced(name, variant), variant != "paper"
            key = hashlib.sha256(json.dumps([config, estimate, context]).encode()).hexdigest()[:16]
            old_jobs.append((config, estimate, f"{tree}/{name}-{key}.h5"))
            new_jobs.append((config, False, f"{scratch}/{name}-{variant}.h5"))
        run_in(tree, [job for job in old_jobs if not Path(job[-1]).exists()])
        run_in(ROOT, new_jobs)
        sys.path.insert(0, str(ROOT))
        failed = 0
        for (name, variant), old, new in zip(cases, old_jobs, new_jobs, strict=True):
            agrees, text = compared(variant, old[-1], new[-1])
            failed += not agrees
            print(f"{'ok' if agrees else 'FAIL':4}  {variant:5}  {name:26}  {text}")
    print(f"{len(cases) - failed} of {len(cases)} runs agree with {options.revision}")
    return bool(failed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Coarse grids draw many of aggsim's warnings.
    sys.exit(work() if sys.argv[1:] == ["--worker"] else main())
