"""The scheme of order 4: the fluxes of `fluxes.py`, the speeds that bound a step, and the step."""

import numpy as np

from aggsim.arrays import Array, along, species_peaks
from aggsim.engine.cross_diffusion import (
    cross_diffusivities,
    excess_wave_speeds,
    spectral_radius_bound,
)
from aggsim.engine.normal_form import Diffusion, Interaction, Mobility, Pressure, Reaction, Velocity
from aggsim.engine.open_form import Boundary, Fields, Flow, VariableDiffusion
from aggsim.engine.schemes.base import Rate
from aggsim.engine.schemes.fourth_order.fluxes import FluxStencils, FourthOrderEvaluation
from aggsim.engine.schemes.fourth_order.positivity import divergence, limit_outflow
from aggsim.engine.schemes.sides import BOUNDARY_STIFFNESS
from aggsim.engine.schemes.smoothness import has_advective_inflow, suits_order_4
from aggsim.engine.schemes.velocities import VACUUM_FRACTION

# The largest speed is seldom along all axes at once, so in 2D and 3D this fraction of it counts.
_MULTI_AXIS_FACTOR = 0.8
# The slope of ρψ is divided by, so it stays above 0 even where the mobility vanishes everywhere.
_MIN_FLUX_SLOPE = 1e-300


