"""A progress bar for scripts and notebooks."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def time_bar(is_wanted: bool, final_time: float) -> Iterator[Callable[[float], None] | None]:
    """Yield a function that moves a progress bar to the time t, or None if no bar is wanted.

    The bar is text on standard error, which a notebook shows without any widgets.
    """
    if not is_wanted:
        yield None
        return
    from tqdm import tqdm

    form = (
        "{percentage:3.0f}% |{bar}| t = {n:.4g} of {total:.4g}, {elapsed} taken, {remaining} left"
    )
    with tqdm(total=final_time, bar_format=form, miniters=0) as bar:

        def advance(t: float) -> None:
            # Just short of the end, so that rounding cannot take the bar past its total.
            bar.update(min(t, final_time * (1 - 1e-12)) - bar.n)

        yield advance


@contextlib.contextmanager
def status_line(is_wanted: bool) -> Iterator[Callable[[str], None] | None]:
    """Yield a function that shows how far work of unknown length has come, if that is wanted."""
    if not is_wanted:
        yield None
        return
    from tqdm import tqdm

    with tqdm(bar_format="{elapsed} taken{postfix}") as line:
        yield line.set_postfix_str
