"""The Fourier multipliers of convolutions. Spectra have their last axis first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.convolution.fft import Spectrum, Transforms
from aggsim.engine.convolution.kernel import Kernel, Kernels, half_space_spectrum


@dataclass(frozen=True)
class Filters:
    """The Fourier multipliers of a convolution, for all pairs of species.

    Output o of input i and species s is factors[o, i] × Σ_t mixing[o, s, t] × that input of t.

    A kernel is odd or even, so the mixing is real. Each number is stored twice, for a real and an
    imaginary part. Where all kernels are multiples of one, that one is folded into the factors, and
    the mixing is just the multiples, by [s, t].
    """

    lengths: tuple[int, ...]
    outputs: int
    inputs: int
    species: int
    factors: Spectrum
    mixing: Array
    energy_weights: Array | None = None  # like one output of the mixing, or of that one kernel

    def apply(self, spectrum: Spectrum, block: slice, out: Spectrum) -> None:
        """Multiply one block of columns of the spectra by the filters, into `out`.

        `spectrum` is by [input × species, mode…], and `out` has an axis of outputs before those.
        """
        factors, species = self.factors[:, :, block], self.species
        if species == 1:
            # A complex product rounds by the order of its factors, and released bits must stay.
            pair = factors, spectrum[None]
            np.multiply(*(pair if len(self.lengths) > 1 else pair[::-1]), out=out)
            return
        parts = spectrum.view(np.float64).reshape(self.inputs, species, -1)
        out = out.reshape(self.outputs, self.inputs, species, *out.shape[2:])
        if self.mixing.ndim == 2:
            mixed = np.einsum("st,itf->isf", self.mixing, parts)
            mixed = mixed.view(complex).reshape(out.shape[1:])
        else:
            mixing = self.mixing[:, :, :, block].reshape(self.outputs, species, species, -1)
            mixed, flat = out, out.view(np.float64).reshape(*out.shape[:3], -1)
            np.einsum("ostf,itf->oisf", mixing, parts, out=flat)
        np.multiply(mixed, factors[:, :, None], out=out)

    def apply_to_batch(self, spectra: Spectrum) -> Spectrum:
        """Return the filtered spectra of a batch of states on a line.

        `spectra` are by [input, state, species, mode]. The result has an axis of outputs first.
        """
        if self.mixing.ndim == 2:
            mixed = np.einsum("st,ibtf->ibsf", self.mixing, spectra)
        else:
            mixed = np.einsum("ostf,ibtf->oibsf", self.mixing[..., 0], spectra)
        return np.asarray(mixed * self.factors[:, :, None, None])

    def energy(self, spectrum: Spectrum, block: slice) -> float:
        """Return one block's contribution to the interaction energy (2.1), by Parseval's identity.

        That is ½ Σ_k Σ_st Ŵ_st(k) Re(ρ̂_s ρ̂_t*). `energy_weights` holds the ½Ŵ, doubled for the
        modes that a real FFT leaves out; if all pairs share one shape, `mixing` holds their
        multiples. The factor of a cell's volume is left out. A BLAS dot product would round
        differently with BLAS's own thread count.
        """
        assert self.energy_weights is not None
        rho = spectrum[: self.species].view(np.float64).reshape(self.species, -1)
        weights = self.energy_weights[:, :, block].reshape(*self.energy_weights.shape[:2], -1)
        if self.mixing.ndim > 2:
            return float((np.einsum("stf,tf->sf", weights, rho) * rho).sum())
        power = rho * (np.einsum("st,tf->sf", self.mixing, rho) if self.species > 1 else rho)
        power *= weights[0]
        return float(power.sum())


def _as_multiples_of_one_kernel(kernels: Kernels, species: int) -> tuple[Kernel, Array] | None:
    """Return one kernel and each pair's multiple of it, or None if they are not proportional."""
    first, multiples = next(iter(kernels.values())), np.zeros((species, species))
    if species == 1:
        return first, np.ones((1, 1))
    largest = np.unravel_index(np.abs(first.energy).argmax(), first.energy.shape)
    for pair, kernel in kernels.items():
        if kernel is first:
            multiples[pair] = 1
            continue
        multiples[pair] = ratio = kernel.energy[largest] / first.energy[largest]
        parts = zip((kernel.energy, *kernel.force), (first.energy, *first.force), strict=True)
        # They may differ by rounding, and no more.
        if not all(np.abs(a - ratio * b).max() <= 1e-14 * np.abs(a).max() for a, b in parts):
            return None
    return first, multiples


