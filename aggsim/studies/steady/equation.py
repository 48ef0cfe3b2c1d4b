"""The equation rate(ρ) = 0 on a grid, and what it conserves, found by probing the rate alone."""

import dataclasses
import functools

import numpy as np

from aggsim.arrays import Array, along, by_species
from aggsim.config.checked import Spec
from aggsim.engine.convolution.fft import choose_transforms
from aggsim.engine.state import State
from aggsim.engine.system import System
from aggsim.engine.timestepping.stepper import Stepper
from aggsim.errors import AggsimError
from aggsim.mesh import Mesh
from aggsim.problem.assembly import Problem, build_problem
from aggsim.problem.measures import Measures
from aggsim.studies.steady.absence import needs_guards, sizes_of, telling_size, without_guards

# Two rates that differ by less than this share are equal but for round-off, and for the error of
# the quadratures that have put the formulas on the grid.
SAME_RATE = 1e-9
# A combination of masses is conserved if it changes by less than this share of what moves. Fluxes
# cancel to round-off, so only a leak that is slower than this is missed.
NO_LEAK = 1e-12
# A state that varies by less than this share along a direction does not vary along it.
LEVEL = 1e-6
# The cells beside a wall in which a state must be level, if the wall is not to hold it.
_RIM = 3


def smooth_noise(shape: tuple[int, ...], count: int, seed: int = 0) -> Array:
    """Return `count` random sums of long waves within ±1, by [count, species, cell…]."""
    # The legacy generator's stream is frozen, so a seed means the same in every NumPy.
    waves = np.random.RandomState(seed).standard_normal((count, shape[0], *[7] * len(shape[1:])))
    for n in shape[1:]:
        angles = np.outer(np.arange(1, 4), 2 * np.pi * (np.arange(n) + 0.5) / n)
        basis = np.concatenate([np.ones((1, n)), np.cos(angles), np.sin(angles)])
        waves = np.tensordot(waves, basis, (2, 0))
    return np.asarray(waves / np.abs(waves).max(axis=tuple(range(2, waves.ndim)), keepdims=True))


def derivative(rho: Array, axis: int, wraps: bool) -> Array:
    """Return the change of a smooth array from cell to cell along an axis, by Fourier's series."""
    n = rho.shape[axis]
    whole = rho if wraps else np.concatenate([rho, np.flip(rho, axis)], axis)
    count = whole.shape[axis]
    factors = 2j * np.pi * np.fft.rfftfreq(count).reshape(-1, *[1] * (rho.ndim - 1 - axis))
    return np.fft.irfft(np.fft.rfft(whole, axis=axis) * factors, count, axis)[along(axis, slice(n))]


