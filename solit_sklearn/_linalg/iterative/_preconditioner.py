"""Approximate inverses of the normal matrix ``A.T @ A + alpha * L.T @ L``."""

from contextlib import suppress
from functools import cached_property, partial
from math import prod
from typing import cast

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ..._common import EPS, TINY, Array, Matrix
from ..._problem._linear_problem import LinearProblem
from ..._problem._matrices import compute_bandwidth, compute_squared_column_norms
from ..._problem._penalty import Penalty
from ..._sizes import SIZES
from ...operators import Convolution
from ...operators._convolution import kernel_of
from .._numerics import DIAGONAL_JITTER, estimate_squared_frobenius_norm, extract_upper_bands
from .._pcg import Matvec
from ._approximation import DiagonalApproximation
from ._convolution import ConvolutionApproximation

# A banded Cholesky factor with a larger bandwidth is slower than the transforms that it replaces.
_MAX_BANDWIDTH = 64
# The exponent of the diagonal scaling around a transform. Jacobi's 1/2 distorts the low modes and
# takes about twice the iterations on images; 0 fails on isolated points.
_SCALING_EXPONENT = 0.25
# A lower bound on an unknown's curvature, relative to the typical one.
_MIN_RELATIVE_CURVATURE = 1e-6
# An active set adds curvature to the other unknowns: this factor times its odds. That saves a sixth
# of the time on a bounded photograph.
_ACTIVE_SET_CURVATURE_FACTOR = 10.0
#: If the active set is over this fraction of the unknowns, the others are so scattered that the
#: diagonal is a better preconditioner than a transform.
MAX_ACTIVE_FRACTION = 0.8


class GramApproximation:
    """The representations of ``A.T @ A`` that the forward map allows, each computed on demand."""

    def __init__(
        self, problem: LinearProblem, seed: int, diagonalized: DiagonalApproximation | None = None
    ) -> None:
        self._problem = problem
        self._seed = seed
        self._is_real = problem.n_real_components == 1
        operator = problem.forward.operator
        is_convolution = isinstance(operator, Convolution) and problem.forward.X is None
        self.convolution = operator if is_convolution and self._is_real else None
        #: The approximation in a harmonic basis, or None.
        self.diagonalized = diagonalized
        if diagonalized is None and self.convolution is not None:
            self.diagonalized = circulant = ConvolutionApproximation(problem.with_penalty(None))
            circulant.density = self.mean_diagonal / (circulant.compute_mean(circulant.gain) + TINY)

    @cached_property
    def mean_diagonal(self) -> float:
        """A stochastic estimate of the mean squared norm of A's columns."""
        rng = np.random.default_rng([self._seed, 8])
        return (
            estimate_squared_frobenius_norm(self._problem.matrix, rng) / self._problem.shape[1]
            + TINY
        )

    @cached_property
    def diagonal(self) -> Array:
        """The squared norms of A's columns; only their mean for a general matrix-free operator."""
        problem = self._problem
        if (operator := self.convolution) is not None:
            squared = Convolution(
                operator.psf**2, operator.output_shape, operator.boundary, operator.origin
            )
            weights = problem.whitening.weights
            diagonal = squared.rmatvec(np.ones(problem.shape[0]) if weights is None else weights)
            diagonal = np.maximum(diagonal, 0)
            return diagonal * (self.mean_diagonal / (diagonal.mean() + TINY))
        if problem.storage == "matrix-free":
            return np.full(1, self.mean_diagonal)
        return compute_squared_column_norms(problem.matrix)

    @cached_property
    def dense(self) -> Array | None:
        """The exact matrix, if A is dense and has few columns."""
        problem = self._problem
        is_small = problem.storage == "dense" and problem.shape[1] <= SIZES.short_side
        return problem.matrix.T @ problem.matrix if is_small else None

    @cached_property
    def bands(self) -> Array | None:
        """The upper bands, without the intercept and whatever a convolution wraps or mirrors."""
        problem = self._problem
        operator = self.convolution
        if not self._is_real or problem.whitening.is_correlated:
            return None
        if problem.storage == "sparse":
            matrix = problem.forward.get_matrix(problem.cache)
        elif operator is not None and operator.psf.ndim == 1:
            kernel = kernel_of(operator)
            if not _is_narrow(len(kernel.taps), problem.shape[1]):
                return None
            offsets = operator.window[0].start + kernel.origin[0] - np.arange(len(kernel.taps))
            matrix = sparse.diags_array(list(kernel.taps), offsets=offsets, shape=problem.shape)
        else:
            return None
        if (weights := problem.whitening.weights) is not None:
            matrix = sparse.diags_array(np.sqrt(weights)) @ matrix
        bandwidth = compute_bandwidth(sparse.csr_array(matrix))
        if not _is_narrow(bandwidth, problem.shape[1]):
            return None
        return extract_upper_bands(matrix.T @ matrix, bandwidth)

    def is_banded(self, penalty: Penalty) -> bool:
        """Return whether the normal matrix has a narrow band under this penalty."""
        is_narrow = _is_narrow(_compute_bandwidth(penalty), penalty.n_unknowns)
        return is_narrow and self.bands is not None


