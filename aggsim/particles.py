"""The positions and masses of particles, as the engine steps them and a result stores them."""

from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, Indices


class Particles(NamedTuple):
    """The particles or agents of a run at one time, in the order of their species.

    Those that stand for a density were seeded on the sites of a lattice, which divides the domain
    into equal cells.
    """

    positions: Array  # [axis, particle], x first
    masses: Array
    species: Indices
    sites: Indices  # the flat index of each one's site, or −1 for a point mass or an agent
    lattice: tuple[int, ...]  # its sites along each axis, x first

    def members(self, count: int) -> list[slice]:
        """Return the particles of each of so many species."""
        ends = np.searchsorted(self.species, np.arange(count + 1)).tolist()
        return list(map(slice, ends, ends[1:]))
