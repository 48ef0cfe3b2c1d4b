"""ρ_t = DΔρ^m with the (2d + 1)-point Laplacian, advanced apart from the transport."""

import math

import numpy as np

from aggsim.engine.layout import Array, along

# Porous-medium sub-steps in one step: few enough that a signal is answered soon.
MAX_SUBSTEPS = 2000


class Diffusion:
    def __init__(
        self,
        coefficient: float,
        exponent: float,
        shape: tuple[int, ...],
        spacing: tuple[float, ...],
        periodic: bool,
    ) -> None:
        self.coefficient = coefficient
        self.exponent = exponent
        self._spacing = spacing
        self._periodic = periodic
        counts = [*shape[:-1], shape[-1] // 2 + 1 if periodic else shape[-1]]
        self._decay_rates = [
            coefficient * (2 * np.sin(np.pi * mode / (n if periodic else 2 * n)) / h) ** 2
            for mode, n, h in zip(np.ix_(*map(np.arange, counts)), shape, spacing, strict=True)
        ]

    def advance(self, rho: Array, dt: float) -> Array:
        return self._heat(rho, dt) if self.exponent == 1 else self._porous_medium(rho, dt)

    def _heat(self, rho: Array, dt: float) -> Array:
        """The exact exponential of the discrete Laplacian, which is positive for any step."""
        from scipy import fft

        modes = fft.rfftn(rho) if self._periodic else fft.dctn(rho)
        # Transforming the change alone keeps the rounding of the transforms out of the mass.
        modes *= math.prod(np.exp(-dt * rate) for rate in self._decay_rates) - 1
        spread: Array = rho + (fft.irfftn(modes, rho.shape) if self._periodic else fft.idctn(modes))
        # Negatives are of round-off size. The fullest cell pays for zeroing them.
        deficit = np.minimum(spread, 0)
        spread -= deficit
        spread.flat[spread.argmax()] += deficit.sum()
        return spread

    def _porous_medium(self, rho: Array, dt: float) -> Array:
        """Euler sub-steps. They are of size h², so their error is of second order too."""
        rho = rho.copy()
        while dt > 0:
            substep = min(dt, self._substep(rho))
            pressure = rho**self.exponent
            for axis, h in enumerate(self._spacing):
                flow = self._across_faces(pressure, axis) * (substep * self.coefficient / h**2)
                rho += flow
                rho -= np.roll(flow, 1, axis)
            dt -= substep
        return rho

    def _across_faces(self, values: Array, axis: int) -> Array:
        """The rise across each cell's upper face, which is 0 at a wall."""
        beyond = values[along(axis, slice(1) if self._periodic else slice(-1, None))]
        return np.diff(values, axis=axis, append=beyond)

    def diffusivity(self, density: float) -> float:
        return self.coefficient * self.exponent * float(np.float64(density) ** (self.exponent - 1))

    def _substep(self, rho: Array) -> float:
        """Half the stability limit, so that the finest ripples die instead of flipping sign."""
        rate = 4 * self.diffusivity(rho.max()) * sum(h**-2 for h in self._spacing)
        return 1 / rate if rate > 0 else math.inf

    def longest_step(self, rho: Array, distance: float) -> float:
        """The time in which diffusion moves the mass by `distance` on average.

        Splitting steps of this length shrink like h, and stay accurate however slow the
        transport is.
        """
        pressure = rho if self.exponent == 1 else rho**self.exponent
        flow = self.coefficient * max(
            float(np.abs(self._across_faces(pressure, axis)).sum()) / h
            for axis, h in enumerate(self._spacing)
        )
        step = distance * float(rho.sum()) / flow if flow > 0 else math.inf
        return step if self.exponent == 1 else min(step, MAX_SUBSTEPS * self._substep(rho))

    def energy(self, rho: Array, volume: float) -> float:
        """The entropy D∫ρ log ρ, or the pressure's energy D/(m − 1) ∫ρ^m."""
        if self.exponent == 1:
            held = rho[rho > 0]
            return self.coefficient * float((held * np.log(held)).sum()) * volume
        return self.coefficient / (self.exponent - 1) * float((rho**self.exponent).sum()) * volume
