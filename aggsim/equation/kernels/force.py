"""Radial potentials, and the one that integrates a formula for the force."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.polynomial import legendre, polynomial

from aggsim.arrays import Array
from aggsim.equation.subdivision import AxisBits, Boxes, RefinementLimits, gauss_rule, subdivide
from aggsim.errors import InputError
from aggsim.formula import Formula
from aggsim.mesh import Mesh

# The number of Gauss nodes on each panel, at which a polynomial interpolates the force.
_NODES_PER_PANEL = 10
# The radius, in cell widths, inside which the force is taken to be a power of r.
_CORE_RADIUS = 2.0**-70
# Where the bisection of the panels gives up.
_REFINEMENT_LIMITS = RefinementLimits(depth=44, per_level=100_000)


class RadialPotential(ABC):
    """A potential W that depends only on the distance r from the origin."""

    @property
    def variables(self) -> set[str]:
        """The names of the variables on which W depends."""
        return {"r"}

    @abstractmethod
    def value(self, r: Array) -> Array:
        """Return W(r)."""

    @abstractmethod
    def derivative(self, r: Array) -> Array:
        """Return W′(r)."""

    def __call__(self, *point: Array) -> Array:
        """Return W at points given as (x), (x, y) or (x, y, z)."""
        return self.value(_radius(point))

    @np.errstate(all="ignore")
    def with_gradient(self, *point: Array) -> tuple[Array, list[Array]]:
        """Return W and the components of its gradient, which are 0 at the origin."""
        r = _radius(point)
        outward = np.where(r > 0, self.derivative(r) / r, 0.0)
        return self.value(r), [outward * part for part in point]


def _radius(point: tuple[Array, ...]) -> Array:
    return np.abs(point[0]) if len(point) == 1 else np.sqrt(sum(part * part for part in point))


class ForcePotential(RadialPotential):
    """The potential W = −∫F dr of a radial force, as a polynomial on each of many panels.

    The panels shrink towards 0 and towards every jump or kink. W(0) = 0 where that is finite.
    Otherwise W is 0 at the largest distance in the domain.
    """

    def __init__(self, force: Formula, mesh: Mesh, farthest: float) -> None:
        self._force = force
        self._core = core = _CORE_RADIUS * mesh.resolution
        self._end = farthest + 2 * math.hypot(*mesh.spacing)
        with np.errstate(all="ignore"):
            self._low, self._width, samples = _adaptive_panels(force, core, farthest, self._end)
            inner, outer = force(np.array([core / 2, core]))
            self._core_work = float(outer * core)
            exponent = float(np.log2(outer / inner)) + 1
        self._exponent = exponent if math.isfinite(exponent) else 1.0  # of W in the core

        nodes, weights = gauss_rule(_NODES_PER_PANEL)
        fit = np.linalg.solve(polynomial.polyvander(2 * nodes - 1, _NODES_PER_PANEL - 1), samples)
        self._polynomials = polynomial.polyint(fit, lbnd=-1) * (-self._width / 2)
        integrals = weights @ samples * self._width
        # An exponent this near to 0 is that of a logarithm.
        self._is_finite = self._exponent > 1e-6
        # Summed from the end at which W is small, so that a singular core costs no digits.
        if self._is_finite:
            self._at_core = -self._core_work / self._exponent
            self._polynomials[0] += self._at_core - np.append(0, integrals[:-1].cumsum())
        else:
            self._at_core = float(integrals.sum())
            self._polynomials[0] += integrals[::-1].cumsum()[::-1]
            largest = math.hypot(*np.divide(mesh.lengths, np.add(mesh.wraps, 1)))
            offset = float(self.value(np.array(largest)))
            self._polynomials[0] -= offset
            self._at_core -= offset

    def value(self, r: Array) -> Array:
        """Return W(r), by Horner's rule on the panel that holds r."""
        panel = np.maximum(np.searchsorted(self._low, r, "right") - 1, 0)
        t = 2 * (np.minimum(r, self._end) - self._low[panel]) / self._width[panel] - 1
        value = np.array(self._polynomials[-1][panel])
        for coefficients in self._polynomials[-2::-1]:
            value *= t
            value += coefficients[panel]
        if (inside := r < self._core).any():
            value[inside] = self._value_near_origin(np.asarray(r)[inside] / self._core)
        return value

    def _value_near_origin(self, ratio: Array) -> Array:
        """Return W inside the core, where the force is a power of r, given r over its radius."""
        with np.errstate(all="ignore"):
            if self._is_finite:
                return self._at_core * ratio**self._exponent
            exponent = min(self._exponent, -1e-30)  # as good as the logarithm
            growth = np.expm1(exponent * np.log(ratio)) / exponent
            return np.asarray(self._at_core - self._core_work * growth)

    def derivative(self, r: Array) -> Array:
        """Return W′(r), which is minus the force."""
        return np.asarray(-self._force(r))


