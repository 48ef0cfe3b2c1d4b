"""Names that every layer must agree on."""

Key = tuple[str | int, ...]  # the path to a value in an experiment, such as ("grid", "cells")

TOTAL = "rho"  # the sum of the densities, and the name of a lone species
POTENTIAL = "potential"  # the key of W, under which the names of species may stand
# The history's column that is 1 while a run is in Fourier modes. No measure can have this name.
SPECTRAL_COLUMN = "fourier-modes"
BOUNDARY = "boundary"  # the key of the boundary conditions, in `grid` and for a species
DIFFUSION = "diffusion"  # the key of the diffusion term
FIELDS = "fields"  # the key of the named convolutions, integrals and elliptic equations
SIDES = ("left", "right", "bottom", "top", "back", "front")  # the ends of x, then of y and z
L1_NORM_COLUMN = "absolute-mass"  # the history's column for ∫|ρ| of a signed species
