"""The finite-volume scheme, for any dimension. It knows arrays only.

Axes are in array order here: (x), (y, x) or (z, y, x).
"""
