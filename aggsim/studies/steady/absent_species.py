"""What a species that is absent needs: a rate that is smooth at ρ = 0, and a scale.

A scheme enforces ρ ≥ 0: it limits slopes, lets nothing in from an empty side, and clips fields.
Each of those is a kink of the rate at ρ = 0, where differences give no derivative. Yet whether a
species can invade is decided right there, and its branch crosses the empty one into ρ < 0.
"""

import copy
import dataclasses
from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.model import Model
from aggsim.engine.open_form import Fields
from aggsim.mesh import Mesh
from aggsim.species import Mixture
from aggsim.studies.steady.norms import max_norms, rms

# The scale of an absent species is sought between 10 to the minus and the plus of this exponent.
MAX_SCALE_EXPONENT = 60.0
# The rate is tested for a kink at this fraction of a species' peak on both sides of 0, where a
# smooth rate is as good as linear.
KINK_TEST_FRACTION = 1e-9
# A rate has a kink if its slopes on the two sides differ by more than this fraction.
KINK_SLOPE_RTOL = 1e-3


def without_positivity(model: Model) -> Model:
    """Return the same equation for densities and fields of either sign."""
    terms = [copy.copy(term) if isinstance(term, Fields) else term for term in model.terms]
    for term in terms:
        if isinstance(term, Fields):
            term.rows = _unbounded(term.rows)
    return dataclasses.replace(model, terms=tuple(terms), species=_unbounded(model.species))


def _unbounded(species: Mixture) -> Mixture:
    return Mixture(dataclasses.replace(one, is_density=False) for one in species)


def needs_positivity(rate: Callable[[Array], Array], initial: Array, species: Mixture) -> bool:
    """Whether enforcing ρ ≥ 0 is part of a model, given its `rate` without that.

    It is if a sink goes on where nothing is left, or a formula does not continue smoothly below 0,
    as √ρ and max(ρ, 0) do not.
    """
    peaks = max_norms(initial)
    uniform = np.where(peaks > 0, peaks, 1.0) / 2 + np.zeros(initial.shape)
    for index in np.flatnonzero(species.is_density):
        states = np.array([uniform] * 3)
        states[:, index] = np.multiply.outer([-1, 0, 1], KINK_TEST_FRACTION * uniform[index])
        rates = np.array([rate(rho) for rho in states])
        below, empty, above = rates[:, index]
        if not np.isfinite(rates).all() or empty.min() < 0:
            return True
        round_off = 1e-13 * empty
        allowed = KINK_SLOPE_RTOL * np.abs(above - below) + round_off
        if (np.abs(above + below - 2 * empty) > allowed).any():
            return True
    return False


def significant_scale(
    rate: Callable[[Array], Array], mesh: Mesh, scales: Array, profiles: Array, species: int
) -> float:
    """Return the scale at which an absent species changes a rate by as much as it is, or else 0.

    Each species is its profile times its scale. The units may be any, so the exponent of the scale
    is sought by bisection.
    """

    def rate_at(scale: float) -> Array:
        rho = scales * profiles
        rho[species] = scale * profiles[species]
        return rate(rho)

    without, low, high = rate_at(0), -MAX_SCALE_EXPONENT, MAX_SCALE_EXPONENT
    norms = rms(mesh, without)
    while high - low > 0.5:
        scale = 10 ** (middle := (low + high) / 2)
        once, twice = rate_at(scale) - without, rate_at(2 * scale) - without
        # A rate that is 0 without the species sets no scale, until it stops being linear.
        is_linear = rms(mesh, twice - 2 * once) <= rms(mesh, once) / 2
        is_small = np.where(norms > 0, rms(mesh, once) <= norms, is_linear)
        low, high = (middle, high) if is_small.all() else (low, middle)
    return 10**low if max(-low, high) < MAX_SCALE_EXPONENT else 0.0
