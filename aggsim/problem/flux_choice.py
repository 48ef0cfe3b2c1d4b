"""Whether the well-balanced flux suits a model, or the paper's kind of flux must be kept."""

from collections.abc import Sequence

import numpy as np

from aggsim.config.checked import Spec
from aggsim.engine.normal_form import Diffusion, Interaction, Pressure
from aggsim.engine.plan import WELL_BALANCED
from aggsim.equation.terms.base import TermKey
from aggsim.equation.terms.confinement import ConfinementKey
from aggsim.equation.terms.diffusion import DiffusionKey
from aggsim.equation.terms.interaction import InteractionKey

# The largest work against a peak's own attraction over one cell, in units of the diffusivity, with
# which the peak still spans several cells.
MAX_BINDING_ENERGY = 0.5
# In a run of more relaxation times than this, the slow drift of clusters with sharp edges matters.
MAX_RELAXATION_TIMES = 30
# W is as singular as a logarithm if it varies like r to at most this power.
LOGARITHMIC_POWER = 0.01


def choose_flux(spec: Spec, terms: list[TermKey], masses: Sequence[float]) -> str:
    """Return the flux of `scheme: auto`, or what becomes of a given `flux: well-balanced`.

    A result stores that value, and is run again with other terms, so it is never refused.
    """
    obstacle, is_given = (
        _describe_unsupported_feature(spec, terms),
        spec.scheme.flux == WELL_BALANCED,
    )
    interactions = [term for term in terms if isinstance(term, InteractionKey)]
    pins = not obstacle and any(
        _would_pin_narrow_peaks(spec, term, masses) or _would_pin_sharp_edges(spec, term, masses)
        for term in interactions
    )
    if is_given and obstacle:
        spec.warn("unused-key", ("flux",), f"{WELL_BALANCED} cannot take {obstacle}; bulk is used")
    if is_given and pins:
        cause = f"a cluster may be sharper than a cell, and {WELL_BALANCED} then pins it in place"
        spec.warn("stuck-dirac", ("flux",), f"{cause}; use bulk")
    has_potential = spec.has(Interaction, Pressure) or ConfinementKey in map(type, terms)
    return WELL_BALANCED if not obstacle and (is_given or (has_potential and not pins)) else "bulk"


def _describe_unsupported_feature(spec: Spec, terms: list[TermKey]) -> str | None:
    """Return the words for what the well-balanced flux cannot do in an experiment, or None."""
    if not spec.mixture().all_densities:
        return "a signed species"
    if not spec.has(Diffusion):
        return "a model without diffusion"
    return next((f"this {term.name}" for term in terms if term.rules_out_well_balanced()), None)


def _would_pin_narrow_peaks(spec: Spec, key: InteractionKey, masses: Sequence[float]) -> bool:
    """Whether W can bind a species into a lasting peak that is narrower than a cell.

    To move such a peak to the next cell raises the discrete energy on the way, so a flux that never
    raises it would pin the peak on every mesh alike. The paper's flux moves it at its true speed. A
    singular W has no such peaks: up to a blow-up they are as wide as the diffusion makes them.
    """
    mesh, binding = key.mesh, np.zeros(len(spec.species))
    # One cell away along each axis, and then next to the origin.
    offsets = np.c_[np.diag([widths.max() for widths in mesh.widths]), [0.0] * mesh.dimension]
    offsets[0, -1] = 1e-9 * mesh.resolution
    for entry, roughness in key.potentials.items():
        if any(not spec.species[target].has(Diffusion) for target, _ in entry.pairs):
            return True
        if roughness.power > LOGARITHMIC_POWER:
            *beside, at_origin = entry.potential(*offsets)
            for target, source in entry.pairs:
                binding[target] += masses[source] * max(max(beside) - at_origin, 0)
    for index in np.flatnonzero(binding).tolist():
        section, peak = spec.species[index].given[DiffusionKey], masses[index] / mesh.volumes.max()
        # A variable D may be small wherever the peak comes to lie.
        scale = section.coefficient if isinstance(section.coefficient, float) else 0.0
        if binding[index] > MAX_BINDING_ENERGY * scale * section.exponent * peak ** (
            section.exponent - 1
        ):
            return True
    return False


def _would_pin_sharp_edges(spec: Spec, key: InteractionKey, masses: Sequence[float]) -> bool:
    """Whether W binds clusters of compact support, in a run long enough for them to drift slowly.

    Degenerate diffusion gives a cluster a sharp edge, which is pinned by a force of the order of
    the truncation error. Only the weak attraction of a distant cluster is smaller than that.
    """
    mesh = key.mesh
    offsets = np.zeros((mesh.dimension, 65))
    offsets[0] = mesh.lengths[0] * np.r_[1e-9, np.geomspace(1e-4, 0.5, 64)]
    rates = np.zeros(len(spec.species))
    for entry, roughness in key.potentials.items():
        if roughness.power > LOGARITHMIC_POWER:
            values = entry.potential(*offsets)
            half_depth = (values.max() - values[0]) / 2
            reach = offsets[0, np.argmax(values - values[0] >= half_depth)]
            for target, source in entry.pairs:
                if spec.species[target].given[DiffusionKey].exponent > 1:
                    rates[target] += masses[source] * half_depth / reach**2
    return bool(rates.max() * spec.final_time > MAX_RELAXATION_TIMES)
