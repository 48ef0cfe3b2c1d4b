"""Whether a run had come to rest when it ended."""

import itertools

import numpy as np

from aggsim.arrays import Array
from aggsim.distances.change import STEADY_TOLERANCE, relative_change, relative_displacement
from aggsim.storage.result import Result

# The bound that replaces SETTLED for a change that accelerates: only round-off is this small.
_MAX_ACCELERATING_CHANGE = 1e-8


def is_steady(result: Result) -> bool:
    """Whether a finished run had come to rest, with each species measured on its own scale."""
    if result.stop_reason == "steady" or result.spec.get("stop_when_steady"):
        return result.stop_reason == "steady"
    if result.accuracy.still_driven or not result.steps:
        return False
    has_late_snapshots = len(result.t) > 1 and result.t[-2] >= result.t[-1] / 2
    with np.errstate(all="ignore"):
        rates = _rates_of_snapshots(result) if has_late_snapshots else _rates_of_history(result)
    # However small, a change that accelerates is an instability.
    grows = len(rates) > 1 and bool((rates[1:] > 1.001 * rates[:-1]).all())
    return bool(
        rates[-1] * result.t[-1] < (_MAX_ACCELERATING_CHANGE if grows else STEADY_TOLERANCE)
    )


def _rates_of_snapshots(result: Result) -> Array:
    """Return the relative rate of change between each two of the last four snapshots."""
    last = range(len(result.t))[-4:]
    states = [result.densities(index) for index in last]
    names = [one.norm_column for one in result.mixture]
    norms = np.max([[part[name].max() for name in names] for part in result.history_parts()], 0)
    moved = [relative_change(*pair, norms, result.mesh) for pair in itertools.pairwise(states)]
    if result.has_particles:
        pairs = itertools.pairwise(map(result.particle_state, last))
        moved = np.maximum(
            moved, [relative_displacement(*pair, result.mesh) for pair in pairs]
        ).tolist()
    return np.asarray(moved / np.diff(result.t[last]))


def _rates_of_history(result: Result) -> Array:
    """Return the largest relative rate of any peak or moment, in the run's last three tenths."""
    history, t = result.history, result.history["t"]
    rows = [len(t) - 1]
    while len(rows) < 4 and rows[0] > 0:  # a step may be longer than a tenth
        rows.insert(0, max(0, int(np.searchsorted(t, t[rows[0]] - t[-1] / 10)) - 1))
    variations = []
    for one in result.mixture:
        norm = history[one.norm_column]
        # As in `relative_change`, a species that only declines counts by what is left of it.
        is_declining = (np.diff(norm[rows[0] :]) <= 0).all()
        weight = norm[-1] / max(norm.max(), 1e-300) if is_declining else 1
        peak, moment = history[one.column("max_density")], history[one.column("second_moment")]
        if one.is_density:
            centres = np.nan_to_num(history[one.column("center_of_mass")].T)
            columns = [column / max(column[-1], 1e-300) for column in (norm, peak, moment)]
            columns += list(centres / max(result.mesh.lengths))
        else:  # The moments of a signed species may all be 0.
            extremes = np.array([history[one.column("min_density")], peak])
            integrals = np.array([norm, moment / np.abs(result.mesh.domain).max() ** 2])
            columns = list(integrals / max(norm[-1], 1e-300))
            columns += list(extremes / max(np.abs(extremes[:, -1]).max(), 1e-300))
        variations += [np.abs(np.diff(column[rows[0] :])).cumsum() * weight for column in columns]
    moved = np.diff([np.append(0, total)[np.subtract(rows, rows[0])] for total in variations])
    return np.asarray(moved.max(axis=0) / np.diff(t[rows]))
