"""Confinement and drift on the faces of the cells."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from aggsim.engine.terms import Term
from aggsim.engine.terms.confinement import Confinement
from aggsim.engine.terms.drift import Drift, MovingConfinement
from aggsim.engine.terms.look_ahead import Probe
from aggsim.grid import Array, Grid, along, describe_sample, mesh
from aggsim.problem.averaging import lattice_means
from aggsim.problem.laws import Law, probed_cells
from aggsim.problem.roughness import Roughness, roughest, roughness_of_confinement
from aggsim.spec.checked import Spec
from aggsim.spec.document import Key
from aggsim.spec.formula import Formula

Keyed = tuple[Key, Formula]


def _confinements(spec: Spec) -> list[Keyed]:
    texts = ((one.key("confinement"), one.keys.confinement or "0") for one in spec.species)
    return [(key, spec.formula(key, text, [*spec.space, "t"])) for key, text in texts]


def confinement_roughness(spec: Spec, grid: Grid) -> Roughness:
    point, end = mesh(grid.centers), spec.keys.final_time
    for key, formula in _confinements(spec):
        for t in np.linspace(0, end, 5) if "t" in formula.variables else ():
            _finite(spec, key, f"at t = {t:.6g} it", formula.at(t=t)(*point), point)
    formulas = {formula for _, formula in _confinements(spec) if formula.variables}
    return roughest(
        roughness_of_confinement(formula.at(t=share * end), grid)
        for formula in formulas
        for share in ((0, 0.37, 0.71, 1) if "t" in formula.variables else (0,))
    )


def _is_averaged(spec: Spec, roughness: Roughness) -> bool:
    return spec.keys.kernel == "averaged" and (roughness.jump is not None or roughness.narrow)


def _ramp_cells(grid: Grid) -> list[float]:
    """Drift and diffusion strike the right balance only across a slope of several cells, and of
    more cells on finer grids."""
    return [0.35 * n ** (1 / 3) for n in grid.cells]


def ramp_width(spec: Spec, grid: Grid, roughness: Roughness) -> float:
    """Over which the jumps of the confinement are spread, for diffusion's sake."""
    widths = np.multiply(_ramp_cells(grid), grid.spacing)
    return float(widths.min()) if _is_averaged(spec, roughness) else math.inf


def build_confinement(spec: Spec, grid: Grid, roughness: Roughness) -> Term | None:
    if not spec.uses("confinement"):
        return None
    formulas, build = _confinements(spec), _averaged if _is_averaged(spec, roughness) else _sampled

    @functools.lru_cache(maxsize=1)
    def at(t: float) -> Confinement:
        parts = [build(spec, key, formula.at(t=t), grid) for key, formula in formulas]
        values, *slopes = map(np.array, zip(*parts, strict=True))
        return Confinement(values, tuple(slopes[::-1]))

    def slopes(point: list[Array], times: Array) -> list[Array]:
        return [slope for _, one in formulas for slope in one.with_gradient(*point, t=times)[1]]

    if any("t" in formula.variables for _, formula in formulas):
        return MovingConfinement(at, _probe(slopes, grid), max(grid.lengths))
    return at(0.0)


def drift_formulas(spec: Spec) -> list[list[Formula]]:
    """Return the components of the drift, by [axis, species]."""
    texts = [one.keys.drift or ["0"] * spec.dimension for one in spec.species]
    return [
        [
            spec.formula(one.key("drift"), own[axis], [*spec.space, "t"])
            for one, own in zip(spec.species, texts, strict=True)
        ]
        for axis in range(spec.dimension if spec.uses("drift") else 0)
    ]


def load_drifts(spec: Spec, grid: Grid) -> list[Law]:
    """Put each component of the drift on the grid, x first."""
    names, averages = [one.name for one in spec.species], spec.keys.scheme != "paper"
    return [Law(one, names, grid, spec.keys.final_time, averages) for one in drift_formulas(spec)]


