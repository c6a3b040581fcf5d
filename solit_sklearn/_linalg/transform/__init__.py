"""Operators that a fast transform diagonalizes."""