def _adaptive_panels(
    force: Formula, start: float, needed: float, end: float
) -> tuple[Array, Array, Array]:
    """Divide a range of r into panels on which a polynomial fits the force to near round-off.

    Returns their left ends, their widths, and the force by [node, panel]. The force may be
    undefined beyond `needed`.
    """
    nodes, weights = gauss_rule(_NODES_PER_PANEL)
    # These give the two highest Legendre coefficients of the interpolant, which measure its error.
    highest_modes = legendre.legvander(2 * nodes - 1, _NODES_PER_PANEL - 1).T[-2:] * weights
    cell_width, scale = start / _CORE_RADIUS, 0.0

    def estimate(panels: Boxes, depth: int) -> tuple[Array, AxisBits]:
        nonlocal scale
        _, (low,), (width,) = panels
        r = low + width * nodes[:, None]
        samples = force(r)
        if (wrong := ~np.isfinite(samples) & (r <= needed)).any():
            if np.isinf(samples[wrong]).all() and r[wrong].max() < 1e-3 * cell_width:
                raise InputError("it is too singular at 0 to be integrated")
            raise InputError(f"it is not finite at r = {r[wrong].max():.6g}")
        samples = np.where(np.isfinite(samples), samples, 0.0)
        magnitude = np.abs(samples).max(axis=0)
        if depth == 0:
            work = magnitude * width
            # A singular core must not set the scale, unless the force ends within one cell.
            scale = float(work[low + width > cell_width].max() or work.max())
        missed = panels.unsampled_range(force, samples.min(axis=0), samples.max(axis=0))[0]
        error = np.maximum(np.abs(highest_modes @ samples).sum(0), np.nan_to_num(missed, posinf=0))
        is_split = (error > 1e-12 * magnitude) & (error * width > 1e-15 * scale)
        return np.vstack([low, width, samples]), is_split.astype(np.uint8)

    # To begin with, about four panels for each doubling of r.
    edges = np.geomspace(start, end, math.ceil(4 * math.log2(end / start)))
    initial, levels = Boxes.of_cells([edges], [np.diff(edges)], np.arange(len(edges) - 1)), []
    for (_, (low,), (width,)), rows, unconverged in subdivide(
        initial, estimate, _REFINEMENT_LIMITS, _bisect
    ):
        errors = np.abs(highest_modes @ rows[2:]).sum(axis=0) * width * unconverged * (low < needed)
        if errors.sum() > 1e-6 * scale:
            raise InputError(f"it cannot be integrated near r = {low[errors.argmax()]:.6g}")
        levels.append(rows)
    table = np.hstack(levels)
    table = table[:, table[0].argsort()]
    return table[0].copy(), table[1].copy(), table[2:]


def _bisect(panels: Boxes, _: AxisBits) -> Boxes:
    """Return the halves of panels, whose widths are such that they meet without round-off."""
    cell, low, width = panels
    middle = low + width / 2
    lower, upper = Boxes(cell, low, middle - low), Boxes(cell, middle, low + width - middle)
    return Boxes.concatenate([lower, upper])
