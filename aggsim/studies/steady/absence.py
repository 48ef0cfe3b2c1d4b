"""What a species that is absent needs: a rate that is smooth at ρ = 0, and a size.

A scheme guards ρ ≥ 0: it cuts slopes, lets nothing in from an empty side, and clips fields. Each
guard is a corner of the rate at ρ = 0, where differences give no derivative. Yet whether a species
can invade is decided right there, and its branch crosses the empty one into negative densities.
"""

import copy
import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.engine.model import Model
from aggsim.engine.open_form import Fields
from aggsim.species import Mixture

# The powers of ten between which the size of an absent species is sought.
_EXPONENTS = (-60.0, 60.0)
# A species is tried at this share of its peak on both sides of 0. A smooth rate is as good as
# straight there, so one whose two slopes differ by the second share has a corner.
_NEAR_ZERO, _CORNER = 1e-9, 1e-3
# The share of a rate that may be its round-off.
_ROUND_OFF = 1e-13


def sizes_of(rho: Array) -> Array:
    """Return each species' root mean square, in a shape that broadcasts against the densities."""
    return np.asarray(np.sqrt((rho**2).mean(axis=tuple(range(1, rho.ndim)), keepdims=True)))


def without_guards(model: Model) -> Model:
    """Return the same equation for densities and fields of either sign."""
    terms = [copy.copy(term) if isinstance(term, Fields) else term for term in model.terms]
    for term in terms:
        if isinstance(term, Fields):
            term.rows = _unbounded(term.rows)
    return dataclasses.replace(model, terms=tuple(terms), species=_unbounded(model.species))


def _unbounded(species: Mixture) -> Mixture:
    return Mixture(dataclasses.replace(one, is_density=False) for one in species)


def needs_guards(rate: Callable[[Array], Array], initial: Array, signed: NDArray[np.bool_]) -> bool:
    """Whether the guards are part of a model, given its `rate` without them.

    They are if a sink goes on where nothing is left, or a formula does not go on smoothly
    below 0, as √ρ and max(ρ, 0) do not.
    """
    peaks = np.abs(initial).max(axis=tuple(range(1, initial.ndim)), keepdims=True)
    level = np.where(peaks > 0, peaks, 1.0) / 2 + np.zeros(initial.shape)
    for species in np.flatnonzero(~signed):
        states = np.array([level] * 3)
        states[:, species] = np.multiply.outer([-_NEAR_ZERO, 0, _NEAR_ZERO], level[species])
        rates = np.array([rate(rho) for rho in states])
        below, empty, above = rates[:, species]
        if not np.isfinite(rates).all() or empty.min() < 0:
            return True
        allowed = _CORNER * np.abs(above - below) + _ROUND_OFF * empty
        if (np.abs(above + below - 2 * empty) > allowed).any():
            return True
    return False


def telling_size(rate: Callable[[Array], Array], sizes: Array, waves: Array, species: int) -> float:
    """Return the size at which an absent species alters a rate by much, or 0 if it never does.

    The densities have the shape of the `waves`, and the others have their `sizes`. Its units may be
    any, so the exponent is sought by bisection.
    """

    def rate_at(size: float) -> Array:
        rho = sizes * waves / 2
        rho[species] = size * waves[species] / 2
        return rate(rho)

    without = rate_at(0)
    scales, (low, high) = sizes_of(without), _EXPONENTS
    while high - low > 0.5:
        size = 10 ** (middle := (low + high) / 2)
        once, twice = rate_at(size) - without, rate_at(2 * size) - without
        # A rate that is 0 without it sets no scale, until it stops being linear.
        is_small = np.where(
            scales > 0,
            sizes_of(once) <= scales,
            sizes_of(twice - 2 * once) <= sizes_of(once) / 2,
        )
        low, high = (middle, high) if is_small.all() else (low, middle)
    return 10**low if low > _EXPONENTS[0] and high < _EXPONENTS[1] else 0.0
