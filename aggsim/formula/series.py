"""Arithmetic on truncated series in real powers of r, valid as r tends to 0 from above."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from aggsim.formula.library import FUNCTIONS
from aggsim.formula.operations import OPERATORS, Operation, Values, scipy_special

# The most terms that a series keeps.
MAX_TERMS = 14
# Bessel functions for complex arguments, which SciPy's functions of fixed order do not take.
_COMPLEX_BESSEL = {
    FUNCTIONS[f"{kind}{n}"]: scipy_special(f"{kind}v", n) for kind in "jik" for n in (0, 1)
}
# The points on the unit circle at which Cauchy's integral is sampled.
_ROOTS_OF_UNITY = np.exp(2j * np.pi * np.arange(64) / 64)


class NoSeriesError(ArithmeticError):
    """Raised for a function with no series in powers of r, such as log(r) or a piecewise one."""


class PowerSeries(NamedTuple):
    """A truncated series Σ c r^p, whose powers p may be any real numbers."""

    terms: dict[float, float]  # coefficients by rising power
    order: float = math.inf  # the power from which terms are missing

    @property
    def leading_power(self) -> float:
        """The lowest power of r in the series, or its order if it has no terms."""
        return next(iter(self.terms), self.order)

    def at(self, r: Values) -> Values:
        """Return the sum of the series at r, adding the highest powers first."""
        return sum((c * r**power for power, c in reversed(self.terms.items())), 0 * r)

    def derivative(self) -> "PowerSeries":
        """Return the series of the derivative with respect to r."""
        return PowerSeries({p - 1: p * c for p, c in self.terms.items() if p}, self.order - 1)


def monomial(coefficient: float, power: float = 0.0) -> PowerSeries:
    """Return the exact series with the one term coefficient × r^power."""
    return PowerSeries({power: coefficient} if coefficient else {})


def _collect_terms(terms: Iterable[tuple[float, float]], order: float) -> PowerSeries:
    """Add up pairs (power, coefficient) to a series, dropping terms that cancel to round-off."""
    groups: dict[float, list[float]] = {}
    for power, coefficient in terms:
        if power < order - 1e-9:
            groups.setdefault(round(power, 12), []).append(coefficient)
    kept = sorted((p, sum(c)) for p, c in groups.items() if abs(sum(c)) > 1e-13 * max(map(abs, c)))
    order = kept[MAX_TERMS][0] if len(kept) > MAX_TERMS else order
    return PowerSeries(dict(kept[:MAX_TERMS]), order)


def _add(a: PowerSeries, b: PowerSeries) -> PowerSeries:
    """Return the sum of two series."""
    return _collect_terms([*a.terms.items(), *b.terms.items()], min(a.order, b.order))


def _multiply(a: PowerSeries, b: PowerSeries) -> PowerSeries:
    """Return the product of two series."""
    terms = ((p + q, c * d) for p, c in a.terms.items() for q, d in b.terms.items())
    return _collect_terms(terms, min(a.order + b.leading_power, b.order + a.leading_power))


def _compose(coefficients: list[float], small: PowerSeries) -> PowerSeries:
    """Return a power series with these coefficients, taken at a series that vanishes at 0."""
    total = PowerSeries({}, 0.0)
    for coefficient in reversed(coefficients):
        total = _add(_multiply(total, small), monomial(coefficient))
    return total


def _power(a: PowerSeries, exponent: float) -> PowerSeries:
    """Return a series to a real power, by the binomial series."""
    if not a.terms and a.order == math.inf and exponent > 0:
        return a
    if not a.terms or (a.terms[a.leading_power] < 0 and exponent % 1):
        raise NoSeriesError
    first = a.terms[a.leading_power]
    rest = {p - a.leading_power: c / first for p, c in a.terms.items() if p != a.leading_power}
    binomials = [1.0]
    for k in range(MAX_TERMS):
        binomials.append(binomials[-1] * (exponent - k) / (k + 1))
    factor = _compose(binomials, PowerSeries(rest, a.order - a.leading_power))
    return _multiply(monomial(first**exponent, a.leading_power * exponent), factor)


def _apply_analytic(function: Callable[..., Values], a: PowerSeries) -> PowerSeries:
    """Return an analytic function of a series, or raise NoSeriesError.

    The Taylor coefficients come from Cauchy's integral, on the first of three circles on which the
    highest quarter of them has decayed to round-off.
    """
    if a.leading_power < 0 or a.order <= 0:
        raise NoSeriesError
    centre = a.terms.get(0, 0.0)
    for radius in (1.0, 0.25, abs(centre) / 4):
        modes = np.fft.fft(function(centre + radius * _ROOTS_OF_UNITY)) / len(_ROOTS_OF_UNITY)
        noise = 2e-15 * np.abs(modes).max()
        if radius and np.abs(modes[-16:]).max() < noise:
            taylor = np.where(np.abs(modes) > noise, modes.real, 0)[: MAX_TERMS + 1]
            taylor /= radius ** np.arange(MAX_TERMS + 1)
            taylor[0] = np.real(function(centre))
            rest = {p: c for p, c in a.terms.items() if p}
            return _compose(taylor.tolist(), PowerSeries(rest, a.order))
    raise NoSeriesError


def apply(operation: Operation, arguments: list[PowerSeries]) -> PowerSeries:
    """Return the series of an operation on series. Raises ArithmeticError if there is none."""
    a, b = arguments[0], arguments[-1]
    if operation is OPERATORS["+"]:
        return _add(a, b)
    if operation is OPERATORS["-"]:
        return _add(a, _multiply(monomial(-1.0), b))
    if operation is OPERATORS["negative"]:
        return _multiply(monomial(-1.0), a)
    if operation is OPERATORS["*"]:
        return _multiply(a, b)
    if operation is OPERATORS["/"]:
        return _multiply(a, _power(b, -1))
    if operation is OPERATORS["^"]:
        if b.terms.keys() <= {0}:
            return _power(a, b.terms.get(0, 0.0))
        return _apply_analytic(np.exp, _multiply(b, _apply_analytic(np.log, a)))
    if operation is FUNCTIONS["sqrt"]:
        return _power(a, 0.5)
    if operation is FUNCTIONS["hypot"]:
        return _power(_add(_multiply(a, a), _multiply(b, b)), 0.5)
    if operation is FUNCTIONS["abs"]:
        return _multiply(monomial(math.copysign(1, a.terms.get(a.leading_power, 0))), a)
    if len(arguments) == 1 and not operation.breaks:
        return _apply_analytic(_COMPLEX_BESSEL.get(operation, operation.value), a)
    raise NoSeriesError
