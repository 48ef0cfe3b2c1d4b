"""The `aggsim` command. Each subcommand imports what it needs only when it runs."""

import contextlib
import functools
import importlib
import io
import os
import sys
import warnings
from typing import Any

import click

from aggsim.cli.terminal import print_to_stderr
from aggsim.errors import AggsimError, AggsimWarning, Interrupted
from aggsim.signals import raising_on_stop_signal
from aggsim.version import __version__

# The subcommands, each of which is the function `command` in the module of its name.
_COMMAND_NAMES = (
    *("run", "convergence", "plot", "info", "compare", "export", "sweep"),
    *("stability", "steady", "bifurcation", "fit", "examples", "schema"),
)


class _CommandGroup(click.Group):
    """The group of subcommands, with the handling of errors, warnings and signals they share."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run a subcommand, and turn a failure into a message and an exit status."""
        # No result comes from BLAS, whose idle threads would only spin against other runs.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with raising_on_stop_signal(), warnings.catch_warnings():
                warnings.simplefilter("always", AggsimWarning)
                announce_once = functools.cache(print_to_stderr)
                warnings.showwarning = lambda message, *_: announce_once(f"warning: {message}")
                return super().invoke(ctx)
        except Interrupted as stop:
            message, status = stop.message, stop.exit_status
        except AggsimError as error:
            message, status = f"error: {error}", error.exit_status
        except MemoryError:
            message, status = "error: the memory ran out; use fewer cells", 1
        except BrokenPipeError:
            raise  # Click ends quietly on this
        except OSError as error:
            message, status = f"error: {error.filename or 'output'}: {error.strerror or error}", 1
        with contextlib.suppress(OSError):
            click.echo(message, err=True)
        ctx.exit(status)


@click.group(cls=_CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="aggsim")
def main() -> None:
    """Simulate the aggregation equation, through blow-up and beyond.

    \b
    Example:
      aggsim examples three_blobs > blobs.yaml
      aggsim run blobs.yaml -o out.h5
      aggsim plot out.h5
    """


for _name in _COMMAND_NAMES:
    main.add_command(importlib.import_module(f"{__name__}.{_name}").command)
