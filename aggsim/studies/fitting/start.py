"""How uncertain the fitted numbers are because the run starts from measured densities."""

from collections.abc import Mapping

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.errors import InputError
from aggsim.names import TOTAL
from aggsim.studies.fitting.prediction import Trial
from aggsim.studies.fitting.profile import PROBES, Joining, Profile
from aggsim.studies.fitting.search import Search
from aggsim.studies.fitting.series import Series, spans
from aggsim.studies.fitting.uncertainty import Linearisation

# A run adds this share of a change to the start, so that the model answers linearly.
NUDGE = 0.01
# For the way in which a start joins its values, another that is as plausible or more.
_RIVAL: dict[Joining, Joining] = {"linear": "spline", "spline": "monotone"}


def density_of(data: list[Series], species: str, spec: Spec) -> Series | None:
    """Return the measured density of a species, if there is one. A lone species is the total."""
    names = (species, TOTAL) if len(spec.species) == 1 else (species,)
    return next((series for series in data if series.species in names), None)


def covariance_from_start(
    search: Search, linear: Linearisation, spec: Spec, started: Mapping[str, Joining]
) -> Array | float:
    """Return the covariance of the best values that comes from measured initial data.

    `started` names the species that have such data, and says how their values are joined. One
    cause is their noise, and the other that nobody knows the density between the measured places.
    """
    changes = {}
    for index, one in enumerate(spec.species):
        if one.name in started and (series := density_of(search.data, one.name, spec)):
            try:
                profile = Profile(series, spec.mesh)
            except InputError:
                continue  # the file is read in some other way, such as for point masses
            joining, noise = started[one.name], _noise(search, linear, series, profile)
            own, rival = (profile.cell_means(profile.means, j) for j in (joining, _RIVAL[joining]))
            changes[index] = [rival - own, *profile.probes(noise, joining, seed=index)]
    if not changes:
        return 0.0
    nudges = np.zeros((1 + PROBES, len(spec.species), *spec.mesh.shape))
    for index, own_changes in changes.items():
        nudges[:, index] = own_changes
    runs = search.run([Trial(tuple(search.values), nudge=NUDGE * nudge) for nudge in nudges])

    def squared_move(predicted: Array) -> Array:
        miss = search.weights * (predicted - search.best.values) / NUDGE
        move = np.sum(linear.response * miss, axis=1)
        return np.outer(move, move)

    between = squared_move((runs[0] or search.best).values)
    noisy = [squared_move(run.values) for run in runs[1:] if run]
    return np.asarray(between + sum(noisy) / max(1, len(noisy)))


def _noise(search: Search, linear: Linearisation, series: Series, profile: Profile) -> Array:
    """Return the noise at each node of a series' profile.

    It is that of the standard errors, or else the scatter round the fit, as far as the profile is
    rough enough to have that.
    """
    pairs = zip(search.data, spans(search.data), strict=True)
    span = next(span for own, span in pairs if own is series)
    noise: Array = profile.errors * np.sqrt(linear.variances[span][0])
    if series.errors is not None:
        return noise
    # A series that was measured at the start alone has no scatter to go by.
    weight = search.weights[span].max()
    return np.minimum(noise / weight if weight else noise + np.inf, profile.roughness)
