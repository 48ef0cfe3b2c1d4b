"""The equation of an experiment on a grid: its terms, and the formulas and potentials in them."""
