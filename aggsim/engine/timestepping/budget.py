"""The mass that has entered and left through each side, integrated as the densities are."""

import functools
from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array, by_species
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model
from aggsim.engine.open_form import WALL
from aggsim.engine.operator import Operator
from aggsim.engine.schemes.sides import Sides
from aggsim.engine.timestepping.base import Memory
from aggsim.engine.timestepping.rosenbrock import Tableau

# The beginnings of the history's columns. With their hyphen, no measure can have such a name.
DIRECTIONS = ("inflow-", "outflow-")
# The densities are changed by this share of their peaks for a derivative of the inflows.
NUDGE = 1e-6
# Closing the budget changes what crosses a face by at most this share of its response.
MOST_CORRECTION = 1e-3


class Budget:
    """The totals since t = 0, which go on from the last row of the history."""

    def __init__(self, model: Model, memory: Memory) -> None:
        self._volume = Layout(model.mesh, 1).cell_volume
        self._totals = np.zeros((2, len(model.sides), len(model.species)))
        self._places: dict[str, tuple[int, int, int | slice]] = {}
        for number, side in enumerate(model.sides):
            for way, direction in enumerate(DIRECTIONS):
                whole = f"{direction}{side.name}"
                self._places[whole] = way, number, slice(None)
                columns = [f"{whole}_{name}" for name in model.species.names] or [whole]
                for species, (column, kind) in enumerate(zip(columns, side.kinds, strict=True)):
                    if kind != WALL:
                        self._places[column] = way, number, species
                        self._totals[way, number, species] = memory.get(column, 0.0)

    def add(self, sides: Sides) -> None:
        """Add what has crossed in the last step, as entered or left by its sign on each face."""
        for number, faces in enumerate(sides.faces):
            for way, sign in enumerate((1, -1)):
                amounts = np.maximum(sign * sides.crossed[:, faces], 0)
                self._totals[way, number] += amounts.sum(axis=1) * self._volume

    def columns(self) -> dict[str, float]:
        """Return the totals by the names of the history's columns."""
        return {name: float(self._totals[place].sum()) for name, place in self._places.items()}


@functools.cache
def euler_weights(
    advance: Callable[[Callable[[Array, float], Array], Array], Array], stages: int
) -> Array:
    """Return the share of each Euler step's change that an SSP method's result keeps."""
    changes = iter(np.eye(stages))
    return advance(lambda state, _: state + next(changes), np.zeros(stages))


def implicit_crossing(
    tableau: Tableau, operator: Operator, inflows: Array, k: Array, rho: Array, dt: float
) -> Array:
    """Return what a Rosenbrock step lets in through each face, in units of density.

    The amounts are further unknowns of the method, on which no rate depends. `inflows` holds their
    rate in each stage, `k` the stages of the densities, and `rho` the step's result, which
    is corrected in place.
    """
    assert operator.sides is not None
    weights = tableau.gamma * dt * _stage_weights(tableau)
    direct = np.einsum("i,i...->...", weights, inflows)
    # Their rows of the Jacobian act on every stage, and so once on the weighted sum of them.
    change = np.einsum("i,i...->...", weights, k)
    sizes = by_species(np.abs(operator.rho) + np.abs(rho)).max(axis=1) + 1e-300
    share = NUDGE / (float((by_species(np.abs(change)).max(axis=1) / sizes).max()) or 1.0)
    operator.balance(operator.rho + share * change, operator.t)
    nudged = operator.sides.latest
    operator.balance(operator.rho, operator.t)
    response = (nudged - operator.sides.latest) / share
    crossed: Array = direct + response
    lacking = by_species(rho - operator.rho).sum(axis=1) - crossed.sum(axis=1)
    for species in np.flatnonzero(
        ~np.array([one.reacts for one in operator.model.species]) & (lacking != 0)
    ):
        _reconcile(rho[species], crossed[species], response[species], lacking[species])
    return crossed


def _reconcile(rho: Array, crossed: Array, response: Array, lacking: float) -> None:
    """Take out the little by which a change of mass exceeds what has crossed, in place.

    Derivatives by differences and clipping at 0 leave it. It belongs to the faces as far as they
    respond to the density, and else to the density, as it does between walls.
    """
    sizes, claims = np.abs(rho), np.abs(response)
    own_claim = abs(lacking) / MOST_CORRECTION
    if sizes.sum() < 2 * abs(lacking):  # as a given outflow has drained the domain
        claims, own_claim = claims + np.abs(crossed), 0.0
    if whole := claims.sum() + own_claim:
        crossed += lacking * (claims / whole)
    if own_claim:
        rho -= lacking * (own_claim / whole) * (sizes / sizes.sum())


@functools.cache
def _stage_weights(tableau: Tableau) -> Array:
    """Return the weight of each stage's right-hand side in the result, were the Jacobian 0."""
    k = np.eye(len(tableau.weights))
    for i, weights in enumerate(tableau.weights):
        moved, carried = weights @ k[:i]
        k[i] += carried
    return np.asarray(moved + k[-1])
