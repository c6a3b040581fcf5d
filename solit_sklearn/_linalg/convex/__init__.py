"""Solvers for bounds, the lasso and total variation."""