class Equation:
    """One experiment on one grid, as a function from densities to their rate of change.

    Densities are by [species, cell…], and axes are counted in that order, after the species.
    """

    def __init__(self, spec: Spec, mesh: Mesh, problem: Problem | None = None) -> None:
        self.mesh = mesh
        self.model, self.plan, self.initial, self.spec = problem or build_problem(spec, mesh)
        self.fft = choose_transforms(None)
        plan = dataclasses.replace(self.plan, spectral=False)
        self.signed = self.model.species.lower_bounds < 0
        # Without a reaction or a side no species comes or goes. Between walls, order 2 would be
        # another scheme for signed species than the one that a run takes.
        is_open = bool(self.model.sides or (self.model.reaction and self.plan.order == 4))
        model = without_guards(self.model) if is_open else self.model
        self.system = System(model, plan, self.fft)
        # Whether the rate keeps the scheme's guards of ρ ≥ 0, and so has a corner at 0.
        self.is_guarded = not is_open or needs_guards(self.rate, self.initial, self.signed)
        if is_open and self.is_guarded:
            self.system = System(self.model, plan, self.fft)
        self._homogeneous: dict[int, bool] = {}

    @functools.cached_property
    def first_sizes(self) -> Array:
        """How large each species is at first; or if it is absent, must be to have an effect."""
        sizes = sizes_of(self.initial)
        waves = 1 + smooth_noise(self.initial.shape, 1)[0] / 2
        # One absent species may feed another, whose size then shows in a second pass.
        for species in np.tile(np.flatnonzero(sizes == 0), 2):
            sizes[species] = sizes[species] or telling_size(self.rate, sizes, waves, species)
        # What nothing feeds can only grow by itself, as far as its reaction lets it.
        for species in np.flatnonzero(sizes_of(self.initial) == 0).tolist():
            others = sizes.copy()
            others[species] = 0
            if not self.rate(others * waves / 2)[species].any():
                sizes[species] = self._reacting_size(others, species, [species]) or sizes[species]
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def _reacting_size(self, sizes: Array, species: int, rows: list[int] | slice) -> float:
        """Return the size at which an absent species alters some species' reactions, or 0.

        The whole rate says less, since beside a side that absorbs it is ruled by the cells' width.
        """
        if (law := self.model.reaction) is None:
            return 0.0
        waves = 1 + smooth_noise(self.initial.shape, 1)[0] / 2
        return telling_size(lambda rho: law(rho, 0.0)[rows], sizes, waves, species)

    def size_on_arrival(self, sizes: Array, species: int) -> float:
        """Return the size that an absent species may reach, among others of these `sizes`."""
        size = self._reacting_size(sizes, species, [species])
        if not (size or self.initial[species].any()):  # a predator, say, which its prey limits
            size = self._reacting_size(sizes, species, slice(None))
        return size or float(self.first_sizes[species].item())

    def rate(self, rho: Array) -> Array:
        """Return dρ/dt, or NaN for a made-up state that a formula refuses."""
        try:
            return self.system.rate(rho, 0.0).total()
        except AggsimError:
            return np.full(rho.shape, np.nan)

    def stepper(self, rho: Array, may_hand_over: bool = False) -> Stepper:
        """Return a time loop that starts from a state, without its slightly negative tails."""
        kept = rho.copy()
        for own, is_signed in zip(kept, self.signed, strict=True):
            if not is_signed and own.min() < 0:
                mass = own.sum()
                np.maximum(own, 0, out=own)
                own *= mass / own.sum() if mass > 0 else 0
        # With a memory the order stays, however sharp the state may look to a run.
        memory = None if may_hand_over else {"order": self.plan.order}
        return Stepper(self.model, self.plan, kept, 0.0, self.fft, 1, memory)

    def measured(self, rho: Array) -> State:
        """Return a state with the diagnostics and the measures that a result holds of it."""
        return Measures(self.spec, self.mesh).added_to(self.stepper(rho).state)

    def probes(self, count: int) -> Array:
        """Return smooth states without any symmetry, and no higher than the initial data."""
        peaks = np.abs(self.initial).max(axis=tuple(range(1, self.initial.ndim)), keepdims=True)
        waves = smooth_noise(self.initial.shape, count)
        return np.asarray(np.where(peaks > 0, peaks, self.first_sizes) * (0.7 + 0.25 * waves))

    @functools.cached_property
    def conserved(self) -> Array:
        """The combinations of the species' masses that no state changes, by [law, species]."""
        rates = np.array([by_species(self.rate(rho)) for rho in self.probes(len(self.initial) + 1)])
        rates = np.nan_to_num(rates, posinf=0, neginf=0)
        moved = np.abs(rates).sum(axis=2).max(axis=0)
        moved[moved == 0] = 1
        _, leaks, combinations = np.linalg.svd(rates.sum(axis=2) / moved)
        return np.asarray(combinations[leaks < NO_LEAK] / moved)

    def is_homogeneous(self, axis: int) -> bool:
        """Whether a state that is shifted along an axis, clear of any walls, keeps its rate."""
        rho, n = self.probes(1)[0], self.model.mesh.shape[axis]
        if not self.model.mesh.periodic[axis]:
            bump = np.cos(np.linspace(-2, 2, n).clip(-np.pi / 2, np.pi / 2)) ** 4
            bump[: 2 * _RIM] = bump[-2 * _RIM :] = 0
            rho = rho * bump.reshape(-1, *[1] * (rho.ndim - 2 - axis))
        shifted = self.rate(np.roll(rho, 1, axis + 1))
        return is_same_rate(shifted, np.roll(self.rate(rho), 1, axis + 1))

    def sliding_axes(self, rho: Array) -> list[int]:
        """Return the axes along which a state can be shifted and stay as steady as it is."""
        found = []
        for axis, wraps in enumerate(self.model.mesh.periodic):
            steps = np.abs(np.diff(rho / self.sizes(rho), axis=axis + 1))
            rims = (steps[along(axis + 1, side)] for side in (np.s_[:_RIM], np.s_[-_RIM:]))
            is_free = wraps or max(rim.max() for rim in rims) <= LEVEL * steps.max()
            if is_free and steps.max() > 0:
                if axis not in self._homogeneous:
                    self._homogeneous[axis] = self.is_homogeneous(axis)
                found += [axis] * self._homogeneous[axis]
        return found

    def sizes(self, rho: Array) -> Array:
        """Return the unit of each species: its root mean square.

        It is at least a thousandth of the first size, so that one that dies out has a unit too.
        """
        return np.maximum(sizes_of(rho), 1e-3 * self.first_sizes)

    def mass_directions(self, sizes: Array) -> Array:
        """Return orthonormal flat vectors that measure the conserved masses of ρ/sizes."""
        weights = np.linalg.qr((self.conserved * sizes.ravel()).T)[0].T
        return np.repeat(weights / self.mesh.size**0.5, self.mesh.size, axis=1)

    def slide_directions(self, rho: Array, sizes: Array) -> Array:
        """Return orthonormal flat vectors along which ρ/sizes can slide.

        Stripes have one, though they can be shifted along two axes.
        """
        scaled, periodic = rho / sizes, self.model.mesh.periodic
        slopes = [
            derivative(scaled, axis + 1, periodic[axis]).ravel() * self.model.mesh.shape[axis]
            for axis in self.sliding_axes(rho)
        ]
        if not slopes:
            return np.zeros((0, rho.size))
        _, lengths, directions = np.linalg.svd(np.array(slopes), full_matrices=False)
        # The grid bends oblique stripes a little, which makes no second direction.
        least = max(LEVEL * np.sqrt(rho.size), 1e-3 * lengths[0])
        return np.asarray(directions[lengths > least])


def is_same_rate(first: Array, second: Array) -> bool:
    """Whether two rates agree to round-off, for each species on its own scale."""
    return bool((sizes_of(first - second) <= SAME_RATE * sizes_of(first)).all())
