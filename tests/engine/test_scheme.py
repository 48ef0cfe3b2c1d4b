"""The engine against a direct sum."""

import numpy as np
import pytest
import scipy.fft

from aggsim.engine import layout, threads
from aggsim.engine.convolution import fft, filters
from aggsim.engine.convolution import passes as convolution
from aggsim.engine.timestepping import window
from tests.direct_sum import direct_rate
from tests.helpers import SCHEMES, array_term, assert_identical, experiment, run_quietly

DOMAIN = [[-0.3, 0.9], [0.1, 0.8], [-1.0, 0.5]]
SHAPES = [(13,), (7, 5), (4, 5, 3)]
FORM = np.array([[1, 0.3, -0.2], [0.3, 2, 0.4], [-0.2, 0.4, 1.5]])


def quadratic_form(matrix):
    terms = np.ndenumerate(matrix)
    return " + ".join(f"({value})*{'xyz'[i]}*{'xyz'[j]}" for (i, j), value in terms)


def one_euler_step(shape, form, periodic=False, **keys):
    """The engine's dρ/dt for W = sqrt(x·Ax), with what the direct sum needs."""
    domain = DOMAIN[: len(shape)]
    random = np.random.default_rng(1)
    rho = random.random(shape) * (random.random(shape) > 0.1)
    if keys.get("flux") == "bulk":
        rho[: len(rho) // 2] *= 1e-3  # a thin tail
    boundary = "periodic" if periodic else "wall"
    spec = experiment(
        potential=f"sqrt({quadratic_form(form)})",
        initial=array_term(rho.T),
        grid={"domain": domain, "cells": shape, "boundary": boundary},
        integrator="euler",
        wave_speed=2,
        final_time=2**-8,
        output={"snapshots": 2},
        **keys,
    )
    result = run_quietly(spec)
    assert len(result.history["t"]) == 2

    def gradient(offset):
        image = np.einsum("ij,j...->i...", form, offset)
        return image / np.sqrt((image * offset).sum(axis=0))

    spacing = np.ptp(domain, axis=1) / shape
    return result, (result.rho[1] - result.rho[0]).T * 2**8, (result.rho[0].T, spacing, gradient)


@pytest.mark.parametrize("library", fft.installed_fft_libraries())
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("flux", "order"), SCHEMES)
def test_schemes_equal_the_direct_sum(shape, flux, order, library, monkeypatch):
    monkeypatch.setenv("AGGSIM_FFT", library)
    form = FORM[: len(shape), : len(shape)]
    _, rate, problem = one_euler_step(shape, form, flux=flux, order=order)
    np.testing.assert_allclose(rate, direct_rate(*problem, order, flux, 2), rtol=0, atol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [*SHAPES, (8,), (6, 4)])
@pytest.mark.parametrize("limiter", ["minmod", "mc", "superbee"])
def test_limiters_and_the_torus_equal_the_direct_sum(shape, limiter, periodic):
    form = np.diag(np.diag(FORM)[: len(shape)])
    _, rate, problem = one_euler_step(shape, form, periodic, limiter=limiter)
    expected = direct_rate(*problem, 2, "lax-friedrichs", 2, limiter, periodic)
    np.testing.assert_allclose(rate, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [*SHAPES, (6, 4)])
def test_diagnostics_equal_direct_sums(shape, periodic):
    form = FORM[: len(shape), : len(shape)]
    form = np.diag(np.diag(form)) if periodic else form
    result, _, _ = one_euler_step(shape, form, periodic)
    points = np.stack(np.meshgrid(*result.mesh.centers, indexing="ij"), -1).reshape(-1, len(shape))
    masses = result.rho[1].T.ravel() * result.mesh.cell_volume
    offsets = points[:, None] - points[None, :]
    if periodic:
        offsets -= result.mesh.lengths * np.round(offsets / result.mesh.lengths)
    potential = np.sqrt(np.einsum("abi,ij,abj->ab", offsets, form, offsets))
    expected = {
        "energy": masses @ potential @ masses / 2,
        "mass": 1,
        "center_of_mass": masses @ points,
        "second_moment": masses @ (points**2).sum(axis=1),
        "min_density": result.rho[1].min(),
        "max_density": result.rho[1].max(),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(result.history[name][1], value, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize("shape", [(9, 17), (5, 4, 13)])
def test_small_blocks_and_threads_change_nothing(shape, monkeypatch):
    monkeypatch.setattr(layout, "SLAB_CELLS", 16)
    monkeypatch.setattr(convolution, "BLOCK_VALUES", 64)
    monkeypatch.setattr(threads, "CELLS_PER_THREAD", 10)
    result, rate, problem = one_euler_step(shape, FORM[: len(shape), : len(shape)])
    expected = direct_rate(*problem, 2, "lax-friedrichs", 2)
    np.testing.assert_allclose(rate, expected, rtol=0, atol=1e-12)
    longer = {"final_time": 0.1, "wave_speed": "adaptive"}
    runs = [run_quietly(result.spec | longer, threads=count) for count in (1, 2, 3)]
    assert_identical(runs[0], runs[1])
    assert_identical(runs[0], runs[2])


@pytest.mark.parametrize(("flux", "order"), SCHEMES)
def test_stepping_only_around_the_mass_changes_nothing(flux, order, monkeypatch):
    ball = [{"ball": {"center": [0.3, -0.2], "radius": 0.3}}]
    spec = experiment(
        2, [64, 48], initial=ball, flux=flux, order=order, confinement="x^2", final_time=0.3
    )
    windowed = run_quietly(spec)
    monkeypatch.setattr(window, "MIN_WINDOW_CELLS", 10**9)
    whole = run_quietly(spec)
    np.testing.assert_allclose(windowed.rho, whole.rho, rtol=0, atol=1e-11 * whole.rho.max())
    np.testing.assert_allclose(windowed.history["energy"], whole.history["energy"], rtol=1e-11)


@pytest.mark.parametrize("library", fft.installed_fft_libraries())
def test_transforms_equal_scipy(library):
    transforms, close = fft.FFT_LIBRARIES[library](), {"rtol": 0, "atol": 1e-12}
    values = np.random.default_rng(0).random((6, 10))
    spectrum, mixed, back = np.empty((6, 6), complex), np.empty((6, 6), complex), np.empty((6, 10))
    transforms.real_forward(values, spectrum)
    transforms.forward(spectrum, 0, mixed)
    np.testing.assert_allclose(mixed, scipy.fft.rfft2(values), **close)
    transforms.backward(mixed, 0, mixed)
    transforms.real_backward(mixed, back)
    np.testing.assert_allclose(back, 60 * values, **close)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("dimension", [1, 2])
def test_potentials_of_one_shape_take_a_short_cut_that_changes_nothing(
    dimension, order, monkeypatch
):
    species = {"a": {"potential": {"a": "r", "b": "-3*r"}}, "b": {"potential": {"a": "r/7"}}}
    species["b"]["initial"] = "exp(-9*(x - 0.1)^2)"
    spec = experiment(dimension, 20, species=species, mass=1, order=order, initial="exp(-9*r^2)")
    short = run_quietly(spec)
    monkeypatch.setattr(filters, "_as_multiples_of_one_kernel", lambda *_: None)
    general = run_quietly(spec)
    np.testing.assert_allclose(short.densities(-1), general.densities(-1), atol=1e-11)
    np.testing.assert_allclose(short.history["energy"], general.history["energy"], atol=1e-12)
