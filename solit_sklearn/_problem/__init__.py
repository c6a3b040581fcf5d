"""Validation of the inputs, and their transformation to a whitened real problem. Private."""
