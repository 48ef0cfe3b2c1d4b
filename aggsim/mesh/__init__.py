"""The cells of a domain, and the transfer of cell means from one mesh to another."""

from aggsim.mesh.geometry import Mesh, describe_point, describe_sample

__all__ = ["Mesh", "describe_point", "describe_sample"]
