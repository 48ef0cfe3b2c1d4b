"""Finding a number of an experiment by the name that `--set` would take for it."""

import contextlib
import copy
from typing import Any, NamedTuple

from aggsim.config import schema
from aggsim.config.checked import Spec
from aggsim.config.document import SHORT_FORMS, Document, dotted, split_key
from aggsim.config.parameters import tree_uses_name
from aggsim.config.values import suggest, to_number
from aggsim.names import Key

# The keys that say how the equation is solved and stored. Their numbers are no part of the model.
_RUN_SETTINGS = ("cfl", "wave_speed", "tolerance", "stop_when_steady", "output", "convergence")


class NamedNumber(NamedTuple):
    """A number of an experiment: where it stands, and its value there."""

    key: Key
    value: float | None  # None for the mass under `mass: given`, which the initial data decide


def find_number(spec: Spec, name: str) -> NamedNumber:
    """Return the number that a dotted key names, or raise InputError if it names none.

    A parameter may go by its bare name. A section that has a short form stands for that number
    alone, so that `diffusion` is D, and leaves the exponent as it is.
    """
    parameters, key = spec.keys.parameters, split_key(name)
    if name.strip() in parameters and name.strip() not in schema.Experiment.model_fields:
        key = ("parameters", name.strip())
    if key[0] in _RUN_SETTINGS:
        raise spec.error(key, "this is a setting of the run, and no number of the model")
    checked = spec.keys.model_dump()
    checked["species"] = {one.name: one.keys.model_dump() for one in spec.species}
    typed = with_own_copy(spec.document, key).tree
    # What the user left out has its default among the checked keys.
    node = value_at(typed, key) or value_at(checked, key)
    while True:
        if isinstance(node, dict) and key[-1] in SHORT_FORMS:
            key = (*key, SHORT_FORMS[str(key[-1])])
        elif isinstance(node, list) and len(node) == 1:
            key = (*key, 0)
        else:
            break
        node = value_at(typed, key) or value_at(checked, key)
    if node is None:
        raise spec.error(
            key, f"the experiment has no such number; {_advice_for_unknown_name(spec, key, name)}"
        )
    if isinstance(value_at(checked, key), int) or key[:2] == ("grid", "cells"):
        raise spec.error(key, "only a number that can change smoothly can be varied")
    if key[0] == "parameters" and not tree_uses_name(typed, str(key[-1])):
        raise spec.error(key, "nothing in the experiment uses this parameter")
    if key[-1] == "mass" and value_at(checked, key) == "given":
        return NamedNumber(key, None)
    if isinstance(node, dict | list):
        first = 0 if isinstance(node, list) else next(iter(node), "")
        raise spec.error(key, f"it holds several values; name one, such as {dotted((*key, first))}")
    with contextlib.suppress(ValueError):
        return NamedNumber(key, to_number(str(node), parameters))
    raise spec.error(key, "it is not a number; put a parameter into its formula, and name that")


def with_own_copy(document: Document, key: Key) -> Document:
    """Return a document in which a species has its own copy of a key that it takes from the top.

    One of that key's numbers can then change for this species alone, while the others stay.
    """
    if key[0] != "species" or len(key) < 3 or value_at(document.tree, key[:3]) is not None:
        return document
    shared = document.tree.get(str(key[2]))
    if shared is None or key[1] not in (document.tree.get("species") or {}):
        return document
    return document.changed({dotted(key[:3]): copy.deepcopy(shared)})


def value_at(tree: Any, key: Key) -> Any:
    """Return what stands at a key in a tree of mappings and lists, or None if nothing does."""
    for part in key:
        if isinstance(tree, dict):
            tree = tree.get(part)
        elif isinstance(tree, list) and isinstance(part, int) and part < len(tree):
            tree = tree[part]
        else:
            return None
    return tree


def _advice_for_unknown_name(spec: Spec, key: Key, name: str) -> str:
    """Return advice for a name that stands for nothing."""
    if key[0] in schema.Experiment.model_fields and key[0] != "parameters":
        return "give it a value in the config first"
    if not spec.keys.parameters:
        return "it has no parameters either"
    return suggest(name.strip().rpartition(".")[2], spec.keys.parameters)
