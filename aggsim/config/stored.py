"""Experiments in the form in which files store them, also those of earlier releases."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aggsim.names import FIELDS, POTENTIAL

# What `scheme` chooses, unless they are set. A stored experiment has them all.
SCHEME_KEYS = ("order", "flux", "limiter", "kernel", "integrator", "wave_speed", "cfl")
# The `scheme` of particles and of agents. It has the order 2, and none of the other keys.
PARTICLES = "particles"
# The dotted keys that hold paths of data files. A field or a species may be named `file` too.
DATA_FILE_KEY = re.compile(r"(species\.\w+\.)?(potential(\.\w+)?\.table|initial(\.[0-9]+)?\.file)")


def read_stored_experiment(text: str) -> dict[str, Any]:
    """Return the keys of the experiment that a result stores as YAML, brought up to date."""
    import yaml

    return upgrade_stored_keys(yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))


def upgrade_stored_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of an experiment that an earlier release stored, in today's form.

    Each key that has come since gets the value under which the run was made.
    """
    upgraded = dict(keys)
    if "scheme" not in keys and all(keys.get(name) is not None for name in SCHEME_KEYS):
        upgraded |= {"scheme": "paper", "ignore": keys.get("ignore", [])}
    study = keys.get("convergence")
    if isinstance(study, Mapping) and study.get("schemes") == []:
        # Up to 1.2 a scheme without a name was stored so, which the schema refuses.
        upgraded["convergence"] = {**study, "schemes": None}
    return upgraded


def species_names(keys: Mapping[str, Any]) -> list[str]:
    """Return the names of an experiment's species; none for a lone species without a name."""
    return list(keys.get("species") or ())


def data_files_of(keys: Mapping[str, Any]) -> list[Path]:
    """Return the tables of potentials and the files of initial data that an experiment reads."""
    parts: list[Any] = []
    for own in [keys, *(one for _, one in sorted((keys.get("species") or {}).items()))]:
        potential, initial = own.get(POTENTIAL), own.get("initial")
        if isinstance(potential, dict):
            parts += [potential, *potential.values()]
        if isinstance(initial, list):
            parts += [{"table": term.get("file")} for term in initial]
    return [Path(part["table"]) for part in parts if isinstance(part, dict) and part.get("table")]


def field_names(keys: Mapping[str, Any]) -> list[str]:
    """Return the names of an experiment's fields."""
    return list(keys.get(FIELDS) or ())
