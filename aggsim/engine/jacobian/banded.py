"""The Jacobian on a line as a band, from one batch of perturbed states, and its LU factors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aggsim.arrays import Array, Indices

Solve = Callable[[Array], Array]

# So many values in a batch of states cost as much as one more evaluation of the rate.
VALUES_PER_EVALUATION = 2500


def periodic_band_ordering(n: int) -> Indices:
    """Return an order of n periodic cells in which neighbours are at most two apart.

    It walks both ways round the ring, so that a periodic stencil becomes a band.
    """
    steps = np.arange(n)
    return np.where(steps % 2, n - 1 - steps // 2, steps // 2)


def factorise_band(band: Array, order: Indices, position: Indices) -> Solve:
    """Factorise I + band, which is in LAPACK's layout, for vectors whose `order` makes the band.

    Dense matrices go this way too: LAPACK's dense routine rounds by its number of threads.
    """
    from scipy.linalg import lapack

    width = band.shape[1] // 3
    band[:, 2 * width] += 1
    if width == 1 and len(order) > 2:
        *factors, _ = lapack.dgttrf(band[:-1, 3], band[:, 2], band[1:, 1])
        return lambda x: lapack.dgttrs(*factors, x[order], overwrite_b=True)[0][position]
    lu, pivots, _ = lapack.dgbtrf(band.T, width, width, overwrite_ab=True)
    return lambda x: lapack.dgbtrs(lu, width, width, x[order], pivots)[0][position]


@dataclass(frozen=True)
class BandedJacobian:
    """The sparsity pattern and the column colouring of a banded Jacobian.

    Cells whose stencils do not overlap are perturbed together (Curtis, Powell and Reid, 1974).
    """

    perturbed: Array  # 1 for the unknowns that each state of the batch changes; none in the first
    sources: Indices  # of the entries, in the flat responses to those changes
    targets: Indices  # of the entries, in LAPACK's band
    width: int  # the number of diagonals on each side of the main one
    order: Indices  # of the unknowns in the band
    position: Indices  # the inverse of that permutation

    @classmethod
    @functools.lru_cache(maxsize=8)
    def of(cls, shape: tuple[int, int], wraps: bool, reach: int) -> "BandedJacobian":
        """Return the pattern for [species, cell], where a cell couples to `reach` on each side."""
        species, n = shape
        cells, blocks = np.arange(n), n // (2 * reach + 1)
        if blocks < 2:
            colours, walk = cells, cells
            rows, columns = np.indices((n, n)).reshape(2, -1)
        else:
            starts = np.arange(blocks) * n // blocks
            colours = cells - starts[np.searchsorted(starts, cells, "right") - 1]
            walk = periodic_band_ordering(n) if wraps else cells
            columns = np.repeat(cells, 2 * reach + 1)
            rows = columns + np.tile(np.arange(-reach, reach + 1), n)
            exists = wraps | ((rows >= 0) & (rows < n))
            rows, columns = rows[exists] % n, columns[exists]
        each = np.arange(species)
        order = (walk[:, None] + n * each).ravel()
        position = np.argsort(order)
        states = (colours * species + each[:, None]).ravel()  # that perturb each unknown
        perturbed = np.arange(-1, states.max() + 1)[:, None] == states
        # The pattern is the same for each pair of species.
        entries = np.broadcast_arrays(rows + n * each[:, None, None], columns + n * each[:, None])
        row, column = (part.ravel() for part in entries)
        width = int(np.abs(position[row] - position[column]).max())
        targets = 3 * width * position[column] + 2 * width + position[row]
        sources = states[column] * species * n + row
        return cls(perturbed.reshape(-1, *shape) * 1.0, sources, targets, width, order, position)

    @property
    def work(self) -> float:
        """The cost of the batch and the factorisation, in evaluations of the rate."""
        return 2 + 2 * self.perturbed[1:].size / VALUES_PER_EVALUATION

    def factorise(self, responses: Array) -> Solve:
        """Factorise I + A, given A times each of the `perturbed` states but the first."""
        band = np.zeros((len(self.order), 3 * self.width + 1))
        band.ravel()[self.targets] = responses.ravel()[self.sources]
        return factorise_band(band, self.order, self.position)
