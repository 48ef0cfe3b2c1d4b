"""Distances, reference solutions, convergence tables and sweeps."""
