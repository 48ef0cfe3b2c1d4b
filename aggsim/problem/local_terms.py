"""The terms that act on the spot: pressure, mobility and reaction, and the checks of their data."""

import numpy as np

from aggsim.engine.terms import Term
from aggsim.engine.terms.mobility import Mobility
from aggsim.engine.terms.pressure import Pressure
from aggsim.engine.terms.reaction import Reaction
from aggsim.grid import Array, Grid
from aggsim.problem.laws import Law
from aggsim.spec.checked import Spec

_AT_ZERO = {
    "pressure": "; log(rho) is `diffusion`",
    "reaction": "; give its limit there, as in where(rho > 0, rho*log(rho), 0)",
}


def load_laws(spec: Spec, grid: Grid, as_uniform: bool = False) -> dict[str, Law]:
    """Put each law that the experiment uses on the grid, by its key.

    Laws that are known to be the same everywhere can be taken `as_uniform`, on any grid.
    """
    laws, names = {}, [one.name for one in spec.species]
    for name in filter(spec.uses, ("pressure", "mobility", "reaction")):
        absent = "1" if name == "mobility" else "0"
        formulas = [spec.law(one, name, getattr(one.keys, name) or absent) for one in spec.species]
        if as_uniform:
            formulas = [one.at(**dict.fromkeys(spec.space, 1.0)) for one in formulas]
        laws[name] = Law(formulas, names, grid, spec.keys.final_time, spec.keys.scheme != "paper")
    return laws


def build_local_terms(spec: Spec, grid: Grid, laws: dict[str, Law]) -> list[Term]:
    """Make the engine's terms from the laws."""
    terms: list[Term] = []
    if law := laws.get("pressure"):
        terms.append(Pressure(law))
    if law := laws.get("mobility"):
        terms.append(Mobility(law))
    if law := laws.get("reaction"):
        probe = law.probe if law.depends_on_time else None
        terms.append(Reaction(law, probe, min(grid.spacing), max(grid.lengths)))
    return terms


def check_laws(spec: Spec, laws: dict[str, Law], rho: Array) -> None:
    """On the initial data, and for pressure and mobility also where there is no mass."""
    for name, law in laws.items():
        for densities in (rho, 0 * rho)[: 1 if name == "reaction" else 2]:
            values = law(densities, 0.0)
            faults = {"it is not finite": ~np.isfinite(values)}
            if name == "mobility":
                faults["the data lie above its cap: it is negative"] = values < -1e-9
            for fault, wrong in faults.items():
                if wrong.any():
                    index, *cell = np.argwhere(wrong)[0]
                    where = describe_densities(spec, densities[:, *cell])
                    hint = "" if densities[:, *cell].all() else _AT_ZERO.get(name, "")
                    raise spec.error(spec.species[index].key(name), f"{fault} at {where}{hint}")
        if name == "mobility" and len(rho) > 1:
            _require_moving_fronts(spec, law, rho)


def _require_moving_fronts(spec: Spec, mobility: Law, rho: Array) -> None:
    """Where species meet, flows take ψ from the receiving cell, and none enters an empty one."""
    moves = mobility(rho, 0.0) > 0
    for index, one in enumerate(spec.species):
        fills_space = one.diffuses and one.keys.diffusion and one.keys.diffusion.exponent == 1
        if fills_space or rho[index].min() >= 0.01 * rho[index].max():
            continue
        without = rho.copy()
        without[index] = 0
        is_empty = rho[index] < 0.01 * rho[index].max()
        is_shut = mobility(without, 0.0)[index] <= 0
        if (moves[index] & is_shut).any() and is_shut[is_empty].any():
            raise spec.error(
                one.key("mobility"),
                f"it is 0 where {one.name} is, and the scheme cannot move a front into empty "
                "space then; add linear diffusion",
            )


def describe_densities(spec: Spec, densities: Array) -> str:
    pairs = zip(spec.species, densities, strict=True)
    return ", ".join(f"{one.name} = {density:.4g}" for one, density in pairs)
