"""Measurements with known true values, from plain solvers that share no code with aggsim.

    python -m scripts.made_up_data

writes configs/bacteria.csv.
"""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

BACTERIA = {"D": 0.36, "chi": 9.0, "k": 6.0}


def between_walls(rate, start, length, times, places, cells=1200):
    """Densities by [time, species, place] from central differences.

    `rate` takes the densities, and functions for the gradient and the mean at the inner faces and
    for the divergence of what crosses those.
    """
    h = length / cells
    x = (np.arange(cells) + 0.5) * h
    first = np.array([one + 0 * x for one in start(x)])
    tools = (
        lambda u: np.diff(u) / h,
        lambda u: (u[1:] + u[:-1]) / 2,
        lambda flux: np.diff(flux, prepend=0, append=0) / h,
    )
    band = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (cells, cells))
    found = solve_ivp(
        lambda t, u: np.ravel(rate(u.reshape(first.shape), *tools)),
        (0, times[-1]),
        first.ravel(),
        "BDF",
        times,
        jac_sparsity=sparse.kron(np.ones((len(first),) * 2), band),
        rtol=1e-7,
        atol=1e-10 * first.max(),
    )
    states = found.y.T.reshape(len(times), *first.shape)
    return np.array([[np.interp(places, x, one) for one in state] for state in states])


def long_table(times, places, **columns):
    """A row for each time and place, from arrays by [time, place]."""
    t, x = np.meshgrid(times, places, indexing="ij")
    return {"t": t.ravel(), "x": x.ravel()} | {name: one.ravel() for name, one in columns.items()}


def invasion(D=0.5, growth=1.0, times=(0, 1, 2, 3, 4)):
    """A population that spreads and grows to the density 1, on [0, 12]."""

    def rate(rho, gradient, mean, divergence):
        return D * divergence(gradient(rho[0])) + growth * rho[0] * (1 - rho[0])

    places = np.linspace(0, 12, 49)
    rho = between_walls(rate, lambda x: [0.1 + 0.6 * np.exp(-x * x / 8)], 12, times, places)
    return long_table(times, places, rho=rho[:, 0])


def swarm(strength=3.0, reach=0.6, times=(0.25, 0.5, 1, 2)):
    """Diffusion at 0.2 beside W = −strength·exp(−(x/reach)²) on a ring of length 8, by Fourier."""
    x, k = np.arange(256) / 32 - 4, 2 * np.pi * np.fft.rfftfreq(256, 1 / 32)
    kernel = -strength * reach * np.sqrt(np.pi) * np.exp(-((k * reach) ** 2) / 4)

    def rate(t, rho):
        modes = np.fft.rfft(rho)
        flux = rho * np.fft.irfft(1j * k * kernel * modes)
        return np.fft.irfft(1j * k * np.fft.rfft(flux) - 0.2 * k * k * modes)

    start = np.exp(np.cos(np.pi * x / 4) + 0.5 * np.sin(np.pi * x / 2)) / 16
    found = solve_ivp(rate, (0, times[-1]), start, t_eval=times, rtol=1e-8, atol=1e-11)
    return long_table(times, x[::4], rho=found.y.T[:, ::4])


def bacteria(D, chi, k, times=(0, 1, 2, 3, 4), cells=1200):
    """The model of configs/bacteria.yaml."""

    def rate(both, gradient, mean, divergence):
        swimmers, food = both
        moving = divergence(D * gradient(swimmers) - chi * mean(swimmers) * gradient(food))
        return moving, 3 * divergence(gradient(food)) - k * swimmers * food

    places = np.arange(0.125, 12, 0.25)
    rho = between_walls(rate, lambda x: [np.exp(-x * x), 1], 12, times, places, cells)
    return long_table(times, places, rho_cells=rho[:, 0], rho_food=rho[:, 1])


def bacteria_table():
    """Three replicates of the cells alone, each with noise of 0.005 and of 3%, as CSV."""
    exact, random = bacteria(**BACTERIA), np.random.default_rng(1)
    values = ", ".join(f"{name} = {value:g}" for name, value in BACTERIA.items())
    lines = [f"# No real measurement: computed with {values}, and scatter was added."]
    lines.append("Replicate,Time (h),Position (mm),rho_cells")
    for replicate in (1, 2, 3):
        noisy = random.normal(exact["rho_cells"], np.hypot(0.005, 0.03 * exact["rho_cells"]))
        rows = zip(exact["t"], exact["x"], noisy, strict=True)
        lines += [f"{replicate},{t:g},{x:g},{rho:.3f}" for t, x, rho in rows]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent.parent / "configs" / "bacteria.csv").write_text(bacteria_table())
