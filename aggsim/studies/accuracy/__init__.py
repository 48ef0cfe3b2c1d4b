"""The discretisation error of a result, and the mesh that a tolerance needs."""
