"""The equation for a small ripple e^(ik·x) on the uniform state: dδρ/dt = M(k) δρ, with

M_st = −|k|²·[ρ_s ψ_s (Ŵ_st + ∂P_s/∂ρ_t) + Φ′_s δ_st] − i k·u_s ∂(ρ_s ψ_s)/∂ρ_t + ∂R_s/∂ρ_t.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.engine.terms.diffusion import Diffusion
from aggsim.grid import Array, Grid, mesh
from aggsim.problem.kernels import build_kernel
from aggsim.problem.local_terms import describe_densities, load_laws
from aggsim.problem.pitfalls import warn_of_other_equation
from aggsim.problem.potential import Felt, load_potentials
from aggsim.problem.roughness import roughness_of_potential
from aggsim.spec.checked import Spec
from aggsim.spec.document import Key
from aggsim.spec.formula import Formula
from aggsim.spec.formula.operations import Operation
from aggsim.studies.uniform_state import (
    InUnits,
    mean_densities,
    natural_units,
    reaction_directions,
    steady_state,
)

_NO_STATE = "so there is no uniform steady state"


class Linearisation:
    """Raises InputError if the model has no uniform state, or no derivative at it.

    Each species is measured in a unit of its own, which changes no rate. If the state `may_circle`,
    the reaction need not come to rest there, but may oscillate round it.
    """

    def __init__(self, spec: Spec, may_circle: bool = False) -> None:
        self.spec, count = spec, len(spec.species)
        self.drift = np.array([_drift(spec, index) for index in range(count)])  # [species, axis]
        _require_same_everywhere(spec)
        self.potentials, self.is_rough = _potentials(spec)
        self.state = mean_densities(spec)
        self.reaction, self.reaction_directions = np.zeros((count, count)), np.zeros((count, 0))
        given = load_laws(spec, Grid(((0.5, 1.5),), (1,)), as_uniform=True)
        self.units = natural_units(self.state, given.get("reaction"))
        if "reaction" in given:
            first = InUnits(given["reaction"], self.units, is_rate=True)
            self.state = self.units * steady_state(spec, first, self.state / self.units, may_circle)
            self.units = np.where(self.state > 0, self.state, self.units)
        laws = {name: InUnits(law, self.units, name == "reaction") for name, law in given.items()}
        rho = self.state / self.units
        if law := laws.get("reaction"):
            self.reaction = self._slopes("reaction", law, np.ones(count))
            self.reaction_directions = reaction_directions(law, rho)

        self.moving, self.carried = rho, np.eye(count)  # ρψ, and its slopes
        if law := laws.get("mobility"):
            mobility = law(rho[:, None], 0.0)[:, 0]
            if (wrong := ~(np.isfinite(mobility) & (mobility >= -1e-9))).any():
                cause = f"it is {mobility[wrong][0]:.3g} at the uniform state ({self.describe()})"
                key = spec.species[wrong.argmax()].key("mobility")
                raise spec.error(key, f"{cause}, which lies above its cap")
            mobility = np.where(mobility > 1e-14, mobility, 0)
            self.moving = rho * mobility
            drifting = rho * self.drift.any(axis=1)
            self.carried = np.diag(mobility) + self._slopes("mobility", law, drifting)

        self.spreading = np.diag(_diffusivities(spec, self.state))
        if law := laws.get("pressure"):
            self.spreading = self.spreading + self._slopes("pressure", law, self.moving)
        if spec.keys.nonlinearity is not None:
            at_rest, slope = _response(spec, spec.keys.nonlinearity)
            self.drift, self.moving = self.drift - at_rest, self.moving * slope
        for axis, (wraps, speeds) in enumerate(zip(spec.grid.wraps, self.drift.T, strict=True)):
            if speeds.any() and not wraps:
                key = spec.species[(speeds != 0).argmax()].key("drift")
                cause = f"it piles mass up against a wall in {'xyz'[axis]}, {_NO_STATE}"
                raise spec.error(("nonlinearity",) if spec.keys.nonlinearity else key, cause)

    def describe(self) -> str:
        return describe_densities(self.spec, self.state)

    def matrices(self, k: Array, transforms: Array) -> NDArray[Any]:
        """M for wave vectors [mode, axis] and Ŵ [mode, species, species]."""
        transport = self.moving[:, None] * transforms + self.spreading
        matrices: NDArray[Any] = self.reaction - (k * k).sum(axis=1)[:, None, None] * transport
        if self.drift.any():
            matrices = matrices - 1j * (k @ self.drift.T)[..., None] * self.carried
        return matrices

    def _slopes(self, name: str, law: InUnits, weights: Array) -> Array:
        """Each species' row times its weight."""

        def at(rho: Array) -> Array:
            slopes = weights[:, None] * law.slopes(rho[:, None], 0.0)[..., 0]
            return np.where(weights[:, None] == 0, 0, slopes)

        # An absent species can only increase, so its slopes are those just above 0.
        rho, nudge = self.state / self.units, 1e-9 * np.sqrt(np.arange(1, len(weights) + 1))
        slopes = at(rho + 1e-100)
        sides = at(rho * (1 + nudge) + 1e-50) - at(rho * (1 - nudge) + 1e-100)
        usual = np.abs(np.nan_to_num(at(1.1 * rho + 0.01 * (rho.max() or 1)), posinf=0, neginf=0))
        if (wrong := ~(np.abs(sides) <= 1e-4 * (np.abs(slopes) + usual)).all(axis=1)).any():
            raise self.spec.error(
                self.spec.species[wrong.argmax()].key(name),
                f"it has a corner or an infinite slope at the uniform state ({self.describe()}), "
                "so small ripples have no growth rate",
            )
        return np.where(np.abs(slopes) > 1e-14 * usual, slopes, 0)


