"""The mass budget: what has entered and left through each side, integrated as the densities are."""

import numpy as np

from aggsim.arrays import Array, flat_by_species
from aggsim.engine.jacobian import FINITE_DIFFERENCE_STEP, Jacobian
from aggsim.engine.model import Model
from aggsim.engine.open_form import WALL
from aggsim.engine.timestepping.base import IntegratorMemory

# The prefixes of the history's columns. With their hyphen, no measure can have such a name.
BUDGET_COLUMN_PREFIXES = ("inflow-", "outflow-")
# Closing the budget changes what crosses a face by at most this fraction of its linear response.
MAX_CORRECTION = 1e-3


class MassBudget:
    """The masses that have crossed each side since t = 0, which go on from a row of the history."""

    def __init__(self, model: Model, memory: IntegratorMemory) -> None:
        self.totals = np.zeros((2, len(model.sides), len(model.species)))  # inward, then outward
        self._indices: dict[str, tuple[int, int, int | slice]] = {}
        for number, side in enumerate(model.sides):
            for way, direction in enumerate(BUDGET_COLUMN_PREFIXES):
                self._indices[direction + side.name] = way, number, slice(None)
                for index, (one, kind) in enumerate(zip(model.species, side.kinds, strict=True)):
                    if kind != WALL:
                        column = one.column(direction + side.name)
                        self._indices[column] = way, number, index
                        self.totals[way, number, index] = memory.get(column, 0.0)

    def columns(self) -> dict[str, float]:
        """Return the totals by the names of the history's columns."""
        return {name: float(self.totals[index].sum()) for name, index in self._indices.items()}


def rosenbrock_step_inflows(
    jacobian: Jacobian, weights: Array, inflows: Array, k: Array, rho: Array
) -> Array:
    """Return the inflows through the boundary faces, integrated over a Rosenbrock step.

    They are further unknowns of the method, on which no rate depends. `inflows` holds their rate in
    each stage, `weights` the quadrature weights of those, and `k` the stages of the densities.
    `rho` is the step's result, which is corrected in place so that the budget closes.
    """
    start, t, model = jacobian.y, jacobian.t, jacobian.model
    # Their rows of the Jacobian act on every stage, and so once on the weighted sum of them.
    change = np.einsum("i,i...->...", weights, k)
    scales = flat_by_species(np.abs(start) + np.abs(rho)).max(axis=1) + 1e-300
    step = FINITE_DIFFERENCE_STEP / (
        float((flat_by_species(np.abs(change)).max(axis=1) / scales).max()) or 1.0
    )
    after, before = (jacobian.rate(y, t).inflows for y in (start + step * change, start))
    assert after is not None and before is not None
    response = (after - before) / step
    crossed: Array = np.einsum("i,i...->...", weights, inflows) + response
    defects = model.mesh.weighted_sum(flat_by_species(rho - start)) - crossed.sum(axis=1)
    for index, one in enumerate(model.species):
        if defects[index] and not one.reacts:
            _remove_budget_defect(
                model, rho[index], crossed[index], response[index], defects[index]
            )
    return crossed


def _remove_budget_defect(
    model: Model, rho: Array, crossed: Array, response: Array, defect: float
) -> None:
    """Remove the small defect by which a change of mass exceeds what has crossed, in place.

    Finite differences and clipping at 0 leave it. It is given to the faces as far as they respond
    to the density, and else to the density, as it is between walls.
    """
    sizes, of_faces, of_density = np.abs(rho), np.abs(response), abs(defect) / MAX_CORRECTION
    norm = model.mesh.weighted_sum(sizes.ravel())
    if norm < 2 * abs(defect):  # as a given outflow has drained the domain
        of_faces, of_density = of_faces + np.abs(crossed), 0.0
    if whole := of_faces.sum() + of_density:
        crossed += defect * (of_faces / whole)
    if of_density:
        rho -= defect * (of_density / whole) * (sizes / norm)
