"""Figures and movies. They are drawn without pyplot, so no display or backend is involved."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def silencing_matplotlib_logs() -> Iterator[None]:
    """Silence Matplotlib's long reports on its fonts, and on its cache in a read-only home."""
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


# Matplotlib refuses to load under an MPLBACKEND that it does not know.
_backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
try:
    with silencing_matplotlib_logs():
        import matplotlib.font_manager
finally:
    if _backend is not None:
        os.environ["MPLBACKEND"] = _backend
if _backend:  # A notebook relies on it for the user's own figures.
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend
