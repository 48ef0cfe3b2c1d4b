"""The uniform state of a model: the mean densities, or where its reaction takes them."""

import math
from collections.abc import Sequence

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.normal_form import Coefficient, Reaction, Term
from aggsim.errors import InputError
from aggsim.problem.initial.densities import initial_densities
from aggsim.studies.newton import Correction, Newton, NewtonFailure
from aggsim.studies.stability.nonlocal_terms import UniformFields

# The reaction is integrated for so many steps, after which it is taken not to come to rest.
MAX_KINETICS_STEPS = 4000
# A trajectory has reached a steady state when it is within this fraction of each density.
ARRIVAL_RTOL = 1e-8


def initial_masses(spec: Spec) -> Array:
    """Return each species' ∫ρ at t = 0."""
    masses = [one.keys.mass for one in spec.species]
    if all(isinstance(mass, float) for mass in masses):
        return np.array(masses)
    rho, norms = initial_densities(spec, spec.mesh)
    integrals = spec.mesh.integrate(rho)
    # The integral of a signed species may be 0 but for round-off.
    integrals[np.abs(integrals) <= 1e-8 * np.array(norms)] = 0
    return np.where(spec.mixture().is_density, norms, integrals)


def column_space(columns: Array) -> Array:
    """Return an orthonormal basis, as columns, of the span of columns of any magnitudes."""
    norms = np.abs(columns).max(axis=0)
    kept = np.isfinite(norms) & (norms > 0)
    basis, weights, _ = np.linalg.svd(columns[:, kept] / norms[kept], full_matrices=False)
    basis = basis[:, weights > 1e-10 * weights.max(initial=0)]
    return np.eye(len(basis)) if basis.shape[1] == len(basis) else basis


def _scales(rho: Array) -> Array:
    """Return each |ρ|, or the largest for a species that is absent."""
    return np.where(rho != 0, np.abs(rho), np.abs(rho).max() or 1.0)


class Kinetics:
    """The ODE dρ/dt = R(ρ) of uniform densities. Its methods take and return them in `units`."""

    def __init__(self, terms: Sequence[Term], fields: UniformFields, rho: Array) -> None:
        """Take as units the densities `rho`; for an absent species, one that changes the rates."""
        self.sources = [source for term in terms if (source := term.source())]
        self._fields, self.units, units = fields, np.ones(len(rho)), _scales(rho)
        # Unequal factors lead away from a state at which the rates balance.
        aside = rho * (1 + 0.1 * np.sqrt(np.arange(1, len(rho) + 1)))
        for absent in np.flatnonzero(rho == 0):
            # Each power of ten is tried, for the first that changes some rate by a tenth.
            trials = np.repeat(aside[:, None], 82, axis=1)
            trials[absent, 1:] = units[absent] * np.logspace(-40, 40, 81)
            rates = self.rate(trials)
            first = rates[:, :1]
            if (matters := (np.abs(rates - first) > 0.1 * np.abs(first)) & (first != 0)).any():
                units[absent] = trials[absent, matters.any(axis=0).argmax()]
        self.units = units

    def rate(self, rho: Array) -> Array:
        """Return R for densities by [species] or by [species, sample]."""
        units = self.units if rho.ndim == 1 else self.units[:, None]
        state, total = self._fields.states_of(rho * units), np.zeros(rho.shape)
        for source in self.sources:
            total += source(state, 0.0).reshape(rho.shape)
        return total / units

    def jacobian(self, rho: Array) -> Array:
        """Return ∂R/∂ρ with the fields following ρ, and with 0 for a slope that is not finite."""
        state = self._fields.states_of(rho * self.units)

        def slopes(coefficient: Coefficient) -> Array:
            found = coefficient.derivatives(state, 0.0, True).reshape(-1, len(state))
            return np.where(np.isfinite(found), found, 0)

        total = sum(map(slopes, self.sources), np.zeros((len(rho), len(state))))
        if self._fields.keys:
            total = self._fields.eliminate(total, slopes(self._fields.operands))
        return np.asarray(total * self.units / self.units[:, None])

    def is_at_rest(self, rho: Array, scales: Array) -> bool:
        """Whether each rate is round-off beside the terms that it is the balance of."""
        return bool((np.abs(self.rate(rho)) <= 1e-12 * np.abs(self.jacobian(rho)) @ scales).all())

    def stoichiometric_basis(self, rho: Array) -> Array:
        """Return a basis [species, direction] of the changes that the reaction can make.

        It spans the rates at random densities round `rho`. What is orthogonal to it is conserved.
        """
        factors = np.exp(np.random.default_rng(0).normal(0, 2, (len(rho), 64)))
        around = _scales(rho)[:, None] * factors
        return column_space(self.rate(np.c_[around, around.mean(axis=1)]))

    def growth_rate(self, root: Array, rho: Array) -> float:
        """Return the growth rate at `root` of a perturbation of the species present in `rho`."""
        scales = np.abs(rho[rho != 0])
        slopes = self.jacobian(root)[np.ix_(rho != 0, rho != 0)] * scales / scales[:, None]
        growth = np.linalg.eigvals(slopes).real.max(initial=-np.inf)
        return float(growth) if abs(growth) > 1e-12 * np.abs(slopes).max(initial=0) else 0.0


