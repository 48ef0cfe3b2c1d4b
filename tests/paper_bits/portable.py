"""Substitutes for the library functions whose rounding depends on the machine.

IEEE 754 fixes the results of + − × ÷ √. It does not fix those of FFTs, exp, sin, log, LAPACK,
or of complex products and `einsum`, which use fused multiply-adds on some CPUs. The substitutes use
only the five exact operations in a fixed order, and `decimal`, which is integer arithmetic.
"""

import builtins
import decimal
import functools
import math
import operator
import os
from decimal import Decimal

import numpy as np
import scipy.fft

PI = Decimal("3.14159265358979323846264338327950288419716939937510")
DIGITS = decimal.Context(prec=40, traps=[])
MULTIPLY, EINSUM = np.multiply, np.einsum


def cos_sin(angle):
    """Sum the Taylor series, for a Decimal."""
    with decimal.localcontext(DIGITS):
        angle, sums, term = angle.remainder_near(2 * PI), [0, 0, 0, 0], Decimal(1)
        for power in range(50):
            sums[power % 4] += term
            term *= angle / (power + 1)
        return float(sums[0] - sums[2]), float(sums[1] - sums[3])


def elementwise(function):
    cached = functools.cache(lambda x: float(function(Decimal(x))))

    def apply(values):
        values = np.asarray(values, float)
        return np.reshape([cached(x) for x in values.ravel().tolist()], values.shape)[()]

    return apply


cos = elementwise(lambda x: cos_sin(x)[0])
sin = elementwise(lambda x: cos_sin(x)[1])
real_exp = elementwise(DIGITS.exp)


def log(values):
    """Sum the series of 2 artanh, since `decimal` is too slow for every cell of every step."""
    mantissa, exponent = np.frexp(values)
    z, series = (mantissa - 1) / (mantissa + 1), 0.0
    for odd in range(39, 0, -2):
        series = series * z * z + 1 / odd
    return np.where(mantissa > 0, 2 * z * series + exponent * 0.6931471805599453, -np.inf)[()]


def as_complex(real, imag):
    result = np.empty(np.broadcast(real, imag).shape, complex)
    result.real, result.imag = real, imag
    return result


def product_error(a, b):
    """Return the rounding error of a × b, by Dekker's splitting."""
    a1, b1 = (x * 134217729.0 - (x * 134217729.0 - x) for x in (a, b))
    a2, b2 = a - a1, b - b1
    return a1 * b1 - a * b + a1 * b2 + a2 * b1 + a2 * b2


class Multiply:
    """`np.multiply`. As with a fused multiply-add, complex a × b and b × a round differently."""

    def __call__(self, a, b, out=None, **options):
        if not (np.iscomplexobj(a) and np.iscomplexobj(b)):
            return MULTIPLY(a, b, out=out, **options)
        a, b = np.asarray(a), np.asarray(b)
        real = a.real * b.real - a.imag * b.imag + product_error(a.real, b.real)
        imag = a.real * b.imag + a.imag * b.real + product_error(a.real, b.imag)
        return written(as_complex(real, imag), out)

    def __getattr__(self, name):
        return getattr(MULTIPLY, name)


class Phases(np.ndarray):
    """The result of a complex `exp`. It routes the operators `*` and `*=` to `Multiply`."""

    def __array_ufunc__(self, ufunc, method, *inputs, out=None, **options):
        function = Multiply() if ufunc is MULTIPLY else ufunc
        target = np.asarray(out[0]) if out else None
        return np.asarray(function(*map(np.asarray, inputs), out=target, **options)).view(Phases)


def exp(values):
    if not np.iscomplexobj(values):
        return real_exp(values)
    size = real_exp(values.real)
    return as_complex(size * cos(values.imag), size * sin(values.imag)).view(Phases)


def written(result, out):
    if out is None:
        return result
    out[...] = result
    return out


def einsum(subscripts, *operands, out=None):
    """Contract Python's numbers, whose products are never fused with the sums."""
    result = EINSUM(subscripts, *(np.asarray(one).astype(object) for one in operands))
    return written(np.array(result, np.result_type(*map(np.asarray, operands)))[()], out)


@functools.cache
def twiddles(period):
    """Return cos and sin of 2πk/period."""
    with decimal.localcontext(DIGITS):
        return np.array([cos_sin(2 * PI * k / period) for k in range(period)]).T


