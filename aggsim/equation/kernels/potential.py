"""W as a function, from a formula, a force or a table, and how it behaves at the origin."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.convolution.kernel import Pair
from aggsim.equation.interface import SpecView
from aggsim.equation.kernels.force import ForcePotential
from aggsim.equation.kernels.table import TablePotential
from aggsim.equation.subdivision import gauss_rule, tensor_rule
from aggsim.errors import InputError, capturing_warnings
from aggsim.formula import Formula
from aggsim.formula.cancellation import restricted_to_ray, without_cancellation
from aggsim.formula.evaluation import Step
from aggsim.formula.operations import OPERATORS, Operation
from aggsim.formula.potential import PotentialFunction
from aggsim.mesh import Mesh
from aggsim.names import Key

Function = TypeVar("Function", bound=PotentialFunction)

# The range of amplitudes that are factored out of a potential. Others may overflow, or be 0.
_AMPLITUDE_RANGE = 1e-100, 1e100


class PotentialEntry(NamedTuple):
    """A potential W, with its key and the pairs (target species, source species) that use it."""

    key: Key
    potential: PotentialFunction
    pairs: tuple[Pair, ...]


def load_potentials(spec: SpecView, mesh: Mesh) -> list[PotentialEntry]:
    """Return each distinct potential of an experiment once, with the pairs that use it."""
    found: dict[str, PotentialEntry] = {}
    for target, species in enumerate(spec.species):
        for source, key, section in species.potentials():
            text = repr(section)
            known = found.get(text) or PotentialEntry(
                key, _load_potential(spec, key, section, mesh), ()
            )
            found[text] = known._replace(pairs=(*known.pairs, (target, source)))
    return list(found.values())


def reload_potentials(spec: SpecView, mesh: Mesh) -> list[PotentialEntry]:
    """Return the potentials of a finished run, without repeating the warnings about its files."""
    with capturing_warnings(lambda _: None):
        return load_potentials(spec, mesh)


def parse_potential(spec: SpecView, key: Key, section: Any) -> Formula | None:
    """Return the formula of W or of its force in a `potential` section; None for a table."""
    if section.force is not None:
        # In 1D a signed force of x and a radial force of r agree where x > 0, so x is r.
        variables = ["r", "x"] if spec.dimension == 1 else ["r"]
        return spec.formula((*key, "force"), section.force, variables)
    return None if section.formula is None else spec.formula(key, section.formula)


def _load_potential(spec: SpecView, key: Key, section: Any, mesh: Mesh) -> PotentialFunction:
    """Return W from its formula, force or table. Formulas are made safe from cancellation at 0."""
    nearest, formula = min(mesh.spacing), parse_potential(spec, key, section)
    if formula and section.force is None:
        # A constant factor causes no cancellation, and the search is memoised for the rest.
        shape = split_amplitude(formula)[1]
        is_safe = without_cancellation(shape, mesh.dimension, nearest) == shape
        return formula if is_safe else without_cancellation(formula, mesh.dimension, nearest)
    farthest = math.hypot(*np.multiply(mesh.largest_offsets, mesh.spacing))
    try:
        if formula:
            return ForcePotential(without_cancellation(formula, 1, nearest), mesh, farthest)
        return TablePotential(Path(section.table), nearest, farthest, section.picks)
    except InputError as error:
        raise spec.error((*key, "force" if formula else "table"), str(error)) from None


def split_amplitude(potential: Function) -> tuple[float, Function | Formula]:
    """Return a and S with W = aS, where a holds the outermost constant factors of a formula."""
    amplitude = 1.0
    shape: Function | Formula = potential
    while isinstance(shape, Formula) and len(shape.program) > 1:
        first, *operands, last = shape.program
        if last is OPERATORS["negative"]:
            amplitude, operands = -amplitude, [first, *operands]
        elif (
            last is OPERATORS["*"]
            and isinstance(first, float)
            and _is_complete_subexpression(operands)
        ):
            amplitude *= float(first)
        elif operands and isinstance(constant := operands[-1], float) and constant:
            if last not in (OPERATORS["*"], OPERATORS["/"]):
                break
            amplitude *= float(constant) if last is OPERATORS["*"] else 1 / float(constant)
            operands = [first, *operands[:-1]]
        else:
            break
        shape = Formula(tuple(operands))
    is_usual = _AMPLITUDE_RANGE[0] < abs(amplitude) < _AMPLITUDE_RANGE[1]
    return (amplitude, shape) if is_usual else (1.0, potential)


def _is_complete_subexpression(steps: Sequence[Step]) -> bool:
    """Whether some steps of a postfix program use no value from the steps before them."""
    pushed = (1 - len(step.partials) if isinstance(step, Operation) else 1 for step in steps)
    return min(itertools.accumulate(pushed)) > 0


def values_on_x_axis(potential: PotentialFunction, x: Array, dimension: int) -> tuple[Array, Array]:
    """Return W and ∂W/∂x at points on the x axis."""
    value, gradient = potential.with_gradient(x, *[np.zeros_like(x)] * (dimension - 1))
    return value, gradient[0]


def slope_at_origin(potential: PotentialFunction, h: float, dimension: int = 1) -> float:
    """Return W′(0+) along x, from slopes within a cell of width h. It is ±∞ if unbounded."""
    far, near, nearer, twice = values_on_x_axis(
        potential, h * np.array([1, 1e-2, 1e-4, 2e-4]), dimension
    )[1]
    # The slope is unbounded if it still grows towards 0, by steps that do not die away.
    if abs(nearer) > 1.2 * abs(near) and abs(nearer - near) > 0.5 * abs(near - far):
        return math.copysign(math.inf, nearer)
    # Extrapolate to 0. A slope that loses a tenth on the way is taken to vanish there.
    slope = float(2 * nearer - twice)
    return slope if abs(slope) > 0.9 * abs(nearer) else 0.0


def value_at_origin(potential: PotentialFunction, spacing: Sequence[float]) -> float:
    """Return the limit of W at 0 if finite, else its mean over a cell; NaN if that diverges."""
    scales = np.array([*10.0 ** -np.arange(8), 1e-50, 1e-100, 0])
    values = potential(*(h * scales for h in spacing))
    if isinstance(potential, Formula) and potential.variables - {"r"}:
        # What depends on the direction can be freed of cancellation only along one ray.
        length = math.hypot(*spacing)
        ray = restricted_to_ray(potential, [h / length for h in spacing])
        if (corrected := without_cancellation(ray, 1, length)) is not ray:
            values = corrected(length * scales)
    *approach, deep, deeper, origin = values
    noise = 1e-9 * max(abs(approach[0]), abs(approach[1]))
    if abs(origin - deeper) <= noise:
        return float(origin)
    # Very near 0, a formula that has no series may still cancel to nonsense; stop before that.
    changes = np.abs(np.diff(approach))
    best = int(np.argmax(np.append(changes[1:] > 0.5 * changes[:-1], True)))
    if changes[best] <= 1e-3 * changes[0] + noise:
        settled = approach[best + 1]
        return float(deeper if abs(deeper - settled) <= changes[best] else settled)
    if abs(deeper - deep) <= noise:
        return float(deeper)
    return mean_around_origin(potential, [h / 2 for h in spacing])


def mean_around_origin(potential: PotentialFunction, half_widths: Sequence[float]) -> float:
    """Return the mean of W over a box centred on the origin, or NaN if it diverges.

    It is summed over 36 shells that halve in size, so W may be infinite at 0.
    """
    corners = itertools.product((-1, -0.5, 0, 0.5), repeat=len(half_widths))
    shell = np.array([corner for corner in corners if set(corner) - {-0.5, 0}]).T
    half = np.c_[list(half_widths)]
    coordinates, weights = tensor_rule(
        shell * half, np.full_like(shell, 0.5) * half, gauss_rule(10)
    )
    parts = []
    for level in range(36):
        values = potential(*(c / 2**level for c in coordinates)).reshape(len(weights), -1)
        parts.append(float((values * weights).sum()) / 2 ** (len(half) * (level + 2)))
    # For a power of r, the rest is a geometric series, which diverges as its ratio nears 1.
    ratio = parts[-1] / parts[-2] if parts[-2] else 0.0
    return sum(parts) + parts[-1] * ratio / (1 - ratio) if ratio < 0.999 else math.nan
