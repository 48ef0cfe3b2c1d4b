"""How much the densities have changed between two states. Each species has its own scale."""

import numpy as np

from aggsim.arrays import Array, by_species
from aggsim.mesh import Mesh
from aggsim.particles import Particles

# The share of a mass that may still move, if the run went on as long again at its last pace.
SETTLED = 1e-3
# A pattern below this share of the mass is a ripple, whose growth is judged against itself.
RIPPLE = 1e-2
# A ripple below this share of the mass may have grown from round-off.
ROUND_OFF = 1e-10
# An implicit step adds a ripple of up to this share of its own change.
STEP_NOISE = 1e-5
# Added to a mass before dividing by it, since a species may be absent.
_NO_MASS = 1e-300


def share_of_change(before: Array, after: Array, largest: Array) -> float:
    """Return the largest change of any species between two states, as a share of its own size.

    That size is its present mass, so that a rare species that grows is seen. A net loss counts
    against the `largest` sum that the species has had, or else none could ever have died out. The
    states are [species, *cells], and `largest` is [species].
    """
    before, after = by_species(before), by_species(after)
    # Signed species count by their size.
    change, masses = after - before, np.abs(after).sum(axis=1) + _NO_MASS
    lost = np.maximum((np.abs(before) - np.abs(after)).sum(axis=1), 0)
    moved = np.abs(change).sum(axis=1) - lost
    shares = moved / masses + lost / np.maximum(largest, masses)
    # The size of each species' pattern: its mean relative departure from the uniform state.
    first, last = (
        np.abs(rho / (rho.mean(axis=1, keepdims=True) + _NO_MASS) - 1).mean(axis=1)
        for rho in (before, after)
    )
    noise = ROUND_OFF + STEP_NOISE * np.abs(change).sum(axis=1) / masses
    is_ripple = (last > noise) & (last < RIPPLE)
    growth = (last - first - ROUND_OFF * 1e-5)[is_ripple] / last[is_ripple]
    return float(max(shares.max(), growth.max(initial=0)))


def share_moved(before: Particles, after: Particles, mesh: Mesh) -> float:
    """Return how far the particles of any species have gone on average, as a share of the domain.

    The cell means do not show a point mass that moves within its cell.
    """
    distances = np.linalg.norm(mesh.shortest(after.positions - before.positions), axis=0)
    moved, masses = (np.bincount(after.species, after.masses * one) for one in (distances, 1))
    return float((moved / (masses + _NO_MASS)).max()) / max(mesh.lengths)
