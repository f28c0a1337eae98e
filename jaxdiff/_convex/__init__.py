"""Least squares with kinked losses: the problem, and the solvers."""