def build_preconditioner(
    gram: GramApproximation,
    penalty: Penalty,
    alpha: float,
    penalty_gram: Matrix | None = None,
    active_set: Array | None = None,
) -> Matvec:
    """Return the best available M: a Cholesky factorization, a transform, or the diagonal.

    `penalty_gram` is ``alpha * L.T @ L``, if the caller has it; M then has its precision.
    With the mask `active_set`, M is for the submatrix of the other unknowns.
    """
    if gram.is_banded(penalty):
        # Unlike a transform, a banded factor accounts for the positions of gaps.
        factor = _factorize_banded(gram, penalty, alpha, penalty_gram, active_set)
        if factor is not None:
            return lambda residual: lapack.dpbtrs(factor, residual)[0]
    diagonalized = gram.diagonalized
    has_symbol = diagonalized and penalty.stencils and penalty.shape == diagonalized.shape
    is_shift_invariant = penalty.is_uniform and (has_symbol or penalty.order == 0)
    if diagonalized and is_shift_invariant and active_set is None:
        symbol = diagonalized.density * diagonalized.gain
        symbol = symbol + alpha * diagonalized.basis.compute_symbol(penalty)
        return partial(_apply_transform, diagonalized, 1 / symbol)

    if penalty_gram is None:
        penalty_gram = penalty.compute_gram(alpha)
    if active_set is None and gram.dense is not None:
        with suppress(linalg.LinAlgError):
            upper = np.linalg.cholesky(gram.dense + penalty_gram.toarray()).T
            return lambda residual: lapack.dpotrs(upper, residual)[0]
    penalty_diagonal = penalty_gram.diagonal()
    active_fraction = 0.0 if active_set is None else active_set.mean()
    if diagonalized is None or active_fraction > MAX_ACTIVE_FRACTION:
        return build_jacobi_preconditioner(gram.diagonal + penalty_diagonal)
    penalty_symbol = penalty_diagonal.mean(keepdims=True)
    if has_symbol:
        penalty_symbol = alpha * diagonalized.basis.compute_symbol(penalty)
    return _build_scaled_transform(
        gram, diagonalized, penalty_symbol, penalty_diagonal, active_fraction
    )


def build_jacobi_preconditioner(diagonal: Array) -> Matvec:
    """Return M for a matrix of which only the diagonal is known."""
    return partial(np.multiply, 1 / (diagonal + TINY**0.5))


def _apply_transform(diagonalized: DiagonalApproximation, inverse: Array, residual: Array) -> Array:
    modes = diagonalized.transform(residual)
    modes *= inverse
    return diagonalized.inverse_transform(modes)


def _build_scaled_transform(
    gram: GramApproximation,
    diagonalized: DiagonalApproximation,
    penalty_symbol: Array,
    penalty_diagonal: Array,
    active_fraction: float,
) -> Matvec:
    """Return ``S T S``: T inverts the mean symbol, and the diagonal S corrects for local values."""
    symbol = diagonalized.density * diagonalized.gain + penalty_symbol
    symbol += _MIN_RELATIVE_CURVATURE**2 * symbol.max()
    # The curvature of the objective in one unknown, when it is minimized over all the others.
    curvature = 1 / diagonalized.compute_mean(1 / symbol)
    penalty_curvature = diagonalized.compute_mean(penalty_symbol)
    data_curvature = max(curvature - penalty_curvature, 0)
    local_curvature = data_curvature / gram.mean_diagonal * gram.diagonal + penalty_diagonal
    local_curvature += _MIN_RELATIVE_CURVATURE * curvature
    scales = ((data_curvature + penalty_curvature) / local_curvature) ** _SCALING_EXPONENT
    scales = scales.astype(penalty_diagonal.dtype, copy=False)
    symbol += _ACTIVE_SET_CURVATURE_FACTOR * curvature * active_fraction / (1 - active_fraction)
    inverse = (1 / symbol).astype(penalty_diagonal.dtype, copy=False)
    return lambda residual: scales * _apply_transform(diagonalized, inverse, scales * residual)


def _factorize_banded(
    gram: GramApproximation,
    penalty: Penalty,
    alpha: float,
    penalty_gram: Matrix | None,
    active_set: Array | None,
) -> Array | None:
    """Return the Cholesky factor; None if ``A.T @ A`` is below the rounding of the penalty."""
    data_bands = cast("Array", gram.bands)
    if penalty.boundary == "periodic":
        penalty_gram = penalty.replace_grid(penalty.shape, "free").compute_gram(alpha)
    elif penalty_gram is None:
        penalty_gram = penalty.compute_gram(alpha)
    bandwidth = max(len(data_bands) - 1, _compute_bandwidth(penalty))
    bands = extract_upper_bands(penalty_gram, bandwidth)
    bands[-len(data_bands) :] += data_bands
    if DIAGONAL_JITTER * bands[-1].mean() > data_bands[-1].mean():
        return None
    bands[-1] *= 1 + DIAGONAL_JITTER
    if active_set is not None:  # A very large diagonal entry decouples an unknown.
        bands[-1, active_set] /= EPS
    factor, info = lapack.dpbtrf(bands, overwrite_ab=True)
    return None if info else factor


def _compute_bandwidth(penalty: Penalty) -> int:
    """Return the bandwidth of ``L.T @ L``, without the rows that wrap around a periodic grid."""
    if not penalty.stencils:
        return compute_bandwidth(sparse.csr_array(penalty.matrix))
    return max(order * prod(penalty.shape[axis + 1 :]) for order, axis, _ in penalty.stencils)


def _is_narrow(bandwidth: int, size: int) -> bool:
    return bandwidth <= _MAX_BANDWIDTH and bandwidth * size <= SIZES.dense_entries
