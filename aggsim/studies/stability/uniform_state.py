"""The uniform state of a model: the mean densities, or where its reaction takes them."""

import math
from dataclasses import dataclass

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.normal_form import Coefficient, Reaction
from aggsim.errors import InputError
from aggsim.problem.initial.densities import initial_densities

# The reaction is followed for so many steps, after which it is taken not to come to rest.
MOST_STEPS = 4000
# A path has reached a steady state when it is within this share of each density.
_NEAR = 1e-8


def mean_densities(spec: Spec) -> Array:
    """Return each species' initial mass divided by the volume of the domain."""
    masses = tuple(one.keys.mass for one in spec.species)
    if not all(isinstance(mass, float) for mass in masses):
        rho, sizes = initial_densities(spec, spec.mesh)
        # The mean of a signed species may be 0 but for round-off.
        sums = [float(own.sum()) * spec.mesh.cell_volume for own in rho]
        masses = tuple(
            size if not one.is_signed else mass * (abs(mass) > _NEAR * size)
            for one, mass, size in zip(spec.species, sums, sizes, strict=True)
        )
    return np.asarray(np.array(masses, float) / math.prod(spec.mesh.lengths))


@dataclass(frozen=True)
class InUnits:
    """A law of uniform densities that are measured in `units`, so that thresholds have none.

    Densities are by [species, sample]. A rate is measured in the same units, and other laws as
    they are.
    """

    law: Coefficient
    units: Array
    is_rate: bool = False

    def __call__(self, rho: Array, t: float) -> Array:
        """Return the law's values as [species, sample], for densities measured in `units`."""
        values = self.law(rho * self.units[:, None], t)
        return values / self.units[:, None] if self.is_rate else values

    def derivatives(self, rho: Array, t: float) -> Array:
        """Return its derivatives, by [species, density that changes, sample]."""
        slopes = self.law.derivatives(rho * self.units[:, None], t) * self.units[:, None]
        return np.asarray(slopes / self.units[:, None, None] if self.is_rate else slopes)


def _sizes(rho: Array) -> Array:
    """Return each |ρ|, or the largest for a species that is absent."""
    return np.where(rho != 0, np.abs(rho), np.abs(rho).max() or 1.0)


def natural_units(rho: Array, reaction: Coefficient | None) -> Array:
    """Return each density, or for an absent species one at which it begins to change the rates."""
    units = _sizes(rho)
    if not reaction:
        return units
    # Uneven factors lead away from a state at which the rates balance.
    aside = rho * (1 + 0.1 * np.sqrt(np.arange(1, len(rho) + 1)))
    for absent in np.flatnonzero(rho == 0):
        # Each power of ten is tried, for the first that changes some rate by a tenth.
        trials = np.repeat(aside[:, None], 82, axis=1)
        trials[absent, 1:] = units[absent] * np.logspace(-40, 40, 81)
        rates = reaction(trials, 0.0)
        matters = (np.abs(rates - rates[:, :1]) > 0.1 * np.abs(rates[:, :1])) & (rates[:, :1] != 0)
        if matters.any():
            units[absent] = trials[absent, matters.any(axis=0).argmax()]
    return units


def span(columns: Array) -> Array:
    """Return an orthonormal basis, as columns, of the span of columns of any sizes."""
    sizes = np.abs(columns).max(axis=0)
    kept = np.isfinite(sizes) & (sizes > 0)
    basis, weights, _ = np.linalg.svd(columns[:, kept] / sizes[kept], full_matrices=False)
    basis = basis[:, weights > 1e-10 * weights.max(initial=0)]
    return np.eye(len(basis)) if basis.shape[1] == len(basis) else basis


def reaction_directions(reaction: InUnits, rho: Array) -> Array:
    """Return a basis [species, direction] of the changes that a reaction can make.

    It spans the rates at random densities round `rho`. What lies across it is conserved.
    """
    factors = np.exp(np.random.default_rng(0).normal(0, 2, (len(rho), 64)))
    around = _sizes(rho)[:, None] * factors
    return span(reaction(np.c_[around, around.mean(axis=1)], 0.0))


