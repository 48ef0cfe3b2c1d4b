"""The uncertainty of the fitted parameters that comes from measured initial data."""

from collections.abc import Mapping

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.errors import InputError
from aggsim.names import TOTAL
from aggsim.studies.fitting.prediction import RunRequest
from aggsim.studies.fitting.profile import NOISE_SAMPLES, InitialProfile, Interpolation
from aggsim.studies.fitting.series import MeasuredSeries
from aggsim.studies.fitting.uncertainty import LinearisedFit

# A run adds this fraction of a perturbation to the initial data, so that the response is linear.
PERTURBATION_SCALE = 0.01
# For each interpolant of the initial data, another that is at least as plausible.
_ALTERNATIVE: dict[Interpolation, Interpolation] = {"linear": "spline", "spline": "monotone"}


def measured_density_of(
    data: list[MeasuredSeries], species: str, spec: Spec
) -> MeasuredSeries | None:
    """Return the measured density of a species, if there is one. A lone species is the total."""
    names = (species, TOTAL) if len(spec.species) == 1 else (species,)
    return next((series for series in data if series.species in names), None)


def covariance_from_start(
    linear: LinearisedFit, spec: Spec, started: Mapping[str, Interpolation]
) -> Array | float:
    """Return the covariance of the best values that comes from measured initial data.

    `started` names the species that have such data, and their interpolants. One cause is the
    noise of the data, and the other is the error of interpolation between the measured places.
    """
    search = linear.search
    changes = np.zeros((1 + NOISE_SAMPLES, len(spec.species), *spec.mesh.shape))
    for index, one in enumerate(spec.species):
        if one.name in started and (series := measured_density_of(search.data, one.name, spec)):
            try:
                profile = InitialProfile(series, spec.mesh)
            except InputError:
                continue  # the file is read in some other way, such as for point masses
            kind, noise = started[one.name], _noise_at_nodes(linear, series, profile)
            own, other = (profile.cell_means(profile.means, k) for k in (kind, _ALTERNATIVE[kind]))
            changes[:, index] = [other - own, *profile.noise_samples(noise, kind, seed=index)]
    if not changes.any():
        return 0.0
    changes *= PERTURBATION_SCALE
    runs = search.run([RunRequest(search.values, perturbation=one) for one in changes])
    predicted = [(runs[0] or search.best).values, *(run.values for run in runs[1:] if run)]
    shifts = [
        linear.parameter_shift_for(one - search.best.values) / PERTURBATION_SCALE
        for one in predicted
    ]
    between, *noisy = (np.outer(shift, shift) for shift in shifts)
    return np.asarray(between + sum(noisy) / max(1, len(noisy)))


def _noise_at_nodes(
    linear: LinearisedFit, series: MeasuredSeries, profile: InitialProfile
) -> Array:
    """Return the noise at each node of a series' profile.

    It is that of the standard errors, or else the scatter round the fit, as far as the profile is
    rough enough to have that.
    """
    span = next(span for own, span in linear.search.parts if own is series)
    noise: Array = profile.errors * np.sqrt(linear.variances[span][0])
    if series.errors is not None:
        return noise
    # A series that was measured at the start alone has no scatter to go by.
    weight = linear.search.weights[span].max()
    return np.minimum(noise / weight if weight else noise + np.inf, profile.roughness)
