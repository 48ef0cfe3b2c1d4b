"""The keys that describe a species, which also stand at the top of an experiment."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    TypeAdapter,
    ValidationInfo,
    WithJsonSchema,
    WrapValidator,
    create_model,
    model_validator,
)

from aggsim.config import values
from aggsim.config.document import POTENTIAL_KINDS, SHORT_FORMS
from aggsim.config.nested.section import Section, key
from aggsim.config.nested.sides import AnyBoundary, BoundarySection
from aggsim.config.values import (
    Choice,
    FormulaText,
    Intervals,
    MayBeOff,
    NonNegative,
    Number,
    Point,
    Positive,
    Text,
    Widths,
)
from aggsim.datafiles.cell_values import PackedValues, read_values
from aggsim.datafiles.picks import EXCLUSIVE_QUANTITIES, Picks
from aggsim.equation.terms import TERMS
from aggsim.equation.terms.boundary import BoundaryKey
from aggsim.equation.terms.diffusion import DiffusionKey
from aggsim.equation.terms.fields import FieldsKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.formula import FormulaError

Column = Annotated[Text, WithJsonSchema({"type": ["string", "integer"]})]


class TableColumns(Section):
    """The columns or arrays of a potential's table, by name or by number from 1."""

    r: Column | None = key("The distance.", None)
    W: Column | None = key("The potential.", None)
    force: Column | None = key("Or the force −W′(r).", None)
    t: Column | None = key("The time.", None)


class TermColumns(Section):
    """The columns or arrays of a file of initial data, by name or by number from 1."""

    x: Column | None = key("The first coordinate.", None)
    y: Column | None = key("The second coordinate.", None)
    z: Column | None = key("The third coordinate.", None)
    rho: Column | None = key("The density.", None)
    weight: Column | None = key("Or the masses of points.", None)
    t: Column | None = key("The time.", None)


def _capitalise_w_in_schema(value: Any) -> Any:
    """Turn the key w back into W. Keys come in lower case, but editors should offer the W."""
    if not isinstance(value, dict):
        return value
    return {"W" if name == "w" else name: item for name, item in value.items()}


def _data_selection(columns: Section | None, time: float | None, axes: str | None = None) -> Picks:
    """Return what the keys `columns`, `time` and `axes` pick from a data file."""
    chosen = columns.model_dump(exclude_none=True) if columns else {}
    for both in EXCLUSIVE_QUANTITIES:
        if both <= chosen.keys():
            raise ValueError(f"give only one of {' and '.join(sorted(both))} in columns")
    return Picks(chosen, time, axes)


def _read_axis_order(value: Any) -> str:
    """Read the key `axes` as a string of letters, such as "txy"."""
    text = "".join(map(values.to_text, value)) if isinstance(value, list) else values.to_text(value)
    axes = "".join(letter for letter in text.lower() if letter not in "(), ")
    if not axes or len(set(axes)) < len(axes) or set(axes) - set("xyzt") or "t" in axes[1:-1]:
        advice = "name the array's axes in order, such as xy or yx; t may be first or last"
        raise ValueError(f"{text[:40]!r} is not known; {advice}")
    return axes


def _read_cell_values(value: Any, _handler: Any, info: ValidationInfo) -> PackedValues:
    """Read the key `values`, whose numbers may be formulas in the parameters."""
    return read_values(value, lambda item: values.to_number(item, info.context or {}))


Axes = Annotated[str, BeforeValidator(_read_axis_order)]
Seed = Annotated[int, BeforeValidator(values.seed), WithJsonSchema(values.NUMBER_SCHEMA)]
CellValues = Annotated[
    Any, WrapValidator(_read_cell_values), WithJsonSchema({"type": ["array", "object"]})
]


class PotentialSection(Section):
    """An interaction potential W, given by a formula, by its force or by a table."""

    formula: FormulaText | None = key("W as a formula.", None)
    force: FormulaText | None = key("Or the force −W′(r) as a formula; positive repels.", None)
    table: Text | None = key("Or a file with the columns r and W, or r and force.", None)
    columns: Annotated[TableColumns, BeforeValidator(_capitalise_w_in_schema)] | None = key(
        "Picks the table's columns or arrays.", None
    )
    time: Number | None = key("Picks the table's rows of one time.", None)

    short_form = "formula"

    @model_validator(mode="after")
    def _require_one_source(self) -> Self:
        self.require_one(*POTENTIAL_KINDS)
        if self.picks != Picks({}) and self.table is None:
            raise ValueError("columns and time go with a table")
        return self

    @property
    def picks(self) -> Picks:
        """The columns and the time to take from the potential's table."""
        return _data_selection(self.columns, self.time)


