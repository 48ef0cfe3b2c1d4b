"""Detection of peaks, troughs and layers of a formula that are thinner than a cell.

Every grid can miss such a feature alike, so that no comparison of grids shows the error. A feature
is thin if the formula goes far beyond every level that it keeps throughout some cell nearby, which
is a morphological opening. Branch and bound on interval arithmetic finds it between any samples.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from aggsim.arrays import Array, Mask, open_grid
from aggsim.equation.poles import GENERIC_FRACTION
from aggsim.equation.profiles import ROUGHNESS_RTOL, ROUGHNESS_TEST_TIMES, TIME_DEPENDENT_SAMPLES
from aggsim.equation.quadrature import unconverged_width
from aggsim.equation.subdivision import Boxes
from aggsim.formula import Formula
from aggsim.formula.evaluation import AXES
from aggsim.formula.parts import POSITION_VARIABLES, separate_spatial_parts
from aggsim.mesh import Mesh, describe_point

# The cells within this many of a cell, along each axis, count as near it.
REACH = 2
# A thin feature exceeds the levels near it by this many times their range. A kink, a smooth
# extremum and the cusp of a square root stay below that.
MIN_CONTRAST = 2
# The number of bisections of a cell, which find a layer of 1e-9 of its width.
SEARCH_DEPTH = 30
# The number of boxes, the most promising, that one bisection hands to the next.
SEARCH_BOXES = 256
# A mesh with more cells is searched only if a coarser one with this many shows a thin feature.
SCREENING_CELLS = 2**14

# The signs for a search that looks for peaks, and not for troughs.
PEAKS = (1,)
# A function that tells, for points given by axis, where a search is to look.
Region = Callable[[list[Array]], Mask]


@functools.lru_cache(maxsize=64)
def thin_point(
    formula: Formula, mesh: Mesh, signs: tuple[int, ...] = (1, -1), region: Region | None = None
) -> Array | None:
    """Return a point in a thin feature of a formula of position, or None if it has none.

    A singularity does not count: it has no width, and each finer grid sees more of it.
    """
    if len(formula.program) == 1 or not formula.variables:
        return None
    mesh = mesh.with_cells(n if _uses(formula, axis) else 1 for axis, n in enumerate(mesh.cells))
    if mesh.size > SCREENING_CELLS:
        factor = (SCREENING_CELLS / mesh.size) ** (1 / sum(n > 1 for n in mesh.cells))
        coarse = mesh.with_cells(max(min(n, 8), round(n * factor)) for n in mesh.cells)
        if _search(formula, coarse, signs, None) is None:
            return None
    return _search(formula, mesh, signs, region)


def _uses(formula: Formula, axis: int) -> bool:
    """Whether a formula names the coordinate of an axis, x first, or the radius."""
    return not formula.variables.isdisjoint((AXES[axis], "r"))


def _nearby(pick: np.ufunc, values: Array, mesh: Mesh) -> Array:
    """Return the least or the greatest of the values in the cells near each cell."""
    for axis, (n, wraps) in enumerate(zip(mesh.shape, mesh.periodic, strict=True)):
        near = np.arange(n) + np.arange(-REACH, REACH + 1)[:, None]
        values = pick.reduce(values.take(near % n if wraps else near.clip(0, n - 1), axis), axis)
    return values


def _thresholds(formula: Formula, mesh: Mesh) -> tuple[Array, Array]:
    """Return by flat cell the levels below and above which a value belongs to a thin feature."""
    axes = zip(mesh.centers, mesh.widths, strict=True)
    quarters = itertools.product(*((x - h / 4, x + h / 4) for x, h in axes))
    samples = np.array([formula(*open_grid(list(point))) for point in quarters])
    highest = _nearby(np.fmax, samples.min(axis=0), mesh)
    lowest = _nearby(np.fmin, samples.max(axis=0), mesh)
    finite = samples[np.isfinite(samples)]
    # A feature must also be significant beside the whole range, and beside round-off.
    floor = ROUGHNESS_RTOL * np.ptp(finite) + 1e-9 * np.abs(finite).max() if finite.size else np.inf
    margin = MIN_CONTRAST * np.abs(highest - lowest) + floor
    return (lowest - margin).ravel(), (highest + margin).ravel()


@np.errstate(all="ignore")
def _search(
    formula: Formula, mesh: Mesh, signs: tuple[int, ...], region: Region | None
) -> Array | None:
    """Return a point at which a formula passes its `_thresholds`, away from any singularity."""
    bottom, top = _thresholds(formula, mesh)

    def excess(boxes: Boxes, low: Array, high: Array) -> Array:
        by_sign = {1: high - top[boxes.cell], -1: bottom[boxes.cell] - low}
        return np.asarray(functools.reduce(np.fmax, (by_sign[sign] for sign in signs)))

    is_searched = np.broadcast_to(region(mesh.points) if region else True, mesh.shape)
    boxes = Boxes.of_cells(mesh.edges, mesh.widths, np.flatnonzero(is_searched))
    axes = sum(1 << axis for axis in range(mesh.dimension) if _uses(formula, axis))
    points, found = np.empty((mesh.dimension, mesh.size)), np.zeros(mesh.size)
    for _ in range(SEARCH_DEPTH):
        # Boxes overlap a little, so that a singularity on a face lies within one despite round-off.
        rim = 1e-6 * boxes.width
        possible = excess(boxes, *formula.bounds(boxes.low - rim, boxes.low + boxes.width + rim)[0])
        # An irrational fraction keeps the samples off any set of measure zero, such as x == 0.
        point = boxes.low + GENERIC_FRACTION * boxes.width
        values = formula(*point)
        is_hit = (actual := excess(boxes, values, values)) > found[boxes.cell]
        points[:, boxes.cell[is_hit]], found[boxes.cell[is_hit]] = point[:, is_hit], actual[is_hit]
        # After a hit, all that is left to find out is whether it belongs to a singularity.
        is_open = np.isposinf(possible) | ((possible > 0) & (found[boxes.cell] == 0))
        if not is_open.any():
            break
        best = np.flatnonzero(is_open)[np.argsort(-possible[is_open], kind="stable")[:SEARCH_BOXES]]
        unbounded = boxes.cell[np.isposinf(possible)]
        boxes = boxes.select(best).bisect(np.full(len(best), axes, np.uint8))
    else:
        is_singular = np.bincount(unbounded, minlength=mesh.size).astype(float)
        found[_nearby(np.maximum, is_singular.reshape(mesh.shape), mesh).ravel() > 0] = 0
    return points[:, found.argmax()] if found.any() else None


def at_test_times(formula: Formula, final_time: float) -> list[Formula]:
    """Return a formula at the times at which it is tested; just itself if it has no t."""
    return [*dict.fromkeys(formula.at(t=part * final_time) for part in ROUGHNESS_TEST_TIMES)]


def at_generic_state(
    formula: Formula, keep: frozenset[str] = POSITION_VARIABLES | {"t"}
) -> Formula:
    """Return a formula with all other variables than some fixed at distinct irrational numbers."""
    names = sorted(formula.variables - keep)
    return formula.at(**{name: GENERIC_FRACTION ** (1 + k / 7) for k, name in enumerate(names)})


def missed_points(
    formula: Formula, mesh: Mesh, final_time: float, means_suffice: bool = False
) -> Iterator[Array]:
    """Yield a point in each thin part of a coefficient that does not act as it should.

    `means_suffice` says that the scheme takes cell means, and that they carry the whole effect, as
    for a source. A thin part then acts if the formula is linear in it, and its means are accurate.
    """
    outer, parts, _ = separate_spatial_parts(formula)
    for name, part in parts.items():
        for frozen in at_test_times(part, final_time):
            if (point := thin_point(frozen, mesh)) is None:
                continue
            if not (means_suffice and _is_linear_in(outer, name)):
                yield point
            elif "t" in part.variables:
                samples = TIME_DEPENDENT_SAMPLES[mesh.dimension]
                if is_thin_at(frozen, point, mesh.resolution / samples):
                    yield point
            # A profile takes its means over cells and over half cells.
            elif not all(
                cubature_resolves(frozen, point, unconverged_width(frozen, mesh.refined(n)))
                for n in (1, 2)
            ):
                yield point


@np.errstate(all="ignore")
def _is_linear_in(formula: Formula, name: str) -> bool:
    """Whether the second difference of a formula in one variable vanishes, at a generic state."""
    values = at_generic_state(formula, frozenset([name])).value_at({name: np.linspace(0, 1, 3)})
    return bool(np.abs(np.diff(values, 2))[0] <= 1e-9 * np.abs(values).max())


def cubature_resolves(formula: Formula, point: Array, width: float) -> bool:
    """Whether a cubature that ends with boxes of this width resolves the feature at a point."""
    # A box has four nodes along each axis, so it resolves what a quarter of it does.
    return width == 0 or (width < np.inf and not is_thin_at(formula, point, width / 4))


def is_thin_at(formula: Formula, point: Array, width: float) -> bool:
    """Whether the feature at a point is thin even for cells of this width."""
    half, cells = (2 * REACH + 0.5) * width, (4 * REACH + 1,) * len(point)
    patch = Mesh(tuple((x - half, x + half) for x in point.tolist()), cells)

    def is_central(centres: list[Array]) -> Mask:
        near = (np.abs(x - own) < width / 2 for x, own in zip(centres, point, strict=True))
        return np.asarray(functools.reduce(np.logical_and, near))

    return _search(formula, patch, (1, -1), is_central) is not None


def missed_in_kernel(kernel: Formula, mesh: Mesh) -> list[Array]:
    """Return an offset in a thin feature of W or K, if any. The core has its own quadrature."""
    widths = [float(h.max()) for h in mesh.widths]
    counts = mesh.largest_offsets
    if kernel.variables <= {"r"}:
        widths, count = [max(widths)], np.linalg.norm(np.multiply(counts, widths)) / max(widths)
        offsets = Mesh(((0, max(2, round(count)) * widths[0]),), (max(2, round(count)),))
    else:
        domain = tuple((-n * h, n * h) for n, h in zip(counts, widths, strict=True))
        offsets = Mesh(domain, tuple(2 * n for n in counts))

    def is_beyond_core(centres: list[Array]) -> Mask:
        beyond = (np.abs(x) > h for x, h in zip(centres, widths, strict=True))
        return functools.reduce(np.logical_or, beyond)

    point = thin_point(kernel, offsets, region=is_beyond_core)
    return [] if point is None else [np.pad(point, (0, mesh.dimension - len(point)))]


def describe_missed(point: Array) -> str:
    """Return the cause in a warning that the grid misses the thin feature at a point."""
    place = describe_point(float(f"{x:.3g}") for x in point)
    return (
        f"it has a layer or a peak near {place} that is thinner than a cell, so the grid misses "
        "its effect, and the error estimate may too; use more cells, or widen it"
    )
