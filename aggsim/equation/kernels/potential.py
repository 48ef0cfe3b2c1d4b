"""W as a function, from a formula, a force or a table, and how it behaves at the origin."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.convolution.kernel import Pair
from aggsim.equation.kernels.force import ForcePotential
from aggsim.equation.kernels.table import TablePotential
from aggsim.equation.quadrature import gauss_rule, tensor_rule
from aggsim.errors import InputError, listening
from aggsim.formula import Formula
from aggsim.formula.cancellation import on_ray, without_cancellation
from aggsim.formula.potential import Potential
from aggsim.mesh import Mesh
from aggsim.names import Key

if TYPE_CHECKING:
    from aggsim.config import sections
    from aggsim.config.checked import Spec


class Felt(NamedTuple):
    """A potential W, with its key and the pairs (species that feels, species felt) that use it."""

    key: Key
    potential: Potential
    pairs: tuple[Pair, ...]


def load_potentials(spec: "Spec", mesh: Mesh) -> list[Felt]:
    """Return each distinct potential of an experiment once, with the pairs that use it."""
    found: dict[str, Felt] = {}
    for feels, species in enumerate(spec.species):
        for felt, key, source in species.potentials():
            known = found.get(repr(source)) or Felt(key, _load(spec, key, source, mesh), ())
            found[repr(source)] = known._replace(pairs=(*known.pairs, (feels, felt)))
    return list(found.values())


def reload_potentials(spec: "Spec", mesh: Mesh) -> list[Felt]:
    """Return the potentials of a run that is over, without its warnings about their files again."""
    with listening(lambda _: None):
        return load_potentials(spec, mesh)


def _load(spec: "Spec", key: Key, source: "sections.Potential", mesh: Mesh) -> Potential:
    """Return W from its formula, force or table. Formulas are made safe from cancellation at 0."""
    nearest = min(mesh.spacing)
    if source.formula is not None:
        return without_cancellation(spec.formula(key, source.formula), mesh.dimension, nearest)
    farthest = math.hypot(*np.multiply(mesh.largest_offsets, mesh.spacing))
    if source.force is not None:
        key = (*key, "force")
        # In 1D a signed force of x and a radial force of r agree where x > 0, so x is r.
        force = spec.formula(key, source.force, ["r", "x"] if mesh.dimension == 1 else ["r"])
        try:
            return ForcePotential(without_cancellation(force, 1, nearest), mesh, farthest)
        except InputError as error:
            raise spec.error(key, str(error)) from None
    try:
        return TablePotential(Path(source.table or ""), nearest, farthest, source.picks)
    except InputError as error:
        raise spec.error((*key, "table"), str(error)) from None


def along_x(potential: Potential, x: Array, dimension: int) -> tuple[Array, Array]:
    """Return W and ∂W/∂x at points on the x axis."""
    value, gradient = potential.with_gradient(x, *[np.zeros_like(x)] * (dimension - 1))
    return value, gradient[0]


def slope_at_origin(potential: Potential, h: float, dimension: int = 1) -> float:
    """Return W′(0+) along x, from slopes within a cell of width h. It is ±∞ if unbounded."""
    far, near, nearer, twice = along_x(potential, h * np.array([1, 1e-2, 1e-4, 2e-4]), dimension)[1]
    # The slope is unbounded if it still grows towards 0, by steps that do not die away.
    if abs(nearer) > 1.2 * abs(near) and abs(nearer - near) > 0.5 * abs(near - far):
        return math.copysign(math.inf, nearer)
    # Extrapolate to 0. A slope that loses a tenth on the way is taken to vanish there.
    slope = float(2 * nearer - twice)
    return slope if abs(slope) > 0.9 * abs(nearer) else 0.0


def value_at_origin(potential: Potential, spacing: Sequence[float]) -> float:
    """Return the limit of W at 0 if finite, else its mean over a cell; NaN if that diverges."""
    scales = np.array([*10.0 ** -np.arange(8), 1e-50, 1e-100, 0])
    values = potential(*(h * scales for h in spacing))
    if isinstance(potential, Formula) and potential.variables - {"r"}:
        # What depends on the direction can be freed of cancellation only along one ray.
        length = math.hypot(*spacing)
        ray = on_ray(potential, [h / length for h in spacing])
        if (mended := without_cancellation(ray, 1, length)) is not ray:
            values = mended(length * scales)
    *approach, deep, deeper, origin = values
    noise = 1e-9 * max(abs(approach[0]), abs(approach[1]))
    if abs(origin - deeper) <= noise:
        return float(origin)
    # Very near 0, a formula that has no series may still cancel to nonsense; stop before that.
    changes = np.abs(np.diff(approach))
    calmest = int(np.argmax(np.append(changes[1:] > 0.5 * changes[:-1], True)))
    if changes[calmest] <= 1e-3 * changes[0] + noise:
        settled = approach[calmest + 1]
        return float(deeper if abs(deeper - settled) <= changes[calmest] else settled)
    if abs(deeper - deep) <= noise:
        return float(deeper)
    return mean_around_origin(potential, [h / 2 for h in spacing])


def mean_around_origin(potential: Potential, half_widths: Sequence[float]) -> float:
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
