"""Convolutions with a kernel, by FFTs."""
