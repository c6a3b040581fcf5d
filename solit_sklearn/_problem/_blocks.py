"""Blockwise QR compression of tall problems to a triangular factor."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._common import ROUNDING, Array, squared_norms
from .._sizes import SIZES


class CompressedRows(NamedTuple):
    """The factor `upper` of ``X = Q @ upper``, ``Q.T @ Y``, and Y's residual sums of squares."""

    upper: Array
    projected: Array
    residual_ss: Array

    def to_problem(self) -> tuple[Array, Array]:
        """Return a matrix and data (one target per row) with the same solutions and residuals."""
        matrix = np.r_[self.upper, np.zeros((1, self.upper.shape[1]))]
        return matrix, np.c_[self.projected.T, np.sqrt(self.residual_ss)]


def compress_rows(X: Array, Y: Array, residual_ss: Array | float = 0.0) -> CompressedRows:
    """Compress X and Y by QR, and add their residual sums of squares to `residual_ss`."""
    n_columns = X.shape[1]
    if Y.shape[1] <= n_columns:  # factorizing [X, Y] avoids forming Q
        augmented = np.c_[X, Y]
        factor = np.linalg.qr(augmented, mode="r")
        added_ss = squared_norms(factor[n_columns:, n_columns:].T)
        return CompressedRows(
            factor[:n_columns, :n_columns], factor[:n_columns, n_columns:], residual_ss + added_ss
        )
    basis, upper = np.linalg.qr(X)
    projected = basis.T @ Y
    return CompressedRows(upper, projected, residual_ss + squared_norms((Y - basis @ projected).T))


def merge_compressed(blocks: Iterable[CompressedRows]) -> CompressedRows:
    """Compress the concatenated rows of `blocks`."""
    uppers, projections, residual_sums = zip(*blocks, strict=True)
    return compress_rows(np.vstack(uppers), np.vstack(projections), np.sum(residual_sums, axis=0))


def compress_kronecker(A: Array, B: Array, Y: Array) -> CompressedRows | None:
    """Compress ``kron(A, B)`` by its SVD; return None if its rank exceeds the limits in `SIZES`."""
    (left_a, singular_a, right_a), (left_b, singular_b, right_b) = (
        np.linalg.svd(factor, full_matrices=False) for factor in (A, B)
    )
    singular = np.outer(singular_a, singular_b)
    i, j = np.nonzero(singular > ROUNDING * singular.max())
    if len(i) > SIZES.few_unknowns or len(i) * A.shape[1] * B.shape[1] > SIZES.dense_entries:
        return None
    rows = singular[i, j, None, None] * right_a[i, :, None] * right_b[j, None, :]
    images = Y.T.reshape(-1, len(A), len(B))
    projected = (left_a.T @ images @ left_b) * (singular > ROUNDING * singular.max())
    residual_ss = squared_norms((images - left_a @ projected @ left_b.T).reshape(len(images), -1))
    return CompressedRows(
        rows.reshape(len(i), A.shape[1] * B.shape[1]), projected[:, i, j].T, residual_ss
    )


def compute_block_size(n_columns: int) -> int:
    """Return a row count that fits the CPU cache and is much larger than `n_columns`."""
    return max(8 * n_columns, 2**19 // n_columns)
