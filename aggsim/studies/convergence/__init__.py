"""Errors against a reference on a ladder of grids, and the distance between two results."""
