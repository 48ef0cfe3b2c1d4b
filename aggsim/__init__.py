"""Simulate the aggregation equation ρ_t = div((∇W ∗ ρ) ρ)."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

# The imports below need the locks and signals of POSIX.
if sys.platform == "win32":
    import ntpath

    _MESSAGE = "aggsim runs on Linux and macOS; on Windows, install it under WSL (`wsl --install`)"
    if ntpath.basename(sys.argv[0]).lower() in ("-m", "aggsim", "aggsim.exe", "aggsim-script.py"):
        sys.exit(f"error: {_MESSAGE}")
    raise ImportError(_MESSAGE)

from aggsim.api.runs import convergence, distance, load, run
from aggsim.errors import AggsimError, AggsimWarning, InputError, RunError
from aggsim.version import __version__ as __version__

if TYPE_CHECKING:
    from aggsim.api.fits import fit
    from aggsim.api.linear import stability
    from aggsim.api.plots import plot
    from aggsim.api.steady_states import bifurcation, steady
    from aggsim.api.sweeps import sweep
    from aggsim.storage.result import Result

__all__ = [
    "AggsimError",
    "AggsimWarning",
    "InputError",
    "Result",
    "RunError",
    "bifurcation",
    "convergence",
    "distance",
    "fit",
    "load",
    "plot",
    "run",
    "stability",
    "steady",
    "sweep",
]


# The modules of the names that are imported on first use, to keep `import aggsim` quick.
_LAZY_MODULES = {
    "Result": "aggsim.storage.result",
    "fit": "aggsim.api.fits",
    "bifurcation": "aggsim.api.steady_states",
    "plot": "aggsim.api.plots",
    "stability": "aggsim.api.linear",
    "steady": "aggsim.api.steady_states",
    "sweep": "aggsim.api.sweeps",
}


def __getattr__(name: str) -> Any:
    """Import a public name from its module when it is asked for."""
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'aggsim' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY_MODULES[name]), name)
