"""The key `boundary`, which says what each side of the domain does."""

from typing import Annotated, Any, Self

from pydantic import ValidationInfo, WrapValidator, model_validator

from aggsim.config import values
from aggsim.config.document import SHORT_FORMS, Document
from aggsim.config.nested.section import Section, key
from aggsim.config.values import Choice, FormulaText
from aggsim.names import BOUNDARY, SIDES, Key

# The boundary conditions that are given by a single word.
NAMED_CONDITIONS = ("wall", "absorbing", "open")


class Rule(Section):
    """A side with a given density on it, or a given flux through it."""

    value: FormulaText | None = key("The density on the side, in the coordinates and t.", None)
    flux: FormulaText | None = key("Or the inflow per area and time; it may use densities.", None)

    @model_validator(mode="after")
    def _require_one_kind(self) -> Self:
        return self.require_one("value", "flux")


def _read_side_rule(value: Any, _handler: Any, info: ValidationInfo) -> Any:
    """Read the rule of one side: one of `NAMED_CONDITIONS`, or a mapping."""
    if not isinstance(value, str):
        return Rule.model_validate(value, context=info.context)
    if value.strip().lower() == "periodic":
        raise ValueError("an axis is periodic for all species, so set `grid.boundary: periodic`")
    try:
        return values.pick(value, NAMED_CONDITIONS)
    except ValueError as error:
        raise ValueError(f"{error}; a density on the side is written {{value: 1}}") from None


AnyRule = Annotated[Rule | Annotated[str, Choice(NAMED_CONDITIONS)], WrapValidator(_read_side_rule)]


class BoundarySection(Section):
    """The rule of each side of the domain."""

    all: AnyRule | None = key("For the sides that are not named, unless they are periodic.", None)
    left: AnyRule | None = key("The lower end of x.", None)
    right: AnyRule | None = key("The upper end of x.", None)
    bottom: AnyRule | None = key("The lower end of y.", None)
    top: AnyRule | None = key("The upper end of y.", None)
    back: AnyRule | None = key("The lower end of z.", None)
    front: AnyRule | None = key("The upper end of z.", None)

    short_form = SHORT_FORMS[BOUNDARY]


def _read_boundary(value: Any, _handler: Any, info: ValidationInfo) -> BoundarySection:
    """Read the key `boundary`, in which a lone value or flux is the rule for all sides."""
    if isinstance(value, dict) and (lone := value.keys() & Rule.model_fields.keys()):
        if "all" in value:
            raise ValueError(f"{min(lone)} belongs to a side, as in left: {{{min(lone)}: 1}}")
        named = {name: rule for name, rule in value.items() if name not in lone}
        value = named | {"all": {name: value[name] for name in lone}}
    return BoundarySection.model_validate(value, context=info.context)


# The rule is an alternative for editors alone; reading always gives a `BoundarySection`.
AnyBoundary = Annotated[BoundarySection | Rule, WrapValidator(_read_boundary)]


def rules_by_side(
    given: BoundarySection | None, of_axes: list[str], where: Key, document: Document
) -> dict[str, tuple[Key, str | Rule]]:
    """Return the rule of each side that is no wall, with its key, or raise InputError.

    `given` stands at the key `where`. For a side that it omits, `of_axes` (`grid.boundary`) holds.
    """
    dimension, found = len(of_axes), dict[str, tuple[Key, str | Rule]]()
    if given and given.all not in (None, "wall") and set(of_axes) == {"periodic"}:
        raise document.error(where, "every axis is periodic, so the domain has no sides")
    for index, side in enumerate(SIDES):
        axis, own = index // 2, getattr(given, side, None)
        if own and axis >= dimension:
            cause = (
                f"the domain is {dimension}D, so its sides are {', '.join(SIDES[: 2 * dimension])}"
            )
            raise document.error((*where, side), cause)
        if own and of_axes[axis] == "periodic":
            cause = f"{'xyz'[axis]} is periodic in grid.boundary, so there is no such side"
            raise document.error((*where, side), cause)
        if axis >= dimension or of_axes[axis] == "periodic":
            continue
        if own:
            found[side] = (*where, side), own
        elif given and given.all:
            found[side] = document.as_typed((*where, "all")), given.all
        else:
            found[side] = ("grid", BOUNDARY), of_axes[axis]
    return {side: pair for side, pair in found.items() if pair[1] != "wall"}
