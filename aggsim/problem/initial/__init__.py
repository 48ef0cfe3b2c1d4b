"""The initial densities, from formulas, shapes, files and noise."""
