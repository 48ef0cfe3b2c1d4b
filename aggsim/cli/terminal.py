"""Printing for the commands: labelled fields, and on standard error, warnings and progress."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import click


def warning_printer() -> Callable[..., None]:
    """Return a stand-in for `warnings.showwarning` that prints each message once, and bare."""
    shown = set[str]()

    def show(message: Warning | str, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            announce(f"warning: {message}")

    return show


def announce(message: str) -> None:
    """Print a line on standard error, over the progress bar if there is one."""
    clear_line = "\r\x1b[K" if sys.stderr.isatty() else ""
    with contextlib.suppress(OSError):  # a closed terminal must not end the run
        click.echo(f"{clear_line}{message}", err=True)


@contextlib.contextmanager
def progress_bar(
    quiet: bool = False, total: float = 1.0, counter: str = ""
) -> Iterator[Callable[[float], None]]:
    """Yield a function that moves a progress bar to the amount done, out of `total`.

    The bar is shown on a terminal only. `counter` is text in tqdm's format to stand after it.
    """
    if quiet or not sys.stderr.isatty():
        yield lambda _: None
        return
    from tqdm import tqdm

    with contextlib.ExitStack() as stack:
        bars: list[Any] = []

        def advance(done: float) -> None:
            if not bars:
                # Made only now, so that a resumed run's time left starts from where it is.
                form = "{percentage:3.0f}% |{bar}| " + counter + "{remaining} left"
                bar = tqdm(
                    total=total,
                    initial=done,
                    bar_format=form,
                    leave=False,
                    miniters=0,
                    dynamic_ncols=True,
                )
                bars.append(stack.enter_context(bar))
            # Just short of the end, so that rounding cannot take the bar past its total.
            bars[0].update(min(done, total * (1 - 1e-12)) - bars[0].n)

        yield advance


@contextlib.contextmanager
def status_line(quiet: bool = False) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows how work of unknown length stands, on a terminal only."""
    if quiet or not sys.stderr.isatty():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(bar_format="{elapsed} {desc}", leave=False, miniters=0, dynamic_ncols=True) as line:

        def show(text: str) -> None:
            line.set_description_str(text, refresh=False)
            line.update()

        yield show


def print_fields(fields: dict[str, str]) -> None:
    """Print labels and their texts in two aligned columns."""
    width = max(map(len, fields))
    for name, text in fields.items():
        click.echo(f"{name:<{width}}  {text}")
