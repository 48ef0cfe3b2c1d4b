"""Where aggsim or its workers cannot start, one message says why."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.depth import long_case
from tests.helpers import write_config

FIT = "fit('config.yaml', {'t': [1, 2, 3], 'm': [3, 2, 1]}, ['a', 'b'], 'out', jobs=2)"
SWEEP = "sweep('config.yaml', {'parameters.a': [1, 2, 3]}, 'out', jobs=2)"


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


@pytest.mark.parametrize(
    ("call", "source", "cause"),
    [
        (SWEEP, "script.py", "__main__"),
        long_case(FIT, "script.py", "__main__"),
        long_case(SWEEP, "-", "<stdin> is no file"),
    ],
)
def test_a_script_that_workers_cannot_import_gets_one_message(call, source, cause):
    keys = {"parameters": {"a": 1, "b": 1}, "reaction": "b - a*rho", "potential": None}
    write_config(cells=4, initial=1, mass=1, measures={"m": "integral(rho)"}, **keys)
    script = f"import aggsim\ntry: aggsim.{call}\nexcept aggsim.RunError as error: print(error)\n"
    Path("script.py").write_text(script)
    done = python(source, input=script)
    assert (done.stderr, done.stdout.count("\n")) == ("", 1)
    assert done.stdout.startswith("the worker processes cannot start")
    assert cause in done.stdout
    assert not Path("out").exists()


@pytest.mark.parametrize("program", [r"C:\Python\Scripts\aggsim.exe", "-m", "script.py"])
def test_native_windows_gets_one_message(program):
    setup = (
        f"sys.platform, sys.modules['fcntl'], sys.argv = 'win32', None, [{program!r}, '--version']"
    )
    lines = python("-c", f"import sys; {setup}; import aggsim.cli").stderr.splitlines()
    assert "WSL" in lines[-1]
    assert lines[-1].startswith("ImportError") if program == "script.py" else len(lines) == 1
