"""The numbers that are recorded for every step."""

from typing import Any

import numpy as np

from aggsim.arrays import Array, marginals
from aggsim.engine.model import Model


def moments(
    model: Model, volume: float, rho: Array, weighted: Array | None
) -> tuple[dict[str, Any], list[Array]]:
    """Return the moments of the total density and of each named species, by column name.

    The total's marginals, one for each axis, come second. `rho` is by [species, cell…]. `weighted`
    are point values times their weights, if those integrate better than cell means.
    """
    found, sums = _moments(model, volume, total(rho), None if weighted is None else total(weighted))
    for index, species in enumerate(model.species.names):
        own, _ = _moments(model, volume, rho[index], None if weighted is None else weighted[index])
        found |= {f"{name}_{species}": value for name, value in own.items()}
    for own, one in zip(rho, model.species, strict=True):
        if not one.is_density:
            found[one.norm_column] = float(np.abs(own).sum()) * volume
    return found, sums


def total(rho: Array) -> Array:
    """Return the sum of the densities over the species, which are the first axis."""
    return np.asarray(rho[0] if len(rho) == 1 else rho.sum(axis=0))


def _moments(
    model: Model, volume: float, rho: Array, points: Array | None
) -> tuple[dict[str, Any], list[Array]]:
    """Return the mass, extremes, centre and second moment of one density, and its marginals.

    The centre has x first, and ∫|x|²ρ is about the origin.
    """
    sums = marginals(rho if points is None else points)
    mass = sums[0].sum()
    center, second = [], 0.0
    for centers, marginal in zip(model.mesh.centers[::-1], sums, strict=True):
        weighted = centers * marginal
        center.append(float(weighted.sum() / mass))
        weighted *= centers
        second += float(weighted.sum())
    return {
        "mass": float(mass if points is None else rho.sum()) * volume,
        "min_density": float(rho.min()),
        "max_density": float(rho.max()),
        "second_moment": second * volume,
        "center_of_mass": tuple(reversed(center)),
    }, sums


def energies(
    model: Model, volume: float, rho: Array, weights: Array | None, t: float, interaction: float
) -> dict[str, float]:
    """Return the free energy by column name, with its parts if W is not the only one.

    `interaction` is the energy (2.1), which the scheme has found already.
    """
    parts: dict[str, float] = {}
    for term in model.terms:
        if name := term.energy_name:
            parts[name] = parts.get(name, 0) + term.energy(rho, t, weights) * volume
    whole = {"energy": interaction + sum(parts.values())}
    return whole | {"interaction_energy": interaction} | parts if parts else whole
