"""Whether a run had come to rest when it ended."""

import itertools

import numpy as np

from aggsim.arrays import Array
from aggsim.distances.change import SETTLED, share_moved, share_of_change
from aggsim.names import SIZE
from aggsim.storage.result import Result

# In place of SETTLED for a change that gathers pace: only one this small is taken for round-off.
_ROUND_OFF = 1e-8


def is_steady(result: Result) -> bool:
    """Whether a finished run had come to rest, with each species judged on its own scale."""
    if result.stop_reason == "steady" or result.spec.get("stop_when_steady"):
        return result.stop_reason == "steady"
    if result.verdict.still_driven or not result.steps:
        return False
    has_late_snapshots = len(result.t) > 1 and result.t[-2] >= result.t[-1] / 2
    with np.errstate(all="ignore"):
        paces = _paces_of_snapshots(result) if has_late_snapshots else _paces_of_history(result)
    # However small, a change that gathers pace is an instability.
    grows = len(paces) > 1 and bool((paces[1:] > 1.001 * paces[:-1]).all())
    return bool(paces[-1] * result.t[-1] < (_ROUND_OFF if grows else SETTLED))


def column_suffixes(result: Result) -> list[str]:
    """Return the suffix of each species' columns in the history."""
    return [f"_{name}" for name in result.species_names] or [""]


def _size_columns(result: Result) -> list[str]:
    """Return the column of each species' mass in the history; of ∫|ρ| for a signed one."""
    pairs = zip(column_suffixes(result), result.signed.values(), strict=True)
    return [(SIZE if is_signed else "mass") + suffix for suffix, is_signed in pairs]


def _paces_of_snapshots(result: Result) -> Array:
    """Return the relative change in unit time between each two of the last four snapshots."""
    last = range(len(result.t))[-4:]
    states = [result.densities(index) for index in last]
    names = _size_columns(result)
    largest = np.max([[part[name].max() for name in names] for part in result.history_parts()], 0)
    sums = largest / result.mesh.cell_volume
    moved = [share_of_change(*pair, sums) for pair in itertools.pairwise(states)]
    if result.has_particles:
        pairs = itertools.pairwise(map(result.particle_state, last))
        moved = np.maximum(moved, [share_moved(*pair, result.mesh) for pair in pairs]).tolist()
    return np.asarray(moved / np.diff(result.t[last]))


def _paces_of_history(result: Result) -> Array:
    """Return the fastest relative change of a peak or moment, in each of the last three tenths."""
    history, t = result.history, result.history["t"]
    rows = [len(t) - 1]
    while len(rows) < 4 and rows[0] > 0:  # a step may be longer than a tenth
        rows.insert(0, max(0, int(np.searchsorted(t, t[rows[0]] - t[-1] / 10)) - 1))
    ways = []
    for suffix, size in zip(column_suffixes(result), _size_columns(result), strict=True):
        mass = history[size]
        # As in `share_of_change`, a species that only falls counts by what is left of it.
        is_falling = (np.diff(mass[rows[0] :]) <= 0).all()
        weight = mass[-1] / max(mass.max(), 1e-300) if is_falling else 1
        columns = [
            history[name + suffix] / max(history[name + suffix][-1], 1e-300)
            for name in ("mass", "max_density", "second_moment")
        ]
        centres = np.nan_to_num(history[f"center_of_mass{suffix}"].T)
        columns += list(centres / max(result.mesh.lengths))
        if size.startswith(SIZE):  # The moments of a signed species may all be 0.
            extremes = np.array([history[f"{end}_density{suffix}"] for end in ("min", "max")])
            peak = max(np.abs(extremes[:, -1]).max(), 1e-300)
            reach = max(abs(end) for ends in result.mesh.domain for end in ends)
            moment = history[f"second_moment{suffix}"] / reach**2
            columns = [*(np.array([mass, moment]) / max(mass[-1], 1e-300)), *(extremes / peak)]
        ways += [np.abs(np.diff(column[rows[0] :])).cumsum() * weight for column in columns]
    moved = np.diff([np.append(0, way)[np.subtract(rows, rows[0])] for way in ways])
    return np.asarray(moved.max(axis=0) / np.diff(t[rows]))
