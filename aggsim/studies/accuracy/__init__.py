"""How far a result can be trusted, and the grid that a tolerance needs."""
