"""Keys that hold keys of their own: any section, and the sides of the domain."""