class Gaussian(Section):
    """A normal distribution, as a term of the initial density."""

    center: Point = key("The mean.")
    sigma: Widths = key("The standard deviation, or one for each axis.")


class Ball(Section):
    """A uniform density on a ball, as a term of the initial density."""

    center: Point = key("The centre.")
    radius: Positive = key("The radius.")


class InitialTermSection(Section):
    """One term of the initial density: a formula, a point mass, a shape or data."""

    formula: FormulaText | None = key("A density, up to a factor.", None)
    dirac: Point | None = key("The position of a point mass.", None)
    gaussian: Gaussian | None = key("A normal distribution.", None)
    box: Intervals | None = key("Uniform on [a, b], or on one such pair per axis.", None)
    ball: Ball | None = key("Uniform on a ball.", None)
    file: Text | None = key("A density, a list of points or an earlier output.", None)
    values: CellValues | None = key("Cell means, indexed like a result.", None)
    columns: TermColumns | None = key("Picks the file's columns or arrays.", None)
    time: Number | None = key("Picks the file's rows, or its snapshot, of one time.", None)
    axes: Axes | None = key("How an array is indexed, such as xy or yx.", None)
    weight: NonNegative = key("This term's mass, relative to the others.", 1.0)

    short_form = "formula"

    @model_validator(mode="after")
    def _require_one_kind(self) -> Self:
        self.require_one(*TERM_KINDS)
        if (self.picks.columns or self.time is not None) and self.file is None:
            raise ValueError("columns and time go with a file")
        if self.axes and not self.given("file", "values"):
            raise ValueError("axes goes with a file or with values")
        return self

    @property
    def picks(self) -> Picks:
        """The columns and the time to take from the term's data, and the order of its axes."""
        return _data_selection(self.columns, self.time, self.axes)

    @property
    def kind(self) -> str:
        """The name of the key that gives the term, such as "formula" or "dirac"."""
        return self.given(*TERM_KINDS)[0]


# The keys of which a term of the initial density has exactly one.
TERM_KINDS = [
    name for name in InitialTermSection.model_fields if name not in ("weight", *Picks._fields)
]


def _read_diffusion_coefficient(
    value: Any, info: ValidationInfo
) -> float | str | list[float | str]:
    """Read D, or a list with one for each axis. A number is evaluated, and a formula is kept."""

    def one(item: Any) -> float | str:
        try:
            number = values.to_number(item, info.context or {})
        except FormulaError:
            return values.to_text(item)  # which is checked once its variables are known
        if number < 0:
            raise ValueError(f"it must be at least 0, not {number:g}")
        return number

    first, *others = map(one, values.as_list(value))
    return [first, *others] if others else first


class DiffusionSection(Section):
    """The diffusion div(D∇ρ^m) or Δ(Dρ^m), which is linear for m = 1."""

    coefficient: Annotated[
        float | str | list[float | str],
        BeforeValidator(_read_diffusion_coefficient),
        values.one_or_many(values.NUMBER_SCHEMA),
    ] = key("D: a number or a formula, or one for each axis.")
    exponent: Annotated[Number, values.at_least(1)] = key("m in DΔρ^m.", 1.0)
    form: Annotated[str, Choice(["fick", "ito"], itô="ito", itō="ito")] | None = key(
        "fick, the default, is div(D∇ρ); ito is Δ(Dρ).", None
    )

    short_form = SHORT_FORMS[DiffusionKey.name]


def _expand_list_of_coefficients(value: Any) -> Any:
    """Expand a list, which is a short form of `diffusion` too."""
    return {DiffusionSection.short_form: value} if isinstance(value, list) else value


class Elliptic(Section):
    """A field c that solves 0 = diffusion·Δc − decay·c + source, with no flux through the sides."""

    source: FormulaText = key("A formula in the densities, the fields above, position and t.")
    diffusion: Positive = key("How fast the field spreads.", 1.0)
    decay: NonNegative = key("How fast it decays. With 0, the mean of c is 0.", 0.0)


