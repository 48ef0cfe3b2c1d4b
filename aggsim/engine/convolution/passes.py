"""Convolutions by pruned real FFTs, whose number grows with the species and not with their pairs.

The work goes in three passes, each in blocks that stay in cache:

    load     real FFTs along the last axis, of the rows that hold cells
    multiply a block of columns at a time: forward, times the filters, back
    unload   inverse real FFTs along the last axis, again only of rows that hold cells
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.convolution.fft import Spectrum, Transforms
from aggsim.engine.convolution.filters import Filters
from aggsim.engine.threads import ThreadTeam

# The number of complex values in a block of columns, which stays in cache between its transforms.
BLOCK_VALUES = 32768


class _Scratch:
    """One thread's buffers. Their padding is never written, so it stays zero."""

    def __init__(self, rows: tuple[int, ...], width: int, shape: tuple[int, ...], of: Filters):
        lengths, channels = of.lengths, of.inputs * of.species
        self.rows_in = np.zeros((channels, *rows, lengths[-1]))
        self.rows_out = np.empty((of.outputs, channels, *rows, lengths[-1]))
        self.columns = [
            np.zeros((channels, width, *shape[:axis], *lengths[axis:-1]), complex)
            for axis in reversed(range(len(shape) - 1))
        ]
        self.spectrum = np.empty((channels, width, *lengths[:-1]), complex)
        self.product = np.empty((of.outputs, *self.spectrum.shape), complex)


class Convolution:
    """A convolution on one grid, with its buffers: call `load`, `multiply`, then `unload`.

    It takes each input of each species, and gives every output of each. One call of `load` or
    `unload` handles at most `max_rows` rows of the first axis.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        max_rows: int,
        filters: Filters,
        fft: Transforms,
        team: ThreadTeam,
    ) -> None:
        self._shape, self._filters, self._fft, self._team = shape, filters, fft, team
        lengths, channels = filters.lengths, filters.inputs * filters.species
        columns = lengths[-1] // 2 + 1
        # Stored by columns: the row FFTs copy their data anyway, so they transpose it for free.
        # The gap keeps a stride of 2^k from sending every column to the same cache set.
        height = math.prod(shape[:-1])
        store = np.empty((filters.outputs, channels, columns, height + 4 * (height > 1)), complex)
        self._columns = store[..., :height].reshape(*store.shape[:-1], *shape[:-1])
        self._rows = np.moveaxis(self._columns, 2, -1)
        values = filters.species * columns * math.prod(lengths[:-1])
        width = math.ceil(columns / max(1, round(values / BLOCK_VALUES)))
        self._blocks = [slice(at, min(at + width, columns)) for at in range(0, columns, width)]
        rows = (max_rows, *shape[1:])[:-1]
        self._scratch = [_Scratch(rows, width, shape, filters) for _ in range(team.size)]

    def convolve_batch(self, inputs: Sequence[Array]) -> Array:
        """Convolve many states on a line in one call, with no loading or unloading.

        Each input is by [state, species, cell], and the result by [output, input, state, species,
        cell].
        """
        (length,), (cells,) = self._filters.lengths, self._shape
        spectra = self._filters.apply_to_batch(np.fft.rfft(inputs, length))
        return np.fft.irfft(spectra, length, norm="forward")[..., :cells]

    def load(self, rows: slice, inputs: Sequence[Array], member: int) -> None:
        """Transform some rows of each input, by [species, cell…], along the last axis.

        `member` is the thread whose buffers are used.
        """
        padded, spectrum, count = self._scratch[member].rows_in, self._rows[0], len(inputs[0])
        if len(self._shape) > 1:
            padded, spectrum = padded[:, : rows.stop - rows.start], spectrum[:, rows]
        for index, cells in enumerate(inputs):
            padded[index * count : (index + 1) * count, ..., : self._shape[-1]] = cells[:, rows]
        self._fft.real_forward(padded, spectrum)

    def multiply(self, with_energy: bool) -> float:
        """Multiply what was loaded by the filters. Return ½ Σ ρ (W ∗ ρ) if asked for, else 0."""
        if len(self._shape) == 1:
            energy = self._filters.energy(self._rows[0], slice(None)) if with_energy else 0.0
            self._filters.apply(self._rows[0], slice(None), self._rows)
            return energy
        multiply_block = functools.partial(self._multiply_block, with_energy=with_energy)
        return sum(self._team.map(multiply_block, self._blocks))

    def _multiply_block(self, block: slice, member: int, with_energy: bool) -> float:
        """Transform some columns along the other axes, filter them and transform them back."""
        scratch, width = self._scratch[member], block.stop - block.start
        leading = self._shape[:-1]
        buffers = [buffer[:, :width] for buffer in (*scratch.columns, scratch.spectrum)]
        buffers[0][..., : leading[-1]] = self._columns[0, :, block]
        for done, axis in enumerate(reversed(range(len(leading)))):
            target = buffers[done + 1]
            if axis > 0:
                target = target[along(axis + 1, slice(leading[axis - 1]))]
            self._fft.forward(buffers[done], axis + 2, target)
        product: Spectrum = scratch.product[:, :, :width]
        self._filters.apply(buffers[-1], block, product)
        energy = self._filters.energy(buffers[-1], block) if with_energy else 0.0
        for axis, n in enumerate(leading, start=3):
            self._fft.backward(product, axis, product)
            product = product[along(axis, slice(n))]
        self._columns[:, :, block] = product
        return energy

    def unload(self, rows: slice, member: int) -> Array:
        """Return some rows of the result, by [output, input, species, cell…].

        The array is valid until this thread's next call.
        """
        padded, spectrum = self._scratch[member].rows_out, self._rows
        if len(self._shape) > 1:
            padded, spectrum = padded[:, :, : rows.stop - rows.start], spectrum[:, :, rows]
        self._fft.real_backward(spectrum, padded)
        padded = padded.reshape(len(padded), self._filters.inputs, -1, *padded.shape[2:])
        return padded[..., : self._shape[-1]]
