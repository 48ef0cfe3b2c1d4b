"""The error of a solution in d1 and in its patterns, from the solutions on two other meshes."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, oscillation_indicator, species_peaks
from aggsim.distances.metrics import centre_and_deviation, d1_of_species
from aggsim.engine.particles.density import ParticleDensity
from aggsim.mesh import Mesh
from aggsim.particles import Particles
from aggsim.species import Mixture
from aggsim.storage.result import Result
from aggsim.studies.accuracy.lengths import max_cell_width
from aggsim.studies.accuracy.richardson import ExtrapolatedError, MeshTriple, width_ratio

# A density whose oscillation indicator is above this has point masses.
POINT_MASS_OSCILLATION = 0.05
# A perturbation below this fraction of its background has decayed.
DECAYED_AMPLITUDE = 1e-3
# A species below this fraction of its own highest density is extinct.
EXTINCT_FRACTION = 1e-7
# Differences below this fraction of their scale are round-off, and show no order of convergence.
RELATIVE_NOISE = 1e-13
# A lattice of particles leaves noise in the density, on average below this fraction of its mean.
PARTICLE_LATTICE_NOISE = 5e-3


class FinalState(NamedTuple):
    """The solution on one mesh at the final time, with what an estimate needs of its history."""

    mesh: Mesh
    species: Mixture
    rho: Array  # by [species, cell…]
    order: int  # of the scheme at that time
    peaks: Array  # each species' greatest |ρ| at any time
    decay_times: Array  # when each species became uniform, as a fraction of the run, or NaN
    measures: tuple[float, ...] = ()  # with each maximum sought between the centres
    particles: Particles | None = None

    @classmethod
    def of(cls, result: Result) -> "FinalState":
        """Return the final state of a finished run, without its measures."""
        order = int(result.history_row(-1).get("order", result.spec["order"]))
        particles = result.particle_state(-1) if result.has_particles else None
        history = _peaks_and_decay_times(result)
        return cls(
            result.mesh, result.mixture, result.densities(-1), order, *history, (), particles
        )

    @classmethod
    def of_steady_state(
        cls, mesh: Mesh, species: Mixture, rho: Array, order: int, measures: Sequence[float] = ()
    ) -> "FinalState":
        """Return a steady state, which has no history, as a final state."""
        peaks, never = species_peaks(np.abs(rho)), np.full(len(rho), np.nan)
        return cls(mesh, species, rho, order, peaks, never, tuple(measures))

    @property
    def has_point_masses(self) -> bool:
        """Whether any species has point masses, or features as narrow as a cell."""
        return max(map(oscillation_indicator, self.rho)) > POINT_MASS_OSCILLATION

    def on(self, mesh: Mesh, smoothly: bool) -> Array:
        """Return the densities on another mesh: to sixth order if `smoothly`, or else limited."""
        if particles := self.particles:
            # Particles know where in a cell their mass is, so a point mass gets no false width.
            return ParticleDensity(particles, mesh, len(self.rho), smooth_points=True)(
                particles.positions
            )
        return self.mesh.transfer(self.rho, mesh, smoothly)


def _peaks_and_decay_times(result: Result) -> tuple[Array, Array]:
    """Return each species' greatest |ρ|, and the fraction of the run until it became uniform."""
    peaks, times = np.zeros(len(result.mixture)), np.full(len(result.mixture), np.nan)
    for part in result.history_parts():
        for index, one in enumerate(result.mixture):
            high, low = part[one.column("max_density")], part[one.column("min_density")]
            peak = np.maximum(high, -low)
            peaks[index] = max(peaks[index], peak.max())
            log_amplitude = np.log((high - low) / (DECAYED_AMPLITUDE * peak + 1e-300) + 1e-300)
            if len(visible := np.flatnonzero(log_amplitude > 0)):
                pair = np.s_[visible[-1] : visible[-1] + 2]
                times[index] = np.interp(0, -log_amplitude[pair], part["t"][pair]) / result.t[-1]
    return peaks, np.where(times < 1, times, np.nan)


class SpeciesError(NamedTuple):
    """One species' error, relative to a scale of its own."""

    species: int
    error: ExtrapolatedError
    is_of_pattern: bool  # whether it is of the mean or the departure from it, rather than in d1


class ErrorEstimate(NamedTuple):
    """The error in d1 of all species together, and the errors of each species and measure."""

    error: float
    scale: float  # mass × spread
    order: float  # of convergence, within what the scheme can do
    converges: bool
    relative_errors: tuple[float, ...] = ()  # each species' in d1, over its own mass × spread
    parts: tuple[SpeciesError, ...] = ()  # of the species that are not extinct
    measure_errors: tuple[float | None, ...] = ()


