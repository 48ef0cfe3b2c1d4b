"""The active window: the box of cells round the support, outside which a step changes nothing.

Mass moves at most one cell in a stage, so a box with that margin around it gives the same
result as the whole mesh, and much sooner once the mass has gathered. The box depends on the
present density alone: a resumed run then rounds exactly like an unbroken one.
"""

from aggsim.arrays import Array, Box
from aggsim.engine.model import Model

# The fewest cells for a window. On smaller meshs the time goes into calls, not into cells.
MIN_WINDOW_CELLS = 2048


def whole_mesh_window(model: Model) -> Box:
    """Return the box that holds all cells of a model."""
    return tuple(slice(0, n) for n in model.mesh.shape)


def _round_up_to_fft_size(cells: int) -> int:
    """Return a size rounded up to 4, 5, 6 or 8 times a power of two.

    Such sizes are quick to transform, and seldom change.
    """
    unit = 1 << max(2, (cells - 1).bit_length() - 3)
    return unit * next(factor for factor in (4, 5, 6, 8) if factor * unit >= cells)


def choose_window(model: Model, current: Box, marginals: list[Array], margin: int) -> Box:
    """Return the box for the next step, with `margin` empty cells round the mass.

    `marginals` are those of the density within the current box.
    """
    spreads = not all(term.allows_window for term in model.terms)
    if (
        spreads
        or not model.species.all_densities
        or any(model.mesh.periodic)
        or model.mesh.size < MIN_WINDOW_CELLS
    ):
        return current
    sides = []
    for n, side, marginal in zip(model.mesh.shape, current, marginals, strict=True):
        has_mass = marginal != 0
        first = max(0, side.start + int(has_mass.argmax()) - margin)
        last = min(n, side.stop - int(has_mass[::-1].argmax()) + margin)
        size = min(n, _round_up_to_fft_size(last - first))
        start = min(max(0, (first + last - size) // 2), n - size)
        sides.append(slice(start, start + size))
    return tuple(sides)
