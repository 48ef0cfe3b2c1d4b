"""The potential on the grid's offsets, and its spectra."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.convolution.fft import Spectrum, Transforms

Pair = tuple[int, int]  # the target species, and the source species that acts on it
Kernels = Mapping[Pair, "Kernel"]


@dataclass(frozen=True)
class Kernel:
    """W (`energy`) and its gradient (`force`) at the offsets between cells, times their volume.

    Offsets run from −R to R along each axis but the last, and from 0 to R along the last: W is
    even, which gives the other half.
    """

    force: tuple[Array, ...]
    energy: Array
    spacing: tuple[float, ...]  # of the cells, in array order

    @property
    def reach(self) -> tuple[int, ...]:
        """The largest offset R along each axis, in cells."""
        *leading, last = self.energy.shape
        return (*(n // 2 for n in leading), last - 1)

    def within(self, reach: tuple[int, ...]) -> "Kernel":
        """Return the kernel cut to offsets of at most `reach` cells along each axis."""
        kept = [min(pair) for pair in zip(reach, self.reach, strict=True)]
        leading = [slice(r - k, r + k + 1) for r, k in zip(self.reach[:-1], kept, strict=False)]
        part = (*leading, slice(kept[-1] + 1))
        force = tuple(component[part] for component in self.force)
        return Kernel(force, self.energy[part], self.spacing)

    def acts(self) -> bool:
        """Whether W or its gradient is anywhere other than zero."""
        return bool(self.energy.any()) or any(component.any() for component in self.force)

    def lipschitz_constant(self) -> float:
        """Return the largest |∇W| at any offset."""
        largest = float(np.sqrt(np.max(sum(np.square(component) for component in self.force))))
        return largest / float(np.prod(self.spacing))

    def stiffness(self) -> float:
        """Return the rate at which grid-scale modes decay or grow, per unit of density.

        This is the variation of the force near the origin, which bounds the symbol of ΔW at high
        wavenumbers.
        """
        total = 0.0
        for axis, half in enumerate(self.within((2,) * len(self.spacing)).force):
            whole = np.concatenate([-np.flip(half[..., 1:]), half], axis=-1)
            total += float(np.abs(np.diff(whole, axis=axis)).sum()) / self.spacing[axis]
        return total

    def curvature(self) -> float:
        """Return Σ|ΔW| over the offsets near the origin, the stiffness of the scheme of order 4.

        Unlike `stiffness`, it takes differences of W itself and needs no gradient.
        """
        half = self.within((3,) * len(self.spacing)).energy
        whole = np.concatenate([np.flip(half[..., 1:]), half], axis=-1)
        inner = (slice(1, -1),) * whole.ndim
        laplacian = sum(
            np.diff(whole, 2, axis)[(*inner[:axis], slice(None), *inner[axis + 1 :])] / h**2
            for axis, h in enumerate(self.spacing)
        )
        return float(np.abs(laplacian).sum())


def half_space_spectrum(half: Array, lengths: tuple[int, ...], fft: Transforms) -> Spectrum:
    """Return the spectra of the even and the odd extension of a kernel's half, as one array.

    The real part is that of the even extension, and the imaginary part that of the odd one. It is
    scaled for unscaled transforms, and has its last axis first.
    """
    rows = np.zeros((*half.shape[:-1], lengths[-1]))
    np.multiply(half, 2 / np.prod(lengths), out=rows[..., : half.shape[-1]])
    # Offsets that are their own mirror image belong to both halves.
    rows[..., 0] /= 2
    if lengths[-1] % 2 == 0:
        rows[..., lengths[-1] // 2] /= 2
    spectrum = np.empty((*half.shape[:-1], lengths[-1] // 2 + 1), complex)
    fft.real_forward(rows, spectrum)
    del rows
    spectrum = np.moveaxis(spectrum, -1, 0)
    for axis, length in enumerate(lengths[:-1], start=1):
        reach = spectrum.shape[axis] // 2
        periodic = np.zeros((*spectrum.shape[:axis], length, *spectrum.shape[axis + 1 :]), complex)
        periodic[along(axis, slice(reach + 1))] = spectrum[along(axis, slice(reach, None))]
        periodic[along(axis, slice(length - reach, None))] += spectrum[along(axis, slice(reach))]
        if 2 * reach == length:
            # Half a period is as near one way as the other: take the mean of the two images.
            periodic[along(axis, reach)] /= 2
        spectrum = periodic
        fft.forward(spectrum, axis, spectrum)
    return spectrum