def steady_state(spec: Spec, kinetics: Kinetics, means: Array, allow_oscillation: bool) -> Array:
    """Return the steady state that the kinetics reach from the `means`, or raise InputError.

    The ODE is integrated, since Newton's method alone may find a state that is never reached. With
    `allow_oscillation`, the state at the centre of a lasting oscillation is accepted too.
    """
    if not kinetics.sources:
        return means
    from scipy.integrate import LSODA

    species, units, start = spec.mixture(), kinetics.units, means / kinetics.units
    directions, atol = kinetics.stoichiometric_basis(start), 1e-14 * _scales(start)

    def rate(t: float, rho: Array) -> Array:
        return kinetics.rate(np.maximum(rho, species.lower_bounds))

    def refusal(cause: str) -> InputError:
        origin = f"from the mean densities ({spec.describe_densities(means)})"
        message = f"there is no uniform steady state: {origin} the reaction {cause}"
        return spec.error(spec.key_of(Reaction), message)

    def root_near(rho: Array, radius: float) -> Array | None:
        """Return a zero of R within `radius` times the peaks, with the same conserved sums."""
        scales = np.where(peak > 0, peak, 1e-6 * peak.max() or 1.0)
        basis = column_space(directions / scales[:, None])

        def correction(root: Array) -> Correction | None:
            residual, slopes = kinetics.rate(root), kinetics.jacobian(root) * scales
            if (np.abs(residual) <= 1e-15 * np.abs(slopes).sum(axis=1)).all():
                return None
            matrix = slopes / scales[:, None] @ basis
            change = basis @ np.linalg.lstsq(matrix, -residual / scales, rcond=1e-14)[0]
            if not (np.abs(species.clip(root + scales * change, 0) - rho) <= radius * scales).all():
                raise NewtonFailure("there is no root nearby")
            return Correction(scales * change, np.abs(change).max())

        # At a multiple root the iteration converges only linearly.
        newton = Newton(tolerance=1e-15, max_iterations=100, max_increases=100)
        try:
            root = newton.solve(correction, rho, lambda one: species.clip(one, 0))
        except NewtonFailure:
            return None
        root = np.where(np.abs(root) > 1e-13 * scales, root, 0)
        return root if kinetics.is_at_rest(root, scales) else None

    solver = LSODA(rate, 0, start, 1e30, rtol=1e-10, atol=atol)
    path, peak = [start], np.abs(start)
    for step in range(MAX_KINETICS_STEPS):
        rho = path[-1]
        peak = np.maximum(peak, np.abs(rho))
        if peak.max() > 1e60:
            raise refusal("grows without limit")
        ended = solver.status != "running"
        is_checked = ended or step % 10 == 0 or not np.isfinite(rho).all()
        if is_checked and not np.isfinite(rate(0, rho)).all():
            raise refusal(f"is not finite at {spec.describe_densities(rho * units)}")
        if (below := rho < species.lower_bounds - 1e-9 * peak - 1e3 * atol).any():
            raise refusal(f"takes {species[below.argmax()].name} below zero")
        root = root_near(rho, ARRIVAL_RTOL) if is_checked else None
        # A trajectory may linger by a state that repels it, while a rare species multiplies.
        if root is not None and (
            np.allclose(root, rho, ARRIVAL_RTOL, atol=0) or kinetics.growth_rate(root, rho) <= 0
        ):
            return root * units
        if ended:
            break
        solver.step()
        path.append(solver.y.copy())
    earlier, later = np.array_split(np.array(path), 4)[2:]
    never_falls = np.diff(later, axis=0).min(axis=0, initial=0) >= 0
    if never_falls[later[-1] > earlier[-1]].all() and (later[-1] >= peak).any():
        raise refusal("grows without limit")
    centre = root_near(later.mean(axis=0), math.inf)
    if centre is None or (centre == species.lower_bounds).any():
        raise refusal("does not come to rest")
    # An oscillation is dying out if it has lost 2% of its range within a quarter of the steps.
    narrows = (np.ptp(later, axis=0) <= 0.98 * np.ptp(earlier, axis=0)).all()
    if allow_oscillation or (narrows and kinetics.growth_rate(centre, path[-1]) < 0):
        return centre * units
    place = spec.describe_densities(centre * units)
    raise refusal(f"keeps oscillating round {place}; to examine that state, start exactly on it")
