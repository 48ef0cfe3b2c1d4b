"""The keys of an experiment file, with their defaults and what editors say about them."""

import json
import re
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    WithJsonSchema,
    WrapValidator,
    create_model,
    model_validator,
)

from aggsim.config import values
from aggsim.config.document import OUTPUT_SCHEDULE_KEYS, SHORT_FORMS
from aggsim.config.nested.section import Section, key
from aggsim.config.sections import Elliptic, Seed, SpeciesSection, term_keys_as_schema_fields
from aggsim.config.stored import PARTICLES
from aggsim.config.values import (
    Choice,
    Count,
    Counts,
    FormulaText,
    Intervals,
    MayBeOff,
    Number,
    Point,
    Positive,
    Text,
)
from aggsim.engine.plan import WELL_BALANCED
from aggsim.engine.schemes.paper_scheme import FLUXES, LIMITERS
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.equation.terms import TERMS
from aggsim.errors import WARNING_NAMES
from aggsim.formula import RESERVED_NAMES
from aggsim.names import DIFFUSION, POTENTIAL

# The keys that each short name of a scheme stands for, in a convergence study and its tables.
SCHEMES: dict[str, dict[str, Any]] = {
    f"{name}{order}": {"scheme": "paper", "flux": flux, "order": order}
    for order in (1, 2)
    for name, flux in [("lxf", "lax-friedrichs"), ("upwind", "upwind"), ("bulk", "bulk")]
} | {name: {"scheme": name} for name in ("auto", PARTICLES)}
# The keys that take `off`.
_MAY_BE_OFF = {"stop_when_steady", "noise", "tolerance", "measures", "agents"}
_MAY_BE_OFF |= {kind.name for kind in TERMS} - {POTENTIAL}
# The values of `grid.boundary`.
BOUNDARIES = ("wall", "periodic", "absorbing", "open")
# The values of `convergence.metric`.
METRICS = ("d1", "d2", "l1", "linf")
# The values of `convergence.reference` that are words.
REFERENCES = ("auto", "exact", "particles")
# The values of `wave_speed` that are words.
WAVE_SPEEDS = ("adaptive", "lipschitz")


class Grid(Section):
    """The domain, its division into equal cells, and its boundary conditions."""

    domain: Intervals = key("[a, b], or one such pair per axis (1 to 3).")
    cells: Counts = key("One number, or one per axis; with a tolerance, only proportions.", [])
    boundary: Annotated[
        list[Annotated[str, Choice(BOUNDARIES)]],
        BeforeValidator(values.as_list),
        values.one_or_many({"enum": list(BOUNDARIES)}),
    ] = key("What the sides do; or one choice per axis.", ["wall"])


class Output(Section):
    """The file of the result, and the times at which the density is stored."""

    file: Text | None = key("Relative to the working folder; the config's name by default.", None)
    snapshots: Count | None = key("How many, with both ends; 21 by default.", None)
    every: Positive | None = key("The time between snapshots.", None)
    times: Point | None = key("The times of snapshots, beside the start and the end.", None)

    short_form = SHORT_FORMS["output"]

    @model_validator(mode="after")
    def _require_one_schedule(self) -> Self:
        if not self.given(*OUTPUT_SCHEDULE_KEYS):
            self.snapshots = 21  # the start, and 20 equal intervals
        return self.require_one(*OUTPUT_SCHEDULE_KEYS)


def _read_agent_count(value: Any, info: ValidationInfo) -> int:
    """Read a number of agents, of whom there may be just one."""
    return values.count(value, info, least=1)


class Agents(Section):
    """Equal individuals, drawn at random from the initial data, in place of the density."""

    count: Annotated[
        int, BeforeValidator(_read_agent_count), WithJsonSchema(values.NUMBER_SCHEMA)
    ] = key("How many of each species.")
    seed: Seed = key("Picks the individuals, and their Brownian motion.", 0)

    short_form = SHORT_FORMS["agents"]


class Reference(Section):
    """The solution that errors are measured against: a run on another grid, or a formula."""

    cells: Count | None = key("The same scheme with this many cells along x.", None)
    density: FormulaText | None = key("The solution at the final time, up to a factor.", None)

    @model_validator(mode="after")
    def _require_one_kind(self) -> Self:
        return self.require_one("cells", "density")


def _read_reference(value: Any, handler: Any, info: ValidationInfo) -> Any:
    """Read the key `reference`: one of `REFERENCES`, or a mapping."""
    if isinstance(value, str):
        return values.pick(value, REFERENCES)
    return Reference.model_validate(value, context=info.context)


SchemeNames = Annotated[
    list[Annotated[str, Choice(SCHEMES)]],
    BeforeValidator(values.as_list),
    values.one_or_many({"enum": list(SCHEMES)}),
]


class Convergence(Section):
    """The grids, schemes, reference and metric of a convergence study."""

    cells: Counts | None = key("Cells along x; a ladder up to grid.cells by default.", None)
    schemes: SchemeNames | None = key("The file's own scheme by default.", None)
    reference: Annotated[
        Reference | Annotated[str, Choice(REFERENCES)], WrapValidator(_read_reference)
    ] = key("What errors are measured against.", "auto")
    metric: Annotated[str, Choice(METRICS)] = key("How errors are measured.", "d1")


