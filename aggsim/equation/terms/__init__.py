"""The registry of terms. Each has a file here, and docs/how-to/extending.md adds one."""

import importlib

from aggsim.equation.terms.base import TermKey

# The files, in the order in which their terms are added up. Each names its TermKey as `KEY`.
_TERM_MODULES = [
    "fields",
    "interaction",
    "confinement",
    "drift",
    "diffusion",
    "pressure",
    "mobility",
    "reaction",
    "nonlinearity",
    "boundary",
]

TERMS: list[type[TermKey]] = [
    importlib.import_module(f"{__name__}.{name}").KEY for name in _TERM_MODULES
]
