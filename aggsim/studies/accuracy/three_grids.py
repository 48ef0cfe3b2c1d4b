"""How far off a result is, judged by the same experiment on two other grids."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, oscillation
from aggsim.distances.metrics import centre_and_deviation, d1_of_species
from aggsim.engine.particles.density import Density
from aggsim.engine.schemes.ghost_cells import FEWEST_CELLS as FEWEST_FOR_ORDER_4
from aggsim.mesh import Mesh
from aggsim.particles import Particles
from aggsim.storage.result import Result
from aggsim.studies.accuracy.richardson import Error, GridTriple
from aggsim.studies.accuracy.steadiness import column_suffixes

# With fewer cells there are no two coarser grids; finer ones cost little then.
FEWEST_CELLS = 8
# A density with more wiggle than this has point masses.
POINTED = 0.05
# A ripple below this share of its background has decayed.
DECAYED = 1e-3
# A species below this share of its own highest density has died out.
DIED_OUT = 1e-7
# Differences below this share of their scale are round-off, and show no order of convergence.
NOISE = 1e-13
# The lattice of particles leaves ripples in a picture, on average below this share of its level.
LATTICE_RIPPLE = 5e-3


class Solution(NamedTuple):
    """The end of a run, and what an estimate needs of its course."""

    mesh: Mesh
    rho: Array  # of each species, at the last time
    order: int  # of the scheme, by then
    highest: Array  # each species' greatest density at any time
    flattened: Array  # the share of the run after which each species' ripples had decayed, or NaN
    measures: tuple[float, ...] = ()  # with each maximum sought between the centres
    particles: Particles | None = None
    signed: tuple[bool, ...] = ()  # whether each species may be negative

    @classmethod
    def of(cls, result: Result) -> "Solution":
        """Return what an estimate needs of a finished result."""
        last = result.history_row(-1)
        order = int(last.get("order", result.spec["order"]))
        course, signed = _peaks_and_decay_times(result), tuple(result.signed.values())
        found = cls(result.mesh, result.densities(-1), order, *course, signed=signed)
        return (
            found._replace(particles=result.particle_state(-1)) if result.has_particles else found
        )

    @property
    def is_pointed(self) -> bool:
        """Whether any species has point masses, or features as narrow as a cell."""
        return max(map(oscillation, self.rho)) > POINTED

    def on(self, mesh: Mesh, smoothly: bool) -> Array:
        """Return the final densities on another grid: to sixth order if `smoothly`, or limited."""
        if particles := self.particles:
            # Particles know where in a cell their mass is, so a point mass has no width to judge.
            return Density(particles, mesh, len(self.rho), blurs=True)(particles.positions)
        return self.mesh.transfer(self.rho, mesh, smoothly)


def _peaks_and_decay_times(result: Result) -> tuple[Array, Array]:
    """Return each species' greatest density, and the share of the run until its ripples decayed."""
    suffixes = column_suffixes(result)
    highest, flattened = np.zeros(len(suffixes)), np.full(len(suffixes), np.nan)
    for part in result.history_parts():
        for index, suffix in enumerate(suffixes):
            most, least = part[f"max_density{suffix}"], part[f"min_density{suffix}"]
            peak = np.maximum(most, -least)
            highest[index] = max(highest[index], peak.max())
            ripple = np.log((most - least) / (DECAYED * peak + 1e-300) + 1e-300)
            if len(seen := np.flatnonzero(ripple > 0)):
                pair = np.s_[seen[-1] : seen[-1] + 2]
                flattened[index] = np.interp(0, -ripple[pair], part["t"][pair]) / result.t[-1]
    return highest, np.where(flattened < 1, flattened, np.nan)


class SpeciesError(NamedTuple):
    """One species' error, as a share of a scale of its own."""

    species: int
    error: Error
    is_of_pattern: bool  # rather than in d1


class Estimate(NamedTuple):
    """The error in d1 of all species together, and those of its parts."""

    error: float
    scale: float  # mass × spread
    order: float  # at which the error falls, within what the scheme can do
    converges: bool
    shares: tuple[float, ...] = ()  # each species' error in d1, over its own mass × spread
    doubts: tuple[SpeciesError, ...] = ()  # of the species that have not died out
    measure_errors: tuple[float | None, ...] = ()

    @property
    def share(self) -> float:
        """The error as a share of mass × spread, or 0 if there is no mass."""
        return self.error / self.scale if self.scale else 0.0


def other_grids(mesh: Mesh) -> list[Mesh]:
    """Return two coarser grids. A short axis keeps the cells that the fourth order needs."""
    if max(mesh.cells) < FEWEST_CELLS:
        return [mesh.refined(factor) for factor in (4, 2)]
    fewest = FEWEST_FOR_ORDER_4 if max(mesh.cells) >= 4 * FEWEST_FOR_ORDER_4 else 2
    return [
        mesh.refined([max(factor, min(1, fewest / n)) for n in mesh.cells])
        for factor in (0.5, 0.25)
    ]


