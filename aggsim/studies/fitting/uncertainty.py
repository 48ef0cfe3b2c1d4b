"""The covariance of the fitted parameters, from the linearisation at their best values."""

import numpy as np
from scipy import optimize

from aggsim.arrays import Array, Indices, Mask
from aggsim.studies.fitting.search import LeastSquaresSearch
from aggsim.studies.fitting.series import rms

# The relative accuracy of the finite-difference Jacobian. A singular value below it, with columns
# of norm 1, belongs to a combination of parameters that the data do not determine.
JACOBIAN_ACCURACY = 2e-3
# A parameter is undetermined if it has at least this component in such a combination.
MIN_NULL_COMPONENT = 0.02
# A parameter has no effect if doubling it would change the prediction by less than this fraction,
# which round-off and the error of the time steps do as well.
NEGLIGIBLE_EFFECT = 1e-7
# A fit has converged if one more step would move it by less than this many standard errors.
CONVERGED_STEP = 0.5
# With noiseless data it has if that step would change the prediction by less than this fraction.
CONVERGED_CHANGE = 1e-5
# A coarse mesh makes the sum of squares rough, which excuses a step of so many standard errors.
MAX_STEP_FROM_GRID_ERROR = 2.0
# The iterations of reweighted least squares that fit the variance as a function of the value.
VARIANCE_MODEL_ITERATIONS = 4
# That function is at least this fraction of the mean variance, so that no weight is infinite.
MIN_RELATIVE_VARIANCE = 1e-4


