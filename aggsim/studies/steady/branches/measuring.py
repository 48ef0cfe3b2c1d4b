"""The measures that a diagram shows if the experiment defines none."""

from collections.abc import Sequence

from aggsim.arrays import Array
from aggsim.mesh import Mesh


def standard_measures(mesh: Mesh, rho: Array, names: Sequence[str]) -> dict[str, float]:
    """Return the first species' root mean square departure from its mean, and then that mean."""
    suffix, mean = f"_{names[0]}" if names else "", float(mesh.average(rho[0]))
    amplitude = float(mesh.average((rho[0] - mean) ** 2) ** 0.5)
    return {f"amplitude{suffix}": amplitude, f"mean{suffix}": mean}