def build_drift(spec: Spec, grid: Grid, components: list[Law]) -> Term | None:
    if not components:
        return None
    keys = [one.key("drift") for one in spec.species]
    points = [grid.faces(axis) for axis in range(grid.dimension)]

    def across(axis: int, key: Key, values: Array) -> Array:
        speed = _finite(spec, key, "it", values, points[axis])
        return -_joined(spec, key, grid, axis, speed, "it", speed)

    @functools.lru_cache(maxsize=1)
    def faces(t: float) -> list[Array]:
        return [
            np.array([across(axis, *own) for own in zip(keys, law.across(t, axis), strict=True)])
            for axis, law in reversed(list(enumerate(components)))
        ]

    formulas = [formula for parts in drift_formulas(spec) for formula in parts]
    probe = _probe(lambda point, times: [one(*point, t=times) for one in formulas], grid)
    moves = any(law.depends_on_time for law in components)
    return Drift(faces, probe if moves else None, max(grid.lengths))


def _probe(velocities: Callable[[list[Array], Array], Sequence[Array]], grid: Grid) -> Probe:
    def probe(times: Array) -> Array:
        cells = probed_cells(grid.cells, times)
        few = mesh([axis[at] for axis, at in zip(grid.centers, cells, strict=True)])
        point = [part.reshape(1, -1) for part in np.broadcast_arrays(*few)]
        return np.hstack(velocities(point, times[:, None]))

    return probe


def _finite(spec: Spec, key: Key, what: str, values: Array, point: list[Array]) -> Array:
    if not np.isfinite(values).all():
        place = describe_sample(point, np.isfinite(values).argmin())
        raise spec.error(key, f"{what} is not finite at {place}")
    return np.array(values, float)


def _joined(
    spec: Spec, key: Key, grid: Grid, axis: int, speed: Array, what: str, *matching: Array
) -> Array:
    """On a periodic axis the first face is the last, and one of `matching` must agree there."""
    if grid.wraps[axis]:
        if not any(grid.ends_agree(axis, one) for one in matching):
            cause = f"the grid is periodic, but {what} differs at the two ends of {'xyz'[axis]}"
            raise spec.error(key, cause)
        first, last = (along(grid.dimension - 1 - axis, end) for end in (0, -1))
        speed[first] = speed[last] = (speed[first] + speed[last]) / 2
    return speed


def _sampled(spec: Spec, key: Key, formula: Formula, grid: Grid) -> list[Array]:
    """V in the cells, then its slope on the faces across each axis."""
    parts = [_finite(spec, key, "it", formula(*mesh(grid.centers)), mesh(grid.centers))]
    for axis in range(grid.dimension):
        point = grid.faces(axis)
        on_faces, gradient = formula.with_gradient(*point)
        slope = _finite(spec, key, "its gradient", gradient[axis], point)
        parts.append(
            _joined(spec, key, grid, axis, slope, "V, and its force too,", on_faces, slope)
        )
    return parts


def _averaged(spec: Spec, key: Key, formula: Formula, grid: Grid) -> list[Array]:
    """The same from cell means, which feel a jump wherever in a cell it lies."""
    means = lattice_means(formula, [edges[:-1] for edges in grid.edges], grid.spacing)
    means = _finite(spec, key, "its mean", means, mesh(grid.centers))
    if spec.diffuses:
        from scipy.ndimage import gaussian_filter

        modes = ["wrap" if wraps else "reflect" for wraps in grid.wraps]
        means = gaussian_filter(means, _ramp_cells(grid)[::-1], mode=modes[::-1])
    parts = [means]
    for axis, (h, wraps) in enumerate(zip(grid.spacing, grid.wraps, strict=True)):
        rim = [(int(other == axis),) * 2 for other in reversed(range(grid.dimension))]
        parts.append(np.diff(np.pad(means, rim, "wrap" if wraps else "edge"), axis=-1 - axis) / h)
    return parts
