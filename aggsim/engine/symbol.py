"""The Fourier symbol of the local terms, linearised about a uniform state.

A small perturbation δz·exp(ik·x) of the state z, whose rows are the densities and then the fields,
changes the densities at the rate

    (reaction − i Σ_a k_a advection_a − Σ_ab k_a k_b diffusion_ab) δz.

Each role adds its part of these three matrices in its method `add_to_symbol`.
"""

from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array

# Derivatives are compared this far to either side of the state, relative to each density.
CORNER_INCREMENT = 1e-9
# There is a corner if those two differ by more than this fraction of the derivative's scale.
CORNER_RTOL = 1e-4
# A derivative below this fraction of its scale is round-off, which must not pass for growth.
ZERO_DERIVATIVE_RTOL = 1e-14


class NotDifferentiable(Exception):
    """A corner or an infinite slope of a coefficient. Its argument is the index of that row."""


class Symbol:
    """The coefficients of the symbol, by [axis…, species, row of the state], as they add up."""

    def __init__(self, rho: Array, units: Array, states_of: Callable[[Array], Array]) -> None:
        """Start from 0, at uniform densities that have the scales `units`.

        `states_of` turns densities by [species, sample…] into states on a mesh of one cell, with
        the samples along its last axis.
        """
        step = CORNER_INCREMENT * np.sqrt(np.arange(1, len(rho) + 1)) * rho
        # An absent species can only increase, so its derivatives are those just above 0.
        at, distant = rho + 1e-100 * units, 1.1 * rho + 0.01 * units
        self._samples = states_of(np.c_[at, rho + step + 1e-50 * units, at - step, distant])
        self.rho, self.state = rho, states_of(rho)
        dimension, shape = self.state.ndim - 1, (len(rho), len(self.state))
        self.mobility = np.ones(len(rho))  # ψ, which is set before any term is added
        self.velocity = np.zeros((dimension, len(rho)))  # at which the mass moves where ψ = 1
        self.reaction = np.zeros(shape)
        self.advection = np.zeros((dimension, *shape))
        self.diffusion = np.zeros((dimension, dimension, *shape))
        self.axial_diffusion = np.einsum("aa...->a...", self.diffusion)  # a view of its diagonal

    def add_velocity(self, velocity: Array) -> None:
        """Add a uniform velocity by [axis, species], which advects each species' perturbation."""
        self.velocity += velocity
        self.advection += (velocity * self.mobility)[..., None] * np.eye(*self.reaction.shape)

    def slopes(self, derivatives: Callable[[Array, float, bool], Array], weights: Array) -> Array:
        """Return a coefficient's `derivatives` in every row of the state, each row times a weight.

        Raises NotDifferentiable if a row whose weight is not 0 has a corner or an infinite slope.
        """
        found = derivatives(self._samples, 0.0, True).reshape(len(weights), len(self.state), -1)
        at, above, below, distant = np.where(weights[:, None] == 0, 0, found.transpose(2, 0, 1))
        scale = np.abs(np.nan_to_num(distant, posinf=0, neginf=0))
        is_smooth = (np.abs(above - below) <= CORNER_RTOL * (np.abs(at) + scale)).all(axis=1)
        if not is_smooth.all():
            raise NotDifferentiable(is_smooth.argmin())
        return weights[:, None] * np.where(np.abs(at) > ZERO_DERIVATIVE_RTOL * scale, at, 0)
