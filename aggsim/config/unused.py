"""The warning for a key that was set for one command, and has no effect on it.

A config serves every command, so its own keys may lie idle. One that is given with `--set`, with
`--vary` or among the `overrides` is meant for the work at hand.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from aggsim.config.checked import Spec
from aggsim.config.document import Document, split_key
from aggsim.config.numbers import value_at
from aggsim.config.parameters import tree_uses_name
from aggsim.config.sections import SpeciesSection
from aggsim.config.stored import PARTICLES, SCHEME_KEYS
from aggsim.errors import warn
from aggsim.names import Key

# The origins of the keys that the user has set for one command.
_OVERRIDE_ORIGINS = ("--set", "--vary", "as overridden")


def warn_of_unused_overrides(
    spec: Spec, ignored: Mapping[str, str] | None = None, typed: Document | None = None
) -> None:
    """Warn of each override that has no effect; `unused_overrides` explains the arguments."""
    with spec.capturing_warnings():
        for key, cause in unused_overrides(spec, ignored, typed).items():
            warn("unused-key", (typed or spec.document).describe(key, cause))


def unused_overrides(
    spec: Spec, ignored: Mapping[str, str] | None = None, typed: Document | None = None
) -> dict[Key, str]:
    """Return the keys of the overrides that have no effect, each with its message.

    `ignored` gives the cause for each dotted key that the command passes over, or "" for one that
    it always reads. `typed` is the experiment as the user gave it, if the command has changed it.
    """
    typed = typed or spec.document
    causes = {"convergence": "only `aggsim convergence` reads it"} | dict(ignored or {})
    idle = {split_key(name): cause for name, cause in causes.items()}
    idle = {key: cause for key, cause in (dict(_superseded_keys(spec)) | idle).items() if cause}
    overrides = [key for key, origin in typed.origins.items() if origin in _OVERRIDE_ORIGINS]
    active, unused = _without_keys(typed.tree, set(idle)), {}
    for key in overrides:
        cause = next((idle[key[:n]] for n in range(1, len(key) + 1) if key[:n] in idle), "")
        if key[0] == "parameters" and key[1:] and not tree_uses_name(active, str(key[1])):
            cause = "no key that counts here uses this parameter"
        # To switch an idle key off does all that it was meant to.
        if cause and value_at(typed.tree, key) not in (None, "off"):
            unused[key] = f"it has no effect, as {cause}"
    return unused


def _superseded_keys(spec: Spec) -> Iterator[tuple[Key, str]]:
    """Yield each key that other keys of the experiment deprive of its effect, with the cause."""
    for name in SpeciesSection.model_fields:
        if all(one.key(name) != (name,) for one in spec.species):
            yield (name,), f"each species has its own; set species.NAME.{name}"
    for name in SCHEME_KEYS if spec.keys.scheme == PARTICLES else ():
        yield (name,), "particles and agents do not use the grid's scheme"
    if spec.keys.order == 1:
        yield ("limiter",), "order 1 has no limiter"


def _without_keys(tree: Any, keys: set[Key], place: Key = ()) -> Any:
    """Return a tree of mappings without some keys."""
    if not isinstance(tree, dict):
        return tree
    inner = {name: (*place, name) for name in tree}
    return {
        name: _without_keys(tree[name], keys, key) for name, key in inner.items() if key not in keys
    }
