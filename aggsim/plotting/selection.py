"""The choice of the snapshots and species that are drawn, and the label of each result."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from aggsim.errors import InputError
from aggsim.names import TOTAL
from aggsim.storage.result import Result
from aggsim.storage.resuming import differing_keys


class PlotSeries(NamedTuple):
    """One result, its label in a legend, and the indices of its snapshots that are drawn."""

    result: Result
    label: str
    indices: list[int]


def is_steady_state(result: Result) -> bool:
    """Whether a result is one steady state, which has no time and no history."""
    return result.stop_reason == "steady" and len(result.t) == 1 and result.t[0] == 0


def is_over_time(kind: str, result: Result) -> bool:
    """Whether a kind of plot has x across and time upwards. Particles on a line show as paths."""
    return kind == "spacetime" or (kind == "particles" and result.mesh.dimension == 1)


def is_drawn_as_particles(kind: str, result: Result) -> bool:
    """Whether a result is drawn by its particles. One without any shows its density beside them."""
    return kind == "particles" and result.has_particles


def time_label(result: Result, index: int) -> str:
    """Return a snapshot's time as text for a title or a legend."""
    return "steady state" if is_steady_state(result) else f"t = {result.t[index]:.4g}"


def select_snapshots(
    results: Sequence[Result], times: Sequence[float], count: int
) -> list[PlotSeries]:
    """Pick the same times of every result: those asked for, or else `count` well-spread ones."""
    if times:
        picked = [[result.index_at(time) for time in times] for result in results]
    else:
        # A steady state holds at every time, so the runs beside it choose.
        runs = [result for result in results if not is_steady_state(result)] or results
        times = _representative_times(min(runs, key=lambda result: result.t[-1]), count)
        picked = [[int(np.abs(result.t - t).argmin()) for t in times] for result in results]
        for result, indices in zip(results, picked, strict=True):
            if len(set(indices)) < len(indices) <= len(result.t):
                # It has no snapshots near those times, so it shows its own.
                indices[:] = map(result.index_at, _representative_times(result, len(indices)))
    return list(map(PlotSeries, results, result_labels(results), picked))


def shown_species(results: Sequence[Result], species: str | None) -> list[str]:
    """Return the names of the species that are drawn, each in a colour of its own.

    There are none if the total is asked for, or if one of the results has no species.
    """
    if species is not None:
        for result in results:
            result.require_species(species)
    if species == TOTAL or not all(result.species_names for result in results):
        return []
    names = dict.fromkeys(name for result in results for name in result.species_names)
    return [name for name in names if species in (None, name)]


def species_to_draw(result: Result, shown: Iterable[str]) -> list[str]:
    """Return those of the species `shown` that this result has, or else the total's name."""
    return [name for name in shown if name in result.species_names] or [TOTAL]


def _representative_times(result: Result, count: int) -> list[float]:
    """Return up to `count` times of snapshots, which end with the last.

    They are spread evenly over time and the change of energy together, so fast phases are seen.
    """
    if count == 1 or len(result.t) <= count:
        return list(result.t[-count:])
    energy = np.interp(result.t, result.history["t"], result.history["energy"])
    change = np.append(0, np.abs(np.diff(energy)).cumsum())
    progress = result.t / result.t[-1] + (change / change[-1] if change[-1] > 0 else 0)
    chosen = [0]
    for left in range(count - 1, 0, -1):
        goal = progress[chosen[-1]] + (progress[-1] - progress[chosen[-1]]) / left
        nearest = int(np.abs(progress - goal).argmin())
        chosen.append(min(max(nearest, chosen[-1] + 1), len(progress) - left))
    return list(result.t[chosen])


def result_labels(results: Sequence[Result]) -> list[str]:
    """Return a label for each result: the keys that differ, or else its title or file name."""
    if len(results) == 1:
        return [""]
    counts = [(result.spec.get("agents") or {}).get("count") for result in results]
    if None in counts and len(set(counts)) == len(counts):
        return [f"{count} agents" if count else "the equation" for count in counts]
    found = {
        key: [_describe_setting(key, value) for value in values]
        for key, values in differing_keys([result.spec for result in results]).items()
        if not key.startswith("output")
    }
    # The axes show the domain and the time, and the default cfl follows the integrator.
    evident = ["grid.domain", "final_time"] + (["cfl"] if "integrator" in found else [])
    # A scheme stands for all the keys that it sets.
    subsets = [found.keys() & {"scheme"}, found.keys() - evident, found.keys()]
    tables = [[found[key] for key in found if key in keys] for keys in subsets]
    choices = [list(map(", ".join, zip(*table, strict=True))) for table in tables if table]
    choices.append([result.title for result in results])
    choices.append([result.path.name if result.path else "" for result in results])
    # The first choice that distinguishes all the results, and is short enough for a legend.
    usable = (row for row in choices if len(set(row)) == len(row) and max(map(len, row)) <= 70)
    return next(usable, [result.name for result in results])


def _describe_setting(key: str, value: object) -> str:
    """Return "key = value" in a short form."""
    text = "none" if value is None else f"{value:g}" if isinstance(value, float) else value
    return f"{key.removeprefix('parameters.').removeprefix('grid.')} = {text}"


def common_title(results: Sequence[Result]) -> str:
    """Return the results' different titles, joined into one."""
    return " · ".join(dict.fromkeys(result.title for result in results))


def common_dimension(results: Sequence[Result]) -> int:
    """Return the dimension of the results, or raise an InputError if they differ in it."""
    first = results[0]
    for other in results:
        if other.mesh.dimension != first.mesh.dimension:
            raise InputError(
                f"{first.name} is {first.mesh.dimension}D and {other.name} is "
                f"{other.mesh.dimension}D; only energy, diagnostics and measures can compare them"
            )
    return first.mesh.dimension
