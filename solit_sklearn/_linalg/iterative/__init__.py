"""Tikhonov solves by preconditioned conjugate gradients, with an approximate spectrum."""
