"""A smooth random field that is the same on every grid."""

import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.species import Species
from aggsim.mesh import Mesh

# The most wavelengths along an axis, by dimension, which bounds the number of Fourier modes.
MOST_WAVES = {1: 1000, 2: 128, 3: 24}


def with_noise(spec: Spec, species: Species, rho: Array, mesh: Mesh) -> Array:
    """Return the cell means of ρ(1 + amplitude × ξ), where ξ is the species' random field."""
    noise = species.keys.noise
    if noise is None or noise.amplitude == 0:
        return rho
    scale, most = noise.scale or 0.0, MOST_WAVES[mesh.dimension]
    if not 1 <= max(mesh.lengths) / scale * (1 + 1e-12) < most + 1:
        longest = max(mesh.lengths)
        cause = f"it must lie between {longest / most:.3g} and the domain's length, {longest:.6g}"
        raise spec.error((*species.key("noise"), "scale"), cause)
    field = _field(mesh, scale, [noise.seed, zlib.crc32(species.name.encode())])
    change = rho * field
    for axis in range(rho.ndim):
        # The mean of a product. Limiting the slope keeps empty cells empty.
        slope = np.gradient(rho, axis=axis).clip(-2 * np.abs(rho), 2 * np.abs(rho))
        change += slope * np.gradient(field, axis=axis) / 12
    return np.asarray(
        np.maximum(rho + noise.amplitude * change, -np.inf if species.is_signed else 0)
    )


def _field(mesh: Mesh, scale: float, seed: list[int]) -> Array:
    """Return the cell means of a random sum of waves, scaled to lie within ±1.

    It has all the waves that fit the domain and are `scale` or longer.
    """
    counts = [math.floor(length / scale * (1 + 1e-12)) for length in mesh.lengths[::-1]]
    waves = [np.arange(-count, count + 1) for count in counts]
    per_length = np.ix_(*(k / length for k, length in zip(waves, mesh.lengths[::-1], strict=True)))
    frequency = np.sqrt(sum(part**2 for part in per_length))
    # The legacy generator's stream is frozen, so a seed means the same in every NumPy.
    real, imaginary = np.random.RandomState(seed).standard_normal((2, *frequency.shape))
    modes = (real + 1j * imaginary) * ((frequency > 0) & (frequency * scale <= 1 + 1e-12))
    # The scaling comes from six cells to the shortest wave, and so does not depend on the grid.
    fine = [max(1, 6 * count) for count in counts]
    field = _cell_means(modes, waves, mesh.shape) / np.abs(_cell_means(modes, waves, fine)).max()
    return np.asarray(field.clip(-1, 1))


def _cell_means(modes: NDArray[Any], waves: list[NDArray[Any]], shape: Sequence[int]) -> Array:
    """Return the exact cell means of a Fourier series, on a grid of this shape."""
    for axis, (k, n) in enumerate(zip(waves, shape, strict=True)):
        folded = np.zeros((n, *np.moveaxis(modes, axis, 0).shape[1:]), complex)
        factor = np.sinc(k / n) * np.exp(1j * np.pi * k / n)
        np.add.at(folded, k % n, np.einsum("k,k...->k...", factor, np.moveaxis(modes, axis, 0)))
        modes = np.moveaxis(np.fft.ifft(folded, axis=0, norm="forward"), 0, axis)
    return modes.real
