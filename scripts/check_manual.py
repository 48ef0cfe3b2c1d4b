"""Run every command, config and Python example of the README and the manual, as a reader would.

python scripts/check_manual.py [PAGE...]

A PAGE is a file's name, such as sweeps.md. Each page starts in an empty folder, and its blocks
are taken from top to bottom. A block's language says what is done with it:

    yaml, csv    Saved under the name that the paragraph before gives it, as in "Save this as
                 `a.yaml`". A config that no command of the page names is run.
    sh           Run by bash.
    console      The lines after `$ ` are run, and must print the others. `…` stands for any.
    python, py   Run one after the other, in one process.
    bash         Needs more than aggsim, which a function in STAGES provides.
    text         Only shown.

Nothing may fail, and nothing may warn unless the page means to show that.
"""

import contextlib
import math
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
LANGUAGES = {"yaml", "csv", "sh", "console", "python", "py", "bash", "text"}
MEANT_WARNINGS = {"model-to-fit.md": ["misfit", "undetermined"]}
# The code of this checkout runs, whichever aggsim is installed.
PYTHON = f"PYTHONPATH={shlex.quote(str(ROOT))} {shlex.quote(sys.executable)}"
AGGSIM = f'aggsim() {{ {PYTHON} -m aggsim "$@"; }}\n'
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


class Block(NamedTuple):
    language: str
    text: str
    file: str | None  # the name under which the reader is told to save it


def blocks(page):
    """Return the fenced blocks of a page."""
    found = []
    parts = re.split(r"^```(\w*)\n(.*?)^```", page, flags=re.S | re.M)
    for before, language, text in zip(parts[:-1:3], parts[1::3], parts[2::3], strict=True):
        paragraph = before.rstrip().rpartition("\n\n")[2]
        name = re.search(r"this (?:as|is) `([\w.]+)`", paragraph)
        found.append(Block(language, text, name and name[1]))
    return found


def session(text):
    """Return the commands of a console block, and the lines that they should print."""
    lines = [line for line in text.splitlines() if line not in ("", "…")]
    commands = [line[2:] for line in lines if line.startswith("$ ")]
    return commands, [line for line in lines if not line.startswith("$ ")]


def is_near(shown, printed):
    """An error estimate has two digits at most, and is good to a factor of two."""
    digits = len(re.sub(r"e.*|\D", "", shown).lstrip("0"))
    is_estimate = digits <= 2 and not shown.isdigit()
    return math.isclose(float(shown), float(printed), rel_tol=0.5 if is_estimate else 1e-3)


def is_printed(line, output):
    """Whether the output has this line, with the same words and nearly the same numbers."""
    words = NUMBER.sub("#", line).split()
    return any(
        NUMBER.sub("#", other).split() == words
        and all(map(is_near, NUMBER.findall(line), NUMBER.findall(other)))
        for other in output.splitlines()
    )


def shell(script, folder):
    command = ["bash", "-ec", script]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)


def install(text, folder):
    """Follow the README in a fresh clone and environment. `scripts/test` is left to CI."""
    lines = [line for line in text.splitlines() if not line.startswith("scripts/test")]
    before = [
        "unset PYTHONPATH",
        f"git clone --quiet {shlex.quote(str(ROOT))} clone",
        f"{shlex.quote(sys.executable)} -m venv environment",
        "source environment/bin/activate",
        "cd clone",
    ]
    after = ["test -f demo/out.png", "cd ..", "environment/bin/aggsim examples"]
    return shell("\n".join(before + lines + after), folder)


def slurm(text, folder):
    """Run the first task of the job script, with an `srun` that just starts its command."""
    return shell(AGGSIM + 'srun() { "$@"; }\nSLURM_ARRAY_TASK_ID=0\n' + text, folder)


def dask(text, folder):
    """Start the scheduler and the workers on this machine alone, and run the sweep on them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    text = text.replace("HOST:8786", f"127.0.0.1:{port}").replace("/shared/", "shared/")
    scheduler, worker, sweep = text.splitlines()
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with contextlib.ExitStack() as stack:
        for line, flags in [(scheduler, ["--port", str(port)]), (worker, [])]:
            command = [sys.executable, "-m", *shlex.split(line, comments=True), *local, *flags]
            process = subprocess.Popen(
                command, cwd=folder, env=environment, stderr=subprocess.DEVNULL
            )
            stack.enter_context(process)
            stack.callback(process.terminate)
        return shell(AGGSIM + sweep, folder)


# By how a `bash` block starts.
STAGES = {"pip install": install, "#!/bin/bash\n#SBATCH": slurm, "dask scheduler": dask}


def follow(page, folder):
    """Do what a page says, and yield what is wrong with it."""
    found = blocks(page.read_text())
    commands = "".join(block.text for block in found if block.language in ("sh", "console"))
    done = []
    for number, (language, text, file) in enumerate(found):
        if language in ("yaml", "csv"):
            file = file or f"block_{number}.{language}"
            (folder / file).write_text(text)
            if language == "yaml" and file not in commands:
                done.append(shell(f"{AGGSIM}aggsim run {file}", folder))
        elif language == "sh":
            done.append(shell(AGGSIM + text, folder))
        elif language == "console":
            lines, shown = session(text)
            done.append(shell(AGGSIM + "\n".join(lines), folder))
            if missing := [line for line in shown if not is_printed(line, done[-1].stdout)]:
                yield f"shows {missing}, but the output is\n{done[-1].stdout}"
        elif language == "bash":
            (stage,) = (stage for start, stage in STAGES.items() if text.startswith(start))
            done.append(stage(text, folder))
    if code := "".join(block.text for block in found if block.language in ("python", "py")):
        (folder / "examples.py").write_text(code)
        done.append(shell(f"{PYTHON} examples.py", folder))
    errors = "".join(process.stderr for process in done)
    if re.findall(r"\[([a-z-]+)\]$", errors, re.M) != MEANT_WARNINGS.get(page.name, []):
        yield f"does not warn as it should:\n{errors}"


def main(names):
    if unknown := set(names) - {page.name for page in PAGES}:
        sys.exit(f"No such page: {', '.join(sorted(unknown))}")
    failed = False
    for page in PAGES:
        if names and page.name not in names:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            try:
                faults = list(follow(page, Path(scratch)))
            except subprocess.CalledProcessError as error:
                faults = [f"fails in\n{error.cmd[-1].removeprefix(AGGSIM)}\n{error.stderr}"]
        for fault in faults or ["works"]:
            print(page.relative_to(ROOT), fault, flush=True)
        failed |= bool(faults)
    sys.exit(int(failed))


if __name__ == "__main__":
    main(sys.argv[1:])
