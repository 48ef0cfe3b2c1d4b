"""Warnings about valid experiments that the grid or the scheme would get wrong in silence."""

import numpy as np

from aggsim.engine.model import Model
from aggsim.grid import Array, Grid, Potential
from aggsim.problem.data_files import holds_points
from aggsim.problem.laws import Law
from aggsim.problem.potential import Felt, slope_at_origin
from aggsim.problem.roughness import Roughness
from aggsim.spec.checked import Spec
from aggsim.spec.document import Key
from aggsim.spec.formula import Formula
from aggsim.spec.species import Species

# Of a velocity, as a share of the largest force.
ROUND_OFF = 1e-16
# A force at half a period matters if it is this share of the mean force on the way there.
CUT_FORCE = 0.1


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


def warn_of_point_values(spec: Spec, grid: Grid) -> None:
    """The paper's scheme takes reactions and drifts at points, whatever lies between them."""
    names = [one.name for one in spec.species]
    for one in spec.species if spec.keys.scheme == "paper" else ():
        for name in ("drift", "pressure", "mobility", "reaction"):
            given = getattr(one.keys, name) or []
            formulas = [
                spec.law(one, name, text) for text in ([given] if isinstance(given, str) else given)
            ]
            if Law(formulas, names, grid, spec.keys.final_time, averages=True).is_rough:
                cause = "it jumps, or changes within a cell, and its values at points miss that"
                spec.warn("jump", one.key(name), f"{cause}; set `scheme: auto`")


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
        warn_of_other_equation(spec, key, potential)


def warn_of_other_equation(spec: Spec, key: Key, potential: Potential) -> None:
    """Warn where a potential does not mean on this domain what it seems to."""
    grid = spec.grid
    if grid.dimension > 1 and potential.variables == {"x"}:
        spec.warn("x-only", key, "it depends on the coordinate x alone; the distance is called r")
    for axis in np.flatnonzero(grid.wraps).tolist():
        if _is_cut(potential, grid, axis):
            spec.warn(
                "cut-kernel",
                key,
                f"it still exerts a force at half the period of {'xyz'[axis]}, where it is cut "
                "off, so this is not the equation with all its periodic images; unless the "
                "nearest image alone is meant, write W as a periodic function, or enlarge the "
                "domain",
            )
            return


def _is_cut(potential: Potential, grid: Grid, axis: int) -> bool:
    half = grid.lengths[axis] / 2

    def on_axis(distances: Array) -> Array:
        return potential(*(distances * (other == axis) for other in range(grid.dimension)))

    # From a hundredth of the way on, since the force of a singular W has no mean.
    values = on_axis(half * np.linspace(0.01, 1 - 1e-9, 200))
    forces = np.abs(np.diff(values))
    if not min(forces[-2:]) > CUT_FORCE * forces.mean():
        return False
    if not isinstance(potential, Formula):
        return True
    beyond = half * np.array([0.05, 0.3, 0.7])
    mismatch = np.abs(on_axis(half + beyond) - on_axis(half - beyond)).max()
    return not mismatch <= 1e-6 * np.ptp(values)


def _has_points(spec: Spec, species: Species) -> bool:
    return not species.diffuses and any(
        term.dirac or holds_points(term.file, spec.grid, species.name, term.picks)
        for term in species.terms
    )
