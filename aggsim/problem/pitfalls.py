"""Warnings about valid experiments that the scheme would get wrong in silence."""

import itertools

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.species import SpeciesSpec
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Diffusion
from aggsim.equation.kernels.potential import PotentialEntry, slope_at_origin
from aggsim.equation.thin_features import at_test_times, describe_missed, is_thin_at, thin_point
from aggsim.formula import Formula
from aggsim.formula.parts import separate_spatial_parts
from aggsim.formula.reductions import INTEGRAL
from aggsim.mesh import Mesh
from aggsim.problem.cut_cells import CutCellRule
from aggsim.problem.initial.files import holds_point_masses

# The round-off in a velocity from FFTs, as a fraction of the largest speed.
VELOCITY_RTOL = 1e-16


def warn_of_pitfalls(spec: Spec, potentials: list[PotentialEntry], model: Model) -> None:
    """Warn if round-off could move mass, or if the upwind flux would keep a point mass whole.

    Round-off counts if it could add up to a hundredth of a cell by the final time.
    """
    mesh, max_speed = model.mesh, model.lipschitz_speed(model.species.initial_masses)
    if potentials and VELOCITY_RTOL * max_speed * spec.keys.final_time > 0.01 * mesh.resolution:
        cause = f"its force reaches {max_speed:.1e} across the domain, so the round-off of the FFTs"
        advice = "use a smaller domain, or flatten W where no mass goes"
        spec.warn("round-off", potentials[0].key, f"{cause} may move mass; {advice}")
    for _, potential, pairs in potentials:
        self_interacting = [spec.species[target] for target, source in pairs if target == source]
        if (
            spec.keys.flux == "upwind"
            and any(_has_undiffused_point_masses(spec, species) for species in self_interacting)
            and slope_at_origin(potential, mesh.resolution, mesh.dimension) < 0
        ):
            cause = "a point mass should spread under this repulsion, but upwind keeps it whole"
            spec.warn("stuck-dirac", ("flux",), f"{cause}; use bulk")


def warn_of_thin_measures(spec: Spec, mesh: Mesh) -> None:
    """Warn of each measure with a thin feature that its quadrature misses."""
    for name, measure in spec.measures.items():
        missed = (
            point
            for kind, integrand in measure.reductions.values()
            for part in separate_spatial_parts(integrand).parts.values()
            for frozen in at_test_times(part, spec.final_time)
            if (point := thin_point(frozen, mesh)) is not None
            and not (kind == INTEGRAL and _cut_cells_resolve(spec, frozen, mesh, point))
        )
        for point in itertools.islice(missed, 1):
            spec.warn("unresolved", ("measures", name), describe_missed(point))


def _cut_cells_resolve(spec: Spec, formula: Formula, mesh: Mesh, point: Array) -> bool:
    """Whether the bisection of cut cells gets down to the width of the thin feature at a point."""
    rule = CutCellRule(formula, mesh, spec.mixture(), len(spec.species))
    # The rule has two nodes along each axis of a box.
    return not is_thin_at(formula, point, rule.width_at(point) / 2)


def _has_undiffused_point_masses(spec: Spec, species: SpeciesSpec) -> bool:
    """Whether a species starts with point masses, and has no diffusion to spread them."""
    return not species.has(Diffusion) and any(
        term.dirac or holds_point_masses(term.file, spec.mesh, species.name, term.picks)
        for term in species.initial_terms
    )
