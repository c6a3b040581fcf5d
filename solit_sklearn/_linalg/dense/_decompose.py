"""Singular value decompositions, also of matrices whose column norms differ by many decades."""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..._common import Array, squared_norms
from ..._problem._matrices import compute_squared_column_norms

# The standard SVD has an error of EPS times the largest column norm. A column whose norm is smaller
# by this factor keeps less than half of its digits.
_GRADED_LENGTH_RATIO = 1e7
#: Columns whose norm is smaller by this factor are ignored, so that fourth powers do not underflow.
NEGLIGIBLE_LENGTH_RATIO = 1e26


def robust_svd(matrix: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """Return the SVD by LAPACK's gesdd, or by gesvd if that does not converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=full_matrices)
    except np.linalg.LinAlgError:
        return linalg.svd(matrix, full_matrices=full_matrices, lapack_driver="gesvd")


def is_graded(squared_column_norms: Array) -> bool:
    """Return whether the column norms differ too much for the standard SVD."""
    minimum = squared_column_norms.min(where=squared_column_norms > 0, initial=np.inf)
    return bool(squared_column_norms.max() > _GRADED_LENGTH_RATIO**2 * minimum)


def truncated_svd(
    matrix: Array, tolerance: float, scale: float = 0.0
) -> tuple[Array, Array, Array]:
    """Return the SVD up to the numerical rank, for columns of relative accuracy `tolerance`.

    A positive `scale` means that all columns have the same absolute error: `tolerance` times the
    larger of `scale` and the norm of `matrix`.
    """
    with np.errstate(over="ignore"):
        norms = compute_squared_column_norms(matrix)
    if scale == 0 and np.isfinite(norms).all() and is_graded(norms):
        return _compute_jacobi_svd(matrix, np.sqrt(norms), tolerance)
    if len(matrix) < matrix.shape[1]:  # LAPACK's QR preprocessing is faster than its LQ.
        right, singular, left = (factor.T for factor in robust_svd(matrix.T))
    else:
        left, singular, right = robust_svd(matrix)
    rank = np.count_nonzero(singular > tolerance * max(singular[0], scale))
    return left[:, :rank], singular[:rank], right[:rank]


def _compute_jacobi_svd(
    matrix: Array, column_norms: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Return the SVD with small singular values to full relative accuracy.

    Jacobi's method requires full rank, so pivoted Gram-Schmidt first determines the rank, with a
    threshold for each column that is relative to its own norm.
    """
    outer, remainder = np.linalg.qr(matrix)
    basis = np.zeros((len(remainder), len(remainder)))
    rows = np.zeros(remainder.shape)
    thresholds = np.maximum(tolerance * column_norms, column_norms.max() / NEGLIGIBLE_LENGTH_RATIO)
    rank = 0
    while rank < len(remainder):
        # The remainder of a dependent column is rounding error, which can exceed the norm of
        # another column, so it is zeroed before the pivot is selected.
        norms = np.sqrt(squared_norms(remainder.T))
        norms[norms <= thresholds] = 0
        if not norms.any():
            break
        remainder *= norms > 0
        direction = remainder[:, norms.argmax()] / norms.max()
        direction -= basis[:rank].T @ (basis[:rank] @ direction)
        basis[rank] = direction / np.linalg.norm(direction)
        rows[rank] = basis[rank] @ remainder
        remainder -= np.outer(basis[rank], rows[rank])
        rank += 1
    # joba=2 requests accuracy under any scaling of rows and columns.
    singular, right, left, work, _, info = lapack.dgejsv(rows[:rank].T, joba=2, jobr=0, jobp=0)
    if info:
        raise ValueError("The columns' units are too different for the SVD. Standardize them.")
    return outer @ (basis[:rank].T @ left), singular * (work[0] / work[1]), right.T