class FourthOrder(FluxStencils):
    """The fourth-order finite-volume scheme, which stays positive by limiting outflows."""

    # A nonlinearity needs the jump of the velocity across a cell, which this flux does not have.
    roles = (
        *(Interaction, Velocity, Diffusion, Pressure, Mobility, Reaction),
        *(Fields, Flow, VariableDiffusion, Boundary),
    )

    def _zeroed_flux_arrays(self, rho: Array) -> tuple[Array, Array]:
        """Return zeroed arrays for the velocities and the fluxes of a padded density."""
        dimension = self.model.mesh.dimension
        return np.zeros((dimension, 1, *rho.shape)), np.zeros((dimension, *rho.shape))

    def rate(
        self, rho: Array, t: float, frozen: FourthOrderEvaluation, local: bool = False
    ) -> Rate:
        """Return the rate of a density, with the viscosity of `frozen` and no limit on outflows."""
        velocity, flux = self._zeroed_flux_arrays(rho)
        xi = frozen.xi + np.zeros(rho.shape) if local else self._convolve(rho)
        at = FourthOrderEvaluation(
            rho, t, frozen.masses, frozen.vacuum_density, velocity, xi=xi, flux=flux
        )
        at.max_flux_slope, at.extra_viscosity = frozen.max_flux_slope, frozen.extra_viscosity
        if self.model.fields and self.plan.safeguards_long_steps:
            # A stiff field turns g round at the least change of ρ, so the kink of |g| would stall
            # implicit steps.
            at.upwind_signs = np.sign(frozen.velocity[:, 0])
        at.state = self._with_fields(rho, t, frozen if local else None)
        self._compute_fluxes(at)
        return self.rate_of(at)

    def rate_of(self, frozen: FourthOrderEvaluation) -> Rate:
        """Return the rate from the flux and the source that an evaluation holds already."""
        return self._assemble_rate(frozen, frozen.flux, frozen.source)

    def evaluate(
        self,
        rho: Array,
        t: float,
        recycled: FourthOrderEvaluation | None = None,
        with_energy: bool = False,
    ) -> FourthOrderEvaluation:
        """Return the fluxes of a density, and the speeds that bound the step."""
        layout, model = self.layout, self.model
        layout.fill_ghosts(rho)
        velocity, flux = (
            (recycled.velocity, recycled.flux) if recycled else self._zeroed_flux_arrays(rho)
        )
        xi, cells = self._convolve(rho), layout.cells(rho)
        masses = self.masses(cells)
        vacuum_density = VACUUM_FRACTION * self.mean_densities(masses)
        at = FourthOrderEvaluation(rho, t, masses, vacuum_density, velocity, xi=xi, flux=flux)
        at.state = self._with_fields(rho, t)
        state = self.state_of(at)
        at.max_flux_slope, at.extra_viscosity = (
            self._max_flux_slope(state, t),
            excess_wave_speeds(model, state, t),
        )
        self._compute_fluxes(at)
        at.max_speed = self._max_speed(at) if self._has_advection else 0.0
        at.speed = self.plan.wave_speed or at.max_speed
        at.speed_factor = at.max_flux_slope * (
            1.0 if model.mesh.dimension == 1 else _MULTI_AXIS_FACTOR
        )
        diffusive_speed = (
            self._diffusive_speed
            * self._largest_effective_diffusivity(at, state)
            / model.mesh.resolution
        )
        at.stiff_speed = diffusive_speed / at.speed_factor + (
            0 if at.extra_viscosity is None else at.extra_viscosity.max()
        )
        if with_energy and self._convolution:
            products = layout.point_values(rho) * layout.point_values(xi) * layout.weights
            at.energy = float(products.sum()) * self.layout.cell_volume / 2
        return at

    def _max_speed(self, at: FourthOrderEvaluation) -> float:
        """Return the largest |g| on any face that has mass beside it."""
        layout, speeds = self.layout, np.abs(at.velocity[:, 0])
        has_mass = self.model.species.magnitude(at.rho) > at.vacuum_density
        if has_mass.all():
            return float(layout.cells(speeds).max())
        beside = np.empty(speeds.shape, np.bool_)
        for axis, stride in enumerate(layout.strides):
            np.logical_or(
                has_mass[:, :-stride], has_mass[:, stride:], out=beside[axis, :, :-stride]
            )
        return float(layout.cells(speeds).max(where=layout.cells(beside), initial=0))

    def _max_flux_slope(self, state: Array, t: float) -> float:
        """Return a bound on ψ and on the eigenvalues of ∂(ρψ)/∂ρ; 1 without a mobility."""
        if not (coefficient := self.model.mobility):
            return 1.0
        cells = state[: len(self._linear)]
        mobility, slopes = (
            coefficient(state, t),
            np.nan_to_num(cells[:, None] * coefficient.derivatives(state, t)),
        )
        slopes[np.diag_indices(len(cells))] += mobility
        return max(spectral_radius_bound(slopes), float(mobility.max()), _MIN_FLUX_SLOPE)

    def _largest_effective_diffusivity(self, at: FourthOrderEvaluation, state: Array) -> float:
        """Return the largest diffusivity, with the interaction's own on the scale of a cell."""
        own, model, cells = 0.0, self.model, state[: len(self._linear)]
        if self._convolution:
            peaks = species_peaks(model.species.magnitude(cells))
            own = float((self._convolution.stiffness * peaks).sum()) / (4 * (cells.ndim - 1))
        most = (
            model.largest_diffusivity(cells) if self._nonlinear else max(model.linear_diffusivities)
        )
        if self._variable and at.variable:
            most = max(most, self._variable.largest_diffusivity(at.variable, state, at.t))
        if self.model.pressure:
            most += spectral_radius_bound(cross_diffusivities(self.model, state, at.t))
        if self.sides:
            most *= BOUNDARY_STIFFNESS
        return most + own * self.model.mesh.resolution**2

    def euler(self, at: FourthOrderEvaluation, dt: float) -> tuple[Array, Array | None]:
        """Return the density after an Euler step with limited outflows, and what has crossed."""
        result = divergence(
            self.layout, limit_outflow(self.model, self.layout, at.rho, at.flux, dt)
        )
        result *= dt
        result += at.rho
        return result, self._add_sources(result, at, at.source, dt)

    def wall_velocity(self, at: FourthOrderEvaluation, axis: int, side: int) -> Array:
        """Return g beside the lower (0) or upper (1) wall across an axis, for each species."""
        # The nearest inner face stands in for the wall.
        return self.layout.cells(at.velocity[axis, 0])[along(axis + 1, -2 * side)]

    def point_values(self, rho: Array) -> tuple[Array, Array | None]:
        """Return fourth-order point values at the cell centres, and their quadrature weights."""
        if self.layout.mirrors:  # The initial data need not be flat at a wall.
            rho = self._extrapolating.pad(self.layout.cells(rho))
        return self.layout.point_values(rho), self.layout.weights

    def resolves(self, rho: Array, at: FourthOrderEvaluation, inflows: Array | None = None) -> bool:
        """Whether the density that a step from `at` has led to is smooth enough for order 4."""
        model, cells, sides = self.model, self.layout.cells(rho), self.sides
        speeds = at.max_flux_slope * np.abs(self.layout.cells(at.velocity[:, 0]))
        if at.extra_viscosity is not None:
            speeds += at.extra_viscosity.reshape(-1, *[1] * model.mesh.dimension)
        return suits_order_4(model, self.plan, cells, at.t, speeds) and not (
            sides
            and inflows is not None
            and self.plan.fallback_time is None
            and has_advective_inflow(model, sides, inflows, cells, at.t, speeds)
        )
