"""Separable operators."""

from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from .._common import Array
from .._memory import SVD_COPIES, check_memory_for
from ._base import ArrayOperator, frozen_copy


class Kronecker(ArrayOperator):
    """The separable map ``F -> A @ F @ B.T``, which as a matrix is ``numpy.kron(A, B)``.

    It is a SciPy LinearOperator on ravelled arrays, solved by the SVDs of its two factors.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (n_rows_out, n_rows_in)
    B : {array-like, sparse matrix} of shape (n_columns_out, n_columns_in)

    Attributes
    ----------
    input_shape, output_shape : tuple of int
    factors : tuple of ndarray
        A and B, dense and read-only.

    Examples
    --------
    >>> T = Kronecker(np.ones((5, 3)), np.ones((4, 2)))
    >>> T.input_shape, T.output_shape, T.shape
    ((3, 2), (5, 4), (20, 6))
    """

    def __init__(self, A: Any, B: Any) -> None:
        entries = sum(prod(factor.shape) for factor in (A, B) if sparse.issparse(factor))
        cure = "Use scipy.sparse.kron(A, B) as the operator."
        check_memory_for(SVD_COPIES * entries, "Kronecker, which makes its factors dense,", cure)
        A, B = (factor.toarray() if sparse.issparse(factor) else factor for factor in (A, B))
        if np.asarray(A).ndim != 2 or np.asarray(B).ndim != 2:
            raise ValueError("A and B must be 2-D arrays, dense or sparse.")
        A = frozen_copy("A", A)
        B = frozen_copy("B", B)
        self.factors = A, B
        super().__init__(np.result_type(A, B), (A.shape[1], B.shape[1]), (len(A), len(B)))

    def __repr__(self) -> str:
        return "Kronecker(<A {}>, <B {}>)".format(*(factor.shape for factor in self.factors))

    def _arguments(self) -> tuple[Any, ...]:
        return self.factors

    def _apply(self, stack: Array, adjoint: bool) -> Array:
        A, B = self.factors
        return A.conj().T @ stack @ B.conj() if adjoint else A @ stack @ B.T
