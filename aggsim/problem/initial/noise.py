"""A smooth random field that is the same on every grid."""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from aggsim.arrays import Array, Indices
from aggsim.config.checked import Spec
from aggsim.config.species import SpeciesSpec
from aggsim.engine.convolution.fft import Spectrum
from aggsim.mesh import Mesh

# The maximum number of wavelengths along an axis, by dimension, which bounds the work.
MAX_WAVENUMBER = {1: 1000, 2: 128, 3: 24}


def with_noise(spec: Spec, species: SpeciesSpec, rho: Array, mesh: Mesh) -> Array:
    """Return the cell means of ρ(1 + amplitude × ξ), where ξ is the species' random field.

    They are not clipped, so beside an edge of a density they may be slightly negative.
    """
    noise = species.keys.noise
    if noise is None or noise.amplitude == 0:
        return rho
    scale, limit = noise.scale or 0.0, MAX_WAVENUMBER[mesh.dimension]
    if not 1 <= max(mesh.lengths) / scale * (1 + 1e-12) < limit + 1:
        longest = max(mesh.lengths)
        cause = f"it must lie between {longest / limit:.3g} and the domain's length, {longest:.6g}"
        raise spec.error((*species.key("noise"), "scale"), cause)
    field = _random_field(mesh, scale, [noise.seed, zlib.crc32(species.name.encode())])
    change = rho * field
    for axis in range(rho.ndim):
        # The mean of a product. Limiting the slope keeps empty cells empty.
        slope = np.gradient(rho, axis=axis).clip(-2 * np.abs(rho), 2 * np.abs(rho))
        change += slope * np.gradient(field, axis=axis) / 12
    return np.asarray(rho + noise.amplitude * change)


def _random_field(mesh: Mesh, scale: float, seed: list[int]) -> Array:
    """Return the cell means of a random Fourier series, scaled to lie within ±1.

    It has all the modes of the domain whose wavelength is `scale` or more.
    """
    counts = [math.floor(length / scale * (1 + 1e-12)) for length in mesh.lengths[::-1]]
    wavenumbers = [np.arange(-count, count + 1) for count in counts]
    components = np.ix_(*map(np.divide, wavenumbers, mesh.lengths[::-1]))
    frequency = np.sqrt(sum(part**2 for part in components))
    # The legacy generator's stream is frozen, so a seed means the same in every NumPy.
    real, imaginary = np.random.RandomState(seed).standard_normal((2, *frequency.shape))
    modes = (real + 1j * imaginary) * ((frequency > 0) & (frequency * scale <= 1 + 1e-12))
    # The scaling comes from six cells per shortest wavelength, so it is the same on every grid.
    fine = [max(1, 6 * count) for count in counts]
    field, finer = (_cell_means(modes, wavenumbers, shape) for shape in (mesh.shape, fine))
    # The FFT gives the means over equal cells.
    return Mesh(mesh.domain, mesh.cells).transfer((field / np.abs(finer).max()).clip(-1, 1), mesh)


def _cell_means(modes: Spectrum, wavenumbers: list[Indices], shape: Sequence[int]) -> Array:
    """Return the exact cell means of a Fourier series, on equal cells of this shape."""
    for axis, (k, n) in enumerate(zip(wavenumbers, shape, strict=True)):
        aliased = np.zeros((n, *np.moveaxis(modes, axis, 0).shape[1:]), complex)
        factor = np.sinc(k / n) * np.exp(1j * np.pi * k / n)
        np.add.at(aliased, k % n, np.einsum("k,k...->k...", factor, np.moveaxis(modes, axis, 0)))
        modes = np.moveaxis(np.fft.ifft(aliased, axis=0, norm="forward"), 0, axis)
    return modes.real
