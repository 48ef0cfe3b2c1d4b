"""How well the data decide the numbers, from the model's linearisation at the best values."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from aggsim.arrays import Array
from aggsim.studies.fitting.search import Search
from aggsim.studies.fitting.series import rms, spans

# The share of repeated experiments in which an interval should hold the true value.
CONFIDENCE = 0.95
# Differences of runs give derivatives to about this share. If the effects of some numbers cancel
# to within it, the data cannot be said to decide that combination.
RESOLUTION = 2e-3
# A number takes part in such a combination if it makes up this share of it.
TAKES_PART = 0.02
# A number has no effect if doubling it would change the prediction by less than this share,
# which round-off and the error of the steps in time do as well.
NO_EFFECT = 1e-7
# A fit has converged if one more step would move it by less than this many standard errors,
# or would change the prediction by less than that share, as with data that have no noise.
LAST_STEP, LAST_CHANGE = 0.5, 1e-5
# A coarse grid makes the sum of squares rough, which excuses a step of up to so many errors.
MOST_BLUR = 2.0
# The rounds in which the law of the noise settles, and the least share of the mean variance that it
# gives to any value, so that no weight is infinite.
LAW_ROUNDS, LEAST_VARIANCE = 4, 1e-4


class Linearisation:
    """The residuals of a fit as a linear function of its numbers, near their best values."""

    def __init__(self, search: Search) -> None:
        self._search, self._used = search, search.weights > 0
        jacobian = search.weights[:, None] * search.slopes(central=True)
        self._residuals, self._size = search.residuals, _norm(search.weights * search.measured)
        lengths = np.array([_norm(column) for column in jacobian.T])
        self.has_no_effect = lengths * search.sizes <= NO_EFFECT * self._size
        # With columns of length 1, the units of the numbers drop out.
        self._lengths = np.where(self.has_no_effect, np.inf, lengths)
        self._columns = jacobian / self._lengths
        left, gains, right = np.linalg.svd(self._columns, full_matrices=False)
        kept = gains > RESOLUTION
        self.is_undetermined: NDArray[np.bool_] = np.linalg.norm(right[~kept], axis=0) > TAKES_PART
        self._basis = left[:, kept]
        # The change in the best values, by [number, value], for a change in the weighted data.
        self.response = (right[kept].T / gains[kept]) @ self._basis.T / self._lengths[:, None]
        # How many times wider each interval is than if the other numbers were known.
        self.inflation = np.linalg.norm(right.T / np.maximum(gains, RESOLUTION), axis=1)
        self._leverage = np.sum(self._basis**2, axis=1)
        self.degrees_of_freedom = int(self._used.sum() - kept.sum())
        self._gain, self.rests_on = self._last_step()

    @property
    def variances(self) -> Array:
        """The variance of each weighted value, taken to be the same throughout its series.

        Standard errors that the data give are believed, unless the scatter is larger.
        """
        search, variances = self._search, np.zeros(len(self._residuals))
        freedom = self._used - self._leverage
        for series, span in zip(search.data, spans(search.data), strict=True):
            # A series with less than one degree of freedom shows no scatter of its own.
            rows = span if freedom[span].sum() >= 1 else slice(None)
            found = np.sum(self._residuals[rows] ** 2) / freedom[rows].sum()
            variances[span] = found if series.errors is None else max(found, 1.0)
        return variances

    def covariance(self) -> Array:
        """Return the covariance of the best values that the scatter of the data causes.

        Noise is seldom even. So each variance is also estimated from the residuals one by one (the
        sandwich estimate HC3), and from a law by which noise grows with the value, which is surer
        where a few large values decide. The largest of the three counts.
        """
        pooled = (self.response * self.variances) @ self.response.T
        # A value that alone decides a number has the leverage 1, and no residual to go by.
        single = (self._residuals / np.maximum(1 - self._leverage, 0.1)) ** 2
        search, by_law = self._search, np.zeros(len(single))
        for span in spans(search.data):
            used = self._used[span]
            levels = np.abs(search.weights * search.best.values)[span][used]
            squares = (single * (1 - self._leverage))[span][used]
            by_law[span][used] = _variances_by_level(squares.clip(0), levels)
        robust = np.maximum(*(np.sum(self.response**2 * one, axis=1) for one in (single, by_law)))
        plain = np.diag(pooled)
        widening = np.sqrt(np.maximum(1, robust / np.where(plain > 0, plain, np.inf)))
        return np.asarray(pooled * np.outer(widening, widening))

    @property
    def quantile(self) -> float:
        """The half width of an interval in standard errors, by Student's distribution."""
        return float(special.stdtrit(self.degrees_of_freedom, (1 + CONFIDENCE) / 2))

    def has_converged(self, grid_error: Array | None = None) -> bool:
        """Whether one more step would change nothing that the data or the grid can resolve."""
        scatter = _norm(self._residuals) / np.sqrt(self.degrees_of_freedom)
        blur = 0.0 if grid_error is None else _norm(self._search.weights * grid_error)
        # Among very many values, the error of the derivatives alone would feign a step.
        unresolved = max(LAST_CHANGE * self._size, RESOLUTION * _norm(self._residuals))
        allowed = max(LAST_STEP * scatter, unresolved, min(blur, MOST_BLUR * scatter))
        return bool(self._gain <= allowed) and not self._search.is_blind

    def _last_step(self) -> tuple[float, NDArray[np.int_]]:
        """Return how far a Gauss–Newton step within the bounds would move the residuals.

        Also return for each number whether it then rests on its lower bound (−1) or upper (1).
        """
        search, count = self._search, len(self._lengths)
        unit = _norm(self._residuals) or 1.0
        lengths = np.where(self.has_no_effect, 1 / search.sizes, self._lengths / unit)
        # The added rows keep the step out of the combinations that the data do not decide.
        orthogonal, triangle = np.linalg.qr(self._columns)
        step = optimize.lsq_linear(
            np.vstack([triangle, RESOLUTION * np.eye(count)]),
            np.r_[-orthogonal.T @ self._residuals / unit, np.zeros(count)],
            ((search.low - search.values) * lengths, (search.high - search.values) * lengths),
            method="bvls",
        )
        return unit * _norm(triangle @ step.x), step.active_mask.astype(int)


def _variances_by_level(squares: Array, levels: Array) -> Array:
    """Return the variances a + b·level + c·level² that explain some squared residuals best.

    These are the noise of an instrument, of counting, and of a factor such as the lighting.
    """
    if not (squares.any() and levels.any()):
        return squares
    powers, variances = np.vander(levels / levels.max(), 3), np.ones(len(squares))
    shares = squares / squares.mean()
    for _ in range(LAW_ROUNDS):
        # A square scatters in proportion to its own variance, and is weighed by the last estimate.
        law = optimize.lsq_linear(
            powers / variances[:, None], shares / variances, (0, np.inf), "bvls"
        )
        variances = np.maximum(np.sum(powers * law.x, axis=1), LEAST_VARIANCE)
    return np.asarray(variances * squares.mean())


def _norm(values: Array) -> float:
    """Return the Euclidean length of a vector, summed without BLAS and its threads."""
    return rms(values) * float(np.sqrt(len(values)))
