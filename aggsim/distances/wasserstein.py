"""The cost of optimal transport between masses that sit at the centres of a mesh's cells.

Throughout, `excess` is the difference of two arrays of cell masses, and sums to 0.
"""

from collections.abc import Sequence

import numpy as np

from aggsim.arrays import Array, along, marginals
from aggsim.mesh import Mesh

# Up to this many pairs of a source and a sink, the transport problem is solved exactly.
MAX_EXACT_PAIRS = 10_000
# The largest relative change of the cost that cropping the tails may cause.
CROP_TOLERANCE = 1e-4


def transport_bounds(excess: Array, mesh: Mesh, rough: bool) -> tuple[float, float]:
    """Return a lower and an upper bound on the least Σ mass × distance that cancels `excess`.

    They are equal in 1D, and where few cells have an excess. `rough` bounds are found sooner.
    """
    if not (excess.min() < 0 < excess.max()):
        return 0.0, 0.0
    if mesh.dimension == 1:
        gaps = np.diff(mesh.centers[0], append=mesh.centers[0][0] + mesh.lengths[0])
        cost = _cost_on_line(excess, gaps, mesh.wraps[0])
        return cost, cost
    excess[excess > 0] *= excess[excess < 0].sum() / -excess[excess > 0].sum()
    sources, sinks = np.count_nonzero(excess > 0), np.count_nonzero(excess < 0)
    if min(sources, sinks) == 1 or (sources * sinks <= MAX_EXACT_PAIRS and not rough):
        cost = _cost_by_linear_program(excess, mesh)
        return cost, cost
    return _bounds_on_lattice(excess, mesh, rough)


def _cost_on_line(excess: Array, gaps: Array, periodic: bool) -> float:
    """Return the least cost in 1D. `gaps` holds the distance from each mass to the next."""
    flux = np.cumsum(excess)
    if periodic:
        # Any amount may go all the way round a circle, and the weighted median costs the least.
        order = flux.argsort()
        flux -= flux[order[np.searchsorted(gaps[order].cumsum(), gaps.sum() / 2)]]
    return float((np.abs(flux) * gaps).sum())


def _cost_by_linear_program(excess: Array, mesh: Mesh) -> float:
    """Return the least cost, from the transport plan between every source and every sink."""
    centres = np.broadcast_arrays(*mesh.points)
    offsets = np.array([x[excess > 0][:, None] - x[excess < 0] for x in centres])
    costs = np.linalg.norm(mesh.wrap_to_minimum_image(offsets), axis=0)
    total = float(excess[excess > 0].sum())
    supply, demand = excess[excess > 0] / total, -excess[excess < 0] / total
    if 1 in costs.shape:
        return float((costs * np.outer(supply, demand)).sum()) * total

    from scipy import optimize, sparse

    rows = sparse.kron(sparse.eye(len(supply)), np.ones((1, len(demand))))
    columns = sparse.kron(np.ones((1, len(supply))), sparse.eye(len(demand)))
    # The solver's tolerances are absolute. One constraint follows from the others, and is left out.
    scale, unit = 1e4, costs.min()
    kept = np.arange(len(supply) + len(demand)) != supply.argmax()
    plan = optimize.linprog(
        costs.ravel() / unit,
        A_eq=sparse.vstack([rows, columns]).tocsr()[kept],
        b_eq=scale * np.append(supply, demand)[kept],
        options={"presolve": False},
    )
    return float(plan.fun * unit * total / scale)


def _bounds_on_lattice(excess: Array, mesh: Mesh, rough: bool) -> tuple[float, float]:
    """Return bounds on the least cost in 2D or 3D, from a minimum-cost flow on a regular lattice.

    The lattice has a point for each cell. Where a cell's centre is off its point, the cost of
    moving the mass there widens the bounds.
    """
    from aggsim.distances.min_cost_flow import transport_cost_bounds

    spacing, slack = [], 0.0
    for widths, masses in zip(mesh.widths[::-1], marginals(np.abs(excess)), strict=True):
        spacing.append(float(widths.mean()))
        if np.ptp(widths):
            surplus = widths - spacing[-1]
            slack += float(masses @ np.abs(surplus.cumsum() - surplus / 2))
    if len(set(mesh.wraps)) > 1:
        # Mirrored at its walls, a box is a torus on which the same plan serves each image.
        walls = [(0, 0 if wraps else n) for n, wraps in zip(mesh.shape, mesh.periodic, strict=True)]
        excess = np.pad(excess, walls, "symmetric") / 2 ** mesh.wraps.count(False)
    elif not any(mesh.wraps):
        excess, cost = _crop_tails(excess, spacing)
        spacing = [h for h, n in zip(spacing, excess.shape, strict=True) if n > 1]
        excess, slack = excess.squeeze(), slack + cost
    if excess.ndim == 1:
        lower = upper = _cost_on_line(excess, np.full(len(excess), spacing[0]), periodic=False)
    else:
        lower, upper = transport_cost_bounds(excess, spacing, any(mesh.wraps), rough)
    return max(lower - slack, 0), upper + slack


def _crop_tails(excess: Array, spacing: Sequence[float]) -> tuple[Array, float]:
    """Return the excess with its tails moved into a smaller box, and the cost of that move."""
    # All mass that moves goes at least one cell, which bounds the distance from below.
    budget = CROP_TOLERANCE * np.abs(excess).sum() * min(spacing) / (4 * excess.ndim)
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
