"""Pressure and mobility at orders 1 and 2. Both act on the two parts of the split flux."""

from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.cross_diffusion import cross_diffusivities, spectral_radius_bound
from aggsim.engine.layout import Layout, Slab
from aggsim.engine.model import Model
from aggsim.engine.normal_form import FaceCoefficient
from aggsim.engine.plan import Plan
from aggsim.engine.schemes.paper_scheme import SplitFlux
from aggsim.engine.schemes.velocities import SecondOrderEvaluation

FaceDensities = Callable[[SecondOrderEvaluation, int, int, int], list[Array]]

# The fraction of the largest 2ψ by which round-off may raise the sum of ψ on two faces.
MOBILITY_SUM_ROUND_OFF = 1e-15


def _limited_face_mobility(on_face: Array, cap: Array) -> Array:
    """Return the mobility on a face, kept between 0 and twice that of its cell."""
    return np.asarray(np.fmin(on_face, cap).clip(0, np.inf))


class CrowdingFlux:
    """The contributions of the pressure and the mobility to the flux and the step size."""

    def __init__(self, model: Model, layout: Layout, plan: Plan) -> None:
        self._model, self._layout, self._bounds_by_sums = model, layout, plan.a_priori_steps

    def evaluate(self, at: SecondOrderEvaluation, rho: Array) -> None:
        """Store in an evaluation the pressure P and twice the mobility ψ, given its state."""
        layout = self._layout
        if pressure := self._model.pressure:
            at.pressure = layout.pad(pressure(rho, at.t))
        if mobility := self._model.mobility:
            at.mobility_bound = layout.pad(2 * mobility(rho, at.t))
            if at.state is not None:
                at.fields = layout.pad(at.state)[..., at.rho.shape[-2] :, :]

    def add_speeds(
        self, at: SecondOrderEvaluation, rho: Array, face_densities: FaceDensities
    ) -> None:
        """Store in an evaluation the pressure's speed, and the mobility's factor on speeds."""
        layout = self._layout
        if at.pressure is not None:
            pressure = layout.cells(at.pressure)
            matrix = np.abs(cross_diffusivities(self._model, rho, at.t, False))
            if self._bounds_by_sums:
                # The sums of its rows bound the eigenvalues, and so do those of its columns.
                diffusivity = np.minimum(*(matrix.sum(axis=k).max(axis=0) for k in (1, 0))).max()
            else:
                diffusivity = spectral_radius_bound(matrix)
            for axis, wraps in enumerate(layout.periodic, start=1):
                beyond = pressure[along(axis, slice(1) if wraps else slice(-1, None))]
                rise = np.abs(np.diff(pressure, axis=axis, append=beyond)).max()
                diffusivity = np.maximum(diffusivity, rise)
            at.stiff_speed = float(diffusivity) / self._model.mesh.resolution
            at.max_speed += 0 * at.stiff_speed  # carries a NaN to the check of the speeds
        if (mobility := self._model.mobility) and at.mobility_bound is not None:
            at.speed_factor = self._step_restriction_factor(
                at, rho, at.mobility_bound, mobility, face_densities
            )

    def _mobility_on_faces(
        self,
        mobility: FaceCoefficient,
        rho: Array,
        at: SecondOrderEvaluation,
        axis: int,
        side: int,
        start: int,
    ) -> Array:
        """Return ψ on the lower (0) or upper (1) faces of the cells from `start` on."""

        def flatten(values: Array) -> Array:
            field = self._layout.pad(np.broadcast_to(values, self._layout.shape))
            return field[start : start + rho.shape[-1]]

        if at.fields is not None:
            beyond = np.roll(at.fields, (1 - 2 * side) * self._layout.strides[axis], axis=-1)
            fields = (at.fields + beyond)[..., start : start + rho.shape[-1]] / 2
            rho = np.concatenate([rho, fields], axis=-2)
        return mobility.on_faces(rho, at.t, axis, side, flatten)

    def _step_restriction_factor(
        self,
        at: SecondOrderEvaluation,
        state: Array,
        cap: Array,
        mobility: FaceCoefficient,
        face_densities: FaceDensities,
    ) -> float:
        """Return the factor by which the step must shrink to keep ρ ≥ 0 and ψ ≥ 0.

        Outflows are multiplied by at most the largest factor. A cell's inflow along an axis is at
        most the speed × the fullest face × its two factors, whose sum is 2ψ if ψ is linear.
        """
        rho, slabs = self._layout.cells(at.rho), self._layout.slabs
        slopes = np.abs(mobility.derivatives(state, at.t)).reshape(len(rho), len(rho), -1)
        steepest = slopes.max(axis=(0, 2), where=np.isfinite(slopes), initial=0)
        start, stop = slabs[0].start, slabs[-1].stop
        cap, factor = cap[:, start:stop], 1e-9  # never 0, since speeds are divided by it
        slack = MOBILITY_SUM_ROUND_OFF * cap.max()
        for axis in range(rho.ndim - 1):
            sides = face_densities(at, start, stop, axis)
            plus, minus = (
                _limited_face_mobility(
                    self._mobility_on_faces(mobility, own, at, axis, side, start), cap
                )
                for side, own in enumerate(sides)
            )
            taken = ((plus + minus - slack) / np.maximum(cap, 1e-300)).max()
            filling = max((steepest[:, None] * side).sum(axis=0).max() for side in sides)
            factor = max(factor, plus.max(), minus.max(), filling * max(taken, 1))
        return float(factor)

    def adjust(
        self,
        at: SecondOrderEvaluation,
        slab: Slab,
        axis: int,
        flows: SplitFlux,
        plus: Array,
        minus: Array,
    ) -> None:
        """Add the upwinded pressure gradient to the flows and multiply them by ψ, in place.

        The flows, ρ⁺ and ρ⁻ are on the upper faces of the cells from one before the slab.
        """
        (down, up, divisor), stride = flows, self._layout.strides[axis]
        lower = np.s_[..., slab.start - stride : slab.stop]
        upper = np.s_[..., slab.start : slab.stop + stride]
        if at.pressure is not None:
            gradient = at.pressure[upper] - at.pressure[lower]
            gradient *= divisor / self._layout.spacing[axis]
            down += gradient.clip(0, np.inf)
            up += gradient.clip(-np.inf, 0)
        if (mobility := self._model.mobility) and at.mobility_bound is not None:
            change, jump = (
                at.mobility_bound[upper] - at.mobility_bound[lower],
                at.rho[upper] - at.rho[lower],
            )
            rises = (change > 0) & (jump >= 0).all(-2, keepdims=True)
            rises |= (change < 0) & (jump <= 0).all(-2, keepdims=True)
            below = self._mobility_on_faces(mobility, minus, at, axis, 1, slab.start - stride)
            above = self._mobility_on_faces(mobility, plus, at, axis, 0, slab.start)
            below, above = (
                _limited_face_mobility(below, at.mobility_bound[lower]),
                _limited_face_mobility(above, at.mobility_bound[upper]),
            )
            # Each flow is slowed by the place that receives it. Where ψ rises with the density,
            # that would be downwind, so the place that gives it counts.
            down *= np.where(rises, above, below)
            up *= np.where(rises, below, above)
