"""Schemes in space. Each turns the normal form into fluxes through the faces of the cells."""
