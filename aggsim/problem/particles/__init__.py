"""Putting a run of particles or agents together."""
