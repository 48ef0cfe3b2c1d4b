"""Fitting the numbers of a model to measurements, by least squares."""
