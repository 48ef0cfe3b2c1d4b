"""The conductance of a thin layer of low D, from the resistance ∫ds/D between cell centres.

A *link* is the segment between the centres of two neighbouring cells, or from a centre to a side.
One that crosses a layer of width w at an angle θ to its normal runs through it for w/cos θ, and a
unit of the layer's area is crossed by a number of links that is proportional to cos θ. As the cos²θ
of the axes sum to 1, the staircase of links has the conductance of the layer at any angle.
"""

import numpy as np

from aggsim.arrays import Array, Indices
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.subdivision import AxisBits, Boxes, RefinementLimits, gauss_rule, subdivide
from aggsim.equation.thin_features import at_generic_state
from aggsim.formula import Formula
from aggsim.formula.parts import reciprocal
from aggsim.mesh import Mesh

# The error allowed in a piece of a link, relative to the integral over the whole link.
LINK_RTOL = 1e-4
# The bisections of a link locate a jump to 1e-12 of its length.
_LIMITS = RefinementLimits(depth=40, per_level=1_000_000)


class LinkRule:
    """A quadrature rule along each of some links, which resolves the layers that cross them."""

    def __init__(
        self, formula: Formula, coefficient: FormulaCoefficient, mesh: Mesh, axis: int, faces: slice
    ) -> None:
        """Take the links through some layers of the n + 1 faces across an array axis.

        `coefficient` is D's `formula` on the mesh, and its parts must not depend on t.
        """
        self._coefficient, own = coefficient, mesh.dimension - 1 - axis
        ends = np.concatenate([mesh.edges[own][:1], mesh.centers[own], mesh.edges[own][-1:]])
        starts, lengths = list(mesh.centers), [0 * x for x in mesh.centers]
        starts[own], lengths[own] = ends[:-1][faces], np.diff(ends)[faces]
        self._shape = tuple(len(x) for x in reversed(starts))
        links = Boxes.of_cells(starts, lengths, np.arange(np.prod(self._shape)))
        resistivity = at_generic_state(reciprocal(formula)).at(t=0)
        pieces = _partition(links, own, [resistivity, *coefficient.parts.values()])
        if mesh.wraps[own]:  # The two half links at the ends are one, which both faces share.
            index = np.arange(len(links.cell)).reshape(self._shape)
            opposite = np.flip(index, axis).ravel()
            at_ends = pieces.select(np.isin(pieces.cell, index.take([0, -1], axis)))
            pieces = Boxes.concatenate([pieces, at_ends._replace(cell=opposite[at_ends.cell])])
        point, weights = _nodes(pieces, own, 2)
        parts = np.array([part(*point).ravel() for part in coefficient.parts.values()])
        # Nodes at which the parts agree are merged, which leaves two for a link across a `where`.
        rows = np.vstack([parts, np.broadcast_to(pieces.cell, weights.shape).ravel()])
        order = np.lexsort(rows)
        rows = rows[:, order]
        distinct = np.flatnonzero(np.r_[True, (rows[:, 1:] != rows[:, :-1]).any(axis=0)])
        self._parts = dict(zip(coefficient.parts, rows[:-1, distinct], strict=True))
        self._links: Indices = rows[-1, distinct].astype(np.intp)
        self._firsts = np.searchsorted(self._links, links.cell)
        weights = np.add.reduceat(weights.ravel()[order], distinct)
        self._weights = weights / np.add.reduceat(weights, self._firsts)[self._links]

    def harmonic_means(self, below: Array, above: Array, t: float) -> Array:
        """Return the harmonic mean of D along each link, given the states at its two ends.

        The state may jump across a layer. The Gauss rule averages over the states in between,
        which is Kirchhoff's transformation if D is a product of position and state.
        """
        fractions = gauss_rule(2)[0] if self._coefficient.depends_on_state else [0.5]
        states = (below + fraction * (above - below) for fraction in fractions)
        return np.asarray(np.mean([self._at_state(state, t) for state in states], axis=0))

    @np.errstate(divide="ignore")
    def _at_state(self, state: Array, t: float) -> Array:
        """Return the harmonic mean of D along each link, for a state that is constant on it."""
        flat = state.reshape(*state.shape[: -len(self._shape)], -1)
        values = np.maximum(self._coefficient.at_points(flat[..., self._links], t, self._parts), 0)
        resistances = np.add.reduceat(self._weights / values, self._firsts, axis=-1)
        return np.asarray(1 / resistances.reshape(*resistances.shape[:-1], *self._shape))


def _nodes(pieces: Boxes, axis: int, count: int) -> tuple[list[Array], Array]:
    """Return the Gauss nodes and weights by [node, piece] on pieces of links along an axis."""
    nodes, weights = gauss_rule(count)
    point = list(pieces.low)
    point[axis] = pieces.low[axis] + pieces.width[axis] * nodes[:, None]
    return point, weights[:, None] * pieces.width[axis]


@np.errstate(all="ignore")
def _partition(links: Boxes, axis: int, integrands: list[Formula]) -> Boxes:
    """Return pieces of the links along an axis, on which the two-point Gauss rule is accurate."""
    accepted = np.zeros((len(integrands), len(links.cell)))  # the integrals of the magnitudes

    def estimate(pieces: Boxes, _: int) -> tuple[Array, AxisBits]:
        is_split, sizes = np.zeros(len(pieces.cell), bool), []
        (point, weights), (finer, finer_weights) = (_nodes(pieces, axis, n) for n in (2, 3))
        for integrand, so_far in zip(integrands, accepted, strict=True):
            values = integrand(*finer)
            integral = (values * finer_weights).sum(axis=0)
            missed, _bounds = pieces.unsampled_range(integrand, values.min(0), values.max(0))
            difference = np.abs(integral - (integrand(*point) * weights).sum(axis=0))
            sizes.append(np.abs(integral))
            whole = so_far + np.bincount(pieces.cell, sizes[-1], len(so_far))
            # The far tails of a part need no relative accuracy.
            floor = LINK_RTOL * whole[np.isfinite(whole)].sum() / len(whole)
            allowed = LINK_RTOL * (whole[pieces.cell] + floor)
            is_split |= np.fmax(difference, missed * pieces.width[axis]) > allowed
        for so_far, size in zip(accepted, sizes, strict=True):
            so_far += np.bincount(pieces.cell[~is_split], size[~is_split], len(so_far))
        return pieces.width, is_split * np.uint8(1 << axis)

    return Boxes.concatenate([pieces for pieces, *_ in subdivide(links, estimate, _LIMITS)])
