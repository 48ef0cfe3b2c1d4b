"""Warnings about valid experiments that the scheme would get wrong in silence."""

from aggsim.config.checked import Spec
from aggsim.config.species import Species
from aggsim.engine.model import Model
from aggsim.engine.normal_form import Diffusion
from aggsim.equation.kernels.potential import Felt, slope_at_origin
from aggsim.mesh import Mesh
from aggsim.problem.initial.files import holds_points

# The round-off in a velocity from FFTs, as a share of the largest speed.
ROUND_OFF = 1e-16


def warn_of_pitfalls(spec: Spec, mesh: Mesh, potentials: list[Felt], model: Model) -> None:
    """Warn if round-off could move mass, or if the upwind flux would keep a point mass whole.

    Round-off counts if it could add up to a hundredth of a cell by the final time.
    """
    top_speed = model.lipschitz_speed(model.species.initial_masses)
    if potentials and ROUND_OFF * top_speed * spec.keys.final_time > 0.01 * min(mesh.spacing):
        cause = f"its force reaches {top_speed:.1e} across the domain, so the round-off of the FFTs"
        advice = "use a smaller domain, or flatten W where no mass goes"
        spec.warn("round-off", potentials[0].key, f"{cause} may move mass; {advice}")
    for _, potential, pairs in potentials:
        feel_themselves = [spec.species[feels] for feels, felt in pairs if feels == felt]
        if (
            spec.keys.flux == "upwind"
            and any(_has_points(spec, species) for species in feel_themselves)
            and slope_at_origin(potential, mesh.spacing[0], mesh.dimension) < 0
        ):
            cause = "a point mass should spread under this repulsion, but upwind keeps it whole"
            spec.warn("stuck-dirac", ("flux",), f"{cause}; use bulk")


def _has_points(spec: Spec, species: Species) -> bool:
    """Whether a species starts with point masses, and has no diffusion to spread them."""
    return not species.has(Diffusion) and any(
        term.dirac or holds_points(term.file, spec.mesh, species.name, term.picks)
        for term in species.initial_terms
    )
