"""One-axis, unscaled FFTs into given buffers, from ducc0 if it is installed and else NumPy.

NumPy runs the same pocketfft code as SciPy, but takes `out` and adds nothing to start-up.
"""

import importlib.util
import os
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from aggsim.errors import InputError
from aggsim.grid import Array

Spectrum = NDArray[np.complex128]


class Transforms(Protocol):
    name: str

    def real_forward(self, values: Array, out: Spectrum) -> None: ...
    def real_backward(self, spectrum: Spectrum, out: Array) -> None: ...
    def forward(self, values: Spectrum, axis: int, out: Spectrum) -> None: ...
    def backward(self, spectrum: Spectrum, axis: int, out: Spectrum) -> None: ...


class NumpyTransforms:
    name = "numpy"

    def real_forward(self, values: Array, out: Spectrum) -> None:
        np.fft.rfft(values, out=out)

    def real_backward(self, spectrum: Spectrum, out: Array) -> None:
        np.fft.irfft(spectrum, out.shape[-1], norm="forward", out=out)

    def forward(self, values: Spectrum, axis: int, out: Spectrum) -> None:
        np.fft.fft(values, axis=axis, out=out)

    def backward(self, spectrum: Spectrum, axis: int, out: Spectrum) -> None:
        np.fft.ifft(spectrum, axis=axis, norm="forward", out=out)


class DuccTransforms:
    name = "ducc0"

    def __init__(self) -> None:
        import ducc0

        self._fft = ducc0.fft

    def real_forward(self, values: Array, out: Spectrum) -> None:
        self._fft.r2c(values, axes=(values.ndim - 1,), out=out)

    def real_backward(self, spectrum: Spectrum, out: Array) -> None:
        self._fft.c2r(
            spectrum, axes=(out.ndim - 1,), lastsize=out.shape[-1], forward=False, out=out
        )

    def forward(self, values: Spectrum, axis: int, out: Spectrum) -> None:
        self._fft.c2c(values, axes=(axis,), out=out)

    def backward(self, spectrum: Spectrum, axis: int, out: Spectrum) -> None:
        self._fft.c2c(spectrum, axes=(axis,), forward=False, out=out)


LIBRARIES: dict[str, type[Transforms]] = {"numpy": NumpyTransforms, "ducc0": DuccTransforms}


def installed() -> list[str]:
    """The libraries that can be used here, slowest first."""
    return [name for name in LIBRARIES if importlib.util.find_spec(name)]


def choose_transforms(preferred: str | None = None) -> Transforms:
    """The library that AGGSIM_FFT names, else `preferred` if installed, else the fastest."""
    available = installed()
    name = os.environ.get("AGGSIM_FFT") or (preferred if preferred in available else available[-1])
    if name not in available:
        raise InputError(f"AGGSIM_FFT is {name!r}, but only {', '.join(available)} can be used")
    return LIBRARIES[name]()


def fast_length(least: int) -> int:
    """The smallest multiple of 4 from `least` on whose prime factors are 2, 3 and 5.

    SciPy's `next_fast_len` differs for one grid in six, which would change released results.
    """
    odd_parts = (3**threes * 5**fives for threes in range(4) for fives in range(4))
    return min(int(odd) << max(2, int(-(-least // odd) - 1).bit_length()) for odd in odd_parts)