def steady_state(spec: Spec, reaction: InUnits, start: Array, may_circle: bool) -> Array:
    """Return the steady state that dρ/dt = R(ρ) reaches from `start`, or raise InputError.

    The path is followed, since Newton's method alone may find a state that is never reached.

    If it `may_circle`, the state at the centre of a lasting oscillation is taken too.
    """
    from scipy.integrate import LSODA

    floor = np.array([-np.inf if one.is_signed else 0 for one in spec.species])

    def rate(t: float, rho: Array) -> Array:
        return reaction(np.maximum(rho, floor)[:, None], t)[:, 0]

    def describe(rho: Array) -> str:
        return spec.describe_densities(rho * reaction.units)

    def refusal(cause: str) -> InputError:
        origin = f"from the mean densities ({describe(start)})"
        message = f"there is no uniform steady state: {origin} {cause}"
        return spec.error(spec.key_of(Reaction), message)

    directions, size = reaction_directions(reaction, start), np.abs(start).max() or 1.0
    tolerance = 1e-14 * _sizes(start)
    solver = LSODA(rate, 0, start, 1e30, rtol=1e-10, atol=tolerance)
    path, peak = [start], np.abs(start)
    for step in range(MOST_STEPS):
        rho = path[-1]
        peak = np.maximum(peak, np.abs(rho))
        if peak.max() > 1e60 * size:
            raise refusal("the reaction grows without limit")
        if not np.isfinite(rate(0, rho)).all():
            raise refusal(f"the reaction is not finite at {describe(rho)}")
        if (below := rho < floor - 1e-9 * peak - 1e3 * tolerance).any():
            raise refusal(f"the reaction takes {spec.species[below.argmax()].name} below zero")
        ended = solver.status != "running"
        if ended or step % 10 == 0:
            root = _root_near(reaction, directions, rho, peak, _NEAR, floor)
            # A path may linger by a state that repels it, while a rare species multiplies.
            if root is not None and (
                np.allclose(root, rho, rtol=_NEAR, atol=0) or _growth(reaction, root, rho) <= 0
            ):
                return root
        if ended:
            break
        solver.step()
        path.append(solver.y.copy())
    earlier, later = np.array_split(np.array(path), 4)[2:]
    never_falls = np.diff(later, axis=0).min(axis=0, initial=0) >= 0
    if never_falls[later[-1] > earlier[-1]].all() and (later[-1] >= peak).any():
        raise refusal("the reaction grows without limit")
    centre = _root_near(reaction, directions, later.mean(axis=0), peak, math.inf, floor)
    if centre is None or (centre == floor).any():
        raise refusal("the reaction does not come to rest")
    # An oscillation is dying out if it has lost 2% of its range within a quarter of the steps.
    narrows = (np.ptp(later, axis=0) <= 0.98 * np.ptp(earlier, axis=0)).all()
    if may_circle or (narrows and _growth(reaction, centre, path[-1]) < 0):
        return centre
    raise refusal(
        f"the reaction keeps oscillating round {describe(centre)}; "
        "to examine that state, start exactly on it"
    )


def _slopes(reaction: InUnits, rho: Array) -> Array:
    return np.nan_to_num(reaction.derivatives(rho[:, None], 0.0)[..., 0], posinf=0, neginf=0)


def _growth(reaction: InUnits, root: Array, rho: Array) -> float:
    """Return the growth rate at `root` of a uniform change to the species present in `rho`."""
    sizes = np.abs(rho[rho != 0])
    slopes = _slopes(reaction, root)[np.ix_(rho != 0, rho != 0)] * sizes / sizes[:, None]
    growth = np.linalg.eigvals(slopes).real.max(initial=-np.inf)
    return float(growth) if abs(growth) > 1e-12 * np.abs(slopes).max(initial=0) else 0.0


def _root_near(
    reaction: InUnits, directions: Array, rho: Array, peak: Array, reach: float, floor: Array
) -> Array | None:
    """Return a zero of the reaction near `rho` by Newton's method, or None if there is none.

    It keeps what is conserved, and strays by at most the share `reach` of `peak`.
    """
    root, scale = np.maximum(rho, floor), np.where(peak > 0, peak, 1e-6 * peak.max())
    directions = span(directions / scale[:, None])  # in units of `scale`, as the solve is
    for _ in range(100):
        rate, slopes = reaction(root[:, None], 0.0)[:, 0], _slopes(reaction, root)
        if not np.isfinite(rate).all():
            return None
        if not rate.any():
            break
        matrix = (slopes * scale / scale[:, None]) @ directions
        step = scale * (directions @ np.linalg.lstsq(matrix, -rate / scale, rcond=1e-14)[0])
        root = np.maximum(root + step, floor)
        if (np.abs(root - rho) > reach * scale).any():
            return None
        if (np.abs(step) <= 1e-15 * scale).all():
            break
    # Each rate must be round-off beside the terms that it is the balance of.
    if (np.abs(rate) > 1e-12 * np.abs(slopes) @ scale).any():
        return None
    return np.where(np.abs(root) > 1e-13 * scale, root, 0)
