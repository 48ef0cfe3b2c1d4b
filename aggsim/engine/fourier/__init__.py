"""Fourier modes with exponential steps, for smooth and positive solutions on a torus."""
