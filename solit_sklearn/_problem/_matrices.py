"""Dense, sparse and matrix-free matrices, and conversions between them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from sklearn.utils import gen_batches

from .._common import EPS, Array, Matrix, squared_norms
from .._memory import check_memory_for
from .._sizes import SIZES

# An iteration's time per unknown, in units of its time per entry of a dense matrix.
_ENTRIES_PER_UNKNOWN = 100


def to_dense(matrix: Matrix, *, by_adjoint: bool = True) -> Array:
    """Return `matrix` as an ndarray. If `by_adjoint`, read a wide operator through its adjoint."""
    if not isinstance(matrix, LinearOperator):
        return matrix.toarray() if sparse.issparse(matrix) else matrix
    if by_adjoint and matrix.shape[0] < matrix.shape[1]:
        return to_dense(matrix.H).conj().T
    size = matrix.shape[1]
    dense = np.empty(matrix.shape, np.result_type(matrix.dtype, float), order="F")
    for batch in gen_batches(size, 64):
        dense[:, batch] = matrix @ np.eye(size, batch.stop - batch.start, -batch.start)
    return dense


def to_sparse(operator: LinearOperator) -> Matrix:
    """Return the non-zero rows of `operator` as a CSR array, by probing.

    Each probe is the sum of every `stride`-th unit vector. If no row has entries in two of those
    columns, the product contains the entries, and the product with the index-weighted probe gives
    their column indices. A stencil therefore needs few products.
    """
    size = operator.shape[1]
    index = np.arange(size)
    probe = np.random.default_rng(0).standard_normal(size)
    expected = operator @ probe
    for stride in [*(prime for prime in (7, 13, 37, 101, 331) if prime < size), size]:
        triplets = []
        n_entries = 0
        for start in range(stride):
            indicator = 1.0 * (index % stride == start)
            values, weighted = (operator @ np.c_[indicator, index * indicator]).T
            rows = np.flatnonzero(abs(values) > 100 * EPS * abs(values).max())
            columns = np.clip((weighted[rows] / values[rows]).real.round(), 0, size - 1)
            triplets.append((values[rows], rows, columns.astype(np.intp)))
            n_entries += len(rows)
            check_memory_for(8.0 * n_entries, "The penalty, as a matrix,", "Pass a sparser one.")
        values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=operator.shape)
        if np.linalg.norm(matrix @ probe - expected) <= 1e-10 * np.linalg.norm(expected):
            break
    return matrix[np.unique(rows)] if len(rows) else matrix


def compute_squared_column_norms(matrix: Matrix) -> Array:
    """Return the squared column norms of a real dense, sparse or CenteredSparse `matrix`."""
    if isinstance(matrix, CenteredSparse):
        return matrix.compute_squared_column_norms()
    return matrix.power(2).sum(axis=0) if sparse.issparse(matrix) else squared_norms(matrix.T)


def compute_iteration_budget(matrix: Matrix) -> int:
    """Return the number of iterations with `matrix` that take a fraction of a second."""
    entries = matrix.size if isinstance(matrix, np.ndarray) else 0
    return int(SIZES.cheap_work / max(*matrix.shape, entries / _ENTRIES_PER_UNKNOWN))


def compute_bandwidth(matrix: Matrix) -> int:
    """Return the maximum difference between column indices within a row of a CSR array."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    first = np.minimum.reduceat(matrix.indices, starts)
    last = np.maximum.reduceat(matrix.indices, starts)
    return int((last - first).max(initial=0))


def stack_real_imag(columns: Array) -> Array:
    """Return the real part of `columns` stacked above the imaginary part."""
    return np.concatenate([columns.real, columns.imag])


def unstack_real_imag(columns: Array) -> Array:
    """Return the complex columns that `stack_real_imag` maps to `columns`."""
    real, imaginary = np.split(columns, 2)
    return real + 1j * imaginary


def build_real_form(matrix: Matrix, real_unknowns: bool) -> Matrix:
    """Return the real matrix that is equivalent to `matrix` on stacked real and imaginary parts."""
    if isinstance(matrix, np.ndarray):
        return stack_real_imag(matrix if real_unknowns else np.c_[matrix, 1j * matrix])
    shape = 2 * matrix.shape[0], (1 if real_unknowns else 2) * matrix.shape[1]
    return build_linear_operator(
        shape,
        partial(_matmat_real_form, matrix, real_unknowns),
        partial(_rmatmat_real_form, matrix, real_unknowns),
    )