class LinearisedFit:
    """The residuals of a fit as a linear function of its parameters, near their best values."""

    def __init__(self, search: LeastSquaresSearch) -> None:
        self.search, self._used = search, search.used
        jacobian = search.weights[:, None] * search.jacobian(central=True)
        self._residuals, self._data_norm = search.residuals, _norm(search.weights * search.measured)
        norms = np.array([_norm(column) for column in jacobian.T])
        self.has_no_effect = norms * search.scales <= NEGLIGIBLE_EFFECT * self._data_norm
        # With columns of norm 1, the units of the parameters drop out.
        self._column_norms = np.where(self.has_no_effect, np.inf, norms)
        self._columns = jacobian / self._column_norms
        left, sigma, right = np.linalg.svd(self._columns, full_matrices=False)
        kept = sigma > JACOBIAN_ACCURACY
        self.is_undetermined: Mask = np.linalg.norm(right[~kept], axis=0) > MIN_NULL_COMPONENT
        basis = left[:, kept]
        # The change in the best values, by [parameter, value], for a change in the weighted data.
        pseudoinverse = (right[kept].T / sigma[kept]) @ basis.T
        self._sensitivity = pseudoinverse / self._column_norms[:, None]
        # How many times wider each interval is than if the other parameters were known.
        self.inflation = np.linalg.norm(right.T / np.maximum(sigma, JACOBIAN_ACCURACY), axis=1)
        self._leverage = np.sum(basis**2, axis=1)
        self.degrees_of_freedom = int(self._used.sum() - kept.sum())
        self._step_norm, self.active_bounds = self._gauss_newton_step()

    def parameter_shift_for(self, change: Array) -> Array:
        """Return how far the best values would move if the measured values changed by so much."""
        return np.asarray(np.sum(self._sensitivity * (self.search.weights * change), axis=1))

    @property
    def variances(self) -> Array:
        """The variance of each weighted value, taken to be the same throughout its series.

        Standard errors that the data give are used, unless the scatter is larger.
        """
        search, variances = self.search, np.zeros(len(self._residuals))
        freedom = self._used - self._leverage
        for series, span in search.parts:
            # A series with less than one degree of freedom shows no scatter of its own.
            rows = span if freedom[span].sum() >= 1 else slice(None)
            found = np.sum(self._residuals[rows] ** 2) / freedom[rows].sum()
            variances[span] = found if series.errors is None else max(found, 1.0)
        return variances

    def covariance(self) -> Array:
        """Return the covariance of the best values that the scatter of the data causes.

        Noise is seldom homoscedastic. So each variance is also estimated from the single residuals
        (the sandwich estimate HC3), and from a model in which noise grows with the value, which is
        more reliable where a few large values dominate. The largest of the three counts.
        """
        pooled = (self._sensitivity * self.variances) @ self._sensitivity.T
        # A value that alone determines a parameter has the leverage 1, and no residual to go by.
        single = (self._residuals / np.maximum(1 - self._leverage, 0.1)) ** 2
        search, modelled = self.search, np.zeros(len(single))
        for _, span in search.parts:
            used = self._used[span]
            magnitudes = np.abs(search.weights * search.best.values)[span][used]
            squares = (single * (1 - self._leverage))[span][used]
            modelled[span][used] = _modelled_variances(squares.clip(0), magnitudes)
        robust = np.sum(self._sensitivity[:, None] ** 2 * [single, modelled], axis=2).max(axis=1)
        plain = np.diag(pooled)
        widening = np.sqrt(np.maximum(1, robust / np.where(plain > 0, plain, np.inf)))
        return np.asarray(pooled * np.outer(widening, widening))

    def has_converged(self, grid_error: Array | None = None) -> bool:
        """Whether one more step would change nothing that the data or the mesh can resolve."""
        residual = _norm(self._residuals)
        scatter = residual / np.sqrt(self.degrees_of_freedom)
        from_grid = 0.0 if grid_error is None else _norm(self.search.weights * grid_error)
        from_grid = min(from_grid, MAX_STEP_FROM_GRID_ERROR * scatter)
        # Among very many values, the error of the derivatives alone would feign a step.
        unresolved = max(CONVERGED_CHANGE * self._data_norm, JACOBIAN_ACCURACY * residual)
        allowed = max(CONVERGED_STEP * scatter, unresolved, from_grid)
        return bool(self._step_norm <= allowed) and not self.search.lacks_derivative

    def _gauss_newton_step(self) -> tuple[float, Indices]:
        """Return how far a Gauss–Newton step within the bounds would move the residuals.

        Also return each parameter's active bound after it: −1 for the lower, 1 for the upper, or 0.
        """
        search, count = self.search, len(self._column_norms)
        unit = _norm(self._residuals) or 1.0
        norms = np.where(self.has_no_effect, 1 / search.scales, self._column_norms / unit)
        # The added rows keep the step out of the combinations that the data do not determine.
        orthogonal, triangle = np.linalg.qr(self._columns)
        step = optimize.lsq_linear(
            np.vstack([triangle, JACOBIAN_ACCURACY * np.eye(count)]),
            np.r_[-orthogonal.T @ self._residuals / unit, np.zeros(count)],
            ((search.low - search.values) * norms, (search.high - search.values) * norms),
            method="bvls",
        )
        return unit * _norm(triangle @ step.x), step.active_mask.astype(int)


def _modelled_variances(squares: Array, magnitudes: Array) -> Array:
    """Return the variances a + b·y + c·y² that best fit squared residuals at magnitudes y.

    These are the noise of an instrument, of counting, and of a factor such as the lighting.
    """
    if not (squares.any() and magnitudes.any()):
        return squares
    powers, variances = np.vander(magnitudes / magnitudes.max(), 3), np.ones(len(squares))
    relative = squares / squares.mean()
    for _ in range(VARIANCE_MODEL_ITERATIONS):
        # A square scatters in proportion to its own variance, and is weighed by the last estimate.
        model = optimize.lsq_linear(
            powers / variances[:, None], relative / variances, (0, np.inf), "bvls"
        )
        variances = np.maximum(np.sum(powers * model.x, axis=1), MIN_RELATIVE_VARIANCE)
    return np.asarray(variances * squares.mean())


def _norm(values: Array) -> float:
    """Return the Euclidean norm of a vector, summed without BLAS and its threads."""
    return rms(values) * float(np.sqrt(len(values)))
