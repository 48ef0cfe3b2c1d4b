"""Distances between two densities on one grid. Each cell's mass sits at its centre."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from aggsim.arrays import Array, along, marginals
from aggsim.errors import InputError
from aggsim.mesh import Mesh

# Up to this many pairs of a source and a sink, the transport problem is solved exactly.
EXACT_PAIRS = 10_000
# Cropping away the tails may change d1 by this share.
CROP_ERROR = 1e-4
# Densities below this are about to underflow, and have lost their digits.
_EXTINCT = 1e-250


class Distance(float):
    """A distance with a lower and an upper bound; as a float it is their midpoint."""

    lower: float
    upper: float

    def __new__(cls, lower: float, upper: float | None = None) -> Self:
        """Make a distance from its two bounds, or from one number if it is exact."""
        upper = lower if upper is None else upper
        distance = super().__new__(cls, (lower + upper) / 2)
        distance.lower, distance.upper = float(lower), float(upper)
        return distance

    def bounds(self) -> dict[str, float]:
        """Return the lower and upper bounds by name, or nothing if the distance is exact."""
        return {} if self.lower == self.upper else {"lower": self.lower, "upper": self.upper}


def require_metric(metric: str, mesh: Mesh) -> None:
    """Raise InputError unless the metric exists and applies to this grid."""
    if metric not in METRICS:
        raise InputError(f"{metric!r} is no metric; choose from {', '.join(METRICS)}")
    if metric == "d2" and (mesh.dimension > 1 or any(mesh.wraps)):
        raise InputError("d2 is for 1D domains with walls; use d1")


def measure(metric: str, first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the distance between two densities of the grid's shape, in the named metric."""
    require_metric(metric, mesh)
    return METRICS[metric](first, second, mesh)


