"""The velocity a(u) of the paper's equation (3.20), as its mean over the jump of u in a cell.

If W has a kink, u = W′ ∗ ρ jumps across a point mass, and the mass moves with the mean of a over
that jump. Taking a(u) instead gives the wrong speed on every grid.
"""

from collections.abc import Callable, Sequence

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.normal_form import Nonlinearity
from aggsim.mesh import Mesh

# The number of equal intervals of u in the table of the integral of a.
TABLE_INTERVALS = 2**15
# The two nodes of Gauss's rule lie this fraction of an interval to either side of its middle.
_GAUSS_POINT = 0.5 / np.sqrt(3)


class TabulatedNonlinearity(Nonlinearity):
    """The function a, with a table of its integral from which its means are read."""

    def __init__(
        self, function: Callable[[Array], Array], u_max: float, kink: float, mesh: Mesh
    ) -> None:
        """Tabulate the `function` a(u) for |u| up to `u_max`.

        `kink` is W′(0+), by which u jumps twice across each unit of mass.
        """
        self._function = function
        self._jump = 2 * kink * mesh.cell_volume  # across a cell, per unit of its density
        self._u_max = u_max
        self._width = 2 * u_max / TABLE_INTERVALS
        nodes = np.linspace(-u_max, u_max, TABLE_INTERVALS + 1)
        self._values = function(nodes)
        self._means = self._gauss_mean((nodes[:-1] + nodes[1:]) / 2, np.array(self._width))
        self._integral = np.concatenate([[0], np.cumsum(self._means)]) * self._width
        self.max_speed = float(np.abs(np.concatenate([self._values, self._means])).max())
        self._max_slope = float(np.abs(np.diff(self._values)).max()) / self._width

    def speed_bound(self, previous: float, masses: Sequence[float]) -> float:
        """Return the largest |a(u)| in the table, which replaces the bound on u."""
        return self.max_speed

    def stiffness(self, previous: Array) -> Array:
        """Return the other terms' rate for the highest modes, times the largest |a′(u)|."""
        return previous * self._max_slope

    def _gauss_mean(self, middle: Array, width: Array) -> Array:
        offset = _GAUSS_POINT * width
        return (self._function(middle - offset) + self._function(middle + offset)) / 2

    def _antiderivative(self, u: Array) -> Array:
        """Return the integral of a from the table's lower end to u."""
        position = (u + self._u_max) / self._width
        index = position.astype(np.intp).clip(0, TABLE_INTERVALS - 1)
        part = position - index
        mean = self._means[index]
        bend = (self._values[index] - mean) * (1 - part) - (self._values[index + 1] - mean) * part
        # The cubic with the tabulated integral and slope at both ends of the interval.
        cubic: Array = self._integral[index] + self._width * part * (mean + (1 - part) * bend)
        return cubic

    def velocity(self, u: Array, rho: Array) -> Array:
        """Return the mean of a over the jump of u across cells of density `rho`."""
        u = u.clip(-self._u_max, self._u_max)
        jump = self._jump * rho
        mean = self._gauss_mean(u, jump)
        wide = np.abs(jump) > self._width
        u, jump = u[wide], jump[wide]
        integral = self._antiderivative(u + jump / 2) - self._antiderivative(u - jump / 2)
        mean[wide] = integral / jump
        return mean
