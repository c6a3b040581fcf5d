"""The solvers that factorize the forward map or its Gram matrix."""
