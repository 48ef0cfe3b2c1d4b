"""The terms beside the interaction: confinement, diffusion and a nonlinear velocity."""

import math

import numpy as np

from aggsim.engine.confinement import Confinement
from aggsim.engine.diffusion import Diffusion
from aggsim.engine.kernel import Kernel
from aggsim.engine.layout import Array, along
from aggsim.engine.nonlinearity import Nonlinearity
from aggsim.problem.grid import Grid, describe_sample, mesh
from aggsim.problem.potential import Potential, slope_at_origin
from aggsim.spec.checked import Spec


def build_diffusion(spec: Spec, grid: Grid) -> Diffusion | None:
    keys = spec.keys.diffusion
    if keys is None or keys.coefficient == 0:
        return None
    return Diffusion(keys.coefficient, keys.exponent, grid.shape, grid.spacing[::-1], grid.periodic)


def build_confinement(spec: Spec, grid: Grid) -> Confinement | None:
    key, text = ("confinement",), spec.keys.confinement
    if text is None:
        return None
    formula = spec.formula(key, text)

    def finite(what: str, values: Array, point: list[Array]) -> Array:
        if not np.isfinite(values).all():
            place = describe_sample(point, np.isfinite(values).argmin())
            raise spec.error(key, f"{what} is not finite at {place}")
        return np.array(values, float)

    values, slopes = finite("it", formula(*mesh(grid.centers)), mesh(grid.centers)), []
    for axis, edges in enumerate(grid.edges):
        faces = mesh([*grid.centers[:axis], edges, *grid.centers[axis + 1 :]])
        on_faces, gradient = formula.with_gradient(*faces)
        slope = finite("its gradient", gradient[axis], faces)
        if grid.periodic:
            first, last = (along(grid.dimension - 1 - axis, end) for end in (0, -1))
            scale = 1e-3 * np.ptp(on_faces) + 1e-12 * np.abs(on_faces).max()
            if not np.abs(on_faces[first] - on_faces[last]).max() <= scale:
                cause = f"the grid is periodic, but V differs at the two ends of {'xyz'[axis]}"
                raise spec.error(key, cause)
            slope[first] = slope[last] = (slope[first] + slope[last]) / 2
        slopes.append(slope)
    return Confinement(values, tuple(slopes[::-1]))


def build_nonlinearity(
    spec: Spec, grid: Grid, potential: Potential, kernel: Kernel
) -> Nonlinearity | None:
    key, text = ("nonlinearity",), spec.keys.nonlinearity
    if text is None:
        return None
    formula, (h,) = spec.formula(key, text, ["u"]), grid.spacing
    kink = slope_at_origin(potential, h)
    if not math.isfinite(kink):
        raise spec.error(
            key, "it cannot be combined with a potential whose slope is unbounded at 0"
        )
    reach = spec.keys.mass * max(kernel.longest_force() / h, abs(kink)) or 1e-30
    with np.errstate(all="ignore"):
        nonlinearity = Nonlinearity(lambda u: formula(u=u.clip(-reach, reach)), reach, 2 * kink * h)
    if not math.isfinite(nonlinearity.top_speed):
        raise spec.error(key, f"it must be finite for every u from {-reach:.6g} to {reach:.6g}")
    return nonlinearity
