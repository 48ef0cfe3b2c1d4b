"""The part of the grid that a step has to touch.

Mass moves at most one cell in a stage, so a box with that margin around it gives the same
result as the whole grid, and much sooner once the mass has gathered. The box depends on the
present density alone: a resumed run then rounds exactly like an unbroken one.
"""

from aggsim.engine.model import Model
from aggsim.grid import Array, Box

# On smaller grids the time goes into calls, not into cells.
FEWEST_CELLS = 2048


def whole_grid(model: Model) -> Box:
    return tuple(slice(0, n) for n in model.shape)


def _rung(cells: int) -> int:
    """Round up to 4, 5, 6 or 8 times a power of two: quick to transform, and seldom changing."""
    unit = 1 << max(2, (cells - 1).bit_length() - 3)
    return unit * next(rung for rung in (4, 5, 6, 8) if rung * unit >= cells)


def choose_window(model: Model, current: Box, marginals: list[Array], margin: int) -> Box:
    """The box for the next step, given the density's marginals within the current one."""
    spreads = not all(term.keeps_support for term in model.terms)
    if spreads or any(model.periodic) or model.cells < FEWEST_CELLS:
        return current
    sides = []
    for n, side, marginal in zip(model.shape, current, marginals, strict=True):
        held = marginal != 0
        first = max(0, side.start + int(held.argmax()) - margin)
        last = min(n, side.stop - int(held[::-1].argmax()) + margin)
        size = min(n, _rung(last - first))
        start = min(max(0, (first + last - size) // 2), n - size)
        sides.append(slice(start, start + size))
    return tuple(sides)
