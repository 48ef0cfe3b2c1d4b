"""Steady states, stable or not, and their eigenvalues. `branches/` follows them in a parameter."""