def transformed(matrix, values, axis):
    """Return matrix × values along an axis. Unlike `sum`, `cumsum` has a specified order."""
    terms = np.moveaxis(values, axis, -1)[..., None, :] * matrix
    return np.ascontiguousarray(np.moveaxis(terms.cumsum(axis=-1)[..., -1], -1, axis))


def dft(values, n, axis, sign, modes=None):
    """Return the first modes of the unscaled DFT of length n."""
    phases = np.outer(range(modes or n), range(values.shape[axis])) % n
    cosines, sines = twiddles(n)[:, phases]
    real, imag = transformed(cosines, values.real, axis), transformed(sines, values.real, axis)
    if np.iscomplexobj(values):
        real -= sign * transformed(sines, values.imag, axis)
        imag += sign * transformed(cosines, values.imag, axis)
    return as_complex(real, sign * imag)


def divided(values, n):
    return as_complex(values.real / n, values.imag / n)


def fft(values, n=None, axis=-1, norm=None, out=None, *, is_real=False):
    values = np.asarray(values)
    n = n or values.shape[axis]
    spectrum = dft(values, n, axis, -1, n // 2 + 1 if is_real else n)
    return written(divided(spectrum, n) if norm == "forward" else spectrum, out)


def ifft(spectrum, n=None, axis=-1, norm=None, out=None):
    n = n or spectrum.shape[axis]
    values = dft(spectrum, n, axis, 1)
    return written(values if norm == "forward" else divided(values, n), out)


def irfft(spectrum, n, axis=-1, norm=None, out=None):
    modes = np.arange(n // 2 + 1)
    cosines, sines = twiddles(n)[:, np.outer(range(n), modes) % n] * np.where(2 * modes % n, 2, 1)
    values = transformed(cosines, spectrum.real, axis) - transformed(sines, spectrum.imag, axis)
    return written(values if norm == "forward" else values / n, out)


def rfftn(values, axes, norm=None):
    *others, last = axes
    values = fft(values, axis=last, norm=norm, is_real=True)
    for axis in others:
        values = fft(values, axis=axis, norm=norm)
    return values


def irfftn(spectrum, s, axes):
    for axis in axes[:-1]:
        spectrum = ifft(spectrum, axis=axis)
    return irfft(spectrum, s[-1], axes[-1])


def dctn(values, axes, *, is_inverse=False):
    for axis in axes:
        n = values.shape[axis]
        matrix = 2 * twiddles(4 * n)[0, np.outer(range(n), range(1, 2 * n, 2)) % (4 * n)]
        if is_inverse:
            matrix = matrix.T / np.where(range(n), 2 * n, 4 * n)
        values = transformed(matrix, values, axis)
    return values


def leggauss(points):
    """Return the Gauss–Legendre rule by Newton's method, in 40 digits."""
    rule = []
    with decimal.localcontext(DIGITS):
        for k in range(points):
            x = Decimal(f"{-math.cos(math.pi * (k + 0.75) / (points + 0.5)):.3f}")
            for _ in range(8):
                lower, value = 1, x
                for n in range(2, points + 1):
                    lower, value = value, ((2 * n - 1) * x * value - (n - 1) * lower) / n
                slope = points * (x * value - lower) / (x * x - 1)
                x -= value / slope
            rule.append((float(x), float(2 / ((1 - x * x) * slope * slope))))
    return tuple(np.array(rule).T.copy())


def install():
    """Replace the library functions for the rest of this process. Call it before using aggsim."""
    os.environ["AGGSIM_FFT"] = "numpy"
    np.polynomial.legendre.leggauss = leggauss
    np.fft.fft, np.fft.rfft = fft, functools.partial(fft, is_real=True)
    np.fft.ifft, np.fft.irfft, np.fft.rfftn = ifft, irfft, rfftn
    scipy.fft.rfftn, scipy.fft.irfftn = rfftn, irfftn
    scipy.fft.dctn, scipy.fft.idctn = dctn, functools.partial(dctn, is_inverse=True)
    np.exp, np.log, np.sin, np.cos = exp, log, sin, cos
    np.multiply, np.einsum = Multiply(), einsum
    # Older NumPy sums an array a buffer at a time. The default buffer holds all of a small grid.
    np.setbufsize = lambda size: np.getbufsize()
    # From Python 3.12 on, `sum` compensates the rounding of floats.
    builtins.sum = lambda items, start=0: functools.reduce(operator.add, items, start)