def _matmat_real_form(matrix: Matrix, real_unknowns: bool, columns: Array) -> Array:
    return stack_real_imag(matrix @ (columns if real_unknowns else unstack_real_imag(columns)))


def _rmatmat_real_form(matrix: Matrix, real_unknowns: bool, columns: Array) -> Array:
    product = matrix.rmatmat(unstack_real_imag(columns))
    return product.real if real_unknowns else stack_real_imag(product)


def build_linear_operator(
    shape: tuple[int, int], forward: Any, adjoint: Any, dtype: Any = float
) -> Matrix:
    """Return the LinearOperator with the products `forward` and `adjoint` on 2-D arrays.

    Pass methods or partials: ``deepcopy`` does not copy the arrays that a closure references.
    """
    matmat = partial(_apply_to_batch, forward)
    rmatmat = partial(_apply_to_batch, adjoint)
    return LinearOperator(
        shape,
        matvec=partial(_apply_to_vectors, matmat),
        rmatvec=partial(_apply_to_vectors, rmatmat),
        matmat=matmat,
        rmatmat=rmatmat,
        dtype=dtype,
    )


def _apply_to_vectors(matmat: Callable[[Array], Array], vectors: Array) -> Array:
    return matmat(vectors[..., None])[..., 0]


def _apply_to_batch(product: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply `product`, which takes a 2-D array of columns, to `matrices` of shape (..., n, k)."""
    if matrices.ndim == 2:
        return product(matrices)
    columns = np.moveaxis(matrices, -2, 0)
    result = product(columns.reshape(len(columns), -1))
    return np.moveaxis(result.reshape(len(result), *columns.shape[1:]), 0, -2)


class CenteredSparse(LinearOperator):
    """The implicit matrix ``matrix - outer(sqrt_weights, mean)``."""

    def __init__(self, matrix: Matrix, sqrt_weights: Array, mean: Array) -> None:
        super().__init__(np.float64, matrix.shape)
        self._matrix = matrix
        self._sqrt_weights = sqrt_weights
        self._mean = mean

    def _matmat(self, columns: Array) -> Array:
        product = _apply_to_batch(self._matrix.dot, columns)
        return product - self._sqrt_weights[:, None] * (self._mean[None] @ columns)

    def _rmatmat(self, columns: Array) -> Array:
        product = _apply_to_batch(self._matrix.T.dot, columns)
        return product - self._mean[:, None] * (self._sqrt_weights[None] @ columns)

    def get_dense_rows(self, row_slice: slice) -> Array:
        """Return the rows in `row_slice` as a dense array."""
        return self._matrix[row_slice].toarray() - np.outer(
            self._sqrt_weights[row_slice], self._mean
        )

    def compute_squared_column_norms(self) -> Array:
        """Return the squared norm of each column."""
        return (
            self._matrix.power(2).sum(axis=0)
            - (self._sqrt_weights @ self._sqrt_weights) * self._mean**2
        )

    def compute_gram(self, is_tall: bool) -> Array:
        """Return ``A.T @ A`` if `is_tall`, else ``A @ A.T``."""
        matrix = self._matrix
        sqrt_weights = self._sqrt_weights
        mean = self._mean
        if is_tall:
            gram = -(sqrt_weights @ sqrt_weights) * np.outer(mean, mean)
            # BLAS on dense blocks is faster than the sparse product above 3% density.
            is_dense = matrix.nnz > 0.03 * matrix.shape[0] * matrix.shape[1]
            for batch in gen_batches(
                matrix.shape[0], max(2**18 // len(mean), 2048) * (1 if is_dense else 16)
            ):
                block = matrix[batch].toarray() if is_dense else matrix[batch]
                gram += block.T @ block
            return gram
        cross = np.outer(matrix @ mean - (mean @ mean) / 2 * sqrt_weights, sqrt_weights)
        return (matrix @ matrix.T).toarray() - cross - cross.T


def rank_rows(matrix: Matrix) -> Array:
    """Return a rank for each row that depends on its values only. Equal rows get adjacent ranks.

    Random numbers that are assigned to the rows by rank do not depend on the row order.
    """
    keys = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[1])
    return np.argsort(np.argsort(keys))


def sketch_rows(matrix: Matrix, n_rows: int) -> Array:
    """Return `n_rows` Gaussian combinations of the rows, invariant to the row order."""
    rng = np.random.default_rng(0)
    ranks = rank_rows(matrix)
    if isinstance(matrix, np.ndarray):
        return rng.standard_normal((n_rows, len(matrix)))[:, ranks] @ matrix
    return np.array([rng.standard_normal(len(ranks))[ranks] @ matrix for _ in range(n_rows)])
