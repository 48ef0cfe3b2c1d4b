"""The two-point Gauss rule in a cell, which gives the mean of a function to fourth order."""

import functools
import itertools

import numpy as np

from aggsim.arrays import Array

# The distance of the two-point Gauss rule's nodes from the centre, 1/(2√3), in cell widths.
GAUSS_OFFSET = 12**-0.5


@functools.cache
def gauss_node_offsets(dimension: int) -> Array:
    """Return the 2^d nodes by [node, axis], in cell widths. They have equal weights."""
    return np.array(list(itertools.product((-GAUSS_OFFSET, GAUSS_OFFSET), repeat=dimension)))