def _variables(formula: Formula) -> set[str]:
    """Without those that a factor of 0 switches off."""

    def apply(step: Operation, arguments: list[Any]) -> Any:
        names = [one for one in arguments if isinstance(one, set)]
        if not names:
            return step.value(*arguments)
        zero = [not isinstance(one, set) and one == 0 for one in arguments]
        if (step.value is np.multiply and any(zero)) or (step.value is np.divide and zero[0]):
            return np.float64(0)
        return set().union(*names)

    alone: dict[str, Any] = {name: {name} for name in formula.variables}
    found = formula.fold(lambda number: number, alone, apply)
    return found if isinstance(found, set) else set()


def _require_fixed(spec: Spec, key: Key, formula: Formula, forbidden: list[str]) -> None:
    if found := _variables(formula) & set(forbidden):
        what = "position" if found - {"t"} else "time"
        cause = f"it depends on {what} ({', '.join(sorted(found))})"
        if key[-1] == "drift" or found == {"t"}:
            raise spec.error(key, f"{cause}, so no uniform state has ripples with fixed rates")
        raise spec.error(key, f"{cause}, {_NO_STATE}")


def _require_same_everywhere(spec: Spec) -> None:
    for one in spec.species:
        if text := one.keys.confinement:
            key = one.key("confinement")
            _require_fixed(spec, key, spec.formula(key, text, [*spec.space, "t"]), spec.space)
        for name in one.keys.given("reaction", "pressure", "mobility"):
            formula = spec.law(one, name, getattr(one.keys, name))
            _require_fixed(spec, one.key(name), formula, [*spec.space, "t"])


def _drift(spec: Spec, index: int) -> list[float]:
    one, variables, speeds = spec.species[index], [*spec.space, "t"], []
    for text in one.keys.drift or ["0"] * spec.dimension:
        formula = spec.formula(one.key("drift"), text, variables)
        _require_fixed(spec, one.key("drift"), formula, variables)
        speeds.append(float(formula.value_at(dict.fromkeys(variables, np.float64(1)))))
    if not np.isfinite(speeds).all():
        raise spec.error(one.key("drift"), "it is not finite")
    return speeds


def _potentials(spec: Spec) -> tuple[list[Felt], bool]:
    """Those that act, and whether any jumps or is more singular than Newton's."""
    grid = dataclasses.replace(spec.grid, cells=(16,) * spec.dimension)
    acting, is_rough = [], False
    for felt in load_potentials(spec, spec.grid):
        roughness = roughness_of_potential(felt.potential, grid)
        kernel = build_kernel(spec, felt, grid, roughness)  # refuses what a run would refuse
        if all(grid.wraps):
            acting.append(felt)
            warn_of_other_equation(spec, felt.key, felt.potential)
            is_rough |= roughness.jump is not None or roughness.is_singular(spec.dimension)
        elif kernel.acts() or _varies(felt, grid.lengths):
            raise spec.error(
                felt.key,
                f"beside a wall it pulls or pushes from one side only, {_NO_STATE}; "
                "set `grid.boundary: periodic`",
            )
    return acting, is_rough


def _varies(felt: Felt, lengths: tuple[float, ...]) -> bool:
    """Even if only at a jump, or within a short range."""
    return bool(np.ptp(felt.potential(*mesh([np.geomspace(1e-9, 0.9, 40) * n for n in lengths]))))


def _diffusivities(spec: Spec, rho: Array) -> list[float]:
    return [
        float(Diffusion(index, keys.coefficient, keys.exponent, (), (), ()).diffusivity(rho)[index])
        if (keys := one.keys.diffusion)
        else 0.0
        for index, one in enumerate(spec.species)
    ]


def _response(spec: Spec, text: str) -> tuple[float, float]:
    """a(0) and a′(0), as a uniform state exerts no force."""
    formula, u = spec.formula(("nonlinearity",), text, ["u"]), np.array([-1e-9, 0, 1e-9, 1e-2])
    values, slopes = formula.slopes_at({"u": u}, "u")
    values, slope = values + 0 * u, slopes.get("u", 0) + 0 * u
    allowed = 1e-3 * (abs(slope[1]) + abs(values[3] - values[1]) / u[3])
    jump = abs(values[2] - values[0] - 2e-9 * slope[1]) - 1e-14 * abs(values[1])
    if not (np.isfinite(allowed) and np.ptp(slope[:3]) <= allowed and jump <= 2e-9 * allowed):
        cause = "it has no slope at u = 0, so small ripples have no growth rate"
        raise spec.error(("nonlinearity",), cause)
    return float(values[1]), float(slope[1])
