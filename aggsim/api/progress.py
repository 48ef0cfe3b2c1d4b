"""Progress displays. They are text on standard error, which a notebook shows without widgets."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


def _tqdm_display(form: str, **options: Any) -> Any:
    """Return a tqdm display in some format. On a terminal it is erased when it closes."""
    from tqdm import tqdm

    leave = not sys.stderr.isatty()
    return tqdm(bar_format=form, leave=leave, miniters=0, dynamic_ncols=True, **options)


@contextlib.contextmanager
def progress_bar(shown: bool, final_time: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yield a function that moves a bar to the time t, or without `final_time` to a fraction."""
    total, bars = final_time or 1.0, list[Any]()
    counter = "t = {n:.4g} of {total:.4g}, " if final_time else ""
    form = "{percentage:3.0f}% |{bar}| " + counter + "{elapsed} taken, {remaining} left"

    def advance(done: float) -> None:
        # It stops just short of the end, so that rounding cannot take the bar past its total.
        done = min(done, total * (1 - 1e-12))
        if not bars:
            # It is made only here, so that a resumed run's time left is estimated from its start.
            bars.append(stack.enter_context(_tqdm_display(form, total=total, initial=done)))
        bars[0].update(done - bars[0].n)

    with contextlib.ExitStack() as stack:
        yield advance if shown else lambda _: None


@contextlib.contextmanager
def status_line(shown: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a line of text on the state of work of unknown length."""
    if not shown:
        yield lambda _: None
        return
    with _tqdm_display("{elapsed} {desc}") as line:

        def show(text: str) -> None:
            line.set_description_str(text, refresh=False)
            line.update()

        yield show
