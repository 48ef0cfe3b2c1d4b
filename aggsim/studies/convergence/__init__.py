"""Errors against a reference on a sequence of meshes, and the distance between two results."""