def _read_field(value: Any, _handler: Any, info: ValidationInfo) -> str | Elliptic:
    """Read one field: a formula, or the keys of an elliptic equation."""
    if isinstance(value, dict):
        return Elliptic.model_validate(value, context=info.context)
    return values.to_text(value)


class Noise(Section):
    """A random relative perturbation of the initial density."""

    amplitude: Annotated[NonNegative, values.at_most(1)] = key("The largest relative change.")
    seed: Seed = key("Picks the random field.", 0)
    scale: Positive | None = key("The shortest wavelength; a tenth of the domain by default.", None)

    short_form = SHORT_FORMS["noise"]


def _read_potentials(value: Any, handler: Any, info: ValidationInfo) -> Any:
    """Read the key `potential`: one W, or one for each source species. Off is W = 0."""
    if values.is_off(value) and value not in (info.context or {}):
        value = "0"
    if isinstance(value, dict) and not value.keys() & set(POTENTIAL_KINDS):
        by_source = {name: one for name, one in value.items() if one is not None}
        return _BY_SPECIES.validate_python(by_source, context=info.context)
    if isinstance(value, dict):
        # These kept their letter case until now, as they might have been the names of species.
        value = {k.lower() if k.lower() in Picks._fields else k: v for k, v in value.items()}
    return PotentialSection.model_validate(value, context=info.context)


def _read_mass(value: Any, info: ValidationInfo) -> float | str:
    """Read the key `mass`: a number that is not negative, or the word `given`."""
    text, parameters = values.to_text(value), info.context or {}
    if text.lower() == GIVEN and text not in parameters:
        return GIVEN
    if (mass := values.to_number(text, parameters)) < 0:
        raise ValueError(f"it must be greater than 0, not {mass:g}")
    return mass


# The value of `mass` that leaves the initial data unscaled.
GIVEN = "given"
_BY_SPECIES = TypeAdapter(dict[str, PotentialSection], config=ConfigDict(defer_build=True))
Potentials = Annotated[
    PotentialSection | dict[str, PotentialSection], WrapValidator(_read_potentials)
]
Mass = Annotated[float | str, BeforeValidator(_read_mass), WithJsonSchema(values.NUMBER_SCHEMA)]
Terms = Annotated[list[InitialTermSection], BeforeValidator(values.as_list)]
AnyField = Annotated[FormulaText | Elliptic, WrapValidator(_read_field)]
OptionalFormula = Annotated[FormulaText | None, MayBeOff]
Formulas = Annotated[
    list[FormulaText], BeforeValidator(values.as_list), values.one_or_many(values.NUMBER_SCHEMA)
]


def term_keys_as_schema_fields(per_species: bool) -> dict[str, Any]:
    """Return the registry's keys as fields. One that has no section of its own takes formulas."""
    own_forms: dict[type, Any] = {
        InteractionKey: Potentials | None,
        DiffusionKey: Annotated[
            DiffusionSection | None, MayBeOff, BeforeValidator(_expand_list_of_coefficients)
        ],
        BoundaryKey: Annotated[AnyBoundary | None, MayBeOff],
        FieldsKey: Annotated[dict[str, AnyField] | None, MayBeOff],
    }
    vector = Annotated[Formulas | None, MayBeOff]
    return {
        kind.name: (
            own_forms.get(kind, vector if kind.is_vector else OptionalFormula),
            key(kind.description, None),
        )
        for kind in TERMS
        if kind.per_species == per_species
    }


if TYPE_CHECKING:

    class _TermKeys(Section):
        potential: Potentials | None
        boundary: BoundarySection | None
else:
    _TermKeys = create_model(
        "_TermKeys", __base__=Section, **term_keys_as_schema_fields(per_species=True)
    )


class SpeciesSection(_TermKeys):
    """The keys of one species: those of the terms, and those of its initial density."""

    initial: Terms | None = key("The initial density: a formula, or a list of terms.", None)
    mass: Mass | None = key("What the initial data is scaled to, or `given` to leave it.", None)
    noise: Annotated[Noise | None, MayBeOff] = key("Roughens the initial data.", None)
    signed: Annotated[bool, BeforeValidator(values.truth)] | None = key(
        "Whether the values may be negative, like a voltage.", None
    )
