"""Evaluating the parameters, which may refer to each other in any order."""

import graphlib
import re
from collections.abc import Collection
from typing import Any

from aggsim.config.document import NAME_RULE, Document
from aggsim.config.values import to_number, to_text
from aggsim.formula import RESERVED_NAMES, names_in, reserved_name_message
from aggsim.formula.tokens import NAME_PATTERN
from aggsim.names import TOTAL


def resolve_parameters(document: Document) -> dict[str, float]:
    """Return the value of each parameter, evaluating first those on which others depend."""
    given = document.tree.get("parameters") or {}
    if not isinstance(given, dict):
        raise document.error(("parameters",), "a mapping is needed, such as {C: 100}")
    needs, numbers = {}, dict[str, float]()
    try:
        for name, value in given.items():
            if not re.fullmatch(NAME_PATTERN, name):
                raise ValueError(NAME_RULE)
            if name in RESERVED_NAMES or name.lower() in ("and", "or"):
                raise ValueError(reserved_name_message(name))
            needs[name] = names_in(to_text(value)) & given.keys()
        for name in graphlib.TopologicalSorter(needs).static_order():
            numbers[name] = to_number(given[name], numbers)
    except graphlib.CycleError as error:
        cycle = error.args[1]
        cause = f"it is defined through itself: {' → '.join(cycle)}"
        raise document.error(("parameters", cycle[0]), cause) from None
    except ValueError as error:
        raise document.error(("parameters", name), str(error)) from None
    return {name: numbers[name] for name in given}


def variable_name_error(name: str, parameters: Collection[str]) -> str | None:
    """Return why a species or a field cannot have a name, or None if it can."""
    if not re.fullmatch(NAME_PATTERN, name):
        return NAME_RULE
    if name in parameters:
        return "a parameter has this name; choose another"
    # `u` is a variable in `nonlinearity` alone, and a common name for a species or a velocity.
    is_reserved = name in RESERVED_NAMES - {"u"} or name.lower() in (TOTAL, "and", "or")
    return reserved_name_message(name) if is_reserved else None


def tree_uses_name(tree: Any, name: str) -> bool:
    """Whether any value in a tree uses a name."""
    if isinstance(tree, dict):
        return any(tree_uses_name(item, name) for key, item in tree.items() if key != "title")
    if isinstance(tree, list):
        return any(tree_uses_name(item, name) for item in tree)
    return name in re.findall(NAME_PATTERN, str(tree))
