"""The diffusion step of the paper's operator splitting, with the (2d + 1)-point Laplacian."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.convolution.operators import LaplacianEigenbasis
from aggsim.mesh import Mesh

# The largest number of explicit substeps in one step, so that a signal is answered soon.
MAX_SUBSTEPS = 2000


class PowerLaw(Protocol):
    """The diffusion DΔρ^m, with constant D and m."""

    coefficient: float
    exponent: float

    def largest_diffusivity(self, rho: Array) -> float:
        """Return the largest Dm ρ^(m − 1)."""


class SplitDiffusionStep:
    """A solver of ∂ρ/∂t = DΔρ^m for one species: exact for m = 1, and else by Euler substeps."""

    def __init__(self, diffusion: PowerLaw, mesh: Mesh, ramp: float, may_fft: bool) -> None:
        """`ramp` is the width over which V's jumps are smoothed; `may_fft` allows exact steps."""
        self._diffusion, self._mesh, self._spacing, self._ramp = (
            diffusion,
            mesh,
            mesh.spacing[::-1],
            ramp,
        )
        self._is_exact = may_fft and diffusion.exponent == 1

    @cached_property
    def _laplacian_eigenpairs(self) -> tuple[LaplacianEigenbasis, list[Array]]:
        """The eigenvectors of the Laplacian, and their decay rates along each axis."""
        basis, coefficient = LaplacianEigenbasis(self._mesh), self._diffusion.coefficient
        return basis, [coefficient * (2 * np.sin(np.pi * k / n) / h) ** 2 for k, n, h in basis.axes]

    def advance(self, rho: Array, dt: float) -> Array:
        """Return the density after a time dt of diffusion alone."""
        return self._exact_step(rho, dt) if self._is_exact else self._euler_substeps(rho, dt)

    def max_step(self, rho: Array, distance: float) -> float:
        """Return the time in which diffusion moves the mass by `distance` on average.

        Split steps of this length shrink like h, and stay accurate however slow the transport is.
        """
        diffusion = self._diffusion
        power = rho if diffusion.exponent == 1 else rho**diffusion.exponent
        flux = diffusion.coefficient * max(
            float(np.abs(self._face_differences(power, axis)).sum()) / h
            for axis, h in enumerate(self._spacing)
        )
        step = distance * float(rho.sum()) / flux if flux > 0 else math.inf
        if self._ramp < math.inf and (diffusivity := diffusion.largest_diffusivity(rho)):
            # Diffusing across a jump's whole ramp in one split step would hide the jump.
            step = min(step, 0.5 * self._ramp**2 / diffusivity)
        return step if self._is_exact else min(step, MAX_SUBSTEPS * self._stable_substep(rho))

    def _exact_step(self, rho: Array, dt: float) -> Array:
        """Apply the exponential of the discrete Laplacian, which keeps ρ ≥ 0 for any dt."""
        basis, rates = self._laplacian_eigenpairs
        # Transforming the change alone keeps the round-off of the transforms out of the mass.
        after = rho + basis.multiply(rho, math.prod(np.exp(-dt * rate) for rate in rates) - 1)
        # Negative values are round-off. The mass that removing them adds is taken from the peak.
        deficit = np.minimum(after, 0)
        after -= deficit
        after.flat[after.argmax()] += deficit.sum()
        return after

    def _euler_substeps(self, rho: Array, dt: float) -> Array:
        """Diffuse by Euler substeps. They are of size h², so their error is of second order."""
        rho, diffusion = rho.copy(), self._diffusion
        while dt > 0:
            substep = min(dt, self._stable_substep(rho))
            power = rho**diffusion.exponent
            for axis, h in enumerate(self._spacing):
                inflow = self._face_differences(power, axis) * (
                    substep * diffusion.coefficient / h**2
                )
                rho += inflow
                rho -= np.roll(inflow, 1, axis)
            dt -= substep
        return rho

    def _face_differences(self, values: Array, axis: int) -> Array:
        """Return the difference across each cell's upper face, which is 0 at a wall."""
        beyond = values[along(axis, slice(1) if self._mesh.periodic[axis] else slice(-1, None))]
        return np.diff(values, axis=axis, append=beyond)

    def _stable_substep(self, rho: Array) -> float:
        """Return half of Euler's stability limit, so that modes decay without changing sign."""
        rate = 4 * self._diffusion.largest_diffusivity(rho) * sum(h**-2 for h in self._spacing)
        return 1 / rate if rate > 0 else math.inf
