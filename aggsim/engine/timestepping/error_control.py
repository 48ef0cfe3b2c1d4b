"""The tolerance for the local error of a time step. Each species is measured on its own scale.

The tolerance follows the truncation error in space, which is about δ^p ρ for a scheme of order p.
The error in time then shrinks with h like that in space, and an estimate from three meshes sees
both.
"""

import functools

import numpy as np

from aggsim.arrays import Array, Indices, Mask, differences, flat_by_species
from aggsim.engine.clock import INSTANTANEOUS_FRACTION
from aggsim.engine.normal_form import Reaction
from aggsim.engine.schemes.limiting import MIN_SLOPED_DENSITY
from aggsim.engine.system import System

# A step's error may be this fraction of |δ^p ρ|, by the order p. The estimate is that of a method
# of lower order, and so about ten times the true error.
RTOL_OF_SPACE_ERROR = {2: 0.02, 4: 0.15}
# Beside that, on n cells along an axis it may be this times n⁻³ of the step's change.
RTOL_OF_CHANGE = 10
# That fraction of the change is at most this.
MAX_RTOL_OF_CHANGE = 3e-4
# The least tolerance, relative to a species' mass.
MIN_RTOL = 1e-10
# The largest tolerance, relative to a species' mass.
MAX_RTOL = 5e-4
# A cell's error is relative to its own density plus this fraction of its species' peak.
CELL_SCALE_FLOOR = 1e-3
# One cell may have so many times the error that is allowed on average.
CELL_TOLERANCE_FACTOR = 10
# The error may be this fraction of the step's change, by order. That keeps steps short enough for a
# small instability to grow, which a long implicit step would damp. Limiters blur the rate at order
# 2.
RTOL_OF_PERTURBATION = {2: 0.05, 4: 0.02}
# Changes below this fraction of the peak are lost in the round-off of the rate, by order.
RATE_ROUND_OFF = {2: 1e-9, 4: 1e-11}
# A finite-difference Jacobian perturbs a uniform change by up to this fraction of it.
JACOBIAN_NOISE = 1e-5
# Below this fraction of its initial scale, a species has faded and needs less accuracy.
FADED_FRACTION = 1e-12
# The relative tolerance of a species that has faded.
FADED_RTOL = 5e-3
# Below this fraction of its initial scale, a reacting species is set to 0.
EXTINCT_FRACTION = 1e-100
# A species that starts from nothing grows like a power of t, whose relative error no step lowers.
# Its error is ignored in a step of this fraction of the time to the next output.
STARTUP_FRACTION = 1e-12
# An explicit step counts as changing at least this fraction of the mass, as its change may cancel.
MIN_RELATIVE_CHANGE = 3e-3
# A density in a sliding mode along a jump of its reaction has an error above this fraction of its
# change, however short the step is.
SLIDING_MODE_THRESHOLD = 0.01
# In a sliding mode the relative tolerance is this, divided by the cells along an axis.
SLIDING_MODE_RTOL = 0.4