def estimate_error(
    own: FinalState,
    others: list[FinalState],
    initial: Array,
    may_collapse: Sequence[bool],
    common_errors: Array | None = None,
) -> ErrorEstimate:
    """Return the error of a solution, by Richardson extrapolation with two on other meshes.

    `initial` is the densities at t = 0, by [species, cell…]. `may_collapse` says of each species
    whether the model can make point masses of it. `common_errors` has each species' error in d1
    that is the same on all meshes, and is added.
    """
    common = np.zeros(len(initial)) if common_errors is None else common_errors
    states = sorted([own, *others], key=lambda state: -state.mesh.size)
    widths = tuple(width_ratio(states[0].mesh, state.mesh) for state in states)
    meshes = MeshTriple(widths, [state is own for state in states].index(True), own.order)
    smoothly = own.order == 4 and not own.has_point_masses

    def pairs(states: list[FinalState], on_finer: bool) -> list[tuple[Array, Array, Mesh]]:
        """Return each two successive solutions on one of their two meshes, with that mesh."""
        return [
            (finer.on(mesh, smoothly), coarser.on(mesh, smoothly), mesh)
            for finer, coarser in itertools.pairwise(states)
            for mesh in [finer.mesh if on_finer else coarser.mesh]
        ]

    # Averaging onto the coarser cells would hide how wide a point mass is.
    for_d1 = for_patterns = pairs(states, on_finer=own.has_point_masses)
    if own.particles or own.has_point_masses:
        # A pattern is compared as it is drawn. The lattice shows in the means that d1 needs.
        for_patterns = pairs([state._replace(particles=None) for state in states], on_finer=False)
    ends = np.abs(np.stack([initial, own.rho], axis=1))
    spreads = np.array([_largest_standard_deviation(first, last, own.mesh) for first, last in ends])
    scales = (own.mesh.integrate(ends).max(axis=1) * spreads).tolist()

    def distance(index: int, a: Array, b: Array, mesh: Mesh) -> float:
        """Return d1, or for a signed species the L1 distance times its spread."""
        if own.species[index].is_density:
            return d1_of_species(a[index, None], b[index, None], mesh, rough=True)
        return float(mesh.integrate(np.abs(a[index] - b[index])) * spreads[index])

    distances = np.array([[distance(k, *pair) for pair in for_d1] for k in range(len(scales))])
    total = meshes.error_from_distances(distances.sum(axis=0), RELATIVE_NOISE * sum(scales))
    relative_errors, parts = [], []
    for index, (rho, scale) in enumerate(zip(own.rho, scales, strict=True)):
        in_d1 = meshes.error_from_distances(distances[index], RELATIVE_NOISE * scale)
        in_d1 = in_d1._replace(value=in_d1.value + float(common[index])).relative_to(scale)
        relative_errors.append(in_d1.value)
        if all(np.abs(s.rho[index]).max() <= EXTINCT_FRACTION * s.peaks[index] for s in states):
            continue
        parts.append(SpeciesError(index, in_d1, False))
        # Point masses and free boundaries are right in d1 long before they are right cell by cell.
        if not may_collapse[index] or (
            oscillation_indicator(rho) <= POINT_MASS_OSCILLATION
            and rho.min() > 0.1 * own.mesh.average(rho)
        ):
            changes = [(a[index] - b[index], mesh) for a, b, mesh in for_patterns]
            errors = _pattern_errors(meshes, own, rho, changes)
            errors += _false_decay_errors(meshes, [state.decay_times[index] for state in states])
            parts += [SpeciesError(index, error, True) for error in errors]
    values = zip(*(state.measures for state in states), strict=True)
    of_measures = (meshes.error_from_values(three, total.order) for three in values)
    return ErrorEstimate(
        *(total.value + float(common.sum()), sum(scales), total.order, total.converges),
        tuple(relative_errors),
        tuple(parts),
        tuple(error if math.isfinite(error) else None for error in of_measures),
    )


def _pattern_errors(
    meshes: MeshTriple, own: FinalState, rho: Array, changes: list[tuple[Array, Mesh]]
) -> list[ExtrapolatedError]:
    """Return the relative errors of one species' mean, and in L1 of its departure from the mean.

    `changes` holds its differences between successive meshes. Users look at the pattern, however
    small it is beside the background.
    """

    def departure(values: Array, mesh: Mesh) -> float:
        return float(mesh.average(np.abs(values - mesh.average(values))))

    magnitude = float(own.mesh.average(np.abs(rho)))
    of_mean = [abs(mesh.average(change)) for change, mesh in changes]
    of_shape = [departure(change, mesh) for change, mesh in changes]
    in_mean = meshes.error_from_distances(of_mean, RELATIVE_NOISE * magnitude)
    in_shape = meshes.error_from_distances(of_shape, RELATIVE_NOISE * magnitude)
    if own.particles and of_shape[0] < PARTICLE_LATTICE_NOISE * magnitude:
        # This noise is the same on every mesh, so it counts but is not extrapolated.
        in_shape = in_shape._replace(value=sum(of_shape[: max(meshes.own, 1)]), converges=True)
    amplitude = departure(rho, own.mesh) + DECAYED_AMPLITUDE * magnitude
    return [in_mean.relative_to(magnitude + 1e-300), in_shape.relative_to(amplitude + 1e-300)]


def _false_decay_errors(meshes: MeshTriple, decay_times: list[float]) -> list[ExtrapolatedError]:
    """Return an error of 100% if only numerical diffusion has damped a perturbation, or else none.

    All meshes may agree that a perturbation has decayed, though each has only damped it itself. It
    then lasts the longer the finer the mesh is, and in the limit it outlasts the run.
    """
    if not 0 < decay_times[2] < decay_times[1] < decay_times[0]:
        return []
    fine, middle, coarse = (1 / time for time in decay_times)  # the rates of decay
    damping = meshes._replace(own=0).error_from_distances((middle - fine, coarse - middle), 0)
    return [ExtrapolatedError(1.0, damping.order, False)] if fine - damping.value < 1 else []


def _largest_standard_deviation(initial: Array, final: Array, mesh: Mesh) -> float:
    """Return the larger of one species' standard deviations at the start and at the end.

    A lone point mass has none, and takes the distance that it went, or else the domain's own.
    """
    ends = [centre_and_deviation(rho, mesh) for rho in (initial, final) if rho.any()]
    if not ends:
        return 0.0
    (start, first), (end, last) = ends[0], ends[-1]
    if first >= mesh.resolution:
        return max(first, last)
    spread = max(last, math.dist(start, end))
    return spread if spread > 2 * max_cell_width(mesh) else math.hypot(*mesh.lengths) / 12**0.5
