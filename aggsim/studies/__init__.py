"""What goes beyond one run: error estimates, convergence, linear stability and sweeps."""
