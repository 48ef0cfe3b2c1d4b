"""Bounds on d1 in 2D and 3D: the cheapest flow on a lattice graph, by Douglas–Rachford splitting.

Each iteration projects the flow onto those with the right divergence (one Poisson solve), then
shrinks it. The projected flow's cost is an upper bound. The Poisson solution, made Lipschitz,
gives a lower one. A box is mirrored at its walls, which makes the solve a cosine transform.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from aggsim.arrays import Array
from aggsim.distances.stencil import Nodes, choose_stencil, lipschitz_envelope

# Iteration stops once the relative gap between the graph's own bounds is this, by dimension.
DUALITY_GAP = {2: 0.01, 3: 0.02}
# The relative gap at which a rough answer stops. Its midpoint is then within 20%.
ROUGH_DUALITY_GAP = 0.4
# After so many iterations the bounds are returned as they are. They still hold, but are wider.
MAX_ITERATIONS = 3000
# Douglas–Rachford converges for a relaxation between 0 and 2; above 1 it is over-relaxed.
OVER_RELAXATION_FACTOR = 1.8
# The threshold of the soft thresholding, as a fraction of a typical flow.
SHRINKAGE_THRESHOLD = 0.5
# The bounds cost more than an iteration does, so they are found only this often.
_ITERATIONS_PER_CHECK = 25
# The bounds are widened by this fraction, since the iteration is in single precision.
_SINGLE_PRECISION_MARGIN = 2e-4

Field = NDArray[np.float32]


def transport_cost_bounds(
    excess: Array, spacing: Sequence[float], periodic: bool, rough: bool = False
) -> tuple[float, float]:
    """Return a lower and an upper bound on the transport cost of cancelling `excess`.

    That is a difference of masses on a regular lattice, which sums to 0. `spacing` is the lattice's
    step along each of its axes.
    """
    unit_mass, unit_length = float(np.abs(excess).mean()), min(spacing)
    solver = _FlowSolver(excess / unit_mass, [h / unit_length for h in spacing], periodic)
    lower, upper = 0.0, math.inf
    gap = ROUGH_DUALITY_GAP if rough else DUALITY_GAP[excess.ndim]
    check_every = 8 if rough else _ITERATIONS_PER_CHECK
    for iteration in range(1, MAX_ITERATIONS + 1):
        potential = solver.project()
        if iteration % check_every == 0:
            upper = min(upper, solver.cost(potential))
            lower = max(lower, solver.dual_value(potential))
            if upper <= lower * (1 + gap):
                break
        solver.shrink(potential)
    scale, margin = unit_mass * unit_length, 1 + _SINGLE_PRECISION_MARGIN
    return scale * lower / (1 + solver.stencil.max_stretch) / margin, scale * upper * margin


class _FlowSolver:
    """The Douglas–Rachford iteration for the flow along the edges of the lattice graph.

    Fields are flat and have a halo of ghost cells, so that every edge is a fixed stride.
    """

    def __init__(self, excess: Array, spacing: Sequence[float], periodic: bool) -> None:
        shape = excess.shape
        self.stencil = choose_stencil([n // 2 if periodic else n - 1 for n in shape], spacing)
        self._excess = excess.astype(np.float32)
        self._periodic = periodic

        halo = np.abs(self.stencil.offsets).max(axis=0).tolist()
        self._halo = [(width, width) for width in halo]
        self._padded = tuple(n + 2 * width for n, width in zip(shape, halo, strict=True))
        self._inside = tuple(slice(width, width + n) for n, width in zip(shape, halo, strict=True))
        strides = [math.prod(self._padded[axis + 1 :]) for axis in range(len(shape))]
        self._start = int(np.dot(halo, strides))
        self._stop = math.prod(self._padded) - self._start

        self._inverse = self._inverse_laplacian_symbol(shape)
        self._divergence = np.zeros(math.prod(self._padded), np.float32)
        count = self._stop - self._start
        # For each direction, the flow along its edges, their stride and their length. A flow is in
        # units of the weight 1/length², and covers the edges into and out of the real cells.
        self._edges = []
        for offset, length in zip(self.stencil.offsets, self.stencil.lengths, strict=True):
            stride = int(np.dot(offset, strides))
            self._edges.append((np.zeros(count + stride, np.float32), stride, length))
        self._threshold = SHRINKAGE_THRESHOLD * self._typical_slope(self.project())

    def _inverse_laplacian_symbol(self, shape: tuple[int, ...]) -> Field:
        """Return the inverse symbol of the graph's Laplacian, with 0 for the constant mode."""
        counts = [*shape[:-1], shape[-1] // 2 + 1 if self._periodic else shape[-1]]
        turn = 2 * np.pi if self._periodic else np.pi
        angles = np.ix_(*[turn * np.arange(m) / n for m, n in zip(counts, shape, strict=True)])
        symbol = np.zeros(counts)
        for offset, length in zip(self.stencil.offsets, self.stencil.lengths, strict=True):
            cosines = (np.cos(k * angle) for k, angle in zip(offset, angles, strict=True))
            symbol += 2 * length**-2 * (1 - math.prod(cosines))
        symbol.flat[0] = np.inf
        return (1 / symbol).astype(np.float32)

    def _interior(self, field: Nodes) -> Nodes:
        """Return a view of a flat field without its halo, in the lattice's shape."""
        return field.reshape(self._padded)[self._inside]

    def _edge_differences(self, potential: Field, stride: int) -> Field:
        """Return the difference of the potential along each edge of one direction."""
        start, stop = self._start, self._stop
        return potential[start : stop + stride] - potential[start - stride : stop]

    def _typical_slope(self, potential: Field) -> float:
        """Return the mean steepest slope, weighted by itself so as to count where mass flows."""
        field = np.zeros_like(potential)
        steepest = field[self._start : self._stop]
        for _, stride, length in self._edges:
            slope = np.abs(self._edge_differences(potential, stride)[stride:]) / length
            np.maximum(steepest, slope, out=steepest)
        inside = self._interior(field).astype(float)
        return float((inside**2).sum() / inside.sum())

    def project(self) -> Field:
        """Return the potential whose gradient, added to the flow, gives the right divergence."""
        missing = self._excess + self._interior(self._divergence)
        if self._periodic:
            potential = fft.irfftn(fft.rfftn(missing) * self._inverse, missing.shape)
            return np.pad(potential, self._halo, "wrap").ravel()
        potential = fft.idctn(fft.dctn(missing, overwrite_x=True) * self._inverse, overwrite_x=True)
        return np.pad(potential, self._halo, "symmetric").ravel()

    def shrink(self, potential: Field) -> None:
        """Update the flow by a relaxed soft-thresholding step, and find its new divergence."""
        divergence = self._divergence[self._start : self._stop]
        divergence[:] = 0
        for flow, stride, length in self._edges:
            rise = self._edge_differences(potential, stride)
            reflected = flow + rise
            reflected += rise
            limit = self._threshold * length
            rise -= reflected.clip(-limit, limit, out=reflected)
            rise *= OVER_RELAXATION_FACTOR
            flow += rise
            np.multiply(flow, length**-2, out=rise)
            divergence += rise[stride:]
            divergence -= rise[:-stride]

    def cost(self, potential: Field) -> float:
        """Return the cost of the projected flow, which is an upper bound on the least cost."""
        total = np.zeros_like(potential)
        for flow, stride, length in self._edges:
            half = np.abs(flow + self._edge_differences(potential, stride)) * (0.5 / length)
            total[self._start : self._stop] += half[stride:] + half[:-stride]
        return float(self._interior(total).sum(dtype=float))

    def dual_value(self, potential: Field) -> float:
        """Return the dual value Σ φ·excess, a lower bound, with φ the potential made Lipschitz."""
        raw = self._interior(potential) / self._threshold
        below, above = (
            sign * lipschitz_envelope(sign * raw, self.stencil, self._periodic) for sign in (1, -1)
        )
        return max(float((side * self._excess).sum(dtype=float)) for side in (below, above))
