"""Terms that `studies/stability/` has never heard of get their dispersion relation."""

import numpy as np
import pytest

import aggsim
from aggsim.engine.normal_form import Diffusion, Term
from aggsim.equation.terms.pressure import PressureKey

TAU = 2 * np.pi
GRID = {"domain": [[0, TAU]] * 2, "cells": 8, "boundary": "periodic"}


@pytest.fixture
def rates_with(monkeypatch):
    """The rates by mode of a model in which the key `pressure` builds another term."""

    def rates(make_term, **keys):
        monkeypatch.setattr(PressureKey, "term", lambda _, coefficients: make_term(*coefficients))
        found = aggsim.stability({"grid": GRID, "initial": 2, "mass": "given"} | keys)
        return {tuple(one["mode"]): one["growth"] - 1j * one["frequency"] for one in found["modes"]}

    return rates


class LogDiffusion(Diffusion):
    """Δlog(1 + ρ), in a known role."""

    def __init__(self, coefficient):
        self.species = 0

    def potential(self, rho):
        return np.log1p(rho)

    def diffusivity(self, rho):
        return 1 / (1 + rho)


class MixedDerivative(Term):
    """∂²f/∂x∂y for a formula f of the state, in a role of its own."""

    def __init__(self, coefficient):
        self.coefficient = coefficient

    def add_to_symbol(self, symbol):
        symbol.diffusion[0, 1] += symbol.slopes(self.coefficient.derivatives, np.ones(1))


class CrossDiffusion(MixedDerivative):
    """Δf_s for each species s."""

    def add_to_symbol(self, symbol):
        symbol.axial_diffusion += symbol.slopes(self.coefficient.derivatives, np.ones(2))


class Supply(MixedDerivative):
    """A source that is no `Reaction`."""

    def source(self):
        return self.coefficient

    def add_to_symbol(self, symbol):
        symbol.reaction += symbol.slopes(self.coefficient.derivatives, np.ones(1))


def test_a_new_term_in_a_known_role_needs_no_code(rates_with):
    assert rates_with(LogDiffusion, pressure="rho")[1, 2] == pytest.approx(-5 / 3, rel=1e-14)


def test_a_mixed_derivative_of_a_field_tells_the_diagonals_apart(rates_with):
    fields = {"c": {"source": "rho^2", "diffusion": 1, "decay": 2}}
    found = rates_with(MixedDerivative, pressure="0.1*rho*c", fields=fields, diffusion=[1, 3])
    for kx, ky in [(1, 2), (1, -2), (3, 0)]:
        slope = 0.1 * (2 + 2 * 4 / (2 + kx**2 + ky**2))  # c = 2
        assert found[kx, ky] == pytest.approx(-(kx**2) - 3 * ky**2 - kx * ky * slope, rel=1e-14)


def test_cross_diffusion_has_the_eigenvalues_of_its_matrix(rates_with):
    species = {
        "a": {"pressure": "a*(1 + b)", "reaction": "a*(3 - a)", "drift": [0, 0.5]},
        "b": {"pressure": "b + a^2/9", "reaction": "1e6*(a - 2) - b*1e6"},
    }
    matrix = -5 * np.array([[2, 3], [2 / 3, 1]]) + [[-3 - 1j, 0], [1e6, -1e6]]
    wanted = max(np.linalg.eigvals(matrix), key=np.real)
    assert rates_with(CrossDiffusion, species=species)[1, 2] == pytest.approx(wanted, rel=1e-9)


def test_a_new_source_moves_the_uniform_state(rates_with):
    found = rates_with(Supply, pressure="9 - rho^2", diffusion=1)
    assert (found[0, 0], found[1, 1]) == pytest.approx((-6, -8), rel=1e-13)


@pytest.mark.parametrize(
    ("term", "keys", "message"),
    [
        (MixedDerivative, {"pressure": "abs(rho - 2)"}, "it has a corner"),
        (MixedDerivative, {"pressure": "x*rho"}, "it depends on position"),
        (MixedDerivative, {"grid": GRID | {"boundary": ["periodic", "wall"]}}, ".* along y"),
        (lambda _: Term(), {}, "its role has no linearisation"),
    ],
)
def test_a_new_role_is_refused_by_its_key(rates_with, term, keys, message):
    with pytest.raises(aggsim.InputError, match=f"pressure: {message}"):
        rates_with(term, **{"pressure": "rho", "diffusion": 1} | keys)
