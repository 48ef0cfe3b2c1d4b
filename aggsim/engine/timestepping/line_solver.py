"""Solving with I − Δt·J on a line, where one batched call of the rate gives the Jacobian J."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.engine.operator import Operator, difference, total
from aggsim.engine.schemes.base import Balance

Solve = Callable[[Array], Array]
Indices = NDArray[np.intp]

# A density is changed by this share of its size for a derivative. A smaller one would be as
# accurate, but its error would be round-off, which breaks symmetries and seeds instabilities.
NUDGE = 1e-6
# So many values in a batch cost as much as one more call.
VALUES_PER_CALL = 2500


class _Pattern(NamedTuple):
    """Where the entries of a banded Jacobian come from, and where they go."""

    nudged: Array  # 1 for the unknowns that each state of the batch changes; none in the first
    taken: Indices  # from the flat responses
    placed: Indices  # in LAPACK's band
    width: int
    order: Indices  # of the unknowns in the band
    position: Indices  # its inverse


def ring_order(n: int) -> Indices:
    """Return an order of n periodic cells in which neighbours are at most two apart.

    It walks both ways round the ring, so that a periodic stencil becomes a band.
    """
    steps = np.arange(n)
    return np.where(steps % 2, n - 1 - steps // 2, steps // 2)


@functools.lru_cache(maxsize=8)
def _pattern(species: int, n: int, wraps: bool, reach: int) -> _Pattern:
    """Return which unknowns to perturb together for a Jacobian, and where its entries go.

    Cells that share no neighbour are nudged together, as Curtis, Powell and Reid (1974) do.
    """
    cells, blocks = np.arange(n), n // (2 * reach + 1)
    if blocks < 2:
        colours, walk = cells, cells
        rows, columns = np.indices((n, n)).reshape(2, -1)
    else:
        starts = np.arange(blocks) * n // blocks
        colours = cells - starts[np.searchsorted(starts, cells, "right") - 1]
        walk = ring_order(n) if wraps else cells
        columns = np.repeat(cells, 2 * reach + 1)
        rows = columns + np.tile(np.arange(-reach, reach + 1), n)
        exists = wraps | ((rows >= 0) & (rows < n))
        rows, columns = rows[exists] % n, columns[exists]
    each = np.arange(species)
    order = (walk[:, None] + n * each).ravel()
    position = np.argsort(order)
    states = (colours * species + each[:, None]).ravel()  # that nudge each unknown
    nudged = np.arange(-1, states.max() + 1)[:, None] == states
    # The same for each pair of species, as indices of the unknowns.
    entries = np.broadcast_arrays(rows + n * each[:, None, None], columns + n * each[:, None])
    row, column = (part.ravel() for part in entries)
    width = int(np.abs(position[row] - position[column]).max())
    placed = 3 * width * position[column] + 2 * width + position[row]
    taken = states[column] * species * n + row
    return _Pattern(nudged.reshape(-1, species, n) * 1.0, taken, placed, width, order, position)


def factorise_band(band: Array, order: Indices, position: Indices) -> Solve:
    """Factorise I + band, which is in LAPACK's layout, for vectors whose `order` makes the band.

    Full matrices go this way too: LAPACK's dense routine rounds by its number of threads.
    """
    from scipy.linalg import lapack

    width = band.shape[1] // 3
    band[:, 2 * width] += 1
    if width == 1 and len(order) > 2:
        *factors, _ = lapack.dgttrf(band[:-1, 3], band[:, 2], band[1:, 1])
        return lambda x: lapack.dgttrs(*factors, x[order], overwrite_b=True)[0][position]
    lu, pivots, _ = lapack.dgbtrf(band.T, width, width, overwrite_ab=True)

    def solve(x: Array) -> Array:
        return np.asarray(lapack.dgbtrs(lu, width, width, x[order], pivots)[0][position])

    return solve


class LineSolver:
    """A banded LU factorisation of I − Δt·J on a line, with J from finite differences.

    `solve` works on flat vectors, in which each density is divided by its size. `first` is the
    balance of the state itself. If `frozen`, J leaves out the change of W ∗ ρ, and is then a narrow
    band.
    """

    def __init__(self, operator: Operator, sizes: Array, dt: float, frozen: bool) -> None:
        species, n = operator.rho.shape
        reach = operator.reach if frozen or operator.is_local else n
        pattern = _pattern(species, n, operator.model.mesh.periodic[0], reach)
        nudges = NUDGE * sizes
        flux, source = operator.balance(operator.rho + pattern.nudged * nudges, operator.t, frozen)
        self.first = Balance(flux[:, 0], None if source is None else source[0])
        nudged = Balance(flux[:, 1:], None if source is None else source[1:])
        responses = total(difference(nudged, self.first))
        responses *= -dt / nudges
        band = np.zeros((species * n, 3 * pattern.width + 1))
        band.ravel()[pattern.placed] = responses.ravel()[pattern.taken]
        self.solve = factorise_band(band, pattern.order, pattern.position)
        self.work = 2 + 2 * responses.size / VALUES_PER_CALL  # in evaluations of the rate
