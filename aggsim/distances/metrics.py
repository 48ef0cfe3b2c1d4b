"""Distances between two densities on one mesh. Each cell's mass sits at its centre."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from aggsim.arrays import Array, marginals
from aggsim.distances.wasserstein import transport_bounds
from aggsim.errors import InputError
from aggsim.mesh import Mesh

# Densities below this are about to underflow, and have lost their digits.
_UNDERFLOW_DENSITY = 1e-250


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
    """Raise InputError unless the metric exists and applies to this mesh."""
    if metric not in METRICS:
        raise InputError(f"{metric!r} is no metric; choose from {', '.join(METRICS)}")
    if metric == "d2" and (mesh.dimension > 1 or any(mesh.wraps)):
        raise InputError("d2 is for 1D domains with walls; use d1")


def distance_between(metric: str, first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the distance between two densities on a mesh, in the named metric."""
    require_metric(metric, mesh)
    return METRICS[metric](first, second, mesh)


def distance_of_states(metric: str, first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the distance between two states [species, cell…], in the named metric.

    The distances of the species add up, except that linf takes the greatest.
    """
    require_metric(metric, mesh)
    if metric == "d1":
        return d1_of_species(first, second, mesh)
    pairs = zip(first, second, strict=True)
    parts = [distance_between(metric, *pair, mesh) for pair in pairs if np.any(pair)]
    return Distance(max(parts, default=0) if metric == "linf" else sum(parts))


def distance_l1(first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the L¹ norm of the difference between two densities."""
    return Distance(mesh.integrate(np.abs(first - second)))


def distance_linf(first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the largest difference between two densities in any cell."""
    return Distance(np.abs(first - second).max())


def _common_mass(first: Array, second: Array, mesh: Mesh) -> float:
    """Return the mass of two densities, or raise InputError if they differ in it."""
    mass, other = mesh.integrate(first), mesh.integrate(second)
    # The tolerance is for the round-off that a long run accumulates.
    if abs(mass - other) > 1e-8 * max(mass, other):
        raise InputError(
            f"the masses differ ({mass:.9g} and {other:.9g}), so one cannot be "
            "transported to the other; use the metric l1"
        )
    return float(mass)


def distance_d1(first: Array, second: Array, mesh: Mesh, rough: bool = False) -> Distance:
    """Return the 1-Wasserstein distance between two densities of equal mass.

    It is exact in 1D, and where few cells differ. Otherwise it is bounded by a minimum-cost flow,
    which stops sooner if `rough`.
    """
    ratio = _common_mass(first, second, mesh) / mesh.integrate(second)
    return Distance(*transport_bounds((first - second * ratio) * mesh.volumes, mesh, rough))


def distance_d2(first: Array, second: Array, mesh: Mesh) -> Distance:
    """Return the 2-Wasserstein distance in 1D: the L² distance between the quantile functions."""
    mass = _common_mass(first, second, mesh)
    cumulative = [np.cumsum(rho * mesh.volumes) for rho in (first, second)]
    cumulative = [one / one[-1] for one in cumulative]
    levels = np.union1d(*cumulative)
    # Negative tails take a cumulative mass beyond its last value.
    quantiles = (mesh.centers[0].take(one.searchsorted(levels), mode="clip") for one in cumulative)
    mean_square = (np.subtract(*quantiles) ** 2 * np.diff(levels, prepend=0)).sum()
    return Distance(np.sqrt(mean_square * mass))


def d1_of_species(first: Array, second: Array, mesh: Mesh, rough: bool = False) -> Distance:
    """Return the sum of d1 over the species of two states [species, cell…], of any masses.

    The heavier density is scaled down to the lighter. The mass taken off counts as moved by the
    heavier one's standard deviation, or by a cell if that is more. A `rough` answer comes sooner,
    and is within 20%.
    """
    lower = upper = 0.0
    for pair in zip(first, second, strict=True):
        light, heavy = sorted(pair, key=mesh.integrate)
        if heavy.max() < _UNDERFLOW_DENSITY:
            continue
        mass = mesh.integrate(heavy)
        ratio = mesh.integrate(light) / mass
        # A ratio within round-off of 0 leaves nothing to move, and one of 1 nothing to take off.
        moved = distance_d1(light, heavy * ratio, mesh, rough) if ratio > 1e-15 else Distance(0)
        length = max(centre_and_deviation(heavy, mesh)[1], mesh.resolution)
        taken = (1 - ratio) * mass * length if ratio < 1 - 1e-12 else 0
        lower, upper = lower + moved.lower + taken, upper + moved.upper + taken
    return Distance(lower, upper)


def centre_and_deviation(rho: Array, mesh: Mesh) -> tuple[list[float], float]:
    """Return a density's centre of mass, x first, and its root mean square distance from it."""
    centre, variance = [], 0.0
    for axis, masses in enumerate(marginals(rho * mesh.volumes)[::-1]):
        x, length = mesh.centers[axis], mesh.lengths[axis]
        if mesh.wraps[axis]:
            # Cut the circle open at the point opposite the mass.
            middle = np.angle((masses * np.exp(2j * np.pi * x / length)).sum()) * length / math.tau
            x = x - length * np.round((x - middle) / length)
        centre.append(float(np.average(x, weights=masses)))
        variance += float(np.average((x - centre[-1]) ** 2, weights=masses))
    # The negative tails of a very coarse solution can outweigh its spread.
    return centre, math.sqrt(max(variance, 0))


# The metrics, by the names that users give.
METRICS: dict[str, Callable[[Array, Array, Mesh], Distance]] = {
    "d1": distance_d1,
    "d2": distance_d2,
    "l1": distance_l1,
    "linf": distance_linf,
}
