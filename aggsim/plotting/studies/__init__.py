"""The pictures of what goes beyond one run: sweeps, diagrams, fits, convergence and stability."""
