"""The potential W: from a formula, a force or a table to a kernel on the grid."""
