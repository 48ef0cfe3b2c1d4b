"""Keller's pseudo-arclength corrector: Newton's method on a hyperplane through a prediction."""

import math

import numpy as np

from aggsim.arrays import Array
from aggsim.errors import AggsimError
from aggsim.studies.newton import NO_CONVERGENCE, Correction, Newton, NewtonFailure
from aggsim.studies.steady import roots
from aggsim.studies.steady.branches.family import ContinuationPoint, EquationFamily
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.eigenvalues import Eigenpairs, leading_eigenpairs

# The finite-difference increment of the parameter, as a fraction of its range. It is large, since
# formulas are put on the mesh by quadratures that have a tolerance of their own.
PARAMETER_INCREMENT = 1e-5
# The relative tolerance of an iterative solve for a tangent.
TANGENT_RTOL = 1e-5
# At least so many eigenvalues are tracked along a branch.
MIN_TRACKED_EIGENVALUES = 3

_NO_EIGENPAIRS = Eigenpairs(np.zeros(0, complex), np.zeros(0), 0.0)


def correct(
    family: EquationFamily,
    prediction: Array,
    direction: Array,
    nearby: Eigenpairs | None,
    max_increases: int = 0,
    normal: Array | None = None,
) -> tuple[ContinuationPoint, DeflatedJacobian]:
    """Return the steady state on a hyperplane through a prediction, or raise NewtonFailure.

    The hyperplane is normal to the branch's `direction`, unless another `normal` is given. A state
    beyond the range is replaced by the one at its end. Eigenvalues are sought from those `nearby`,
    and without any are left out.
    """
    system = _BorderedSystem(family, direction if normal is None else normal)
    newton = Newton(tolerance=roots.NEWTON_TOLERANCE, max_increases=max_increases)
    x = newton.solve(system.correction, prediction, system.project)
    jacobian = system.linearise(x)
    tangent = system.solve(family.parameter_direction(), direction, TANGENT_RTOL)
    if not np.isfinite(tangent).all():
        raise NewtonFailure("the steady states do not form a curve here")
    eigenpairs = nearby and leading_eigenpairs(jacobian, MIN_TRACKED_EIGENVALUES, nearby.modes)
    tangent = tangent / np.linalg.norm(tangent) / system.weights
    return ContinuationPoint(x, tangent, eigenpairs or _NO_EIGENPAIRS), jacobian


class _BorderedSystem:
    """The steady equation with the parameter as one more unknown, and a hyperplane's equation."""

    _jacobian: DeflatedJacobian

    def __init__(self, family: EquationFamily, normal: Array) -> None:
        self._family, self._normal = family, normal
        self._x: Array | None = None  # where it was last linearised

    def project(self, x: Array) -> Array:
        """Return unknowns within the range, and fix the parameter from then on if they were not."""
        family = self._family
        if not 0 <= x[-1] <= 1:
            self._normal = family.parameter_direction()
        rho = roots.with_extinct_species_zeroed(family.mesh, family.rho(x), family.scales(x))
        return np.append(rho, np.clip(x[-1], 0, 1))

    def linearise(self, x: Array) -> DeflatedJacobian:
        """Return the Jacobian at some unknowns, and prepare the solves there."""
        if x is self._x:
            return self._jacobian
        family, is_first = self._family, self._x is None
        try:
            self._jacobian = family.jacobian(x, None if is_first else self._jacobian)
            if is_first:
                # The rate's derivative in the parameter changes little, so two equations serve.
                self._increment = math.copysign(PARAMETER_INCREMENT, 0.5 - x[-1])
                self._pair = self._jacobian.equation, family.equation(x[-1] + self._increment)
        except AggsimError as error:
            raise NewtonFailure(str(error).partition(": ")[2] or str(error)) from None
        self._x, self.weights = x, family.weights(x)
        return self._jacobian

    def solve(self, target: Array, normal: Array, rtol: float) -> Array:
        """Solve with the Jacobian, bordered by the parameter's column and a normal's row."""
        before, after = map(self._jacobian.residual, self._pair)
        row = normal * self.weights
        border = (after - before) / self._increment, row / np.linalg.norm(row)
        return self._jacobian.solve(target, rtol, border)

    def correction(self, x: Array) -> Correction | None:
        """Return Newton's correction within the hyperplane, or None at a root."""
        jacobian = self.linearise(x)
        if jacobian.is_round_off(residual := jacobian.residual(jacobian.equation)):
            return None
        change = self.solve(np.append(-residual, 0), self._normal, roots.FORCING_TERM)
        if (norm := float(np.linalg.norm(change))) > roots.MAX_CORRECTION:
            raise NewtonFailure(NO_CONVERGENCE)
        # A change of the parameter within the tolerance is not worth a new equation.
        change[-1] *= abs(change[-1]) > roots.NEWTON_TOLERANCE and self._normal[:-1].any()
        return Correction(change / self.weights, norm)
