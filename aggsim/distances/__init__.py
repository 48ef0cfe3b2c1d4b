"""Distances between densities, and the reference solutions that errors are measured against."""