@functools.lru_cache(maxsize=32)
def _stencil_cells(n: int, order: int, wraps: bool) -> Indices:
    """Return the cells that periodic differences need, or else each cell's difference."""
    if wraps:
        return np.arange(-order // 2, n + order // 2) % n
    return (np.arange(n) - order // 2).clip(0, n - order - 1)


def _truncation_errors(rho: Array, order: int, periodic: tuple[bool, ...]) -> Array:
    """Return |δ^order ρ| in each cell, summed over the axes, by [species, flat cell]."""
    found: Array | float = 0.0
    for axis, (n, wraps) in enumerate(zip(rho.shape[1:], periodic, strict=True), start=1):
        if wraps:
            extended = rho.take(_stencil_cells(n, order, True), axis)
            found = found + np.abs(differences(extended, order, axis))
        elif n > order:
            sizes = np.abs(differences(rho, order, axis))
            found = found + sizes.take(_stencil_cells(n, order, False), axis)
    return flat_by_species(found if isinstance(found, np.ndarray) else np.zeros(rho.shape))


class StepTolerance:
    """The local error tolerance of one time step, and the norms that compare an error with it.

    `start` holds the densities at the step's beginning, by [species, cell…], and `horizon` is the
    time that is left to the next output. A norm of at most 1 means that the step is accepted.
    """

    def __init__(self, system: System, start: Array, t: float, dt: float, horizon: float) -> None:
        model, self._t, self._dt = system.model, t, dt
        self._model, self._order, self._sum = (
            model,
            max(system.plan.order, 2),
            model.mesh.weighted_sum,
        )
        self._start = flat_by_species(start)
        self._min_scale = EXTINCT_FRACTION / MIN_RTOL * model.species.scales
        sizes = model.species.magnitude(self._start)
        self.peaks = sizes.max(axis=1)
        self._truncation = _truncation_errors(start, self._order, model.mesh.periodic)
        # An upper bound that all three meshes shared would hide the error in time from an estimate.
        slack, cells = system.plan.coarsening**2, max(model.mesh.shape)
        self._rtol_of_change = min(RTOL_OF_CHANGE * cells**-3.0, MAX_RTOL_OF_CHANGE * slack)
        self._max_rtol = MAX_RTOL * slack
        self._is_startup = dt <= STARTUP_FRACTION * horizon
        self._space_error = self._sum(self._truncation) / (self._sum(sizes) + self._min_scale)
        has_faded = (self.peaks < FADED_FRACTION * model.species.scales) * (self.peaks > 0)
        self._faded_rtol = FADED_RTOL * has_faded

    def rtol(self, changes: Array) -> Array:
        """Return each species' tolerance relative to its mass, given its relative change."""
        wanted = (
            RTOL_OF_SPACE_ERROR[self._order] * self._space_error + self._rtol_of_change * changes
        )
        return np.asarray(np.minimum(wanted + MIN_RTOL, self._max_rtol) + self._faded_rtol)

    def is_round_off(self, error: Array) -> bool:
        """Whether an error is lost in round-off, and so says nothing of how long a step may be."""
        return bool(
            (np.abs(flat_by_species(error)).max(axis=1) <= RATE_ROUND_OFF[4] * self.peaks).all()
        )

    def roughness_has_grown(self, end: Array) -> bool:
        """Whether ∫|δ^p ρ| of any species has grown during the step."""
        truncation = _truncation_errors(end, self._order, self._model.mesh.periodic)
        return bool((self._sum(truncation) > self._sum(self._truncation)).any())

    def max_norm(self, end: Array, error: Array) -> float:
        """Return the error over the tolerance, in the worst cell of the worst species."""
        species, order = self._model.species, self._order
        at_end = _truncation_errors(end, order, self._model.mesh.periodic)
        end, error = flat_by_species(end), flat_by_species(error)
        change, sizes = end - self._start, np.abs(error)
        masses, peaks = self._norms_and_peaks(end)
        rtol = self.rtol(self._sum(np.abs(change)) / masses)
        allowed = rtol[:, None] * (np.abs(end) + CELL_SCALE_FLOOR * peaks[:, None])
        allowed += RTOL_OF_SPACE_ERROR[order] * np.maximum(self._truncation, at_end)
        in_cells = (sizes / allowed).max(axis=1) / CELL_TOLERANCE_FACTOR
        in_l1 = self._sum(sizes) / (rtol * masses)

        low, high = change.min(axis=1), change.max(axis=1)
        largest = np.maximum(high, -low)
        # A finite-difference Jacobian passes this much of one species' change on to another.
        noise = (RATE_ROUND_OFF[order] + 1e-9 * (largest / peaks).max()) * peaks
        # Where the scheme makes densities negative, clipping perturbs them by as much in every
        # step.
        noise -= np.minimum(end.min(axis=1) - species.lower_bounds, 0)
        noise += JACOBIAN_NOISE * largest
        if order == 2:  # where the slope of a thin tail may come and go
            threshold = MIN_SLOPED_DENSITY * peaks
            noise += threshold * (species.magnitude(self._start).min(axis=1) < threshold)
        fraction = RTOL_OF_PERTURBATION[order]
        in_perturbation = np.maximum(
            sizes.max(axis=1) / (fraction * largest + noise),
            (error.max(axis=1) - error.min(axis=1)) / (fraction * (high - low) + noise),
        )
        return self._largest_over_species(
            np.maximum(np.maximum(in_cells, in_l1), in_perturbation), end
        )

    def l1_norm(self, end: Array, error: Array, power: float) -> float:
        """Return the error over the tolerance, for a step that the CFL condition bounds already.

        Such a step moves a point mass as well as the mesh can, so only the total mass must meet the
        full tolerance. That is raised to a `power`, where the estimate is of a lower order.
        """
        end, error = flat_by_species(end), flat_by_species(error)
        masses, changes = self._norms_and_peaks(end)[0], self._sum(np.abs(end - self._start))
        rtol, size = (
            self.rtol(changes / masses + MIN_RELATIVE_CHANGE) ** power,
            self._sum(np.abs(error)),
        )
        if any(term.is_discontinuous for term in self._model.in_role(Reaction)):
            is_sliding = size > SLIDING_MODE_THRESHOLD * changes
            rtol[is_sliding] += SLIDING_MODE_RTOL / max(self._model.mesh.shape)
        in_shape, in_mass = size / (rtol + self._space_error / 4), np.abs(self._sum(error)) / rtol
        return self._largest_over_species(np.maximum(in_shape, in_mass) / masses, end)

    def _norms_and_peaks(self, end: Array) -> tuple[Array, Array]:
        """Return each species' weighted sum of |ρ| and its peak at the step's end, kept above 0.

        The end counts, since a species that has fallen far may grow again from there.
        """
        sizes = np.abs(end)
        return self._sum(sizes) + self._min_scale, sizes.max(axis=1) + self._min_scale

    def _largest_over_species(self, norms: Array, end: Array) -> float:
        """Return the largest norm of any species, but for those that just appear or go extinct."""
        if not np.isfinite(norms).all():
            return np.inf
        if self._is_startup:
            norms[self.peaks == 0] = 0
        if self._dt <= INSTANTANEOUS_FRACTION * self._t:  # as in an extinction in finite time
            has_fallen = self._model.species.magnitude(end).max(axis=1) < self.peaks
            has_fallen &= [not one.conserves_mass for one in self._model.species]
            norms[has_fallen & ~self._reaction_blows_up()] = 0
        return float(norms.max())

    def _reaction_blows_up(self) -> Mask:
        """Whether each species' reaction would add more than its peak to a cell in this step.

        An implicit step across a blow-up changes the sign, which must not pass for extinction.
        """
        if not (reaction := self._model.reaction):
            return np.zeros(len(self.peaks), bool)
        rates = reaction(self._start.reshape(-1, *self._model.mesh.shape), self._t)
        growth = (np.sign(self._start) * flat_by_species(rates)).max(axis=1)
        return np.asarray(growth * self._dt > self.peaks)
