"""Bifurcation diagrams: steady states followed in a parameter, and the events along them."""