def estimate_error(
    own: Solution, others: list[Solution], initial: Array, may_collapse: Sequence[bool]
) -> Estimate:
    """Return the error of a solution, by Richardson's extrapolation with two on other grids.

    `initial` is the densities at t = 0, as [species, *cells]. `may_collapse` says of each species
    whether the model can make point masses of it.
    """
    runs = sorted([own, *others], key=lambda run: -run.mesh.size)
    widths = tuple(float(np.divide(runs[0].mesh.cells, run.mesh.cells).max()) for run in runs)
    grids = GridTriple(widths, [run is own for run in runs].index(True), own.order)
    smoothly = own.order == 4 and not own.is_pointed

    def pairs(runs: list[Solution], side: int) -> list[tuple[Array, Array, Mesh]]:
        """Return each two neighbouring results, on their finer (0) or coarser (1) grid."""
        return [
            (finer.on(mesh, smoothly), coarser.on(mesh, smoothly), mesh)
            for finer, coarser in itertools.pairwise(runs)
            for mesh in [(finer, coarser)[side].mesh]
        ]

    averaged = drawn = pairs(runs, 1)
    if own.particles:
        # A pattern is judged as it is drawn. The lattice shows in the means that d1 needs.
        drawn = pairs([run._replace(particles=None) for run in runs], 1)
    # Averaging onto the coarser cells would hide how wide a point mass is.
    ends = np.abs(np.stack([initial, own.rho], axis=1))
    scales = [_mass_times_spread(first, last, own.mesh) for first, last in ends]

    def distance(index: int, a: Array, b: Array, mesh: Mesh) -> float:
        """Return d1, or for a signed species the L1 distance times its spread."""
        if not (own.signed and own.signed[index]):
            return d1_of_species(a[None], b[None], mesh, rough=True)
        size = max(float(end.sum()) for end in ends[index]) * own.mesh.cell_volume
        return float(np.abs(a - b).sum()) * mesh.cell_volume * (size and scales[index] / size)

    rows = [
        [distance(index, a, b, mesh) for index, (a, b) in enumerate(zip(*both, strict=True))]
        for *both, mesh in (pairs(runs, 0) if own.is_pointed else averaged)
    ]
    distances = np.array(rows)  # [pair of grids, species]
    whole = grids.error(distances.sum(axis=1), noise=NOISE * sum(scales))
    shares, doubts = [], []
    for index, (rho, scale) in enumerate(zip(own.rho, scales, strict=True)):
        in_d1 = grids.error(distances[:, index], noise=NOISE * scale).over(scale)
        shares.append(in_d1.size)
        if all(np.abs(run.rho[index]).max() <= DIED_OUT * run.highest[index] for run in runs):
            continue
        doubts.append(SpeciesError(index, in_d1, False))
        # Point masses and free edges are right in d1 long before they are right cell by cell.
        if not may_collapse[index] or (
            oscillation(rho) <= POINTED and rho.min() > 0.1 * rho.mean()
        ):
            both = [(a[index], b[index]) for a, b, _ in drawn]
            found = _of_pattern(grids, rho, both, LATTICE_RIPPLE if own.particles else 0)
            found += _of_lost_ripple(grids, [run.flattened[index] for run in runs])
            doubts += [SpeciesError(index, error, True) for error in found]
    values = zip(*(run.measures for run in runs), strict=True)
    measures = (grids.error_of_number(list(one), whole.order) for one in values)
    known = tuple(error if math.isfinite(error) else None for error in measures)
    return Estimate(
        whole.size, sum(scales), whole.order, whole.converges, tuple(shares), tuple(doubts), known
    )


def _of_pattern(
    grids: GridTriple, rho: Array, pairs: list[tuple[Array, Array]], ripple: float
) -> list[Error]:
    """Return the errors of the mean density, and in L1 of the departure from it.

    Users look at the pattern, however small it is beside the background. A difference below the
    share `ripple` of the level is the same on every grid, so it counts but is not extrapolated.
    """
    level = float(np.abs(rho).mean())
    changes = [finer - coarser for finer, coarser in pairs]
    of_level = (abs(float(change.mean())) for change in changes)
    of_shape = [float(np.abs(change - change.mean()).mean()) for change in changes]
    in_shape = grids.error(of_shape, noise=NOISE * level)
    if of_shape[0] < ripple * level:
        in_shape = in_shape._replace(size=sum(of_shape[: max(grids.own, 1)]), converges=True)
    departure = float(np.abs(rho - rho.mean()).mean()) + DECAYED * level
    return [
        grids.error(of_level, noise=NOISE * level).over(level + 1e-300),
        in_shape.over(departure + 1e-300),
    ]


def _of_lost_ripple(grids: GridTriple, flattened: list[float]) -> list[Error]:
    """Return an error of 100% if only numerical diffusion has flattened a ripple, or else none.

    All grids may agree that a ripple has decayed, though each has only worn it away itself. It then
    lasts the longer the finer the grid is, and in the limit it outlasts the run.
    """
    if not 0 < flattened[2] < flattened[1] < flattened[0]:
        return []
    fine, middle, coarse = (1 / share for share in flattened)  # the rates of decay
    wear = grids._replace(own=0).error((middle - fine, coarse - middle), noise=0)
    return [Error(1.0, wear.order, False)] if fine - wear.size < 1 else []


def _mass_times_spread(initial: Array, final: Array, mesh: Mesh) -> float:
    """Return the scale of one species' error in d1: its mass times its spread.

    Each is the larger of those at the start and the end. The spread is the standard deviation. A
    lone point mass has none, and is judged by how far it went, or else by the domain.
    """
    ends = [centre_and_deviation(rho, mesh) for rho in (initial, final) if rho.any()]
    if not ends:
        return 0.0
    (start, first), (end, last) = ends[0], ends[-1]
    spread = max(first, last)
    if first < min(mesh.spacing):
        spread = max(last, math.dist(start, end))
        spread = spread if spread > 2 * max(mesh.spacing) else math.hypot(*mesh.lengths) / 12**0.5
    return float(max(initial.sum(), final.sum())) * mesh.cell_volume * spread
