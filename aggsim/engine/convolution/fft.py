"""One-axis, unscaled FFTs into given buffers, from ducc0 if it is installed and else NumPy.

NumPy runs the same pocketfft code as SciPy, but takes `out` and adds nothing to start-up.
"""

import importlib.util
import os

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.errors import InputError

Spectrum = NDArray[np.complex128]


class Transforms:
    """The FFTs of a convolution, by NumPy. None divides by the length, and each writes to `out`."""

    name = "numpy"

    def real_forward(self, values: Array, out: Spectrum) -> None:
        """Transform real values along the last axis."""
        np.fft.rfft(values, out=out)

    def real_backward(self, spectrum: Spectrum, out: Array) -> None:
        """Transform a half spectrum back to real values along the last axis."""
        np.fft.irfft(spectrum, out.shape[-1], norm="forward", out=out)

    def forward(self, values: Spectrum, axis: int, out: Spectrum) -> None:
        """Transform complex values along an axis."""
        np.fft.fft(values, axis=axis, out=out)

    def backward(self, spectrum: Spectrum, axis: int, out: Spectrum) -> None:
        """Transform a complex spectrum back along an axis."""
        np.fft.ifft(spectrum, axis=axis, norm="forward", out=out)


class DuccTransforms(Transforms):
    """The FFTs of the optional package ducc0, which are faster than NumPy's."""

    name = "ducc0"

    def __init__(self) -> None:
        import ducc0

        self._fft = ducc0.fft

    def real_forward(self, values: Array, out: Spectrum) -> None:
        """Transform real values along the last axis."""
        self._fft.r2c(values, axes=(values.ndim - 1,), out=out)

    def real_backward(self, spectrum: Spectrum, out: Array) -> None:
        """Transform a half spectrum back to real values along the last axis."""
        last = out.ndim - 1
        self._fft.c2r(spectrum, axes=(last,), lastsize=out.shape[last], forward=False, out=out)

    def forward(self, values: Spectrum, axis: int, out: Spectrum) -> None:
        """Transform complex values along an axis."""
        self._fft.c2c(values, axes=(axis,), out=out)

    def backward(self, spectrum: Spectrum, axis: int, out: Spectrum) -> None:
        """Transform a complex spectrum back along an axis."""
        self._fft.c2c(spectrum, axes=(axis,), forward=False, out=out)


# The FFT libraries by the names that AGGSIM_FFT takes, slowest first.
FFT_LIBRARIES = {"numpy": Transforms, "ducc0": DuccTransforms}


def installed_fft_libraries() -> list[str]:
    """Return the names of the FFT libraries that are installed, slowest first."""
    return [name for name in FFT_LIBRARIES if importlib.util.find_spec(name)]


def choose_transforms(preferred: str | None = None) -> Transforms:
    """Return the FFTs that AGGSIM_FFT names, else `preferred` if installed, else the fastest."""
    available = installed_fft_libraries()
    name = os.environ.get("AGGSIM_FFT") or (preferred if preferred in available else available[-1])
    if name not in available:
        raise InputError(f"AGGSIM_FFT is {name!r}, but only {', '.join(available)} can be used")
    return FFT_LIBRARIES[name]()


def fast_length(minimum: int) -> int:
    """Return a length of at least `minimum` that is quick to transform.

    It is the smallest 2^i 3^j 5^k with i ≥ 2 and j, k ≤ 3. SciPy's `next_fast_len` differs for one
    grid in six, which would change released results.
    """
    odd_parts = (3**threes * 5**fives for threes in range(4) for fives in range(4))
    return min(int(odd) << max(2, int(-(-minimum // odd) - 1).bit_length()) for odd in odd_parts)
