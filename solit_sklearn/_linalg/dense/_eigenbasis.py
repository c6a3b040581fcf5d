"""Eigenvectors of a symmetric matrix, as Householder reflectors times those of a tridiagonal.

A few targets never need the explicit product. A fit of 2,000 x 2,000 takes 1.0 s this way, and
1.9 s with ``eigh``.
"""

import numpy as np
from scipy.linalg import blas, eigh_tridiagonal, lapack

from ..._common import Array

# Below this size the product costs less than starting SciPy's thread pool beside NumPy's.
_MIN_FACTORED_SIZE = 800


def compute_row_gram(rows: Array) -> Array:
    """Return at least the upper triangle of ``rows @ rows.T``, by the BLAS that factorizes it."""
    if len(rows) < _MIN_FACTORED_SIZE:
        return rows @ rows.T
    transposed = not rows.flags.f_contiguous
    return blas.dsyrk(1.0, rows.T if transposed else rows, trans=transposed, lower=1).T


class Eigenbasis:
    """The eigendecomposition of `matrix`, which is overwritten. `values` decrease."""

    def __init__(self, matrix: Array) -> None:
        self._reflectors: Array | None = None
        if len(matrix) < _MIN_FACTORED_SIZE:
            values, vectors = np.linalg.eigh(matrix)
        else:
            packed, diagonal, off_diagonal, self._tau, _ = lapack.dsytrd(
                matrix.T, lower=1, lwork=64 * len(matrix), overwrite_a=1
            )
            self._reflectors = np.asfortranarray(packed[1:, :-1])
            values, vectors = eigh_tridiagonal(diagonal, off_diagonal)
        self.values = values[::-1].copy()
        self._vectors = vectors

    def analyze(self, rows: Array) -> Array:
        """Return the coordinates of each row in the basis."""
        return (self._apply_reflectors(rows, "T") @ self._vectors)[:, ::-1]

    def synthesize(self, coordinates: Array) -> Array:
        """Return the rows with the given leading coordinates."""
        size = len(self.values)
        ascending = np.zeros((len(coordinates), size))
        ascending[:, size - coordinates.shape[1] :] = coordinates[:, ::-1]
        return self._apply_reflectors(ascending @ self._vectors.T, "N")

    def compute_leading_vectors(self, count: int) -> Array:
        """Return the first `count` eigenvectors, as rows."""
        return self._apply_reflectors(self._vectors.T[::-1][:count], "N")

    def _apply_reflectors(self, rows: Array, transpose: str) -> Array:
        if self._reflectors is None:
            return rows
        # LAPACK temporarily overwrites the reflectors, which a memory-mapped cache does not allow.
        reflectors = np.require(self._reflectors, requirements="W")
        # The blocked algorithm is faster only for many rows; a small workspace disables it.
        work = max(len(rows), 1) if len(rows) < 8 else 64 * (len(rows) + 65)
        reflected = lapack.dormqr("L", transpose, reflectors, self._tau, rows[:, 1:].T, work)[0]
        return np.c_[rows[:, :1], reflected.T]
