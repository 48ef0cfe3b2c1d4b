"""Keys that hold keys of their own: any section, the sides of the domain, and the fields."""
