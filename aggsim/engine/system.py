"""The semi-discrete system dy/dt = rate(y, t): a model, discretised as its plan says.

The state y holds the cell means of the densities, by [species, cell…]. Integrators, Newton's method
and eigenvalue problems all work from this one right-hand side and its Jacobian.
"""

import contextlib
import copy
from typing import Any, Self

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.convolution.fft import Transforms, choose_transforms
from aggsim.engine.fourier.scheme import Spectral
from aggsim.engine.generic_states import generic_states
from aggsim.engine.jacobian import Jacobian
from aggsim.engine.model import Model
from aggsim.engine.plan import WELL_BALANCED, Plan
from aggsim.engine.schemes.base import Rate, Scheme
from aggsim.engine.schemes.fourth_order import FourthOrder
from aggsim.engine.schemes.second_order import SecondOrder, WellBalanced
from aggsim.engine.schemes.step_size import StepBounds
from aggsim.errors import AggsimError

# A combination of masses is conserved if its sources cancel to this fraction of their magnitudes.
CONSERVATION_RTOL = 1e-12


class System:
    """The method-of-lines system of a model. Its results depend on their arguments alone."""

    def __init__(
        self, model: Model, plan: Plan, fft: Transforms | None = None, threads: int = 1
    ) -> None:
        """Set up the scheme that the plan names. By default the fastest FFTs are taken."""
        self.model, self.plan, self.fft = model, plan, fft or choose_transforms()
        low_order = WellBalanced if plan.flux == WELL_BALANCED else SecondOrder
        kind = Spectral if plan.spectral else FourthOrder if plan.order == 4 else low_order
        self.scheme: Scheme[Any] = kind(model, plan, self.fft, threads)
        self.step_bounds = StepBounds(self.scheme)

    def rate(self, y: Array, t: float) -> Rate:
        """Return dy/dt, as its fluxes, its sources and the fluxes through the boundary."""
        return self.linearise(y, t).base

    def linearise(self, y: Array, t: float, limiter_state: Array | None = None) -> Jacobian:
        """Return the Jacobian ∂rate/∂y at a state.

        A slope limiter takes the branches that it takes at y, or at `limiter_state` if given.
        """
        at = self.scheme.evaluate(self.scheme.layout.pad(y), t)
        return Jacobian(self.scheme, at, limiter_state, reevaluate=self.plan.order < 4)

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether every term declares that it commutes with shifts along an array axis."""
        return all(term.is_translation_invariant(axis) for term in self.model.terms)

    @property
    def is_mirror_symmetric(self) -> bool:
        """Whether every term declares that it commutes with the reflection of any axis."""
        return all(term.is_mirror_symmetric for term in self.model.terms)

    def conserved_masses(self, ceilings: Array) -> Array:
        """Return a basis of the conserved combinations of the species' masses, by [law, species].

        A species without sources conserves its own mass by declaration. The sources of the others
        may cancel, as in A ⇌ B, which shows at generic states below each species' ceiling.
        """
        mesh, identity = self.model.mesh, np.eye(len(self.model.species))
        has_source = np.array([not one.conserves_mass for one in self.model.species])
        if not has_source.any():
            return identity
        states = generic_states(mesh, ceilings, has_source.sum() + 1)
        sources = np.zeros_like(states)
        for index, y in enumerate(states):
            with contextlib.suppress(AggsimError):  # a formula may refuse a state that is made up
                if (source := self.rate(y, 0.0).source) is not None:
                    sources[index] = np.nan_to_num(source, posinf=0, neginf=0)
        magnitudes = mesh.integrate(np.abs(sources[:, has_source])).max(axis=0)
        magnitudes[magnitudes == 0] = 1
        _, leaks, combinations = np.linalg.svd(mesh.integrate(sources[:, has_source]) / magnitudes)
        cancelling = combinations[leaks < CONSERVATION_RTOL] / magnitudes
        return np.concatenate([identity[~has_source], cancelling @ identity[has_source]])

    def moved(self, model: Model) -> Self:
        """Return the system on another window of the same shape, with its spectra and buffers."""
        assert isinstance(self.scheme, SecondOrder)
        other = copy.copy(self)
        other.model, other.scheme = model, self.scheme.moved(model)
        other.step_bounds = StepBounds(other.scheme)
        return other