def _read_order(value: Any, info: ValidationInfo) -> int:
    """Read the order of the scheme in space."""
    order = values.to_number(value, info.context or {})
    if order not in (1, 2, 4):
        raise ValueError(f"it must be 1, 2 or 4, not {order:g}")
    return int(order)


def _read_wave_speed(value: Any, info: ValidationInfo) -> str | float:
    """Read the key `wave_speed`: one of `WAVE_SPEEDS`, or a positive number."""
    text, parameters = values.to_text(value), info.context or {}
    if text.isalpha() and text not in parameters and text not in RESERVED_NAMES:
        return values.pick(text, WAVE_SPEEDS)
    speed = values.to_number(text, parameters)
    if speed <= 0:
        raise ValueError(f"it must be greater than 0, not {speed:g}")
    return speed


Order = Annotated[int, BeforeValidator(_read_order), WithJsonSchema({"enum": [1, 2, 4]})]
_SPEED_SCHEMA = {"anyOf": [{"enum": list(WAVE_SPEEDS)}, values.NUMBER_SCHEMA]}
WaveSpeed = Annotated[str | float, BeforeValidator(_read_wave_speed), WithJsonSchema(_SPEED_SCHEMA)]

if TYPE_CHECKING:

    class _Model(SpeciesSection):
        fields: dict[str, str | Elliptic] | None
else:
    _Model = create_model(
        "_Model", __base__=SpeciesSection, **term_keys_as_schema_fields(per_species=False)
    )


class Experiment(_Model):
    """An experiment for aggsim."""

    title: Annotated[Text, WithJsonSchema(values.NUMBER_SCHEMA)] | None = key(
        "Text for plots; the file's name by default.", None
    )
    parameters: dict[str, Number] = key("Names for numbers, usable everywhere.", {})
    species: dict[str, SpeciesSection] | None = key("By name, each with keys of its own.", None)
    grid: Grid = key("The domain and its cells.")
    scheme: Annotated[str, Choice(["paper", "auto", PARTICLES])] | None = key(
        "Chooses the keys below; paper for the paper's equation alone, and else auto.", None
    )
    agents: Annotated[Agents | None, MayBeOff] = key(
        "Follow so many individuals, and not the density that is their limit.", None
    )
    order: Order | None = key("The order in space.", None)
    flux: Annotated[str, Choice([*FLUXES, WELL_BALANCED], lxf="lax-friedrichs")] | None = key(
        "The numerical flux.", None
    )
    limiter: Annotated[str, Choice(LIMITERS)] | None = key("The limiter at order 2.", None)
    kernel: Annotated[str, Choice(["sampled", "averaged", "auto"])] | None = key(
        "How the forces are put on the grid.", None
    )
    integrator: Annotated[str, Choice(INTEGRATORS)] | None = key("The method in time.", None)
    wave_speed: WaveSpeed | None = key("c: adaptive, lipschitz or a number.", None)
    cfl: Positive | None = key("Δt = cfl·min(h)/c; 80% of the positivity bound by default.", None)
    tolerance: Annotated[Positive | None, MayBeOff] = key(
        "The error in d1 wanted at the final time; aggsim then picks the grid.", None
    )
    final_time: Positive = key("When to stop.")
    stop_when_steady: Annotated[Positive | None, MayBeOff] = key(
        "Stop once ∫|∂ρ/∂t| / mass is below this.", None
    )
    measures: Annotated[dict[str, FormulaText] | None, MayBeOff] = key(
        "Names for formulas in integral(...), maximum(...) and t, recorded at each step.", None
    )
    ignore: Annotated[
        list[Annotated[str, Choice(WARNING_NAMES)]],
        BeforeValidator(values.as_names),
        values.one_or_many({"enum": list(WARNING_NAMES)}, least=0),
    ] = key("Names of warnings to leave out.", [])
    output: Output = Field(default_factory=Output, description="Where and when to store.")
    convergence: Convergence = Field(
        default_factory=Convergence, description="Settings for `aggsim convergence`."
    )


def json_schema() -> dict[str, Any]:
    """Return the JSON Schema of an experiment for editors, with the short forms of its keys."""
    schema = Experiment.model_json_schema()
    sections, keys = schema["$defs"], schema["properties"]
    for name in (section.__name__ for section in Section.__subclasses__() if section.short_form):
        sections[name] = {"anyOf": [sections[name], values.NUMBER_SCHEMA]}
    for own in (keys, sections["SpeciesSection"]["properties"]):
        terms = own["initial"]["anyOf"]
        terms[:1] = [terms[0]["items"], terms[0] | {"minItems": 1}]
        own[DIFFUSION]["anyOf"].append({"type": "array", "items": values.NUMBER_SCHEMA})
        for name in own.keys() & _MAY_BE_OFF:
            own[name]["anyOf"].append({"const": False})  # how editors read `off`
    # The cells may be left out only beside a tolerance.
    has_cells = {"properties": {"grid": {"required": ["cells"]}}}
    schema["anyOf"] = [{"required": ["tolerance"]}, has_cells]
    # The definitions have their released names, without the suffix that sets the classes apart.
    text = re.sub(r'(?:Initial)?([A-Z][a-z]+)Section"', r'\1"', json.dumps(schema))
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **json.loads(text)}
