"""The linear transformation of the samples that whitens the noise and removes the intercept."""

from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from .._cache import Cache, fingerprint
from .._common import Array, Matrix
from ._autocorrelation import Autocorrelation, Decorrelation
from ._matrices import CenteredSparse, build_linear_operator


class Whitening:
    """``v -> W (v - mean(v))`` on columns, with the generalized least-squares mean.

    W applies the `weights` and then the whitening filter for `autocorrelation`, or is the inverse
    of `cholesky`, the lower Cholesky factor of the noise covariance.
    """

    def __init__(
        self,
        n_samples: int,
        weights: Array | None = None,
        intercept: bool = False,
        cholesky: Array | None = None,
        autocorrelation: Autocorrelation | None = None,
    ) -> None:
        self.weights = weights
        self.intercept = intercept
        self.cholesky = cholesky
        self.key = fingerprint(weights, intercept, cholesky, autocorrelation)
        self.sample_indices = np.arange(n_samples) if weights is None else np.flatnonzero(weights)
        self.dof = len(self.sample_indices) - intercept
        self.autocorrelation = autocorrelation
        self.is_correlated = cholesky is not None or autocorrelation is not None
        #: Whether W is the identity; and whether there is no intercept either.
        self.is_unweighted = weights is None and not self.is_correlated
        self.is_identity = self.is_unweighted and not intercept
        sample_mask = np.full(n_samples, True) if weights is None else weights > 0
        self._filter = autocorrelation and Decorrelation(autocorrelation, sample_mask)
        self._sqrt_weights = None if weights is None else np.sqrt(weights)[:, None]
        #: The variance of the mean, per unit of ``sigma**2``.
        self.mean_variance = 0.0
        #: ``W @ ones``, normalized, as a column. It has no columns without an intercept.
        self.intercept_basis = np.empty((n_samples, 0))
        self._mean_weights = np.zeros(n_samples)
        if intercept:
            constant = self._whiten(np.ones((n_samples, 1)))
            self.mean_variance = 1 / np.vdot(constant, constant).real
            self.intercept_basis = constant * np.sqrt(self.mean_variance)
            self._mean_weights = (
                self._whiten(constant, adjoint=True)[:, 0].conj() * self.mean_variance
            )
        self._shift_index = int(abs(self._mean_weights).argmax()) if intercept else 0

    def _whiten(self, columns: Array, adjoint: bool = False) -> Array:
        if self.cholesky is not None:
            return linalg.solve_triangular(self.cholesky, columns, 2 * adjoint, lower=True)
        if self._filter and adjoint:
            columns = self._filter.apply(columns, adjoint=True)
        columns = columns if self._sqrt_weights is None else columns * self._sqrt_weights
        return self._filter.apply(columns) if self._filter and not adjoint else columns

    def color_noise(self, white: Array, adjoint: bool = False) -> Array:
        """Map `white` noise to noise with the modeled covariance; 0 at missing samples."""
        stds = (
            1.0
            if self._sqrt_weights is None
            else 1 / np.where(self._sqrt_weights, self._sqrt_weights, np.inf)
        )
        if self._filter is None:
            return stds * white
        return (
            self._filter.apply_inverse(stds * white)
            if adjoint
            else stds * self._filter.apply_inverse(white)
        )

    def transform_dense(self, columns: Array) -> tuple[Array, Array]:
        """Return the transformed `columns` in double precision, and their means; never in place."""
        dtype = np.result_type(columns, self._mean_weights)
        if not self.intercept:
            return self._whiten(columns.astype(dtype, copy=False)), np.zeros(columns.shape[1])
        # Subtracting one sample first avoids cancellation, and maps constant columns exactly to 0.
        shift = columns[self._shift_index].astype(dtype)
        centered = columns - shift
        mean = np.einsum("i,ij->j", self._mean_weights, centered)  # faster than multithreaded BLAS
        centered -= mean
        if self._sqrt_weights is None or self._filter:
            return self._whiten(centered), shift + mean
        centered *= self._sqrt_weights
        return centered, shift + mean

    def transform_operator(self, matrix: LinearOperator) -> tuple[LinearOperator, Array]:
        """Return the transformed matrix-free `matrix` and its column means."""
        if self.is_identity:
            return matrix, np.broadcast_to(0.0, matrix.shape[1])
        matmat, rmatmat = partial(self._matmat, matrix), partial(self._rmatmat, matrix)
        whitened = build_linear_operator(matrix.shape, matmat, rmatmat, matrix.dtype)
        return whitened, matrix.rmatvec(self._mean_weights.conj()).conj()

    def _matmat(self, matrix: LinearOperator, columns: Array) -> Array:
        return self.transform_dense(matrix @ columns)[0]

    def _rmatmat(self, matrix: LinearOperator, columns: Array) -> Array:
        scaled = self._whiten(columns, adjoint=True)
        return matrix.rmatmat(scaled - np.outer(self._mean_weights.conj(), scaled.sum(axis=0)))

    def transform_sparse(self, matrix: Matrix) -> tuple[CenteredSparse, Array]:
        """Return the weighted, implicitly centered real sparse `matrix` and its column means."""
        matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
        n_rows, n_columns = matrix.shape
        shift = np.zeros(n_columns)
        if self.intercept:
            # A mostly zero column has a mean below its standard deviation, so implicit centering is
            # stable. The other columns are nearly dense already, and are shifted explicitly.
            dense_columns = np.flatnonzero(self._mean_weights @ (matrix != 0) > 0.5)
            if len(dense_columns):
                shift[dense_columns] = matrix[[self._shift_index]].toarray()[0, dense_columns]
                ones = sparse.csr_array(np.ones((n_rows, 1)))
                matrix = matrix - ones @ sparse.csr_array(shift[None])
        mean = self._mean_weights @ matrix
        sqrt_weights = np.ones(n_rows) if self._sqrt_weights is None else self._sqrt_weights[:, 0]
        matrix.data *= np.repeat(sqrt_weights, np.diff(matrix.indptr))
        return CenteredSparse(matrix, sqrt_weights, mean), shift + mean


def factorize_covariance(covariance: Array, cache: Cache) -> Array:
    """Return the lower Cholesky factor of `covariance`."""

    def compute_factor() -> Array:
        if abs(covariance - covariance.conj().T).max() > 1e-6 * abs(covariance).max():
            raise ValueError("The covariance matrix in noise= is not symmetric (Hermitian).")
        try:
            factor = np.linalg.cholesky(covariance)
            # Cholesky can succeed on a singular matrix, with pivots that are rounding errors.
            if (abs(factor.diagonal()) ** 2 > 1e-13 * abs(covariance.diagonal())).all():
                return factor
        except np.linalg.LinAlgError:
            pass
        raise ValueError(
            "The covariance matrix in noise= is not positive definite. If it was estimated from "
            "few repeats, add a small multiple of the identity."
        )

    return cache.get(("cholesky", fingerprint(covariance)), compute_factor)
