"""The scheme of order 4: the fluxes of `fluxes.py`, the speeds that bound a step, and the step."""

import numpy as np

from aggsim.arrays import Array, along, species_peaks
from aggsim.engine.cross_diffusion import cross_diffusivities, fastest_rate, wave_speeds
from aggsim.engine.normal_form import Diffusion, Interaction, Mobility, Pressure, Reaction, Velocity
from aggsim.engine.open_form import Boundary, Fields, Flow, VariableDiffusion
from aggsim.engine.schemes.base import Balance
from aggsim.engine.schemes.fourth_order.fluxes import Fluxes, FluxStencils
from aggsim.engine.schemes.fourth_order.positivity import divergence, limit_outflow
from aggsim.engine.schemes.sharpness import is_swept_in, suits
from aggsim.engine.schemes.sides import STIFFNESS
from aggsim.engine.schemes.velocities import NEGLIGIBLE

# The top speed is seldom along all axes at once, so in 2D and 3D only this share of it counts.
_SHARE_OF_AXES = 0.8
# A gain is divided by, so it stays above 0 even where the mobility vanishes everywhere.
_LEAST_GAIN = 1e-300


class FourthOrder(FluxStencils):
    """The fourth-order finite-volume scheme, which stays positive by limiting outflows."""

    order = 4
    # A nonlinearity needs the jump of the velocity across a cell, which this flux does not have.
    roles = (
        *(Interaction, Velocity, Diffusion, Pressure, Mobility, Reaction),
        *(Fields, Flow, VariableDiffusion, Boundary),
    )

    def _buffers(self, rho: Array) -> tuple[Array, Array]:
        """Return zeroed arrays for the velocities and the fluxes of a field."""
        dimension = self.model.mesh.dimension
        return np.zeros((dimension, 1, *rho.shape)), np.zeros((dimension, *rho.shape))

    def balance(self, rho: Array, t: float, held: Fluxes, frozen: bool = False) -> Balance:
        """Return the flux and the source of a field, with no limit on outflows."""
        velocity, flux = self._buffers(rho)
        xi = held.xi + np.zeros(rho.shape) if frozen else self._convolve(rho)
        at = Fluxes(rho, t, held.masses, held.negligible, velocity, xi=xi, flux=flux)
        at.wave_gain, at.waves = held.wave_gain, held.waves
        at.state = self._completed(self.layout.cells(rho), t, held if frozen else None)
        self._fill(at)
        return self.balance_of(at)

    def balance_of(self, at: Fluxes) -> Balance:
        """Return the flux and the source that the evaluation holds already."""
        if self.sides and at.inflows is not None:
            return Balance(self.layout.cells(at.flux), self.sides.as_source(at.inflows, at.source))
        return Balance(self.layout.cells(at.flux), at.source)

    def evaluate(
        self, rho: Array, t: float, spent: Fluxes | None = None, with_energy: bool = False
    ) -> Fluxes:
        """Return the fluxes of a density, and the speeds that bound the step."""
        layout, model = self.layout, self.model
        layout.wrap(rho)
        velocity, flux = (spent.velocity, spent.flux) if spent else self._buffers(rho)
        xi, cells = self._convolve(rho), layout.cells(rho)
        masses = self.masses(cells)
        negligible = NEGLIGIBLE * self.mean_densities(masses)
        at = Fluxes(rho, t, masses, negligible, velocity, xi=xi, flux=flux)
        at.state = self._completed(cells, t)
        state = cells if at.state is None else at.state
        at.wave_gain, at.waves = self._wave_gain(state, t), wave_speeds(model, state, t)
        self._fill(at)
        at.top_speed = self._top_speed(at) if self._is_moved else 0.0
        at.speed = self._plan.wave_speed or at.top_speed
        at.gain = at.wave_gain * (1.0 if model.mesh.dimension == 1 else _SHARE_OF_AXES)
        diffusive_speed = (
            self._diffusive_speed * self._diffusivity(at, state) / model.mesh.resolution
        )
        at.stiff_speed = diffusive_speed / at.gain + (0 if at.waves is None else at.waves.max())
        if with_energy and self._convolution:
            products = layout.point_values(rho) * layout.point_values(xi) * layout.weights
            at.energy = float(products.sum()) * self.layout.cell_volume / 2
        return at

    def _top_speed(self, at: Fluxes) -> float:
        """Return the largest |g| on any face that has mass beside it."""
        layout, speeds = self.layout, np.abs(at.velocity[:, 0])
        held = self.model.species.magnitude(at.rho) > at.negligible
        if held.all():
            return float(layout.cells(speeds).max())
        beside = np.empty(speeds.shape, np.bool_)
        for axis, stride in enumerate(layout.strides):
            np.logical_or(held[:, :-stride], held[:, stride:], out=beside[axis, :, :-stride])
        return float(layout.cells(speeds).max(where=layout.cells(beside), initial=0))

    def _wave_gain(self, state: Array, t: float) -> float:
        """Return a bound on ψ and on the eigenvalues of ∂(ρψ)/∂ρ; 1 without a mobility."""
        if not (law := self.model.mobility):
            return 1.0
        cells = state[: len(self._linear)]
        mobility, slopes = law(state, t), np.nan_to_num(cells[:, None] * law.derivatives(state, t))
        slopes[np.diag_indices(len(cells))] += mobility
        return max(fastest_rate(slopes), float(mobility.max()), _LEAST_GAIN)

    def _diffusivity(self, at: Fluxes, state: Array) -> float:
        """Return the largest diffusivity, with the interaction's own on the scale of a cell."""
        own, model, cells = 0.0, self.model, state[: len(self._linear)]
        if self._convolution:
            peaks = species_peaks(model.species.magnitude(cells))
            own = float((self._convolution.stiffness * peaks).sum()) / (4 * (cells.ndim - 1))
        most = model.largest_diffusivity(cells) if self._curved else max(model.linear_diffusivities)
        if self._uneven and at.spreading:
            most = max(most, self._uneven.largest_diffusivity(at.spreading, state, at.t))
        if self.model.pressure:
            most += fastest_rate(cross_diffusivities(self.model, state, at.t))
        if self.sides:
            most *= STIFFNESS
        return most + own * self.model.mesh.resolution**2

    def euler(self, at: Fluxes, dt: float) -> Array:
        """Return the field after a forward Euler step whose outflows are limited to keep ρ ≥ 0."""
        result = divergence(
            self.layout, limit_outflow(self.model, self.layout, at.rho, at.flux, dt)
        )
        result *= dt
        result += at.rho
        if self.sides and at.inflows is not None:
            self.sides.crossed = self.sides.let_in(self.layout.cells(result), dt * at.inflows)
        if at.source is not None:
            cells = self.layout.cells(result)
            self.model.clip(cells + dt * at.source, out=cells)
        return result

    def wall_velocity(self, at: Fluxes, axis: int, side: int) -> Array:
        """Return g beside the lower (0) or upper (1) wall across an axis, for each species."""
        # The nearest inner face stands in for the wall.
        return self.layout.cells(at.velocity[axis, 0])[along(axis + 1, -2 * side)]

    def samples(self, rho: Array) -> tuple[Array, Array | None]:
        """Return fourth-order point values at the cells' centres, and their quadrature weights."""
        if self._continued:  # since the initial data need not be level at a wall
            rho = self._continued.field(self.layout.cells(rho))
        return self.layout.point_values(rho), self.layout.weights

    def can_follow(self, rho: Array, at: Fluxes) -> bool:
        """Whether the density that a step from `at` has led to is smooth enough for order 4."""
        speeds = at.wave_gain * np.abs(self.layout.cells(at.velocity[:, 0]))
        if at.waves is not None:
            speeds += at.waves.reshape(-1, *[1] * self.model.mesh.dimension)
        cells, is_free = self.layout.cells(rho), self._plan.fallback_time is None
        if self.sides and is_free and is_swept_in(self.model, self.sides, cells, at.t, speeds):
            return False
        return suits(self.model, self._plan, cells, at.t, speeds)
