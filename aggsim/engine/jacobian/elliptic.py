"""A preconditioner that takes the elliptic fields as further unknowns.

Through a field c, the Jacobian is dense. With c as an unknown beside ρ it is sparse again:

    (I − Δt·∂rate/∂ρ) δρ − Δt·∂rate/∂c δc = b,      (D·Δ − decay) δc + δsource = 0.

One factorisation then holds the whole coupling, however stiff it is.
"""

import numpy as np

from aggsim.arrays import Array, along, open_grid, species_peaks
from aggsim.engine.jacobian.linearisation import FINITE_DIFFERENCE_STEP, Factorisation, Jacobian
from aggsim.engine.jacobian.neighbours import SPARSE_WORK, neighbour_entries, sparse_lu_solver
from aggsim.engine.schemes.base import Rate
from aggsim.mesh import Mesh

# A field may be 0 or mere round-off, so its scale is at least this fraction of what the peak
# densities in one cell would make it.
MIN_FIELD_SCALE = 1e-3
# What the factorisation costs on a line, in evaluations of the rate.
LINE_WORK = 6


def factorise_with_fields(jacobian: Jacobian, dt: float, peaks: Array) -> Factorisation:
    """Factorise I − Δt·J between neighbours and through the elliptic fields.

    `peaks` holds a scale for each species, by [species, 1…].
    """
    model, state, t, count = jacobian.model, jacobian.state, jacobian.t, len(peaks)
    assert model.fields
    mesh, equations = model.mesh, model.fields.elliptic_equations
    rows = [*range(count), *(one.row for one in equations)]
    sources = [one.source(state, t)[0] for one in equations]

    def changed(change: Array) -> Array:
        other = state.copy()
        other[rows[: len(change)]] += change
        return other

    scales = np.zeros((len(rows), *peaks.shape[1:]))
    scales[:count] = peaks
    for index, (one, source) in enumerate(zip(equations, sources, strict=True), count):
        units = np.eye(len(rows))[:index].reshape(index, *scales.shape)
        changes = [
            one.source(changed(FINITE_DIFFERENCE_STEP * unit * scales), t)[0] - source
            for unit in units
        ]
        diagonal = one.diffusion / mesh.resolution**2 + one.decay
        of_one_cell = species_peaks(np.abs(changes)).sum() / (FINITE_DIFFERENCE_STEP * diagonal)
        scales[index] = np.abs(state[one.row]).max() + MIN_FIELD_SCALE * of_one_cell or 1.0

    def response(change: Array) -> Rate:
        other = changed(change)
        rate = jacobian.local_rate(other).minus(jacobian.base)
        flux, source = np.zeros((mesh.dimension, *change.shape)), np.zeros(change.shape)
        flux[:, :count], source[:count] = rate.flux, 0 if rate.source is None else rate.source
        for index, (one, before) in enumerate(zip(equations, sources, strict=True), count):
            flux[:, index] = one.diffusion * _gradient_on_faces(mesh, change[index])
            source[index] = one.source(other, t)[0] - before - one.decay * change[index]
            if not one.decay:  # Only differences of c are fixed, so one cell is tied to 0.
                source[index].flat[0] -= one.diffusion / mesh.resolution**2 * change[index].flat[0]
        return Rate(mesh, flux, source)

    parts = [
        part.ravel() * -dt
        for part in neighbour_entries(response, mesh, FINITE_DIFFERENCE_STEP * scales)
    ]
    size = count * mesh.size
    of_fields = np.zeros(len(equations) * mesh.size)  # whose equations have no time derivative
    mass_matrix = np.concatenate([np.ones(size), of_fields])
    solve = sparse_lu_solver(
        parts, (len(rows), *mesh.shape), mesh.periodic, mass_matrix, pivot_threshold=0
    )
    work = LINE_WORK if mesh.dimension == 1 else SPARSE_WORK
    return Factorisation(
        lambda b: solve(np.concatenate([b, of_fields]))[:size], peaks, work, jacobian.base
    )


def _gradient_on_faces(mesh: Mesh, values: Array) -> Array:
    """Return the gradient of cell values, with none at a wall, as `Mesh.divergence` takes it."""
    flux = np.empty((mesh.dimension, *mesh.shape))
    for axis, widths in enumerate(open_grid(mesh.widths)[::-1]):
        distances = (widths + np.roll(widths, -1, axis)) / 2
        areas = mesh.volumes / widths * (mesh.size / mesh.total_volume)
        flux[axis] = (np.roll(values, -1, axis) - values) / distances * areas
        if not mesh.periodic[axis]:
            flux[axis][along(axis, -1)] = 0
    return flux