def _species_coupling_spectra(
    kernels: Kernels, species: int, spectra: Callable[[Kernel], Sequence[Array]]
) -> Array:
    """Return the kernels' real spectra in the layout of `Filters.mixing`.

    Pairs that share a kernel share the work.
    """
    table: Array | None = None
    for kernel in {id(kernel): kernel for kernel in kernels.values()}.values():
        parts = np.array([np.repeat(part.reshape(len(part), -1), 2, 1) for part in spectra(kernel)])
        if table is None:
            table = np.zeros((len(parts), species, species, *parts.shape[1:]))
        for pair in (pair for pair, other in kernels.items() if other is kernel):
            table[:, *pair] = parts
    assert table is not None
    return table


def force_filters(
    kernels: Kernels, species: int, lengths: tuple[int, ...], inputs: int, fft: Transforms
) -> Filters:
    """Return the filters for the velocities (3.9): ∂_k W ∗ ρ and, with two inputs, ∂_k W ∗ δ_k.

    There is an output for each axis k. The half slope δ_k is a fixed stencil of σ, the second
    input, so that stencil is part of the filter.
    """

    def forces(kernel: Kernel) -> list[Array]:
        return [half_space_spectrum(force, lengths, fft).imag for force in kernel.force]

    def parseval_weights(kernel: Kernel) -> list[Array]:
        weights = half_space_spectrum(kernel.energy, lengths, fft).real
        # A real FFT leaves out the mirror images of all columns but these.
        weights[0] /= 2
        if lengths[-1] % 2 == 0:
            weights[-1] /= 2
        return [weights]

    *leading, last = lengths
    factors = np.zeros((len(lengths), inputs, last // 2 + 1, *leading), complex)
    if shared := _as_multiples_of_one_kernel(kernels, species):
        mixing, weights = (
            shared[1],
            _species_coupling_spectra({(0, 0): shared[0]}, 1, parseval_weights),
        )
        for factor, force in zip(factors, shared[0].force, strict=True):
            factor.imag = half_space_spectrum(force, lengths, fft).imag
    else:
        mixing, weights = (
            _species_coupling_spectra(kernels, species, part) for part in (forces, parseval_weights)
        )
        factors.imag = 1
    frequencies = np.ix_(np.fft.rfftfreq(last), *map(np.fft.fftfreq, leading))
    for other, frequency in enumerate((*frequencies[1:], frequencies[0])):
        shift = np.exp(-2j * np.pi * frequency)
        for axis, factor in enumerate(factors):
            factor[1:] *= (1 - shift if other == axis else 1 + shift) / 2
    return Filters(lengths, len(lengths), inputs, species, factors, mixing, weights[0])


def potential_filters(
    kernels: Kernels, species: int, lengths: tuple[int, ...], fft: Transforms
) -> Filters:
    """Return the filters for the potential W ∗ ρ, which have one input and one output."""

    def spectra(kernel: Kernel) -> list[Array]:
        return [half_space_spectrum(kernel.energy, lengths, fft).real]

    if shared := _as_multiples_of_one_kernel(kernels, species):
        return Filters(lengths, 1, 1, species, np.array([spectra(shared[0])], complex), shared[1])
    factors = np.ones((1, 1, lengths[-1] // 2 + 1, *[1] * (len(lengths) - 1)), complex)
    return Filters(
        lengths, 1, 1, species, factors, _species_coupling_spectra(kernels, species, spectra)
    )
