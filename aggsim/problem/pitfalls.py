"""Warnings about valid experiments that the grid or the scheme would get wrong in silence."""

from aggsim.engine.model import Model
from aggsim.grid import Grid
from aggsim.problem.data_files import holds_points
from aggsim.problem.potential import Felt, slope_at_origin
from aggsim.problem.roughness import Roughness
from aggsim.spec.checked import Spec
from aggsim.spec.species import Species

# Of a velocity, as a share of the largest force.
ROUND_OFF = 1e-16


def warn_of_sampling(spec: Spec, potentials: dict[Felt, Roughness], confinement: Roughness) -> None:
    if spec.keys.kernel != "sampled":
        return
    remedy = "set `kernel: averaged`"
    for felt, potential in potentials.items():
        if potential.jump is not None:
            cause = f"it jumps near r = {potential.jump:.3g}, and a sampled jump exerts no force"
            spec.warn("jump", felt.key, f"{cause}; {remedy}")
        elif potential.narrow:
            cause = "it changes within one cell, where sampling cannot see it"
            spec.warn("narrow", felt.key, f"{cause}; {remedy}, or use more cells")
        if potential.is_singular(spec.dimension):
            cause = "its force grows so fast towards 0 that sampling it loses accuracy"
            spec.warn("singular", felt.key, f"{cause}; {remedy}")
    if confinement.jump is not None or confinement.narrow:
        cause = "it jumps, or changes within a cell, and the sampled force misses that"
        spec.warn("jump", ("confinement",), f"{cause}; {remedy}")


def warn_of_pitfalls(spec: Spec, grid: Grid, potentials: list[Felt], model: Model) -> None:
    top_speed = model.lipschitz_speed(model.initial_masses)
    if potentials and ROUND_OFF * top_speed * spec.keys.final_time > 0.01 * min(grid.spacing):
        spec.warn(
            "round-off",
            potentials[0].key,
            f"its force reaches {top_speed:.1e} across the domain, so the round-off of the FFTs "
            "may move mass; use a smaller domain, or flatten W where no mass goes",
        )
    for key, potential, pairs in potentials:
        if (
            spec.keys.flux == "upwind"
            and any(
                _has_points(spec, spec.species[feels]) for feels, felt in pairs if feels == felt
            )
            and slope_at_origin(potential, grid.spacing[0], grid.dimension) < 0
        ):
            cause = "a point mass should spread under this repulsion, but upwind keeps it whole"
            spec.warn("stuck-dirac", ("flux",), f"{cause}; use bulk")
        if grid.dimension > 1 and potential.variables == {"x"}:
            spec.warn(
                "x-only", key, "it depends on the coordinate x alone; the distance is called r"
            )


def _has_points(spec: Spec, species: Species) -> bool:
    return not species.diffuses and any(
        term.dirac or holds_points(term.file, spec.grid, species.name, term.picks)
        for term in species.terms
    )
