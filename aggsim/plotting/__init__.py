"""Figures and movies. They are drawn without pyplot, so no display or backend is involved."""

import logging
import os

# Matplotlib refuses to load under an MPLBACKEND that it does not know.
_backend = os.environ.pop("MPLBACKEND", None)
# It also reports at length that a read-only home makes it use a temporary cache.
logging.getLogger("matplotlib").setLevel(logging.ERROR)
try:
    import matplotlib  # noqa: F401
finally:
    if _backend is not None:
        os.environ["MPLBACKEND"] = _backend
