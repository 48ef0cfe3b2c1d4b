"""What the fields add to the matrix M(k) of a ripple.

The rest of the linearisation treats each field as it is on a uniform state, where a change δf of
its operand changes it by T(0)·δf. A ripple changes it by T(k)·δf instead: T is K̂ for a
convolution, 1/(decay + diffusion·k²) for an elliptic equation, and 0 for an integral.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.formula import Formula
from aggsim.formula.convolutions import ELLIPTIC
from aggsim.names import TOTAL


class NonlocalRipples:
    """The nonlocal parts of the fields, linearised about a uniform state."""

    def __init__(self, spec: Spec, state: Array, units: Array) -> None:
        """Take the uniform densities, and the unit in which each species' ripple is measured."""
        self._units, self._parts = units, spec.acting_parts
        self._species = [one.name for one in spec.species]
        self._values: dict[str, Any] = dict.fromkeys([*spec.space, "t"], np.float64(1))
        self._values |= dict(zip(self._species, state, strict=True)) | {TOTAL: state.sum()}
        self._values |= {
            name: one.value_at(self._values) for name, one in spec.uniform_parts.items()
        }
        # The kernels of the convolutions, by the names of their parts.
        self.kernels = {name: part.kernel for name, part in self._parts.items() if part.kernel}
        self._operands = [part.operand for part in self._parts.values()]
        # How each part changes with each density on a uniform state, by [part, species].
        self.uniform = self._by_density(list(spec.uniform_parts.values()))

    def by_part(self, formulas: Sequence[Formula]) -> Array:
        """Return the derivatives of some formulas in each nonlocal part, by [formula, part]."""
        slopes = [one.slopes_at(self._values, self._parts)[1] for one in formulas]
        rows = [[found.get(name, 0.0) for name in self._parts] for found in slopes]
        return np.array(rows, float).reshape(len(formulas), len(self._parts))

    def _by_density(self, formulas: Sequence[Formula]) -> Array:
        """Return the derivatives of some formulas in each density, in its unit."""
        rows = np.zeros((len(formulas), len(self._species)))
        for row, formula in zip(rows, formulas, strict=True):
            for name, slope in formula.slopes_at(self._values, {TOTAL, *self._species})[1].items():
                row[slice(None) if name == TOTAL else self._species.index(name)] += slope
        return np.asarray(rows * self._units)

    def responses(self, k: Array, transforms: NDArray[Any]) -> NDArray[Any]:
        """Return how much more each part changes than on a uniform state, by [mode, part, species].

        `k` is by [mode, axis], and `transforms` holds K̂ by [mode, kernel].
        """
        direct, chained = self._by_density(self._operands), self.by_part(self._operands)
        changes = np.zeros((len(k), *direct.shape), transforms.dtype)
        for row, (name, part) in enumerate(self._parts.items()):
            factor: Any = np.zeros(len(k))
            if part.kernel:
                factor = transforms[:, list(self.kernels).index(name)]
            elif part.kind == ELLIPTIC:
                factor = 1 / (part.decay + part.diffusion * (k * k).sum(axis=1))
            changes[:, row] = factor[:, None] * (direct[row] + chained[row] @ changes)
        return changes - self.uniform
