"""Does any config end in a traceback or a hang? Puts random ones through every command.

    python -m scripts.fuzz [--seed N] [--count N] [--limit SECONDS] [--only COMMAND] [--keep FOLDER]

A command must end with a result or a message, within the limit. Config number N is the same for
any count, so `--seed N --count 1 --keep FOLDER` repeats a finding, and leaves its files there.
"""

import argparse
import collections
import contextlib
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import yaml
from click.testing import CliRunner

from aggsim.cli import main as command_line
from aggsim.errors import AggsimError
from aggsim.workers.tasks import try_task
from scripts.fuzzing.commands import CONFIG, command_lines
from scripts.fuzzing.configs import RandomConfig

# The CPU seconds after which a command on a few cells counts as hanging.
TIME_LIMIT = 20
# A deadlock takes no CPU time, so the clock on the wall has a limit too, this many times longer.
WALL_CLOCK_FACTOR = 20
# The figure that a study adds to its folder takes longer than the study, so it is drawn for one
# config in so many. `aggsim plot` always draws.
DRAW_EVERY = 20
FIGURES = {
    "sweep": "aggsim.plotting.studies.sweep.draw_sweep",
    "bifurcation": "aggsim.plotting.studies.bifurcation.draw_diagram",
    "fit": "aggsim.plotting.studies.fit.draw_fit",
}


class Hang(BaseException):
    """The end of a command's time. No handler of aggsim's catches it."""


class Outcome(NamedTuple):
    arguments: list[str]
    verdict: str  # "done", "refused", "failed", or one of FAULTS
    text: str  # the message, or the traceback
    seconds: float


FAULTS = ("traceback", "hang")


@contextlib.contextmanager
def time_limit(seconds):
    def expire(*_):
        raise Hang

    timers = {signal.ITIMER_PROF: seconds, signal.ITIMER_REAL: WALL_CLOCK_FACTOR * seconds}
    handlers = {one: signal.signal(one, expire) for one in (signal.SIGPROF, signal.SIGALRM)}
    for timer, delay in timers.items():
        signal.setitimer(timer, delay)
    try:
        yield
    finally:
        for timer in timers:
            signal.setitimer(timer, 0)
        for number, handler in handlers.items():
            signal.signal(number, handler)


def attempt(arguments, limit=TIME_LIMIT):
    """Run one command in this process, and judge how it ends."""
    hidden = []

    def watched_task(*task):
        # A sweep reports any exception as a failed run, which would hide a traceback.
        outcome = try_task(*task)
        if isinstance(outcome, Exception) and not isinstance(outcome, AggsimError):
            hidden.append(outcome)
        return outcome

    started = time.process_time()
    try:
        with (
            time_limit(limit),
            warnings.catch_warnings(),
            mock.patch("aggsim.workers.local.try_task", watched_task),
        ):
            warnings.filterwarnings("error", category=RuntimeWarning, module="aggsim")
            result = CliRunner().invoke(command_line, arguments, catch_exceptions=False)
        if result.exit_code > 128:  # the command has taken a signal that was meant for this script
            sys.exit(result.exit_code)
        if hidden:
            raise hidden[0]
        verdict, text = ("done", "failed", "refused")[result.exit_code], result.stderr
    except (Exception, Hang) as error:
        verdict, text = FAULTS[isinstance(error, Hang)], traceback.format_exc()
    return Outcome(arguments, verdict, text, time.process_time() - started)


def outcomes(seed, limit=TIME_LIMIT, only=()):
    """Write one config into the working folder, and yield the outcome of each of its commands."""
    draw = RandomConfig(seed)
    lines = command_lines(draw)
    config = yaml.safe_dump(draw.keys, sort_keys=False, default_flow_style=None)
    for name, text in (draw.files | {CONFIG: config}).items():
        Path(name).write_text(text)
    blank = mock.Mock(savefig=lambda path, **_: path.touch())
    for arguments in lines:
        if not only or arguments[0] in ("run", *only):
            with contextlib.ExitStack() as patches:
                if seed % DRAW_EVERY and (figure := FIGURES.get(arguments[0])):
                    patches.enter_context(mock.patch(figure, return_value=blank))
                outcome = attempt(arguments, limit)
            yield outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="the number of the first config")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--limit", type=float, default=TIME_LIMIT, help="CPU seconds per command")
    parser.add_argument("--only", action="append", help="this command, after the runs")
    parser.add_argument("--keep", type=Path, help="a new folder for the files and the messages")
    options = parser.parse_args()
    verdicts, seconds = collections.defaultdict(collections.Counter), collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(options.seed, options.seed + options.count):
            (folder := Path(options.keep or scratch, str(seed))).mkdir(parents=True)
            with contextlib.chdir(folder), open("log.txt", "w") as log:
                for arguments, verdict, text, spent in outcomes(seed, options.limit, options.only):
                    verdicts[arguments[0]][verdict] += 1
                    seconds[arguments[0]].append(spent)
                    entry = f"{seed}: {verdict} in {spent:.2f} s: {' '.join(arguments)}\n{text}"
                    log.write(entry)
                    if verdict in FAULTS:
                        print(entry, flush=True)
    for name, counts in verdicts.items():
        tally = ", ".join(f"{count} {verdict}" for verdict, count in sorted(counts.items()))
        print(f"{name:<12} {tally}; {sum(seconds[name]):.1f} s, at most {max(seconds[name]):.1f}")
    sys.exit(any(counts[fault] for counts in verdicts.values() for fault in FAULTS))


if __name__ == "__main__":
    main()
