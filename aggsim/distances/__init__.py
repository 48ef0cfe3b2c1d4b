"""Distances, regridding and exact solutions."""
