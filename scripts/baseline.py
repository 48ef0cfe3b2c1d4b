"""The second-order minmod scheme as a one-off script would have it, for timing against.

Every velocity is one call of scipy.signal.fftconvolve. There are no diagnostics.
"""

import numpy as np
from scipy.signal import fftconvolve


class Baseline:
    """W = r on a cube of cells of width h, with Heun's method and c = 1."""

    def __init__(self, cells, dimension, h, flux):
        offsets = np.meshgrid(*[h * np.arange(1 - cells, cells)] * dimension, indexing="ij")
        r = np.sqrt(sum(offset**2 for offset in offsets))
        self.kernels = [offset / np.where(r > 0, r, 1) * h**dimension for offset in offsets]
        self.h, self.flux = h, flux
        self.dt = 0.4 / dimension * h

    def rate(self, rho):
        sigma = np.pad(rho, 1)
        for axis in range(rho.ndim):
            sigma = np.minimum(*neighbours(sigma, axis))
        rate = np.zeros_like(rho)
        for axis, kernel in enumerate(self.kernels):
            delta = sigma
            for other in range(rho.ndim):
                lower, upper = neighbours(delta, other)
                delta = (upper - lower if other == axis else upper + lower) / 2
            plus, minus = rho - delta, rho + delta
            a_plus, a_minus = (fftconvolve(side, kernel, mode="same") for side in (plus, minus))
            plus, a_plus = neighbours(plus, axis)[1], neighbours(a_plus, axis)[1]
            minus, a_minus = neighbours(minus, axis)[0], neighbours(a_minus, axis)[0]
            if self.flux == "upwind":
                flux = np.maximum(a_plus, 0) * plus + np.minimum(a_minus, 0) * minus
            else:
                flux = (a_plus * plus + a_minus * minus + plus - minus) / 2
            rate += np.diff(flux, axis=axis, prepend=0, append=0) / self.h
        return rate

    def step(self, rho, dt):
        middle = rho + dt * self.rate(rho)
        return (rho + middle + dt * self.rate(middle)) / 2

    def run(self, rho, final_time):
        steps = int(np.ceil(final_time / self.dt - 1e-9))
        for step in range(steps):
            rho = self.step(rho, min(self.dt, final_time - step * self.dt))
        return rho


def neighbours(values, axis):
    """Views of the lower and the upper one of each pair along an axis."""
    before = (slice(None),) * axis
    return values[(*before, slice(None, -1))], values[(*before, slice(1, None))]
