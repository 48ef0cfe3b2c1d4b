"""The flux of variable diffusion: D·∂ρ^m in Fick's form, and ∂(Dρ^m) in Itô's."""

from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, species_index
from aggsim.engine.cross_diffusion import spectral_radius_bound
from aggsim.engine.layout import Layout
from aggsim.engine.model import Model
from aggsim.engine.open_form import Diffusivity, VariableDiffusion
from aggsim.engine.schemes.ghost_cells import FACE_SLOPE, FACE_VALUE, GhostLayout, stencil


class DiffusiveFlux(NamedTuple):
    """The flux of variable diffusion at one state, with what the sides and the step size need."""

    flux: Array  # J on the upper faces, by [axis, state…, species, flat cell]
    coefficients: Array  # Fick's D on those faces, in the same shape
    potentials: list[list[Array]]  # of ρ^m or Dρ^m in the cells, by [term, axis]
    largest: list[list[float]]  # the largest D on a face, by [term, axis]; 0 in Itô's form


class VariableDiffusionFlux:
    """The discretisation of variable diffusion: of order 4 on a `GhostLayout`, else of 2."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._layout = model, layout
        self._fixed: dict[tuple[Diffusivity, int], Array] = {}

    def __call__(self, state: Array, t: float, nodes: Array | None = None) -> DiffusiveFlux:
        """Return the fluxes for the cell means of a state. Order 4 needs it at the `nodes` too."""
        model, layout, dimension = self._model, self._layout, self._model.mesh.dimension
        batch = state.shape[: -1 - dimension]
        flux = np.zeros((dimension, *batch, len(model.species), layout.size))
        found = DiffusiveFlux(flux, np.zeros(flux.shape), [], [])
        for term in model.variable_diffusions:
            means = {
                one: self._diffused_quantity(term, one, state, nodes, t)
                for one in {*term.coefficients}
            }
            found.potentials.append([means[one] for one in term.coefficients])
            found.largest.append([])
            for axis, one in enumerate(term.coefficients):
                on_faces = None
                if not term.is_ito:
                    on_faces = self._fixed.get((one, axis))
                    if on_faces is None:
                        on_faces = self._diffusivity_on_faces(one, state, nodes, t, axis)
                own = flux[axis, ..., term.species : term.species + 1, :]
                self._add_gradient_flux(own, layout.pad(means[one]), on_faces, axis)
                if on_faces is not None:
                    found.coefficients[axis, ..., term.species : term.species + 1, :] += on_faces
                found.largest[-1].append(0.0 if on_faces is None else float(on_faces.max()))
        return found

    def _diffused_quantity(
        self, term: VariableDiffusion, one: Diffusivity, state: Array, nodes: Array | None, t: float
    ) -> Array:
        """Return the cell means of the quantity whose gradient drives the flux."""
        layout, dimension = self._layout, self._model.mesh.dimension
        if nodes is None or not isinstance(layout, GhostLayout):
            return term.power(state, dimension) * (one.in_cells(state, t) if term.is_ito else 1)
        if term.exponent == 1 and not term.is_ito:
            return term.power(state, dimension)
        values = term.power(nodes, dimension) * (one.at_nodes(nodes, t) if term.is_ito else 1)
        return layout.mean_over_nodes(values)

    def _diffusivity_on_faces(
        self, one: Diffusivity, state: Array, nodes: Array | None, t: float, axis: int
    ) -> Array:
        """Return D on the upper faces as a padded array. One that never changes is cached."""
        layout, dimension = self._layout, self._model.mesh.dimension
        if nodes is not None and isinstance(layout, GhostLayout):
            means = layout.pad(layout.mean_over_nodes(one.at_nodes(nodes, t)))
            on_faces, stride = np.zeros(means.shape), layout.strides[axis]
            inner = stencil(FACE_VALUE, means, 0, layout.size - 3 * stride, stride)[0]
            np.maximum(inner, 0, out=on_faces[..., stride : -2 * stride])
        else:
            upper = species_index(slice(1, None), dimension - 1 - axis)
            on_faces = layout.pad(one.between_cells(state, t, axis)[upper])
        if one.is_fixed:
            self._fixed[one, axis] = on_faces.reshape(-1, layout.size)[:1]
        return on_faces

    def _add_gradient_flux(
        self, flux: Array, means: Array, coefficient: Array | None, axis: int
    ) -> None:
        """Add the slope of some means on the upper faces to a flux, times D unless that is None."""
        layout, h = self._layout, self._layout.spacing[axis]
        slope, stride = np.zeros(means.shape), layout.strides[axis]
        is_fourth = isinstance(layout, GhostLayout)
        if is_fourth:
            inner = stencil(FACE_SLOPE / h, means, 0, layout.size - 3 * stride, stride)[0]
            slope[..., stride : -2 * stride] = inner
        else:
            slope[..., :-stride] = (means[..., stride:] - means[..., :-stride]) / h
        if coefficient is None:
            flux += slope
            return
        flux += coefficient * slope
        for other in layout.strides[:axis] + layout.strides[axis + 1 :] if is_fourth else ():
            # The mean of a product over a face.
            first, second = (
                f[..., 2 * other :] - f[..., : -2 * other] for f in (coefficient, slope)
            )
            flux[..., other:-other] += first * second / 48

    def largest_diffusivity(self, found: DiffusiveFlux, state: Array, t: float) -> float:
        """Return the D that would restrict the step as much on the axis of the finest cells."""
        model, species, most = self._model, len(self._model.species), 0.0
        for axis, h in enumerate(self._layout.spacing):
            matrix = np.zeros((species, species, *model.mesh.shape))
            for term, on_faces in zip(model.variable_diffusions, found.largest, strict=True):
                own = term.species
                if term.is_ito:
                    matrix[own] += term.diffusivities(state, t, axis)
                    least = term.coefficients[axis].in_cells(state, t).max()  # for ρ ≥ 0
                else:
                    least = on_faces[axis]
                least *= term.exponent * np.abs(state[own]).max() ** (term.exponent - 1)
                matrix[own, own] = np.maximum(matrix[own, own], least)
            most = max(most, spectral_radius_bound(matrix) * (model.mesh.resolution / h) ** 2)
        return most
