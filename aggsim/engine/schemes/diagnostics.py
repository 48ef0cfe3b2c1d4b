"""The mass, the moments and the energies that are recorded for every step."""

from typing import Any

import numpy as np

from aggsim.arrays import Array, marginals
from aggsim.engine.layout import cell_volume
from aggsim.engine.model import Model
from aggsim.mesh import Mesh


def moments(model: Model, rho: Array, weighted: Array | None) -> tuple[dict[str, Any], list[Array]]:
    """Return the moments of the total density and of each named species, by column name.

    The total's marginals, one for each axis, come second. `rho` is by [species, cell…]. `weighted`
    are point values times their quadrature weights, if those integrate better than cell means.
    """
    mesh = model.mesh
    found, sums = _moments(mesh, total(rho), None if weighted is None else total(weighted))
    for index, name in enumerate(model.species.names):
        own, _ = _moments(mesh, rho[index], None if weighted is None else weighted[index])
        found |= {f"{quantity}_{name}": value for quantity, value in own.items()}
    for values, one in zip(rho, model.species, strict=True):
        if not one.is_density:
            found[one.norm_column] = float(np.abs(values).sum()) * cell_volume(mesh)
    return found, sums


def total(rho: Array) -> Array:
    """Return the sum of the densities over the species, which are the first axis."""
    return np.asarray(rho[0] if len(rho) == 1 else rho.sum(axis=0))


def _moments(mesh: Mesh, rho: Array, points: Array | None) -> tuple[dict[str, Any], list[Array]]:
    """Return the mass, extremes, centre and second moment of one density, and its marginals.

    The centre has x first, and ∫|x|²ρ is about the origin.
    """
    sums, volume = marginals(rho if points is None else points), cell_volume(mesh)
    mass = sums[0].sum()
    center, second = [], 0.0
    for centers, marginal in zip(mesh.centers[::-1], sums, strict=True):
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
    model: Model, rho: Array, weights: Array | None, t: float, interaction: float
) -> dict[str, float]:
    """Return the free energy by column name, with its parts if W is not the only one.

    `interaction` is the energy (2.1), which the scheme has found already.
    """
    parts: dict[str, float] = {}
    for term in model.terms:
        if name := term.energy_name:
            own = term.energy(rho, t, weights) * cell_volume(model.mesh)
            parts[name] = parts.get(name, 0) + own
    whole = {"energy": interaction + sum(parts.values())}
    return whole | {"interaction_energy": interaction} | parts if parts else whole
