"""The potential of a radial force that is given as a formula."""

import math

import numpy as np
from numpy.polynomial import polynomial

from aggsim.arrays import Array
from aggsim.equation.quadrature import gauss_rule
from aggsim.errors import InputError
from aggsim.formula import Formula
from aggsim.mesh import Mesh

# Gauss's nodes on each panel, through which the force's polynomial is laid.
_NODES = 10
_CORE = 2.0**-70  # in cells; inside it the force is taken for a power of r
# Refinement stops after so many halvings of a panel, or when so many panels need halving at once.
_MAX_DEPTH = 44
_MAX_PANELS = 50_000


def distance(point: tuple[Array, ...]) -> Array:
    """Return the distance r from the origin of points given as (x), (x, y) or (x, y, z)."""
    return np.abs(point[0]) if len(point) == 1 else np.sqrt(sum(part * part for part in point))


def radial_gradient(slope: Array, r: Array, point: tuple[Array, ...]) -> list[Array]:
    """Return the components of ∇W for a radial W, given W′(r). They are 0 at the origin."""
    with np.errstate(all="ignore"):
        outward = np.where(r > 0, slope / r, 0.0)
        return [outward * part for part in point]


class ForcePotential:
    """The potential W = −∫F dr of a radial force, as a polynomial on each of many panels.

    The panels shrink towards 0 and towards every jump or kink. W(0) = 0 where that is finite.
    Otherwise W is 0 at the largest distance in the domain.
    """

    def __init__(self, force: Formula, mesh: Mesh, farthest: float) -> None:
        self.variables = {"r"}
        self._force = force
        self._core = core = _CORE * min(mesh.spacing)
        self._end = farthest + 2 * math.hypot(*mesh.spacing)
        with np.errstate(all="ignore"):
            self._low, self._width, samples = _panels(force, core, farthest, self._end)
            inner, outer = force(np.array([core / 2, core]))
            self._core_work = float(outer * core)
            power = float(np.log2(outer / inner)) + 1
        self._power = power if math.isfinite(power) else 1.0  # of W in the core

        nodes, weights = gauss_rule(_NODES)
        fit = np.linalg.solve(polynomial.polyvander(2 * nodes - 1, _NODES - 1), samples)
        self._pieces = polynomial.polyint(fit, lbnd=-1) * (-self._width / 2)
        drops = weights @ samples * self._width
        # A power this near to 0 is that of a logarithm.
        self._finite = self._power > 1e-6
        # Summed from the end at which W is small, so that a singular core costs no digits.
        if self._finite:
            self._at_core = -self._core_work / self._power
            self._pieces[0] += self._at_core - np.append(0, drops[:-1].cumsum())
        else:
            self._at_core = float(drops.sum())
            self._pieces[0] += drops[::-1].cumsum()[::-1]
            largest = math.hypot(*np.divide(mesh.lengths, np.add(mesh.wraps, 1)))
            offset = float(self(np.array(largest)))
            self._pieces[0] -= offset
            self._at_core -= offset

    def __call__(self, *point: Array) -> Array:
        """Return W at some points."""
        r = distance(point)
        panel = np.maximum(np.searchsorted(self._low, r, "right") - 1, 0)
        t = 2 * (np.minimum(r, self._end) - self._low[panel]) / self._width[panel] - 1
        value = np.array(self._pieces[-1][panel])
        for coefficients in self._pieces[-2::-1]:
            value *= t
            value += coefficients[panel]
        if (inside := r < self._core).any():
            value[inside] = self._in_core(np.asarray(r)[inside] / self._core)
        return value

    def _in_core(self, ratio: Array) -> Array:
        """Return W inside the core, where the force is a power of r, given r over its radius."""
        with np.errstate(all="ignore"):
            if self._finite:
                return self._at_core * ratio**self._power
            power = min(self._power, -1e-30)  # as good as the logarithm
            growth = np.expm1(power * np.log(ratio)) / power
            return np.asarray(self._at_core - self._core_work * growth)

    def with_gradient(self, *point: Array) -> tuple[Array, list[Array]]:
        """Return W and the components of its gradient at some points."""
        r = distance(point)
        return self(r), radial_gradient(-self._force(r), r, point)


def _panels(force: Formula, start: float, needed: float, end: float) -> tuple[Array, Array, Array]:
    """Cut a range of r into panels on which a polynomial fits the force to near round-off.

    Returns their left ends, their widths, and the force by [node, panel]. The force may be
    undefined beyond `needed`.
    """
    nodes, weights = gauss_rule(_NODES)
    highest_modes = np.polynomial.legendre.legvander(2 * nodes - 1, _NODES - 1).T[-2:] * weights
    # To begin with, about four panels for each doubling of r.
    edges = np.geomspace(start, end, math.ceil(4 * math.log2(end / start)))
    low, high, done, scale = edges[:-1], edges[1:], [], 0.0
    for depth in range(_MAX_DEPTH + 1):
        width = high - low
        r = low + width * nodes[:, None]
        samples = force(r)
        if (wrong := ~np.isfinite(samples) & (r <= needed)).any():
            if np.isinf(samples[wrong]).all() and r[wrong].max() < 1e-3 * start / _CORE:
                raise InputError("it is too singular at 0 to be integrated")
            raise InputError(f"it is not finite at r = {r[wrong].max():.6g}")
        samples = np.where(np.isfinite(samples), samples, 0.0)
        least, most, size = samples.min(axis=0), samples.max(axis=0), np.abs(samples).max(axis=0)
        if depth == 0:
            scale = float((size * width)[high > start / _CORE].max())
        (floor, ceiling), _, broken = force.bounds([low], [high])
        # Suspect a spike where the bounds pass the samples by several times their spread.
        hidden = (broken != 0) | (np.maximum(ceiling - most, least - floor) > 4 * (most - least))
        unseen = np.where(hidden & np.isfinite(ceiling - floor), ceiling - floor, 0)
        doubt = np.maximum(np.abs(highest_modes @ samples).sum(axis=0), unseen)
        split = (doubt > 1e-12 * size) & (doubt * width > 1e-15 * scale)
        if depth == _MAX_DEPTH or split.sum() > _MAX_PANELS:
            left = np.abs(highest_modes @ samples).sum(axis=0) * width * split * (low < needed)
            if left.sum() > 1e-6 * scale:
                raise InputError(f"it cannot be integrated near r = {low[left.argmax()]:.6g}")
            split[:] = False
        done.append(np.vstack([low, width, samples])[:, ~split])
        if not split.any():
            break
        middle = (low + width / 2)[split]
        low, high = np.append(low[split], middle), np.append(middle, high[split])
    table = np.hstack(done)
    table = table[:, table[0].argsort()]
    return table[0].copy(), table[1].copy(), table[2:]
