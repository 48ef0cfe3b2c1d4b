"""Reading a document by the schema, with a message in the user's terms where it does not fit."""

import difflib

import pydantic

from aggsim.config import schema, sections
from aggsim.config.document import Document
from aggsim.config.nested.section import Section, UnknownKey
from aggsim.config.parameters import resolve_parameters
from aggsim.config.stored import upgrade_stored_keys
from aggsim.config.values import suggest
from aggsim.equation.terms.diffusion import DiffusionKey

# The sections whose keys are suggested for an unknown key elsewhere, as after a slip of
# indentation.
_SECTIONS: dict[str, type[Section]] = {
    "grid": schema.Grid,
    "output": schema.Output,
    "agents": schema.Agents,
    DiffusionKey.name: sections.DiffusionSection,
}
# The message for an experiment without a `grid`.
_NO_GRID = (
    "this key is required, such as {domain: [-1, 1], cells: 128}; for a model without space write "
    "`grid: {domain: [0, 1], cells: 4}` and `mass: given`, and the mass is then its amount"
)
# The dotted form of each key that may be suggested, by its last part.
_ALL_KEYS = {name: name for name in schema.Experiment.model_fields} | {
    name: f"{parent}.{name}" for parent, keys in _SECTIONS.items() for name in keys.model_fields
}


def validate(document: Document) -> schema.Experiment:
    """Read a document by the schema, and turn the first fault into a message for the user."""
    try:
        return schema.Experiment.model_validate(
            upgrade_stored_keys(document.tree), context=resolve_parameters(document)
        )
    except pydantic.ValidationError as failure:
        problem = failure.errors()[0]
    key, error = problem["loc"], problem.get("ctx", {}).get("error")
    if problem["type"] == "missing" and key == ("grid",):
        raise document.error(key, _NO_GRID)
    if problem["type"] == "missing":
        raise document.error((*document.as_typed(key[:-1]), key[-1]), "this key is required")
    key = document.as_typed(key)
    if isinstance(error, UnknownKey):
        advice = suggest(error.name, error.known)
        # The cutoff is above difflib's 0.6, so that only a near match points to another section.
        elsewhere = difflib.get_close_matches(error.name[:100], _ALL_KEYS, 1, cutoff=0.85)
        if elsewhere and elsewhere[0] not in error.known:
            advice = f"did you mean {_ALL_KEYS[elsewhere[0]]}? Check the indentation"
        # Keys are read in lower case, whereas a parameter keeps its own.
        meant = [name for name in resolve_parameters(document) if name.lower() == error.name]
        if meant and not key:
            advice = f"did you mean {' or '.join(f'parameters.{name}' for name in meant)}?"
        raise document.error((*key, error.name), f"unknown key; {advice}")
    if problem["type"] == "dict_type":
        example = "{a: {}, b: {}}" if key == ("species",) else "{M: integral(rho)}"
        raise document.error(key, f"a mapping by name is needed, such as {example}")
    raise document.error(key, str(error or problem["msg"]))
