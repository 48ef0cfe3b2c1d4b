"""The cell means of W ∗ ρ, to fourth order."""

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.convolution.fft import Transforms, fast_length
from aggsim.engine.convolution.filters import potential_filters
from aggsim.engine.convolution.operators import SHORT_LINE
from aggsim.engine.convolution.passes import Convolution
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Interaction
from aggsim.engine.schemes.ghost_cells import GhostLayout
from aggsim.engine.threads import ThreadTeam


class FourthOrderConvolution:
    """The convolution W ∗ ρ at order 4. `stiffness` is the largest Σ|ΔW| of each source species."""

    def __init__(
        self,
        term: Interaction,
        model: Model,
        layout: GhostLayout,
        fft: Transforms,
        team: ThreadTeam,
    ) -> None:
        species = len(model.species)
        self._layout, self._team, self.stiffness = layout, team, np.zeros(species)
        self._matrix: Array | None = None
        shape = layout.extended_shape
        kernels = term.smooth_kernels()
        axes = zip(model.mesh.shape, model.mesh.periodic, strict=True)
        lengths = tuple(n if wraps else fast_length(2 * n + 1) for n, wraps in axes)
        filters = potential_filters(kernels, species, lengths, fft)
        rows = -(-shape[0] // len(layout.slabs))
        self._rows = [slice(at, min(at + rows, shape[0])) for at in range(0, shape[0], rows)]
        self._convolution = Convolution(shape, rows, filters, fft, self._team)
        for (_, source), kernel in kernels.items():
            self.stiffness[source] = max(self.stiffness[source], kernel.curvature())
        if len(shape) == 1 and (unknowns := species * model.mesh.size) <= SHORT_LINE:
            units = layout.pad(np.eye(unknowns).reshape(unknowns, species, -1))
            self._matrix = self(units).reshape(species, model.mesh.size, *units.shape[1:])

    def __call__(self, rho: Array) -> Array:
        """Return the cell means of W ∗ ρ as a padded array."""
        layout, convolution = self._layout, self._convolution
        if self._matrix is not None and rho.ndim == 2:
            return np.asarray(np.einsum("ti,tisj->sj", layout.cells(rho), self._matrix))
        source = layout.with_wall_dipoles(rho)
        if rho.ndim > 2:
            return layout.pad(convolution.convolve_batch([source])[0, 0][layout.interior])
        result = np.empty(source.shape)

        def unload(rows: slice, member: int) -> None:
            result[:, rows] = convolution.unload(rows, member)[0, 0]

        self._team.map(lambda rows, member: convolution.load(rows, [source], member), self._rows)
        convolution.multiply(with_energy=False)
        self._team.map(unload, self._rows)
        return layout.pad(result[layout.interior])