def measure_species(metric: str, first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the distance between two states [species, *cells], in the named metric.

    The distances of the species add up, except that linf takes the greatest.
    """
    require_metric(metric, mesh)
    if metric == "d1":
        return d1_of_species(first, second, mesh)
    pairs = zip(first, second, strict=True)
    parts = [measure(metric, *pair, mesh) for pair in pairs if np.any(pair)]
    return Distance(max(parts, default=0) if metric == "linf" else sum(parts))


def distance_l1(first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the L¹ norm of the difference between two densities."""
    return Distance(np.abs(first - second).sum() * mesh.cell_volume)


def distance_linf(first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the largest difference between two densities in any cell."""
    return Distance(np.abs(first - second).max())


def _require_equal_masses(first: Array, second: Array, mesh: Mesh) -> None:
    masses = first.sum() * mesh.cell_volume, second.sum() * mesh.cell_volume
    # The allowance is for the round-off that a long run gathers.
    if abs(masses[0] - masses[1]) > 1e-8 * max(masses):
        raise InputError(
            f"the masses differ ({masses[0]:.9g} and {masses[1]:.9g}), so one cannot be "
            "transported to the other; use the metric l1"
        )


def distance_d2(first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the 2-Wasserstein distance in 1D: the L² distance between the quantile functions."""
    _require_equal_masses(first, second, mesh)
    below = [np.cumsum(rho) for rho in (first, second)]
    below = [mass / mass[-1] for mass in below]
    levels = np.union1d(*below)
    moves = mesh.spacing[0] * np.subtract(*(np.searchsorted(mass, levels) for mass in below))
    mean_square = (moves**2 * np.diff(levels, prepend=0)).sum()
    return Distance(np.sqrt(mean_square * first.sum() * mesh.cell_volume))


def d1_of_species(first: Array, second: Array, mesh: Mesh, rough: bool = False) -> Distance:
    """Return the sum of d1 over the species of two states [species, *cells], of any masses.

    The heavier density is scaled down to the lighter. The mass taken off counts as moved by the
    heavier one's standard deviation, or by a cell if that is more. A `rough` answer comes sooner,
    and is within a fifth.
    """
    lower = upper = 0.0
    for pair in zip(first, second, strict=True):
        light, heavy = sorted(pair, key=np.sum)
        if heavy.max() < _EXTINCT:
            continue
        share = float(light.sum() / heavy.sum())
        # A share within round-off of 0 leaves nothing to move, and one of 1 nothing to take off.
        moved = distance_d1(light, heavy * share, mesh, rough) if share > 1e-15 else Distance(0)
        length = max(centre_and_deviation(heavy, mesh)[1], min(mesh.spacing))
        taken = (
            (1 - share) * float(heavy.sum()) * mesh.cell_volume * length if share < 1 - 1e-12 else 0
        )
        lower, upper = lower + moved.lower + taken, upper + moved.upper + taken
    return Distance(lower, upper)


def centre_and_deviation(rho: Array, mesh: Mesh) -> tuple[list[float], float]:
    """Return a density's centre of mass, x first, and its root mean square distance from it."""
    centre, variance = [], 0.0
    for axis, masses in enumerate(marginals(rho)[::-1]):
        x, length = mesh.centers[axis], mesh.lengths[axis]
        if mesh.wraps[axis]:
            # Unroll the circle opposite the mass.
            middle = np.angle((masses * np.exp(2j * np.pi * x / length)).sum()) * length / math.tau
            x = x - length * np.round((x - middle) / length)
        centre.append(float(np.average(x, weights=masses)))
        variance += float(np.average((x - centre[-1]) ** 2, weights=masses))
    # The negative tails of a very coarse solution can outweigh its spread.
    return centre, math.sqrt(max(variance, 0))


def distance_d1(first: Array, second: Array, mesh: Mesh, rough: bool = False) -> Distance:
    """Return the 1-Wasserstein distance between two densities of equal mass.

    It is exact in 1D, and where few cells differ. Otherwise it is bounded by a minimum-cost flow,
    which stops sooner if `rough`.
    """
    _require_equal_masses(first, second, mesh)
    excess = (first - second * (first.sum() / second.sum())) * mesh.cell_volume
    spacing, slack = mesh.spacing[::-1], 0.0
    if not (excess.min() < 0 < excess.max()):
        return Distance(0)
    if mesh.dimension > 1:
        excess[excess > 0] *= excess[excess < 0].sum() / -excess[excess > 0].sum()
        sources, sinks = np.count_nonzero(excess > 0), np.count_nonzero(excess < 0)
        if min(sources, sinks) == 1 or (sources * sinks <= EXACT_PAIRS and not rough):
            return Distance(_exact_transport(excess, mesh))
        if len(set(mesh.wraps)) > 1:
            # Mirrored at its walls, a box is a torus on which the same plan serves each image.
            sides = zip(mesh.cells, mesh.wraps, strict=True)
            walls = [(0, 0 if wraps else n) for n, wraps in sides]
            excess = np.pad(excess, walls[::-1], "symmetric") / 2 ** mesh.wraps.count(False)
        elif not any(mesh.wraps):
            excess, slack = _crop(excess, spacing)
            spacing = tuple(h for h, n in zip(spacing, excess.shape, strict=True) if n > 1)
            excess = excess.squeeze()
    if excess.ndim == 1:
        crossing = np.cumsum(excess)
        # On a circle, any amount may go all the way round; the median is the best.
        crossing -= np.median(crossing) if any(mesh.wraps) else 0
        lower = upper = float(np.abs(crossing).sum()) * spacing[0]
    else:
        from aggsim.distances.min_cost_flow import flow_bounds

        lower, upper = flow_bounds(excess, spacing, any(mesh.wraps), rough)
    return Distance(lower - slack, upper + slack)


def _crop(excess: Array, spacing: Sequence[float]) -> tuple[Array, float]:
    """Sweep the tails into the edge of a smaller box; return it, and the most that d1 changes."""
    # All mass that moves goes at least one cell, which bounds the distance from below.
    budget = CROP_ERROR * np.abs(excess).sum() * min(spacing) / (4 * excess.ndim)
    spent = 0.0
    for axis, h in enumerate(spacing):
        for _ in range(2):
            others = tuple(k for k in range(excess.ndim) if k != axis)
            costs = np.append(0, np.abs(excess).sum(axis=others).cumsum().cumsum()[:-1]) * h
            cut = int(np.searchsorted(costs, budget, side="right")) - 1
            edge = excess[along(axis, slice(cut + 1))].sum(axis=axis)
            excess = excess[along(axis, slice(cut, None))]
            excess[along(axis, 0)] = edge
            excess, spent = np.flip(excess, axis), spent + float(costs[cut])
    return excess, spent


def _exact_transport(excess: Array, mesh: Mesh) -> float:
    """Return the least cost of moving the positive cell masses onto the negative ones."""
    sources, sinks = np.argwhere(excess > 0), np.argwhere(excess < 0)
    moves = np.abs(sources[:, None] - sinks[None, :])
    moves = np.where(mesh.periodic, np.minimum(moves, np.array(mesh.shape) - moves), moves)
    costs = np.linalg.norm(moves * np.array(mesh.spacing[::-1]), axis=-1)
    total = float(excess[excess > 0].sum())
    supply, demand = excess[excess > 0] / total, -excess[excess < 0] / total
    if 1 in costs.shape:
        return float((costs * np.outer(supply, demand)).sum()) * total

    from scipy import optimize, sparse

    rows = sparse.kron(sparse.eye(len(supply)), np.ones((1, len(demand))))
    columns = sparse.kron(np.ones((1, len(supply))), sparse.eye(len(demand)))
    # The solver's tolerances are absolute. One constraint follows from the others, and is left out.
    scale, unit = 1e4, min(mesh.spacing)
    kept = np.arange(len(supply) + len(demand)) != supply.argmax()
    plan = optimize.linprog(
        costs.ravel() / unit,
        A_eq=sparse.vstack([rows, columns]).tocsr()[kept],
        b_eq=scale * np.append(supply, demand)[kept],
        options={"presolve": False},
    )
    return float(plan.fun) * unit * total / scale


# The metrics, by the names that users give.
METRICS: dict[str, Callable[[Array, Array, Mesh], Distance]] = {
    "d1": distance_d1,
    "d2": distance_d2,
    "l1": distance_l1,
    "linf": distance_linf,
}
